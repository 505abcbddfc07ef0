"""Seeded scenes of a radar, receivers of emissions and a direction finder, and what each sort adds."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator

import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import DirectionFinder, Node, Receiver
from fusion_node.evaluation.scoring import Published, score
from fusion_node.wire.messages import Report
from sim.flights import Flights
from sim.scenario import Detection, FalseAlarms, SensorTruth
from sim.study.flights import Scene, flown, level_velocity
from sim.study.plot_scenes import SECONDS, node_messages, plot_scene
from sim.traffic import SimulatedDwell

_AIRCRAFT, _WITH_TRANSPONDERS, _WITH_RADIOS = 10, range(6), range(6, 9)
_FROM_S, _CUTOFF_M = 30, 2000.0


def mixed_scene(seed: int) -> Scene:
    """A radar sees ten aircraft. Five receivers time six of them each second to 15 m, and a direction
    finder hears three others to 0.5°."""
    (scenario, network), rng = (
        plot_scene(seed, 1, _AIRCRAFT, 10.0),
        np.random.default_rng((seed, 2)),
    )

    def site(turns: float, radius_m: float) -> tuple[float, float, float]:
        return *level_velocity(radius_m, math.tau * turns)[:2], rng.uniform(30, 300)

    turns = rng.random() + (np.arange(5) + rng.uniform(-0.2, 0.2, 5)) / 5
    receivers = tuple(
        Receiver(f"rx{k}", 5e-8, site(turn, rng.uniform(35e3, 55e3)))
        for k, turn in enumerate(turns)
    )
    finder = DirectionFinder("df", None, site(rng.random(), 50e3), azimuth_sigma_deg=0.5)
    config = replace(
        network.config, node=Node(kind="mixed"), receivers=receivers, direction_finders=(finder,)
    )
    targets = []
    for k, target in enumerate(scenario.targets):
        deaf = [*receivers * (k not in _WITH_TRANSPONDERS), *[finder] * (k not in _WITH_RADIOS)]
        targets.append(replace(target, unheard_by=tuple(sensor.id for sensor in deaf)))
    scenario = replace(
        scenario,
        targets=tuple(targets),
        detection=Detection(0.9, 0.9, 0.9),
        false_alarms=FalseAlarms(10.0, 0.2),
        sensors=(SensorTruth("df", period_s=1.0),),
    )
    return scenario, Network(config)


def filtered(
    dwells: Iterable[SimulatedDwell], is_kept: Callable[[Report], bool]
) -> Iterator[SimulatedDwell]:
    for dwell in dwells:
        kept = [k for k, report in enumerate(dwell.reports) if is_kept(report)]
        yield dwell._replace(
            reports=[dwell.reports[k] for k in kept], sources=[dwell.sources[k] for k in kept]
        )


def stopped(
    dwells: Iterable[SimulatedDwell], sensors: Collection[str], from_s: float, to_s: float
) -> Iterator[SimulatedDwell]:
    return filtered(
        dwells, lambda own: not (own.sensor in sensors and from_s <= own.time_us / 1e6 < to_s)
    )


def level_error_m(scene: Scene, messages: list[Published], aircraft: int) -> float:
    """Its RMSE, by the track that is nearest each second; NaN if it is seldom held."""
    flight = Flights(scene[0].targets[aircraft : aircraft + 1], scene[1])
    due = {float(time_s): [True] for time_s in range(_FROM_S, SECONDS)}
    own = score(messages, flight.positions_m, due, _CUTOFF_M, axes=2)
    return own.errors.rmse_m if own.held_share > 0.9 else math.nan


def over_best_kind(seed: int) -> list[float]:
    """For each aircraft, its error in the mixed node over that from the radar or the receivers alone,
    whichever is less."""
    scene = mixed_scene(seed)
    network, dwells = scene[1], list(flown(scene, SECONDS, seed=seed))

    def errors_m(part: Network) -> list[float]:
        messages = node_messages(part, filtered(dwells, lambda own: own.sensor in part.ids))
        return [level_error_m(scene, messages, k) for k in range(_AIRCRAFT)]

    radar, receivers = network.part(network.plot_radars), network.part(network.listeners, "tdoa")
    return list(np.divide(errors_m(network), np.fmin(errors_m(radar), errors_m(receivers))))


def numbers_changed_by_stop(seed: int, group: str) -> int:
    """How many aircraft that other sensors see get a new number, if those whose ids begin so stop for
    a minute."""
    scene = mixed_scene(seed)
    (scenario, network), dwells = scene, flown(scene, 180, seed=seed)
    names = {name for name in network.ids if name.startswith(group)}
    messages = node_messages(network, stopped(dwells, names, 60, 120))
    flights, changes = Flights(scenario.targets, network), 0
    for k, target in enumerate(scenario.targets):
        if names.union(target.unheard_by) != set(network.ids):
            before, after = (_nearest_number(messages, flights, k, time_s) for time_s in (60, 150))
            changes += before != after
    return changes


def _nearest_number(
    messages: list[Published], flights: Flights, aircraft: int, time_s: float
) -> int:
    recent = (track for at_s, track in messages if time_s - 15 < at_s <= time_s and not track.ended)
    return min(
        recent,
        key=lambda own: math.dist(
            own.position_m[:2], flights.positions_m(own.time_us / 1e6)[aircraft, :2]
        ),
    ).track
