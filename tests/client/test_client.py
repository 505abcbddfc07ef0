import asyncio
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import msgspec
import numpy as np
import pytest
import zmq
from msgspec.structs import replace
from stonesoup.feeder.multi import MultiDataFeeder
from stonesoup.reader.yaml import YAMLDetectionReader
from stonesoup.writer.yaml import YAMLWriter

from fusion_node import Beam
from fusion_node.client import AsyncSubscriber, Reporter, Subscriber
from fusion_node.stonesoup import FusionNodeReader
from tests.support.commands import PATIENCE_S
from tests.support.offline import OfflineNode
from tests.support.scenes import PAPER, TARGET_M, paper_reports

TWO_TARGETS = [TARGET_M, (25_000, -900, 300)]


def test_estimates_dwells_a_timeout_and_a_restart(start_node, node, radar):
    with Subscriber(node.output, timeout_s=PATIENCE_S) as subscriber:
        subscriber.receive_status()
        radar.dwell()
        assert next(iter(subscriber)).position_m == pytest.approx(TARGET_M, abs=1e-3)

        subscriber.timeout_s = 0.05
        with pytest.raises(TimeoutError, match=node.output):
            subscriber.receive()

        subscriber.timeout_s, first_run = PATIENCE_S, node.status["run"]
        node.stop()
        start_node(ports_of=node)
        radar.wait_for_new_node()
        while subscriber.receive_status()["run"] == first_run:
            pass
        radar.dwell(targets_m=TWO_TARGETS)
        dwell = next(subscriber.dwells())
        assert (dwell.time_us, len(dwell.estimates), dwell.complete) == (radar.time_us, 2, True)
        assert (subscriber.restarts, subscriber.lost) == (1, 0)


def test_with_asyncio(node, radar):
    async def listen():
        async with AsyncSubscriber(node.output, timeout_s=PATIENCE_S) as subscriber:
            await subscriber.receive_status()
            radar.dwell()
            first = await anext(aiter(subscriber))
            radar.dwell(targets_m=TWO_TARGETS)
            second = await anext(subscriber.dwells())
            subscriber.timeout_s = 0.05
            with pytest.raises(TimeoutError):
                await subscriber.receive()
            return [first.time_us, second.time_us], len(second.estimates)

    assert asyncio.run(listen()) == (radar.times, 2)


def test_a_reporter_takes_numpy_values(node, cleanup):
    beam = Beam(np.float64(90), np.float32(0), 7, 5)
    for report, position in zip(paper_reports(5), np.array(PAPER.positions_m) + 10, strict=True):
        reporter = cleanup.enter_context(Reporter(report["sensor"], node.input))
        assert reporter.wait_for_node(PATIENCE_S)
        assert reporter.send(
            np.int64(5), np.array(report["delays_s"]), position_m=position, beam=beam
        )
    node.settle(5)
    assert node.estimates[0]["position_m"] == pytest.approx(np.add(TARGET_M, 10), abs=1e-3)


def test_a_reporter_with_no_node_counts_and_does_not_block(tmp_path):
    with Reporter("rx1", f"ipc://{tmp_path}/nobody") as reporter:
        assert (reporter.wait_for_node(0), reporter.send(1, []), reporter.dropped) == (
            False,
            False,
            1,
        )


class StandIn:
    """A publisher that can lose and reorder estimates, as a network and a timeout do."""

    def __init__(self, cleanup):
        self._socket = cleanup.enter_context(zmq.Context.instance().socket(zmq.XPUB))
        self._socket.linger, self._socket.rcvtimeo = 0, 1000 * PATIENCE_S
        self._socket.bind("tcp://127.0.0.1:*")
        self.endpoint, self._node = self._socket.last_endpoint.decode(), OfflineNode()

    def wait_for_subscriber(self):
        while self._socket.recv() != b"\x01estimate/":
            pass

    def publish(self, time_us, lose=()):
        estimates = self._node.estimates_of(paper_reports(time_us, TWO_TARGETS))
        for estimate in estimates:
            if estimate.detection not in lose:
                self.send(estimate)
        return estimates

    def send(self, estimate):
        self._socket.send_multipart([b"estimate/paper/", msgspec.msgpack.encode(estimate)])


def test_lost_estimates_are_counted(cleanup):
    node = StandIn(cleanup)
    with Subscriber(node.endpoint, timeout_s=PATIENCE_S) as subscriber:
        node.wait_for_subscriber()
        for time_us, lose in enumerate([(), (1,), (0, 1), ()]):
            node.publish(time_us, lose)
        dwells = [(dwell.time_us, dwell.complete) for dwell in islice(subscriber.dwells(), 3)]
        assert dwells == [(0, True), (1, False), (3, True)]
        assert subscriber.lost == 3


def test_the_stone_soup_reader_reorders_and_drops_what_is_late(cleanup):
    node = StandIn(cleanup)
    reader = FusionNodeReader(node.endpoint, max_late=2)
    cleanup.callback(reader.subscriber.close)
    node.wait_for_subscriber()
    steps = iter(reader)
    sent = {time_us: node.publish(time_us) for time_us in (30, 10, 20)}
    for time_us in (10, 20, 30):
        stamp, detections = next(steps)
        assert stamp.microsecond == time_us
        found = [
            (d.state_vector[:, 0].tolist(), d.measurement_model.covar().tolist())
            for d in detections
        ]
        assert sorted(found) == [(e.position_m, e.covariance_m2) for e in sent[time_us]]

    for time_us in (25, 40):
        node.publish(time_us)
    assert (next(steps)[0].microsecond, reader.late) == (40, 1)
    for time_us in (1, 2, 3):
        node.publish(time_us)
    with pytest.raises(RuntimeError, match="jumped back"):
        next(steps)


def test_the_stone_soup_reader_joins_dwells_of_one_time(cleanup):
    node = StandIn(cleanup)
    reader = FusionNodeReader(node.endpoint)
    cleanup.callback(reader.subscriber.close)
    node.wait_for_subscriber()
    for estimate in node.publish(10):  # again, as another radar's plots
        node.send(replace(estimate, seq=estimate.seq + 2))
    assert len(next(iter(reader))[1]) == 4


def test_the_stone_soup_reader_survives_a_stray_time(cleanup):
    node = StandIn(cleanup)
    reader = FusionNodeReader(node.endpoint, reorder_s=0.0, max_late=2, timeout_s=2)
    cleanup.callback(reader.subscriber.close)
    node.wait_for_subscriber()
    for time_us in (1, 2, 18_000_000, 3, 4, 5, 6, 40_000_000, 40_000_001):
        node.publish(time_us)
    steps = [(stamp.second, stamp.microsecond) for stamp, _ in reader]
    assert steps == [*((0, k) for k in range(1, 7)), (40, 0), (40, 1)]
    assert (reader.stray, reader.late) == (1, 0)


def test_the_stone_soup_reader_steps_through_an_empty_sky(node, radar, cleanup):
    reader = FusionNodeReader(node.output, timeout_s=PATIENCE_S)
    cleanup.callback(reader.subscriber.close)
    with ThreadPoolExecutor() as pool:
        steps = pool.submit(list, islice(reader, 2))
        node.wait_until(steps.done, lambda: radar.dwell(targets_m=np.empty((0, 3))))
    (first, nothing), (second, _) = steps.result()
    assert (nothing, first < second) == (set(), True)


def test_the_plain_form_works_with_stone_soups_feeders_and_writers(cleanup, tmp_path):
    node = StandIn(cleanup)
    reader = FusionNodeReader(node.endpoint, timeout_s=2, plain=True)
    cleanup.callback(reader.subscriber.close)
    node.wait_for_subscriber()
    for time_us in (1, 2):
        node.publish(time_us)
    with YAMLWriter(tmp_path / "d.yaml", detections_source=MultiDataFeeder([reader])) as writer:
        writer.write()
    steps = list(YAMLDetectionReader(tmp_path / "d.yaml"))
    assert [(stamp.microsecond, len(found)) for stamp, found in steps] == [(1, 2), (2, 2)]
