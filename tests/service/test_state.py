"""What a node has learnt outlasts a restart, and a new config."""

import contextlib
import os
import resource
import signal
from itertools import islice

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.bridges.track_numbers import TrackNumbers
from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import Receiver, State, Tracking
from fusion_node.config.tomlfile import as_toml
from fusion_node.service.state import codec
from fusion_node.service.state.snapshot import restore, snapshot
from fusion_node.service.state.store import Store
from fusion_node.wire.messages import Track
from sim.flights import Flights
from sim.kinds import traffic_for
from sim.scenario import SensorTruth, load_scenario
from tests.support.commands import refusal
from tests.support.offline import OfflineNode
from tests.support.restarts import killed_at_random
from tests.support.scenes import PAPER, ROOT

STATE = State("state")


def play(node, steps, step_s):
    estimates = []
    for dwell in steps:
        node.take(*(report for report in dwell.reports if report.sensor in node.network.ids))
        estimates += node.solve() + node.solve(step_s)
    return estimates


def restarted(node, network=None):
    saved = codec.decode(b"".join(codec.encode(snapshot(node.intake, node._pipeline))))
    again = OfflineNode(network or node.network)
    return again, restore(saved, again.intake, again._pipeline, is_restart=True)


@pytest.mark.parametrize(
    ("name", "before_s"), [("rotating", 40), ("passive", 20), ("dongles", 15), ("weather", 30)]
)
@pytest.mark.sweep_except("rotating-*", "passive-*", "dongles-*")
def test_tracks_keep_their_numbers_over_a_gap(name, before_s):
    scenario, network = load_scenario(name)
    steps, rate = iter(traffic_for(scenario, network, 20)), scenario.rate_hz
    play(node := OfflineNode(network), islice(steps, round(before_s * rate)), 1 / rate)
    again, changed = restarted(node)
    play(again, islice(steps, round(5 * rate), round(17 * rate)), 1 / rate)
    flights = Flights(scenario.targets, network)

    def aircraft(tracks):
        return {
            t.track: int(
                np.linalg.norm(flights.positions_m(t.time_us / 1e6) - t.position_m, axis=1).argmin()
            )
            for t in tracks
            if not t.ended
        }

    before = aircraft(trail.latest for trail in node.health.trails.live.values())
    assert not changed and len(before) >= 4
    assert before.items() <= aircraft(again.tracks).items()


@pytest.mark.parametrize(
    ("sensor", "start_s"), [("north", 0), ("east", 40), ("south", 20), ("west", 60)]
)
@pytest.mark.sweep_except("north-0")
def test_a_bias_is_found_from_any_start_and_corrected_from_the_first_estimate(sensor, start_s):
    scenario, network = load_scenario("rotating")
    network, rate = network.with_tracking(False), round(scenario.rate_hz)
    steps = iter(traffic_for(replace(scenario, sensors=(SensorTruth(sensor, 6e-7),)), network, 20))
    play(
        node := OfflineNode(network), islice(steps, start_s * rate, (start_s + 60) * rate), 1 / rate
    )
    assert [(p["code"], p["sensor"]) for p in node.health.update(node.now)["problems"]] == [
        ("bias", sensor)
    ]
    later = list(islice(steps, 5 * rate, 15 * rate))
    warm, cold = (
        {
            (fix.time_us, e.index): e.path_m
            for fix in play(own, later, 1 / rate)
            for e in fix.measurements
            if e.sensor == sensor
        }
        for own in (restarted(node)[0], OfflineNode(network))
    )
    assert cold and [cold[key] - warm[key] for key in cold if key in warm] == pytest.approx(
        [180] * len(cold.keys() & warm), abs=20
    )
    assert min(warm) <= min(cold)


def test_what_belongs_to_a_changed_sensor_is_dropped_and_the_rest_is_kept():
    scenario, network = load_scenario("weather")
    play(
        node := OfflineNode(network),
        islice(traffic_for(scenario, network, 20), 900),
        1 / scenario.rate_hz,
    )
    first, *others = network.config.receivers
    clutter = node._pipeline.tracker.survey()["clutter"]
    biases = {"sensors": 0, "settled": [(1, 50.0), (2, 70.0)]}
    node._pipeline.calibration.restore(biases, {1: 1, 2: 2})
    receivers = (*others, replace(first, delay_offset_s=1e-7))
    again, changed = restarted(node, Network(replace(network.config, receivers=receivers)))
    assert changed == [first.id]
    assert again._pipeline.calibration.corrections.paths_m == {1: 70.0}
    assert again._pipeline.tracker.survey()["clutter"] == clutter != []
    transmitter = replace(network.config.transmitter, sigma_s=1e-7)
    again, _ = restarted(node, Network(replace(network.config, transmitter=transmitter)))
    assert again._pipeline.tracker.survey()["clutter"] == []


def test_the_state_of_the_first_format_loads():
    network = load_network(ROOT / "tests/fixtures/state-1/node.toml")
    saved, node = (
        codec.decode((ROOT / "tests/fixtures/state-1/state.bin").read_bytes()),
        OfflineNode(network),
    )
    assert restore(saved, node.intake, node._pipeline, is_restart=True) == []
    assert node.join.synchroniser.status(1)["state"] == "doubted"
    assert len(node._pipeline.take_tracks(is_last=True)) == 4


def test_after_a_kill_a_new_target_gets_a_new_number(start_node, radar_for, tmp_path):
    node = start_node(state=STATE, tracking=Tracking())
    is_saved = (tmp_path / "state" / "state.bin").exists
    node.wait_until(lambda: node.tracks and is_saved(), radar_for(node).dwell)
    node.stop(signal.SIGKILL)
    again = start_node(state=STATE, tracking=Tracking())
    radar = radar_for(again)
    radar.time_us = node.estimates[-1]["time_us"]
    new = again.wait_until(
        lambda: {track["track"] for track in again.tracks if track["position_m"][0] < 15_000},
        lambda: radar.dwell(targets_m=[(12_000, 500, 400)]),
    )
    assert again.logged("state loaded")
    assert new.isdisjoint(track["track"] for track in node.tracks)


@pytest.mark.sweep
def test_a_node_that_is_killed_gives_no_number_to_another_aircraft(tmp_path):
    outcome = killed_at_random(tmp_path, kills=3, seed=0)
    assert outcome.loaded == 3 and outcome.reused == 0
    assert outcome.kept >= 0.95 * outcome.tracked > 10


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: data[:-9], "is damaged"),
        (lambda data: data.replace(b"state 1", b"state 2", 1), "newer"),
        (lambda data: b"".join(codec.encode(codec.decode(data) | {"saved_at": 0})), "max_age_s"),
        (lambda data: b"".join(codec.encode(codec.decode(data) | {"biases": {}})), "does not fit"),
    ],
)
@pytest.mark.sweep_except("*-is damaged", "*-does not fit")
def test_state_that_cannot_be_used_is_set_aside(start_node, radar_for, tmp_path, spoil, words):
    assert start_node(state=STATE).stop() == 0
    file = tmp_path / "state" / "state.bin"
    file.write_bytes(spoilt := spoil(file.read_bytes()))
    node = start_node(state=STATE)
    assert words in node.wait_for_problem("state_not_loaded")["message"]
    assert "another node uses" in refusal("fusion-node", "--config", node.config_file)
    (radar := radar_for(node)).dwell()
    radar.assert_each_solved_once()
    node.stop()
    assert [aside.read_bytes() for aside in file.parent.glob("set-aside-*")] == [spoilt]


def test_a_full_disk_raises_a_problem_and_stops_nothing(start_node, radar_for):
    node = start_node(state=STATE, tracking=Tracking())
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (100, 100))
    radar = radar_for(node)
    node.wait_for_problem("state_not_saved", radar.dwell)
    node.wait_until(lambda: node.tracks, radar.dwell)
    radar.assert_each_solved_once()
    assert node.stop() == 0 and node.tracks[-1]["ended"]


def reload(node, **tables):
    node.config_file.write_text(as_toml(replace(load_network(node.config_file).config, **tables)))
    os.kill(node.process.pid, signal.SIGHUP)


def test_sighup_adds_and_moves_a_receiver_and_loses_nothing(start_node, radar_for):
    node = start_node(tracking=Tracking(), timeout_s=2)  # a half-sent dwell outlasts a busy spell
    radar, held = radar_for(node), []

    def dwell():  # one is always half sent
        for report in held:
            radar.send(report)
        held[:] = radar.dwell(without=["rx2", "rx3"])

    node.wait_until(lambda: node.tracks, dwell)
    *others, last = PAPER.config.receivers
    reload(
        node,
        receivers=(
            Receiver("new", 1e-7, (5.0, 5, 5)),
            replace(last, position_m=(936.0, 350, 477.01)),
            *others,
        ),
    )
    node.wait_until(lambda: "new" in node.status["sensors"], dwell)
    before = len(node.tracks)
    node.wait_until(lambda: len(node.tracks) > before + 10, dwell)
    for report in held:
        radar.send(report)
    radar.assert_each_solved_once()
    assert node.logged("config reread")[0]["new_sensors"] == ["new", "rx4"]
    assert {len(estimate["measurements"]) for estimate in node.estimates} == {5}
    assert {(track["track"], track["ended"]) for track in node.tracks} == {(1, False)}
    assert [track["seq"] for track in node.tracks] == list(range(len(node.tracks)))
    assert node.counters["reports_rejected"] == 0


@pytest.mark.parametrize("name", ["dongles", "sound", "passive"])
def test_a_new_config_in_mid_stream_loses_no_report(name):
    scenario, network = load_scenario(name)
    reports = [r for step in islice(traffic_for(scenario, network, 20), 14) for r in step.reports]
    counts = []
    for cut in (len(reports), len(reports) - len(network.ids) // 2):
        node = OfflineNode(network)
        node.take(*reports[:cut])
        found, again = node.solve(), OfflineNode(network)
        restore(
            snapshot(node.intake, node._pipeline), again.intake, again._pipeline, is_restart=False
        )
        again.intake.take_over(node.intake, again.now)
        again.take(*reports[cut:])
        again.join.close_all(again.now)
        found += again.solve()
        joined = [
            a.joined + b.joined
            for a, b in zip(node.intake.sensors, again.intake.sensors, strict=True)
        ]
        # A passive pair's tones are learnt afresh, so its estimates may differ.
        counts.append(
            (joined, network.is_passive or sorted(len(fix.measurements) for fix in found))
        )
    assert counts[0] == counts[1] and found


def test_sighup_names_a_bad_config_and_keys_that_need_a_restart(node, radar):
    good = node.config_file.read_text()
    node.config_file.write_text(good.replace("sigma_s", "sigma", 1))
    os.kill(node.process.pid, signal.SIGHUP)
    assert "sigma" in node.wait_for_problem("config_refused", radar.dwell)["message"]
    node.config_file.write_text(good)
    reload(node, state=STATE, tracking=None)
    assert node.wait_for_problem("restart_needed", radar.dwell)["message"].endswith(": state.")
    assert node.status["tracks"] is None
    radar.assert_each_solved_once()


def test_asterix_numbers_go_on_through_restarts_and_forgotten_tracks_end():
    def track(number, run, numbering):
        return Track(1, "n", run, 0, 0, number, False, [], [], [], [], numbering=numbering)

    numbers = TrackNumbers()
    assert [numbers.number_of(track(k, 1, 1)) for k in (1, 2, 1)] == [
        (1, True),
        (2, True),
        (1, False),
    ]
    assert not list(numbers.orphans(2, 1, 0.0))
    assert numbers.number_of(track(1, 2, 1)) == (1, False)
    assert [numbers.number_of(end)[0] for end in numbers.orphans(2, 1, 61.0)] == [2]
    assert [numbers.number_of(end)[0] for end in numbers.orphans(3, 3, 62.0)] == [1]
    assert numbers.number_of(track(1, 3, 3)) == (3, True)


def test_a_last_save_with_no_folder_and_no_earlier_save_fails_in_order(tmp_path):
    (tmp_path / "node.toml").write_text(as_toml(replace(PAPER.config, state=STATE)))
    with contextlib.ExitStack() as cleanup:
        store = Store(load_network(tmp_path / "node.toml"), cleanup)
        (tmp_path / "state").rmdir()
        (tmp_path / "state").touch()
        assert not store.save_last({})
        assert [problem.code for problem in store.problems()] == ["state_not_saved"]
