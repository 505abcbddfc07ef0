"""Random networks whose config has one fault, and what the node makes of them."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Sensor
from fusion_node.diagnosis.problems import CALIBRATED, Problem
from fusion_node.offline.replay import solve_messages
from fusion_node.offline.run import Run
from fusion_node.wire.messages import Estimate, Track, frames_of
from sim.flights import Flights
from sim.kinds import dwells_a_step, traffic_for
from sim.noise import Floats
from sim.scenario import Scenario, load_scenario

# By example, how long a run is. Each gives a few hundred fixes.
SECONDS = {"drone": 40, "anchors": 40, "aircraft": 60, "sound": 200, "passive": 90, "plots": 240}
_MOVED_SPANS = 0.04  # the deviation by which each sensor is moved from its place in the example
_LEAST_SIGMAS, _MOST_SIGMAS = 4.0, 12.0  # the size of an offset or of a site's error


class Fault(NamedTuple):
    code: str  # of the problem that names it
    sensor: str | None
    config: Config  # that has it


class Outcome(NamedTuple):
    fault: Fault
    problems: list[Problem]  # that calibration raised
    late_rmse_m: float  # horizontal, over the second half
    nees: float  # over the whole run

    @property
    def is_named(self) -> bool:
        code, sensor, _ = self.fault
        return any(p.code == code and (sensor or "") in p.message for p in self.problems)

    @property
    def is_misnamed(self) -> bool:
        return bool(self.problems) and not self.is_named


def _with_sensors(config: Config, change: Callable[[Any], Any]) -> Config:
    return replace(
        config,
        transmitter=config.transmitter and change(config.transmitter),
        transmitters=tuple(map(change, config.transmitters)),
        receivers=tuple(map(change, config.receivers)),
        direction_finders=tuple(map(change, config.direction_finders)),
    )


def _placed(network: Network, sensor: Sensor, step_m: Floats, **more: Any) -> Sensor:
    x, y, z = (network.positions_m[network.ids.index(sensor.id)] + step_m).tolist()
    return replace(sensor, site=None, position_m=(x, y, z), **more)


def drawn_scene(name: str, rng: np.random.Generator) -> tuple[Scenario, Network]:
    """An example whose sensors have been moved at random, but for a transmitter that has a beam."""
    scenario, network = load_scenario(name)
    spread_m = _MOVED_SPANS * network.span_m * np.array([1.0, 1.0, 0.0])

    def moved(sensor: Sensor) -> Sensor:
        return _placed(
            network, sensor, rng.normal(0, spread_m) * (sensor is not network.config.transmitter)
        )

    node = replace(network.config.node, origin=network.frame and network.frame.origin)
    return scenario, Network(replace(_with_sensors(network.config, moved), node=node))


def faults_for(network: Network, rng: np.random.Generator) -> Iterator[Fault]:
    """One of each sort that this network can have. The traffic is that of its own config."""
    config, i = network.config, int(rng.integers(len(network.ids)))
    name, sigmas = (
        network.ids[i],
        rng.uniform(_LEAST_SIGMAS, _MOST_SIGMAS) * rng.choice((-1, 1)).item(),
    )
    offset_s, heading = sigmas * network.sigmas_s[i], rng.uniform(0, math.tau)
    level = np.array([math.sin(heading), math.cos(heading), 0.0])

    def of_one(change: Callable[[Sensor], Sensor]) -> Config:
        return _with_sensors(config, lambda sensor: change(sensor) if sensor.id == name else sensor)

    yield Fault("bias", name, of_one(lambda sensor: replace(sensor, delay_offset_s=offset_s)))
    if sigma_deg := config.sensors[i].azimuth_sigma_deg:
        turned = of_one(lambda sensor: replace(sensor, azimuth_offset_deg=sigmas * sigma_deg))
        yield Fault("bias", name, turned)
    error_m = sigmas * network.sigmas_m[i]
    misplaced = of_one(
        lambda s: _placed(network, s, error_m * level, position_sigma_m=abs(error_m))
    )
    yield Fault("survey", name, misplaced)
    if not network.listeners:
        shared = _with_sensors(config, lambda sensor: replace(sensor, delay_offset_s=offset_s))
        yield Fault("shared_offset", None, shared)
    if network.is_sound:
        speed_mps = network.speed_mps * (1 + 0.0025 * sigmas)
        node = replace(config.node, propagation_speed_mps=speed_mps)
        yield Fault("propagation_speed", None, replace(config, node=node))
        east, north, _ = (0.7 * sigmas * level).tolist()
        yield Fault(
            "wind", None, replace(config, node=replace(config.node, wind_mps=(east, north, 0.0)))
        )


def flown(
    scenario: Scenario, network: Network, seconds: float, seed: int, start_s: int = 0
) -> list[tuple[int, Any]]:
    """As a recording holds them."""
    rate_hz = scenario.rate_hz * dwells_a_step(network)
    steps = islice(
        traffic_for(scenario, network, 20, seed, 10**6 * start_s), round(seconds * rate_hz)
    )
    return [
        (round(1e6 * (start_s + k / rate_hz)), tuple(frames_of(report)))
        for k, step in enumerate(steps, 1)
        for report in step.reports
    ]


def outcome_of(scenario: Scenario, network: Network, messages: list[Any], fault: Fault) -> Outcome:
    """Plots and passive pairs are judged by their tracks, and the others by their fixes. Each is the nearest
    target's, unless it is a ghost that lies a tenth of the network's span from all."""
    tracks: list[Track] = []
    run = Run(Network(fault.config).unhurried().for_estimates(), take_tracks=tracks.extend)
    fixes = [
        found.estimate for outcome in solve_messages(run, messages) for found in outcome.estimates
    ]
    judged: list[Estimate] | list[Track] = tracks if network.plot_radars or network.pairs else fixes
    times_s = np.array([[each.time_us / 1e6] for each in judged])
    gaps_m = np.array([each.position_m for each in judged])[:, None]
    gaps_m = gaps_m - Flights(scenario.targets, network).positions_m(times_s)
    distances_m = np.linalg.norm(gaps_m[..., :2], axis=2)
    errors_m = gaps_m[np.arange(len(judged)), distances_m.argmin(axis=1)]
    weighted = np.linalg.solve([each.covariance_m2 for each in judged], errors_m[..., None])[..., 0]
    is_target = distances_m.min(axis=1) < 0.1 * network.span_m
    is_late = is_target & (times_s[:, 0] > times_s.max() / 2)
    return Outcome(
        fault,
        [problem for problem in run.problems() if problem.code in CALIBRATED],
        math.sqrt(np.square(distances_m.min(axis=1)[is_late]).mean()),
        float((errors_m * weighted).sum(axis=1)[is_target].mean()),
    )


def trial(name: str, seed: int) -> tuple[Outcome, Outcome]:
    """With one fault, and with none. The sorts of fault take turns."""
    rng = np.random.default_rng(seed)
    scenario, network = drawn_scene(name, rng)
    faults, messages = list(faults_for(network, rng)), flown(scenario, network, SECONDS[name], seed)
    faulty, sound = (
        outcome_of(scenario, network, messages, fault)
        for fault in (faults[seed % len(faults)], Fault("", None, network.config))
    )
    return faulty, sound


def sound_trial(name: str, seed: int, seconds: float) -> tuple[set[str], float]:
    """With no fault: the problems that calibration ever raised, and the RMSE over that with no
    corrections. Where it corrects nothing, the two runs are the same."""
    scenario, network = drawn_scene(name, np.random.default_rng(seed))
    messages, run = (
        flown(scenario, network, seconds, seed),
        Run(network.unhurried().for_estimates()),
    )
    raised = set[str]()
    for _ in solve_messages(run, messages):
        raised.update(fault.sort for own in run.calibration.knowledge.explanations for fault in own)
    if not raised:
        return raised, 1.0
    corrected, uncorrected = (
        outcome_of(scenario, network, messages, Fault("", None, own.config))
        for own in (network, network.uncorrected())
    )
    return raised, corrected.late_rmse_m / uncorrected.late_rmse_m
