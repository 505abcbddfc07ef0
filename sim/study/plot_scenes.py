"""Seeded scenes of turning radars, and the score of their tracks beside the told filter's."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Targets, Tracking, Transmitter
from fusion_node.evaluation.scoring import Figures, Published, score
from sim.doppler import CLUTTER
from sim.flights import Flights
from sim.scenario import Detection, FalseAlarms, Scenario, Target, load_scenario
from sim.study.flights import Scene, flown, level_velocity, through_node
from sim.study.told import Bearing, Emission, Plot, Sighting, told_track
from sim.traffic import SimulatedDwell

SECONDS, _FROM_S, _CUTOFF_M = 240, 30, 2000.0
_PERIODS_S = (4.8, 6.0, 4.0, 5.0, 8.0)
_TURN_S = 30.0
_LIMITS = Targets(
    height_min_m=0.0, height_max_m=13_000.0, speed_max_mps=320.0, acceleration_max_mps2=15.0
)


class Scores(NamedTuple):
    """They are horizontal, but for `spatial`."""

    node: Figures
    spatial: Figures
    told: Figures | None


def _aircraft(rng: np.random.Generator) -> Target:
    start = rng.uniform(-60e3, 60e3), rng.uniform(-60e3, 60e3), rng.uniform(1000, 10_000)
    velocity = level_velocity(rng.uniform(120, 250), rng.uniform(0, math.tau))
    turn_s = rng.uniform(50, 160)
    return Target(start, velocity, rng.uniform(-3, 3), None, turn_s, turn_s + _TURN_S)


def plot_scene(seed: int, radars: int = 2, aircraft: int = 12, false_plots: float = 20.0) -> Scene:
    """Radars with no elevations, 20 to 35 km round the middle of a square of 120 km. The aircraft
    start anywhere in it, fly level, and each make one turn of 30 s at up to 3° a second."""
    sites, flights = np.random.default_rng((seed, 0)), np.random.default_rng((seed, 1))
    transmitters = []
    for k in range(radars):
        bearing = math.tau * (0.75 + k / radars) + sites.uniform(-0.3, 0.3)
        east, north, _ = level_velocity(sites.uniform(20e3, 35e3), bearing)
        transmitters.append(
            Transmitter(
                id=f"radar{k + 1}",
                position_m=(east, north, 50.0),
                range_sigma_m=30.0,
                azimuth_sigma_deg=0.1,
                scan_period_s=_PERIODS_S[k % len(_PERIODS_S)],
                range_max_m=150e3,
            )
        )
    scenario = Scenario(
        rate_hz=1.0,
        targets=tuple(_aircraft(flights) for _ in range(aircraft)),
        detection=Detection(transmitter_probability=0.9),
        false_alarms=FalseAlarms(plots=false_plots),
    )
    config = Config(targets=_LIMITS, tracking=Tracking(), transmitters=tuple(transmitters))
    return scenario, Network(config)


def beams_scene() -> Scene:
    """The two rotating radars of the example `radars`, with no receivers and no angles."""
    scenario, network = load_scenario("radars")
    return replace(scenario, detection=Detection()), Network(replace(network.config, receivers=()))


def _one_by_one(dwells: Iterable[SimulatedDwell]) -> Iterator[SimulatedDwell]:
    """Each plot of a step alone and at its own time, as a live node gets it."""
    for dwell in dwells:
        if not dwell.is_staggered:
            yield dwell
            continue
        for report, sources in zip(dwell.reports, dwell.sources, strict=True):
            targets_m = dwell.targets_m[:0]  # they hold for the step's time, not for this one
            yield SimulatedDwell(report.time_us, [report], targets_m, [sources])


def node_messages(network: Network, dwells: Iterable[SimulatedDwell]) -> list[Published]:
    """An end counts from when the node gave it, which is after the track's last update."""
    return [
        (max(track.time_us, dwell.time_us * track.ended) / 1e6, track)
        for dwell, _, tracks in through_node(network, _one_by_one(dwells))
        for track in tracks
    ]


def _sightings_in(network: Network, dwell: SimulatedDwell) -> Iterator[tuple[int, Sighting]]:
    """Each with its target. A target emits at most once in a step."""
    arrivals = defaultdict[int, list[tuple[float, ...]]](list)
    for report, sources in zip(dwell.reports, dwell.sources, strict=True):
        i, time_s = network.ids.index(report.sensor), report.time_us / 1e6
        angle, site_m, sigma_m = (
            network.azimuths[i],
            np.array(network.positions_m[i]),
            network.sigmas_m[i],
        )
        for n, k in ((n, k) for n, k in enumerate(sources) if k != CLUTTER):
            azimuth = math.radians((report.azimuths_deg or sources)[n] or 0.0)
            if angle is None:
                arrivals[k].append((time_s + report.delays_s[n], sigma_m, *site_m))
            elif report.delays_s:
                range_m = report.delays_s[n] * network.speed_mps / 2
                yield k, Plot(time_s, site_m, range_m, azimuth, sigma_m / 2, angle.sigma)
            else:
                yield k, Bearing(time_s, site_m, azimuth, angle.sigma)
    for k, own in arrivals.items():
        if len(rows := np.array(own)) > 1:
            paths_m = network.speed_mps * (rows[:, 0] - rows[0, 0])
            yield k, Emission(rows[:, 0].min(), rows[:, 2:], paths_m, rows[:, 1])


def told_messages(scene: Scene, dwells: Iterable[SimulatedDwell]) -> list[Published]:
    scenario, network = scene
    plots: list[list[Sighting]] = [[] for _ in scenario.targets]
    for dwell in dwells:
        for k, sighting in sorted(_sightings_in(network, dwell), key=lambda each: each[1].time_s):
            plots[k].append(sighting)
    flights = Flights(scenario.targets, network)
    starts = zip(flights.positions_m(0.0), flights.velocities_mps(0.0), plots, strict=True)
    return [
        (track.time_us / 1e6, track)
        for k, start in enumerate(starts)
        for track in told_track(k, *start)
    ]


def _in_cover(network: Network, flights: Flights, time_s: float) -> Sequence[bool]:
    reaches_m = [each.range_max_m or math.inf for each in network.config.sensors]
    ranges_m = np.linalg.norm(flights.positions_m(time_s)[:, None] - network.positions_m, axis=2)
    return list((ranges_m <= reaches_m).any(axis=1))


def scores_of(scene: Scene, seed: int, seconds: int = SECONDS) -> Scores:
    """Each second from 30 s on, one to one within 2 km. A target is due while a radar covers it."""
    (scenario, network), dwells = scene, list(flown(scene, seconds, seed=seed))
    flights = Flights(scenario.targets, network)
    due = {float(t): _in_cover(network, flights, t) for t in range(_FROM_S, seconds)}

    def scored(messages: list[Published], judged_axes: int = 2) -> Figures:
        return score(messages, flights.positions_m, due, _CUTOFF_M, axes=2, judged_axes=judged_axes)

    own = node_messages(network, dwells)
    told = scored(told_messages(scene, dwells)) if network.plot_radars else None
    return Scores(scored(own), scored(own, 3), told)
