"""Each fault against a real node. The good dwells around it are solved exactly once."""

import random
import signal
import time
from collections import Counter

import msgpack
import pytest
import zmq

from fusion_node.config.schema import Input
from fusion_node.fusion.joins.dwells import REPORT_OVERHEAD, SENSOR_QUOTA
from tests.support.bad_messages import BAD_MESSAGES, GOOD, TOPIC
from tests.support.checks import assert_counters_add_up
from tests.support.scenes import TARGET_M, paper_reports


def test_bad_messages_are_counted_and_spoil_no_dwell(node, radar):
    for _, name, payload in BAD_MESSAGES:
        (last,) = radar.dwell(without=["rx4"])
        radar.send_frames([name, payload], via="rx1")
        radar.send(last)
    for frames in ([TOPIC], [TOPIC, b"", b""], [TOPIC, *[b"x"] * 5000]):
        radar.send_frames(frames, via="rx1")
        radar.dwell()
    radar.assert_each_solved_once()
    assert not any(estimate["flags"] for estimate in node.estimates)
    reasons = [reason for reason, _, _ in BAD_MESSAGES] + ["bad_frames"] * 3
    for reason in set(reasons):
        assert node.counters[f"reports_rejected_{reason}"] == reasons.count(reason)


def test_the_rest_of_a_dwell_is_solved_without_its_bad_report(node, radar):
    (spoilt,) = radar.dwell(without=["rx2"])
    radar.send(spoilt | {"delays_s": [float("nan")]})
    radar.assert_each_solved_once()
    assert node.estimates[0]["flags"] == ["partial"]
    assert node.estimates[0]["position_m"] == pytest.approx(TARGET_M, abs=1e-3)


def test_a_sender_past_the_hard_limit_is_cut_off_and_can_return(node, radar):
    radar.dwell()
    with zmq.Context.instance().socket(zmq.XPUB) as sender:
        sender.linger, sender.rcvtimeo, sender.immediate = 0, 60_000, 1
        sender.connect(node.input)
        sender.recv()
        sender.send_multipart([TOPIC, bytes(5 << 20)])
        assert [sender.recv(), sender.recv()] == [b"\x00", b"\x01"]
    radar.dwell()
    radar.assert_each_solved_once()


def test_duplicate_and_reordered_reports(node, radar):
    reports = [report for _ in range(50) for report in radar.reports()] * 2
    random.Random(0).shuffle(reports)
    for report in reports:
        radar.send(report)
    radar.assert_each_solved_once()
    assert node.counters["reports_rejected_duplicate"] == 250


def test_time_that_jumps_either_way(radar):
    for step_us in (1, 10**15, 1, -2 * 10**15, 1, -(10**17), 7 * 10**18, -5):
        radar.dwell(step_us=step_us)
    radar.assert_each_solved_once()


def test_a_replay_after_a_pause_is_solved_afresh(node, radar):
    start_us = radar.time_us
    for _ in range(2):
        radar.time_us = start_us
        for _ in range(20):
            radar.dwell()
        radar.assert_each_solved_once()
        node.wait_until(lambda: node.status["sensors"]["tx"]["last_report_age_s"] > 2)


def test_a_sensor_that_restarts(node, radar):
    for _ in range(2):
        for _ in range(10):
            radar.dwell()
        radar.assert_each_solved_once()
        radar.connect("rx1")
    assert (node.status["sensors"]["rx1"]["restarts"], node.status["sensors"]["rx1"]["lost"]) == (
        1,
        0,
    )


def test_a_dead_sensor_is_not_waited_for_until_it_returns(node, radar):
    problem = node.wait_for_problem("silent_sensor", lambda: radar.dwell(without=["rx3"]))
    assert (problem["sensor"], node.status["sensors"]["rx3"]["state"]) == ("rx3", "silent")
    radar.assert_each_solved_once()
    timed_out = node.counters["dwells_timed_out"]
    for _ in range(20):
        radar.dwell(without=["rx3"])
    radar.assert_each_solved_once()
    assert node.counters["dwells_timed_out"] == timed_out

    node.wait_until(lambda: [e["flags"] for e in node.estimates[-20:]] == [[]] * 20, radar.dwell)
    radar.assert_each_solved_once()
    node.wait_until(lambda: node.status["sensors"]["rx3"]["state"] == "ok", radar.dwell)


def test_a_node_that_restarts_under_running_sensors(start_node, node, radar):
    radar.dwell()
    radar.assert_each_solved_once()
    node.stop()
    radar.node, radar.times, radar.messages = start_node(ports_of=node), [], 0
    radar.wait_for_new_node()
    for _ in range(10):
        radar.dwell()
    radar.assert_each_solved_once()


def test_a_flood_of_wild_times_starves_nobody(node, radar):
    rng = random.Random(0)

    def flood():
        for _ in range(500):
            radar.send(GOOD | {"time_us": rng.getrandbits(62)})
        radar.dwell(without=["rx1"])

    assert node.wait_for_problem("flooding", flood)["sensor"] == "rx1"
    radar.assert_each_solved_once()
    assert max(status["dwells_waiting"] for status in node.statuses) <= 4096 + len(radar.times)


def test_overload_sheds_whole_dwells_oldest_first(start_node, radar_for):
    # A tracker would learn so dense and still a crowd as clutter, and its dwells would give no estimate.
    limits = Input("tcp://127.0.0.1:0", join_timeout_s=30, max_lag_s=0.2)
    node = start_node(input=limits, tracking=None)
    radar, rng = radar_for(node), random.Random(0)
    targets = [(rng.uniform(18e3, 19e3), rng.uniform(-2e3, 2e3), 0) for _ in range(40)]
    # As many as a sensor may be ahead by, since one connection can stall while the others run on.
    count = SENSOR_QUOTA // (REPORT_OVERHEAD + len(targets))

    for first in (signal.SIGCONT, signal.SIGSTOP):  # to a node that runs, and to one that is held
        node.process.send_signal(first)
        for _ in range(count):
            radar.dwell(targets_m=targets)
        node.process.send_signal(signal.SIGCONT)
        assert "shed" in node.wait_for_problem("overload")["message"]
        node.settle(radar.messages)
    arrived = list(dict.fromkeys(estimate["time_us"] for estimate in node.estimates))
    assert arrived == sorted(arrived)
    shed = node.counters["dwells_dropped_overload"]
    assert len(arrived) + shed == len(radar.times), str(+Counter(node.counters))
    assert node.counters["dwells_timed_out"] == 0

    radar.dwell()
    node.settle(radar.messages)
    assert node.estimates[-1]["time_us"] == radar.time_us


@pytest.mark.sweep
def test_a_stalled_subscriber_holds_up_nobody_and_not_the_exit(start_node, radar_for):
    node = start_node(timeout_s=30)
    radar = radar_for(node)
    with zmq.Context.instance().socket(zmq.SUB) as stalled:
        stalled.linger, stalled.rcvhwm, stalled.rcvbuf = 0, 1, 4096
        stalled.subscribe(b"")
        stalled.connect(node.output)
        assert stalled.poll(60_000)
        for _ in range(30):  # more than its queue in the node holds
            for _ in range(1000):
                radar.dwell()
            node.wait_until(lambda: len(node.estimates) == len(radar.times))
        radar.assert_each_solved_once()
        assert node.stop() == 0


def test_sigterm_solves_the_open_dwells(start_node, radar_for):
    node = start_node(timeout_s=3600)
    radar = radar_for(node)
    for _ in range(10):
        radar.dwell(without=["rx4"])
    node.wait_until(lambda: node.counters["reports_received"] == 40)
    assert node.estimates == []
    asked = time.monotonic()
    assert node.stop() == 0
    assert time.monotonic() - asked < 2.2  # the promised two seconds, and stop()'s last listen
    assert node.solved_times == radar.times
    assert node.status["state"] == "stopping"
    assert_counters_add_up(node.counters)


def test_repeated_warnings_are_few_and_carry_the_count(node, radar):
    bad = [TOPIC, msgpack.packb(paper_reports(1)[1] | {"v": 9})]
    node.wait_until(lambda: len(node.statuses) >= 40, lambda: radar.send_frames(bad))
    node.settle(radar.messages)
    node.stop()
    warnings = node.logged("reports rejected")
    assert len(warnings) == 2
    assert sum(warning["count"] for warning in warnings) == radar.messages
