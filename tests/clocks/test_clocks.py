"""Free clocks on random networks, and on real hydrophones."""

import csv
from itertools import islice

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.calibration.clocks import pings
from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import EXAMPLES, Clocks
from fusion_node.service.web.metrics import Metrics
from sim.kinds import traffic_for
from sim.scenario import SensorTruth, Step, load_scenario
from sim.study.clocks import fly, random_dongles, roughened, with_one_clock
from tests.support.checks import assert_counters_add_up
from tests.support.commands import refusal, run
from tests.support.offline import OfflineNode
from tests.support.scenes import ROOT

DATA = ROOT.parent / "shared" / "data"
CURVES, HYDROPHONES = DATA / "receiver-clocks" / "clocks.csv", DATA / "hydrophones"


def longest_gap_s(holding):
    return max(np.diff(np.flatnonzero(np.r_[True, own, True])).max() - 1 for own in holding.T) / 2


@pytest.mark.parametrize("seed", range(100, 106))
@pytest.mark.sweep_except("100")
def test_rough_traffic_is_solved_and_no_clock_is_lost(seed):
    scenario, network = random_dongles(seed)
    flown = fly(roughened(scenario, 45, CURVES if CURVES.exists() else None), network, 45, seed)
    assert np.median(flown.level_m) < 40
    assert flown.solved_share > 0.9
    assert flown.times_s[0] < 10
    assert flown.steps == 2
    assert longest_gap_s(flown.holding) < 10


@pytest.mark.sweep
def test_clean_beacons_are_nearly_as_good_as_one_clock_and_last_a_minute():
    scenario, network = random_dongles(100, beacons=8)
    scenario = replace(scenario, clocks=replace(scenario.clocks, outage_s=(90.0, 150.0)))
    free, perfect = (fly(scenario, own, 150, 100) for own in (network, with_one_clock(network)))
    for start_s, end_s in ((0, 90), (90, 150)):
        own, other = (
            (r.times_s >= start_s) & (r.times_s < end_s) & ~r.is_flagged for r in (free, perfect)
        )
        assert np.mean(free.errors_m[own] ** 2) < 1.2**2 * np.mean(perfect.errors_m[other] ** 2)
        assert 2 < free.nees[own].mean() < 4


@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize(
    "steps", [{"r0": -1e6}, {"r3": 5e4}, {"r1": 2e-6, "r2": -3e-4}, {"r4": 0.02}]
)
@pytest.mark.sweep_except("steps0-True", "steps3-False")
def test_a_clock_that_steps_or_restarts_is_back_soon(steps, is_named):
    scenario, network = random_dongles(101, targets=1, beacons=6)
    sensors = tuple(SensorTruth(name, steps=(Step(12.0, size),)) for name, size in steps.items())
    signals = replace(scenario.signals, named=is_named, identified=True)
    node = played(replace(scenario, sensors=sensors, signals=signals), network, 22)
    clocks = {name: sensor["clock"] for name, sensor in node.health.status["sensors"].items()}
    assert {name for name, clock in clocks.items() if clock["steps"]} == set(steps)
    assert {clock["state"] for clock in clocks.values()} == {"holding"}


@pytest.mark.sweep
def test_of_many_pings_most_are_spared_and_the_fixes_stay_nearly_as_good(monkeypatch):
    scenario, network = random_dongles(104, beacons=150, targets=10)
    counters = played(scenario, network, 12).counters
    assert counters["pings_spared"] > counters["pings_used"] > 9 * pings.ENOUGH_HZ
    scenario = roughened(scenario, 12, None)  # while a clock is found anew, none is spared
    rationed = fly(scenario, network, 12, 104)
    monkeypatch.setattr(pings, "ENOUGH_HZ", np.inf)
    whole = fly(scenario, network, 12, 104)
    assert np.median(rationed.level_m) < 1.1 * np.median(whole.level_m)
    assert rationed.steps == 2
    assert (rationed.holding == whole.holding).all()


def played(scenario, network, seconds, spoil=lambda time_s, reports: reports):
    node = OfflineNode(network)
    node.estimates, step_s = [], 1 / scenario.rate_hz
    traffic = traffic_for(scenario, network, 20, 0, 10**15)
    for k, dwell in enumerate(islice(traffic, round(seconds * scenario.rate_hz))):
        node.take(*spoil(k * step_s, dwell.reports))
        node.estimates += node.solve() + node.solve(step_s)
        node.health.update(node.now)
    assert_counters_add_up(node.counters, node.waiting)
    return node


def keeping(report, is_kept):
    kept = [k for k, name in enumerate(report.emitters) if is_kept(name)]
    lists = ("delays_s", "signals", "emitters", "stated_heights_m", "beacon_positions_m")
    return replace(report, **{name: [getattr(report, name)[k] for k in kept] for name in lists})


def test_shared_and_free_clocks_mix_and_a_chain_of_beacons_links_them():
    scenario, network = random_dongles(102, beacons=12)
    first, second, *others = network.config.receivers
    receivers = (replace(first, clock="shared"), replace(second, clock="shared"), *others)

    def chained(_, reports):  # each hears only the beacons of its neighbours
        return [
            keeping(r, lambda n, i=i: n[0] == "T" or (int(n[1:]) - 1) // 2 in (i - 1, i))
            for i, r in enumerate(reports)
        ]

    node = played(scenario, Network(replace(network.config, receivers=receivers)), 25, chained)
    states = [sensor["clock"]["state"] for sensor in node.health.status["sensors"].values()]
    assert states == ["shared"] * 2 + ["holding"] * 4
    assert not any("poor_fit" in fix.flags for fix in node.estimates[-20:])
    assert max(len(fix.measurements) for fix in node.estimates) == 6


def test_the_reference_may_be_absent_and_the_first_to_speak_may_be_cut_off():
    scenario, network = random_dongles(103, beacons=6)

    def apart(_, reports):
        return [
            keeping(r, lambda name, r=r: (name == "B1") == (r.sensor == "r1")) for r in reports[1:]
        ]

    node = played(scenario, network, 25, apart)
    assert node.estimates
    (problem,) = node.health.status["problems"]
    assert (problem["code"], problem["sensor"]) == ("unsynchronised", "r1")


def test_a_clock_with_no_beacons_is_named_and_gives_nothing():
    scenario, network = random_dongles(104, beacons=6)
    node = played(
        scenario, network, 10, lambda _, own: [*own[:5], keeping(own[5], lambda n: n[0] == "T")]
    )
    (problem,) = node.health.status["problems"]
    assert problem["sensor"] == "r5" and "no beacon" in problem["message"]
    assert {echo.sensor for fix in node.estimates for echo in fix.measurements} == set(
        network.ids[:5]
    )
    assert {fix.emitter[0] for fix in node.estimates} == {"T"}
    assert 'clock_state{sensor="r5",state="waiting"} 1' in Metrics(node.health).render().decode()


def test_clocks_go_stale_without_beacons_and_come_back_with_them():
    scenario, network = random_dongles(105, beacons=6, targets=1)
    clocks = replace(scenario.clocks, outage_s=(5.0, 60.0), wander_per_s=1e-16)
    node = played(replace(scenario, clocks=clocks), network, 65)
    times_s = np.array([fix.time_us / 1e6 - 1e9 for fix in node.estimates])
    assert not np.any((times_s > 40) & (times_s < 60))
    assert np.any(times_s > 62) and np.any(times_s < 6)


def test_beacons_are_located_if_asked_and_times_are_the_references():
    scenario, network = random_dongles(106, beacons=4, targets=1)
    config = replace(network.config, clocks=Clocks(reference="r3", locate_beacons=True))
    node = played(scenario, Network(config), 6)
    assert {fix.emitter for fix in node.estimates} == {"T1", "B1", "B2", "B3", "B4"}
    for fix in node.estimates:  # the simulator's true time is the reference's
        step = int(fix.signal.lstrip("b").partition("-")[0])
        assert -1e-3 < fix.time_us / 1e6 - 1e9 - step / 2 < 0.501


def test_sync_tags_fit_the_speed_of_sound():
    scenario, network = load_scenario("hydrophones")
    slow = Network(
        replace(network.config, node=replace(network.config.node, propagation_speed_mps=1460.0))
    )
    node = OfflineNode(slow)
    for dwell in islice(traffic_for(scenario, network, 20), 60):
        node.take(*dwell.reports)
        fixes = node.solve(1.5)
    assert 1460 / node.join.synchroniser.keeper.ensemble.flight_share == pytest.approx(1500, abs=4)
    assert fixes and all(
        np.linalg.norm(fix.position_m - dwell.targets_m, axis=1).min() < 3 for fix in fixes
    )


def test_bad_input_names_its_key(tmp_path):
    text = (EXAMPLES / "hydrophones" / "node.toml").read_text()
    (tmp_path / "n.toml").write_text(text.replace('reference = "h1"', 'reference = "h9"'))
    assert "clocks.reference 'h9'" in refusal("fusion-node", "--config", tmp_path / "n.toml")
    (tmp_path / "t.csv").write_text("time_s,sensor,emitter\n1,north,a\n")
    config = EXAMPLES / "dongles" / "node.toml"
    assert "[[beacons]]" in refusal("fusion-node", "solve", tmp_path / "t.csv", "--config", config)


def test_a_simulated_table_with_moving_beacons_solves(tmp_path):
    run(
        "radar-sim",
        "--snr",
        20,
        "--scenario",
        "dongles",
        "--dwells",
        30,
        "--table",
        tmp_path / "t.csv",
    )
    done = run(
        "fusion-node", "solve", tmp_path / "t.csv", "--config", EXAMPLES / "dongles" / "node.toml"
    )
    rows = list(csv.DictReader(done.stdout.splitlines()))
    assert len(rows) > 80
    assert {row["emitter"] for row in rows} == {"T1", "T2", "T3", "T4"}


@pytest.mark.skipif(not HYDROPHONES.is_dir(), reason="the data is not beside the checkout")
@pytest.mark.sweep
def test_real_hydrophones_offline_and_live(start_node):
    table, config = HYDROPHONES / "arrivals.csv", HYDROPHONES / "node.toml"
    truth = np.loadtxt(HYDROPHONES / "truth.csv", delimiter=",", skiprows=1)
    rows = csv.DictReader(
        run("fusion-node", "solve", table, "--config", config).stdout.splitlines()
    )
    fixes = np.array([[float(row[name]) for name in ("time_s", "x_m", "y_m")] for row in rows])
    time_s, x, y = fixes[(fixes[:, 0] > truth[0, 0]) & (fixes[:, 0] < truth[-1, 0])].T
    errors = np.hypot(
        x - np.interp(time_s, *truth.T[[0, 2]]), y - np.interp(time_s, *truth.T[[0, 3]])
    )
    assert len(errors) >= 110
    assert np.median(errors) <= 4
    assert np.percentile(errors, 90) <= 6.5

    node = start_node(config=load_network(config).config, timeout_s=2.0)
    run("radar-sim", "play", table, "--config", config, "--connect", node.input, "--speed", 0)
    node.wait_until(lambda: len(node.estimates) >= len(fixes))
    np.testing.assert_allclose(
        [e["position_m"][:2] for e in node.estimates], fixes[:, 1:], atol=0.05
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sweep_except("0")
def test_wild_reports_break_nothing_and_the_clocks_recover(seed):
    scenario, network = random_dongles(110 + seed, targets=1, beacons=5)
    rng = np.random.default_rng(seed)

    def wild(time_s, reports):
        for report in reports if time_s < 15 else ():
            count = len(report.delays_s)
            choices = {
                "time_us": [0, 2**63 - 1, -(2**63), report.time_us + 10**7],
                "sigma_s": [[1e-300] * count, [1e10] * count],
                "delays_s": [[86_400.0] * count, [0.0] * count],
                "beacon_positions_m": [
                    [(1e10, 0.0, 0.0)] * count,
                    [network.positions_m[0]] * count,
                ],
                "position_m": [(1e10, -1e10, 0.0)],
            }
            for name, values in choices.items():
                if rng.random() < 0.1:
                    setattr(report, name, values[rng.integers(len(values))])
        return reports

    node = played(scenario, network, 40, wild)
    assert {s["clock"]["state"] for s in node.health.status["sensors"].values()} == {"holding"}
    assert sum(fix.signal.startswith("7") and not fix.flags for fix in node.estimates[-10:]) > 0
