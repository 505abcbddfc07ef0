import random
from itertools import permutations

import msgpack
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.joins.closed import REMEMBERED_DWELLS
from tests.support.checks import assert_counters_add_up
from tests.support.offline import OfflineNode
from tests.support.scenes import PAPER, TARGET_M, paper_reports


@pytest.fixture
def node():
    node = OfflineNode()
    yield node
    assert_counters_add_up(node.counters, node.waiting)


def test_a_dwell_is_solved_at_its_last_report_in_any_order(node):
    for time_us, order in enumerate(permutations(range(5))):
        *early, last = (paper_reports(time_us)[i] for i in order)
        assert node.estimates_of(early) == []
        (estimate,) = node.estimates_of([last])
        assert estimate.position_m == pytest.approx(TARGET_M, abs=1e-3)


def test_a_dwell_waits_until_its_timeout_and_no_longer(node):
    *early, last = paper_reports(1)
    node.take(*early)
    assert node.solve(after_s=0.099) == []
    (estimate,) = node.solve(after_s=0.002)
    assert estimate.flags == ("partial",)
    assert node.estimates_of([last]) == []
    assert node.counters["reports_rejected_late"] == 1


@pytest.mark.parametrize(
    ("senders", "counter"),
    [((1, 2, 3, 4), "dwells_dropped_no_transmitter"), ((0, 1), "dwells_dropped_too_few_receivers")],
)
def test_a_dwell_that_cannot_be_solved_is_counted(node, senders, counter):
    node.take(*(paper_reports(1)[i] for i in senders))
    assert node.solve(after_s=1) == []
    assert node.counters[counter] == 1


def test_an_empty_dwell_is_no_loss(node):
    assert node.estimates_of(paper_reports(1, [])) == []
    assert (node.counters["dwells_empty"], node.counters["dwells_dropped"]) == (1, 0)


def test_a_repeat_is_a_duplicate_until_the_transmitter_has_paused(node):
    assert len(node.estimates_of(paper_reports(1))) == 1
    for _ in range(5):
        node.now += 1.9
        assert node.estimates_of(paper_reports(1)) == []
    node.now += 2.1
    assert len(node.estimates_of(paper_reports(1))) == 1


@pytest.mark.parametrize(
    ("seqs", "lost", "restarts"),
    [([5, 6, 9], 2, 0), ([5, 7, 6, 8], 0, 0), ([5, 6, 0, 1], 0, 1), ([900, 0, 2], 1, 1)],
)
def test_seq_tells_loss_from_reordering_and_restart(node, seqs, lost, restarts):
    for time_us, seq in enumerate(seqs):
        node.take(paper_reports(time_us)[1] | {"seq": seq})
    assert (node.intake.sensors[1].lost, node.intake.sensors[1].restarts) == (lost, restarts)


def test_open_dwells_are_bounded_and_a_flood_spares_the_others(node):
    stray = paper_reports(0)[1]
    node.take(*(stray | {"time_us": -k} for k in range(1, 10_001)))
    assert node.join.dwells_waiting == 4096
    (estimate,) = node.estimates_of(paper_reports(1))
    assert estimate.flags == ()


def test_the_backlog_and_the_memory_of_closed_dwells_are_bounded(node):
    reports = paper_reports(0, [])
    count = REMEMBERED_DWELLS + 100
    for time_us in range(count):
        node.take(*(report | {"time_us": time_us} for report in reports))
    kept = [dwell.time_us for dwell in node.join.backlog.dwells]
    assert kept == list(range(count - len(kept), count))
    assert node.counters["dwells_dropped_overload"] == count - len(kept) > 50_000
    node.take(reports[0], reports[0] | {"time_us": 100})
    assert node.counters["reports_rejected_duplicate"] == 1  # dwell 0 is forgotten, 100 is not


def test_a_dwell_that_has_queued_too_long_is_shed(node):
    node.take(*paper_reports(1))
    node.now += 0.2
    node.take(*paper_reports(2))
    assert [estimate.time_us for estimate in node.solve(after_s=0.2)] == [2]


def messages(reports):
    return [(f"delay/{one['sensor']}/".encode(), msgpack.packb(one)) for one in reports]


@pytest.mark.parametrize("seed", range(10))
def test_the_sensors_logs_count_what_was_sent_however_it_is_batched(seed, node):
    rng, sent = random.Random(seed), []
    for time_us in range(200):
        targets = [TARGET_M] * rng.choice((0, 1, 1, 1, 2))
        sent += [one for one in paper_reports(time_us, targets) if rng.random() > 0.05]
    waiting = messages(sent)
    while waiting:
        size = rng.randint(1, 100)
        node.intake.take_all(waiting[:size], node.now)
        del waiting[:size]
    node.join.close_all(node.now)
    whole = {one["time_us"] for one in sent if one["sensor"] == "tx"}
    for sensor in node.intake.sensors:
        own = {one["time_us"] for one in sent if one["sensor"] == sensor.id}
        assert (sensor.joined, sensor.unmatched, sensor.held) == (
            len(own & whole),
            len(own - whole),
            0,
        )
        assert node.join.missed_by(sensor) == len(whole - own)


def test_a_batch_of_whole_dwells_uses_up_no_quota(node):
    node.intake.take_all(messages(one for k in range(5000) for one in paper_reports(k)), node.now)
    assert node.counters["reports_rejected"] == 0


def discard(node, reports):
    thrown = messages(reports)
    node.intake.discard(msgpack.packb(thrown), len(thrown), node.now)


def test_a_replay_may_begin_with_a_dwell_that_was_shed(node):
    discard(node, paper_reports(1)[:1])
    node.intake.end_discarding(node.now)
    node.now += 10
    node.take(paper_reports(1)[1])
    assert node.counters["reports_rejected_late"] == 1
    assert len(node.estimates_of(paper_reports(1))) == 1


@pytest.mark.parametrize("tolerance_us", [0, 50])
@pytest.mark.parametrize("seed", range(20))
def test_a_dwell_is_solved_whole_or_shed_once_whichever_sensor_lags(seed, tolerance_us):
    settings = replace(PAPER.config.input, time_tolerance_us=tolerance_us, join_timeout_s=30)
    node = OfflineNode(Network(replace(PAPER.config, input=settings)))
    rng, estimates = random.Random(seed), []
    streams = [
        [
            one | {"time_us": one["time_us"] + rng.randint(0, tolerance_us)}
            for one in (paper_reports(1000 * k)[i] for k in range(200))
        ]
        for i in range(5)
    ]
    while any(streams):
        paces = [rng.choice((0, 1, 5)) + 0.01 for _ in streams]
        turn = [own.pop(0) for own in rng.choices(streams, paces, k=rng.randint(1, 100)) if own]
        if rng.random() < 0.2:
            discard(node, turn)
            node.intake.end_discarding(node.now)
        else:
            estimates += node.estimates_of(turn)
        node.now += rng.choice((0.01, 0.01, 0.01, 0.01, 2.1))
    assert node.waiting == 0
    assert not any(estimate.flags for estimate in estimates)
    assert len(estimates) + node.counters["dwells_dropped_overload"] == 200
    assert_counters_add_up(node.counters)


def test_a_discarded_receiver_that_is_an_hour_ahead_costs_no_dwell_then(node):
    discard(node, paper_reports(3_600_000_000)[1:2])
    node.intake.end_discarding(node.now)
    node.now += 3600
    for time_us in (3_599_000_000, 3_600_000_000):
        assert len(node.estimates_of(paper_reports(time_us))) == 1


def test_large_discarded_reports_are_not_hoarded(node):
    discard(node, (paper_reports(k)[0] | {"note": bytes(200_000)} for k in range(200)))
    assert node.counters["dwells_dropped_overload"] == 200
    node.intake.end_discarding(node.now)
    assert node.counters["dwells_dropped_overload"] == 200


def test_a_file_may_keep_more_dwells_open():
    node, stray = OfflineNode(PAPER.unhurried()), paper_reports(0)[1]
    node.take(*(stray | {"time_us": k} for k in range(5000)))
    assert node.join.dwells_waiting == 5000


def test_a_new_config_says_how_many_waiting_reports_it_loses():
    node = OfflineNode()
    node.take(*paper_reports(1)[1:])
    fewer = Intake(
        Network(replace(PAPER.config, receivers=PAPER.config.receivers[:3])), new_counters()
    )
    assert fewer.take_over(node.intake, node.now) == 1
    assert fewer.join.dwells_waiting == 1
