"""Free clocks come back from any spell of faults, beside a control that had none."""

from itertools import islice
from typing import NamedTuple

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.calibration.clocks.noise import Noise
from fusion_node.config.network import Network
from fusion_node.config.schema import Clocks
from fusion_node.service.state import codec
from fusion_node.service.state.snapshot import restore, snapshot
from sim.kinds import traffic_for
from sim.scenario import load_scenario
from sim.study.clocks import random_dongles
from tests.support.offline import OfflineNode

START_US = 10**15
RECOVERY_S, JUDGED_S = 20, 6


class Outcome(NamedTuple):
    fixes: int  # in the judged seconds, and with no flag but `partial`
    states: dict[str, str]
    problems: set[str]
    node: OfflineNode


def restarted(node, spoil=lambda saved: None):
    saved = codec.decode(b"".join(codec.encode(snapshot(node.intake, node._pipeline))))
    spoil(saved)
    again = OfflineNode(node.network)
    restore(saved, again.intake, again._pipeline, is_restart=True)
    return again


def played(scenario, network, judged_from_s, faults=(), restarts_s=(), judged_s=JUDGED_S):
    """Each fault takes the time and a report, and returns that report or None."""
    node, step_s, fixes = OfflineNode(network), 1 / scenario.rate_hz, 0
    traffic = traffic_for(scenario, network, 20, 0, START_US)
    for k, dwell in enumerate(islice(traffic, round((judged_from_s + judged_s) / step_s))):
        time_s, reports = k * step_s, dwell.reports
        if time_s in restarts_s:
            node = restarted(node)
        for fault in faults:
            reports = [spoilt for report in reports if (spoilt := fault(time_s, report))]
        node.take(*reports)
        estimates = node.solve() + node.solve(step_s)
        if time_s >= judged_from_s:
            fixes += sum(set(fix.flags) <= {"partial"} for fix in estimates)
    clocks, findings = node.join.synchroniser, node.health.findings
    states = {name: clocks.status(i)["state"] for i, name in enumerate(network.ids)}
    codes = {problem.code for problem in findings.problems(node.now, clocks)}
    return Outcome(fixes, states, codes & {"unsynchronised", "lying_beacon"}, node)


def stepping(names, size_s, start_s, end_s=np.inf, rate=0.0):
    """The clocks step at the start, drift until the end, and then step back."""

    def fault(time_s, report):
        if report.sensor in names and start_s <= time_s < end_s:
            error_s = size_s + rate * (time_s - start_s)
            whole_us = round(1e6 * error_s)
            report.time_us += whole_us
            report.delays_s = [d * (1 + rate) + error_s - 1e-6 * whole_us for d in report.delays_s]
        return report

    return fault


def silent(names, start_s, end_s=np.inf):
    return lambda time_s, report: (
        None if report.sensor in names and start_s <= time_s < end_s else report
    )


def absurd(names, start_s, end_s, rng):
    def fault(time_s, report):
        count = len(report.delays_s)
        if report.sensor in names and start_s <= time_s < end_s and count:
            choices = [
                ("time_us", int(rng.choice([0, 2**62, -(2**62), START_US + 10**7]))),
                ("sigma_s", [float(rng.choice([1e-300, 1e-9, 1e-4, 1e10]))] * count),
                ("delays_s", [float(rng.choice([0.0, 86_400.0]))] * count),
                (
                    "delays_s",
                    (report.delays_s + rng.normal(0, 10 ** rng.uniform(-7, -2), count)).tolist(),
                ),
                (
                    "beacon_positions_m",
                    [tuple(rng.normal(0, 10 ** rng.uniform(1, 6), 3).tolist())] * count,
                ),
                ("position_m", tuple(rng.normal(0, 10 ** rng.uniform(1, 6), 3).tolist())),
            ]
            setattr(report, *choices[rng.integers(len(choices))])
        return report

    return fault


def assert_recovered(outcome, control):
    assert outcome.fixes >= 0.95 * control.fixes > 0
    assert not outcome.problems


def six_dongles(beacons=4, is_named=True):
    scenario, network = random_dongles(101, targets=2, beacons=beacons)
    signals = replace(scenario.signals, named=is_named, identified=True)
    return replace(scenario, signals=signals), network


DEAD, LIVING = ("r4", "r5"), ("r0", "r1", "r2", "r3")


@pytest.mark.parametrize(
    "faults",
    [
        (silent(DEAD, 4), stepping(LIVING, -600, 5)),
        (stepping(DEAD, 3600, 4), silent(DEAD, 4.5)),
    ],
    ids=["the others step back", "they were an hour ahead"],
)
def test_two_dead_clocks_do_not_stop_the_others(faults):
    control = played(*six_dongles(), 12, [silent(DEAD, 4)])
    outcome = played(*six_dongles(), 12, faults)
    assert_recovered(outcome, control)
    assert {outcome.states[name] for name in LIVING} == {"holding"}


def test_clocks_that_step_together_do_not_go_on_as_a_second_ensemble():
    outcome = played(*six_dongles(), 12, [stepping(("r0", "r1", "r2"), 0.02, 4)])
    assert_recovered(outcome, played(*six_dongles(), 12))


def test_a_step_ahead_is_seen_at_once_though_the_clocks_may_start_farther_apart():
    scenario, network = six_dongles()
    network = Network(replace(network.config, clocks=Clocks(offset_max_s=200.0)))
    outcome = played(scenario, network, 12, [stepping(["r2"], 100.0, 4)], judged_s=0)
    status = outcome.node.join.synchroniser.status(2)
    assert (status["state"], status["steps"]) == ("holding", 1)


def test_the_only_beacon_is_not_blamed_when_many_clocks_step():
    faults = [stepping([f"r{k}"], k * 2e-5, 8) for k in range(1, 6)]
    outcome = played(*six_dongles(beacons=1), 24, faults)
    assert_recovered(outcome, played(*six_dongles(beacons=1), 24))


def test_a_clock_that_steps_by_some_pings_is_found_though_they_have_no_names():
    scenario, network = load_scenario("hydrophones")
    outcome = played(scenario, network, 26, [stepping(["h3"], -5.0, 12)], judged_s=1)
    assert set(outcome.states.values()) == {"holding"}


def test_a_receivers_noise_is_learnt_afresh_after_a_noisy_spell():
    noise, rng = Noise(1), np.random.default_rng(0)
    for pings, true_factor in ((1000, 1000.0), (50, 1.0)):
        for _ in range(pings):
            noise.learn([0], true_factor * rng.normal(size=1) ** 2 / noise.factor(0))
        assert true_factor / 2 < noise.factor(0) < 10 * true_factor


def test_a_beacon_that_lied_is_named_only_while_it_is_heard():
    scenario, network = load_scenario("hydrophones")
    west = network.config.beacons[0]

    def moved(time_s, report):
        for k, emitter in enumerate(report.emitters or ()):
            if emitter == west.emitter and time_s >= 12:
                report.delays_s[k] += 0.01 * int(report.sensor[1:])
                report.emitters[k] = emitter if time_s < 22 else "gone"
        return report

    assert played(scenario, network, 20, [moved], judged_s=1).problems == {"lying_beacon"}
    assert played(scenario, network, 40, [moved], judged_s=1).problems == set()


def test_a_silent_receivers_clock_is_not_said_to_hold():
    node = played(*six_dongles(), 4, judged_s=0).node
    assert node.health.update(node.now)["sensors"]["r1"]["clock"]["state"] == "holding"
    sensors = node.health.update(node.now + 90)["sensors"]
    assert {sensor["clock"]["state"] for sensor in sensors.values()} == {"silent"}


def numbers_of(saved):
    for value in saved.values():
        yield from numbers_of(value) if isinstance(value, dict) else np.ravel(value).astype(float)


def test_nothing_that_is_not_finite_is_saved_or_loaded():
    node = played(*six_dongles(), 4, [silent(DEAD, 0)], judged_s=0).node
    assert np.isfinite(list(numbers_of(node.join.synchroniser.keeper.saved()))).all()
    assert restarted(node).join.synchroniser.status(1)["state"] == "doubted"
    again = restarted(node, lambda saved: saved["clocks"]["ensemble"]["mean"].fill(np.nan))
    assert again.join.synchroniser.status(1)["state"] == "waiting"


def drawn_network(rng, seed):
    if rng.random() < 0.25:
        scenario, network = load_scenario("hydrophones")
    else:
        scenario, network = random_dongles(seed, targets=2, beacons=int(rng.integers(2, 7)))
        signals = replace(scenario.signals, named=bool(rng.random() < 0.7), identified=True)
        scenario = replace(scenario, signals=signals)
    config, shared = network.config, rng.choice([0, 0, 2, 3])
    receivers = tuple(
        replace(own, clock="shared") if i < shared else own
        for i, own in enumerate(config.receivers)
    )
    clocks = config.clocks
    if scenario.signals.named and rng.random() < 0.3:
        clocks = replace(clocks, offset_max_s=200.0)
    return scenario, Network(replace(config, receivers=receivers, clocks=clocks))


def drawn_fault(rng, network, start_s, end_s):
    clocks = rng.permutation(max(network.clock_of) + 1)[: rng.integers(1, len(network.ids) + 1)]
    names = [name for name, own in zip(network.ids, network.clock_of, strict=True) if own in clocks]
    first_s, last_s = sorted(rng.uniform(start_s, end_s, 2).tolist())
    size_s = int(rng.choice([-1, 1])) * 10 ** rng.uniform(-6, 4)
    match rng.integers(5):
        case 0:
            return stepping(names, size_s, first_s)
        case 1:
            return stepping(names, size_s, first_s, last_s)
        case 2:
            rate = int(rng.choice([-1, 1])) * 10 ** rng.uniform(-7, -2)
            return stepping(names, 0.0, first_s, last_s, rate)
        case 3:
            return silent(names, first_s, last_s)
        case _:
            return absurd(names, first_s, last_s, rng)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(40))
def test_the_clocks_recover_from_a_random_spell(seed):
    rng = np.random.default_rng(seed)
    scenario, network = drawn_network(rng, seed)
    start_s, end_s = rng.choice([0, 10]), 25
    faults = [drawn_fault(rng, network, start_s, end_s) for _ in range(rng.integers(1, 5))]
    restarts_s = rng.integers(start_s, end_s, rng.choice([0, 0, 1, 2])).tolist()
    outcome = played(scenario, network, end_s + RECOVERY_S, faults, restarts_s, judged_s=16)
    assert set(outcome.states.values()) <= {"holding", "shared"}
    assert_recovered(outcome, played(scenario, network, end_s + RECOVERY_S, judged_s=16))
