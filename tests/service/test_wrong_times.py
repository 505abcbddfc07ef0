"""One radar's or one link's clock is off: it is named, and the others' tracks go on."""

import re
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.calibration.timing.radars import RadarLeads
from fusion_node.diagnosis.time_jumps import TimeJumps
from fusion_node.fusion.sensors import SensorLog
from fusion_node.wire.messages import Arrivals
from sim.scenario import load_scenario
from tests.support.example_scenes import Scene
from tests.support.simulated_service import SimulatedService
from tests.support.tables import solve, write_rows

sweep = pytest.mark.sweep
HOUR_US = 3_600_000_000


def lead_in(problem):
    return float(re.search(r"off by about (\S+) s", problem["message"])[1].replace(",", ""))


def two_at_a_time(steps):
    """Each of two radars sends two dwells, and then the other does."""
    return [steps[k + n] for k in range(0, len(steps) - 3, 4) for n in (0, 2, 1, 3)]


@pytest.mark.parametrize(
    ("radar", "lead_s", "after_s", "order", "seed"),
    [
        ("west", 0.5, 0, list, 0),
        ("west", 5.0, 0, two_at_a_time, 0),
        pytest.param("east", -0.5, 15, list, 0, marks=sweep),
        *(
            pytest.param(radar, lead_s, 15, order, seed, marks=sweep)
            for seed, lead_s in enumerate((0.3, -0.8, 1.5, -1.5, 5.0, -5.0, 3600.0, -3600.0), 1)
            for radar, order in (("west", list), ("east", two_at_a_time))
        ),
    ],
)
def test_a_radar_whose_clock_is_off(radar, lead_s, after_s, order, seed, tmp_path):
    scene = Scene("radars", seed)
    (sensors,) = (own.network.ids for own in scene.network.radars if own.network.ids[0] == radar)
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(order(scene.steps(after_s)), scene.rate_hz)
        node.play(order(scene.steps(30, sensors, lead_s)), scene.rate_hz)
        earlier = len(node.tracks)
        for (problem,) in node.play(order(scene.steps(15, sensors, lead_s)), scene.rate_hz):
            assert (problem["code"], problem["sensor"]) == ("wrong_clock", radar)
            assert lead_in(problem) == pytest.approx(lead_s, abs=0.1)
        updates = [track for track in node.tracks[earlier:] if not track.ended]
        assert len({track.track for track in updates}) == len(scene.scenario.targets)
        assert np.median(list(scene.nees(updates))) < 5


@pytest.mark.parametrize(
    ("pair", "lead_s", "seed"),
    [
        ("north", 0.4, 0),
        *(
            pytest.param(pair, lead_s, seed, marks=sweep)
            for seed, lead_s in enumerate((0.4, -0.4, 0.9, -0.9), 1)
            for pair in ("centre", "north", "south", "west", "east")
        ),
    ],
)
def test_a_passive_pair_whose_clock_is_off(pair, lead_s, seed, tmp_path):
    def median_nees():
        return np.median(
            list(scene.nees(t for t in node.tracks if t.time_us > 20e6 and not t.ended))
        )

    scene = Scene("passive", seed)
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(scene.steps(35), scene.rate_hz)
        with_no_fault = median_nees()
    scene = Scene("passive", seed)
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(scene.steps(20, [pair], lead_s), scene.rate_hz)
        for (problem,) in node.play(scene.steps(15, [pair], lead_s), scene.rate_hz):
            assert (problem["code"], problem["sensor"]) == ("wrong_clock", pair)
            assert lead_in(problem) == pytest.approx(lead_s, rel=0.25)
        assert median_nees() < max(5, with_no_fault)
        assert node.play(scene.steps(25), scene.rate_hz)[-1] == []


@pytest.mark.parametrize("name", ["drone", "radars", "anchors"])
def test_lone_reports_an_hour_ahead_end_no_track(name, tmp_path):
    scene = Scene(name)
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(steps := scene.steps(10), scene.rate_hz)
        live, own = set(node.health.trails.live), steps[0][0]
        strays = [replace(own, time_us=HOUR_US + k * 100_000, seq=None) for k in range(2)]
        node.take(strays, node.now)
        node.play(scene.steps(5), scene.rate_hz)
        assert set(node.health.trails.live) >= live != set()


def test_whole_dwells_of_one_radar_an_hour_ahead_end_no_track(tmp_path):
    scene = Scene("radars")
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(scene.steps(10), scene.rate_hz)
        live, west = set(node.health.trails.live), scene.network.radars[0].network.ids
        node.play(two_at_a_time(scene.steps(4 / scene.rate_hz, west, 3600)), scene.rate_hz)
        node.play(scene.steps(5), scene.rate_hz)
        assert set(node.health.trails.live) >= live != set()
        assert node.counters["looks_out_of_time"] == 2


@pytest.mark.parametrize("speed", [1, 1000])
def test_tracks_end_while_the_reports_are_empty(speed, tmp_path):
    scene = Scene("aircraft")
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(scene.steps(10), scene.rate_hz)
        live, coast_s = len(node.health.trails.live), scene.config.tracking.coast_s
        counts = []
        for reports in scene.steps(coast_s + 3):
            empty = [Arrivals(1, report.sensor, report.time_us, []) for report in reports]
            node.take(empty, node.now + 1 / (speed * scene.rate_hz))
            counts.append(node.status()["tracks"])
        assert counts[round((coast_s - 2) * scene.rate_hz)] == live > 0
        assert counts[-1] == 0 and node.counters["tracks_ended"] == live


def test_tracks_end_while_only_the_receivers_report(tmp_path):
    scene = Scene("drone")
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(scene.steps(5), scene.rate_hz)
        assert node.health.trails.live
        node.play((reports[1:] for reports in scene.steps(33)), scene.rate_hz)
        assert not node.health.trails.live


def test_a_jump_of_all_clocks_is_named(tmp_path):
    scene = Scene("drone")
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(scene.steps(10), scene.rate_hz)
        seen = node.play(scene.steps(15, scene.network.ids, -600), scene.rate_hz)
        assert "jumped by -600.0 s" in seen[1][0]["message"]
        assert seen[-1] == [] and node.health.trails.live


def test_receivers_whose_clocks_step_together_are_named(tmp_path):
    scene = Scene("aircraft")
    half = scene.network.ids[::2]
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(scene.steps(10), scene.rate_hz)
        problems = node.play(scene.steps(5, half, -40), scene.rate_hz)[-1]
    assert {(p["code"], p["sensor"]) for p in problems} == {("wrong_clock", name) for name in half}
    assert [lead_in(problem) for problem in problems] == pytest.approx([-40] * len(half), abs=1)


def test_fixes_that_stop_for_no_known_cause_are_a_problem(tmp_path):
    scene = Scene("aircraft")
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(scene.steps(20), scene.rate_hz)
        huddled = [[replace(r, position_m=(0, 0, 0)) for r in step] for step in scene.steps(10)]
        assert [p["code"] for p in node.play(huddled, scene.rate_hz)[-1]] == ["fewer_results"]
        assert node.play(scene.steps(10), scene.rate_hz)[-1] == []


def test_a_radar_whose_clock_is_set_back_is_one_problem(tmp_path):
    scene = Scene("radars")
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(scene.steps(8, scene.network.radars[1].network.ids, 5), scene.rate_hz)
        seen = node.play(scene.steps(8), scene.rate_hz)
    found = {(p["code"], p["sensor"]) for problems in seen for p in problems}
    assert found == {("wrong_clock", "east"), ("repeated_dwells", "east")}
    assert not any("delay_offset_s" in p["mend"] for problems in seen for p in problems)


@pytest.mark.parametrize("lead_s", [5, 3600, pytest.param(18, marks=sweep)])
def test_a_table_with_one_of_two_radars_far_off(lead_s, tmp_path):
    scene = Scene("radars")
    steps = scene.steps(35 if lead_s < 3600 else 2, scene.network.radars[1].network.ids, lead_s)
    rows = [
        (r.time_us, r.sensor, delay_s, step[0].beam.azimuth_deg)
        for step in steps
        for r in step
        for delay_s in r.delays_s or [""]
    ]
    header = "time_us", "sensor", "delay_s", "azimuth_deg"
    said = solve(write_rows(tmp_path / "t.csv", [header, *rows]), scene.network)[1]
    (message,) = re.findall(r"problem \(wrong_clock\): (.*)", said)
    assert "clock of east" in message and "opposite error in west" in message
    assert lead_in({"message": message}) == pytest.approx(lead_s, abs=0.1)


def leads_on_a_route(headway_s, lead_s, seed):
    """The leads that are found in each second, as aircraft fly one route past two radars.

    The second radar's clock is ahead until 100 s, and it is silent from 200 s.
    """
    rng, fixes = np.random.default_rng(seed), defaultdict(list)
    witnesses = SimpleNamespace(culprit=lambda *_: None)
    watch = RadarLeads(load_scenario("radars")[1], witnesses)
    for radar, turn_s, end_s in ((0, 3.2, 300), (1, 4.0, 200)):
        for entered_s in np.arange(-100, 300, headway_s):
            for at_s in np.arange(rng.uniform(0, turn_s), end_s, turn_s):
                if 0 < at_s - entered_s < 100 and rng.random() < 0.7:
                    stated_s = at_s + radar * lead_s * (at_s < 100)
                    estimate = SimpleNamespace(
                        time_us=round(1e6 * stated_s),
                        posterior_mean_m=rng.normal((200 * (at_s - entered_s), 0, 5e3), 20),
                        posterior_covariance_m2=400 * np.eye(3),
                    )
                    dwell = SimpleNamespace(transmitter=radar)
                    fixes[int(stated_s)].append(SimpleNamespace(dwell=dwell, estimate=estimate))
    for second in range(300):
        watch.offer(fixes[second])
        watch.review(1.0, True)
        yield watch.leads_s


@pytest.mark.parametrize("headway_s", [12, 60])
def test_aircraft_in_trail_are_no_wrong_clock(headway_s):
    assert not any(leads_on_a_route(headway_s, 0, seed=0))


def test_a_long_lead_is_found_on_a_route_and_given_up_when_it_ends():
    seen = list(leads_on_a_route(60, 18, seed=0))
    assert seen[99] == {1: pytest.approx(18, abs=0.2)}
    assert not any(seen[150:])


def test_the_end_of_a_fast_replay_shows_no_wrong_clock():
    network = Scene("aircraft").network
    sensors = [SensorLog(name, i, 1 << i) for i, name in enumerate(network.ids)]
    jumps = TimeJumps(network)
    for now in range(1, 6):
        for sensor in sensors if now < 3 else ():  # the first has nothing in the last 200 s
            time_s = 1000 * now - 200 * (sensor.index == 0)
            sensor.last_report = Arrivals(1, sensor.id, 10**6 * time_s, [0.0])
            sensor.last_heard = now
        assert jumps.problems(sensors, now) == []
