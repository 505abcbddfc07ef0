"""Seeded scenes in which tracks are hard to start or to keep. Each seed draws the sites too."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import (
    Association,
    Config,
    DirectionFinder,
    Illuminator,
    Node,
    Receiver,
    Targets,
    Tracking,
    Transmitter,
)
from fusion_node.evaluation.scoring import Figures, score
from fusion_node.solver.model.beam import SPEED_OF_LIGHT_MPS, Vector
from sim.flights import Flights
from sim.scenario import Clutter, Detection, Doppler, FalseAlarms, Scenario, Target
from sim.sky_tables import Sky
from sim.study.flights import Scene, flown, level_velocity, through_node
from sim.study.passive import passive_scene

_SOUND_MPS = 1500.0


class Trial(NamedTuple):
    """A scene for each seed, and how it is scored. Every target ought always to have a track."""

    scene_of: Callable[[int], Scene]
    seconds: float
    from_s: float
    cutoff_m: float
    step_s: float = 1.0  # between the instants


def _anywhere(rng: np.random.Generator, near_m: float, far_m: float, height_m: float) -> Vector:
    return *level_velocity(rng.uniform(near_m, far_m), rng.uniform(0, math.tau))[:2], height_m


def _ring(
    rng: np.random.Generator,
    count: int,
    radii_m: tuple[float, float],
    heights_m: tuple[float, float],
) -> list[Vector]:
    """Sites at roughly even steps round the origin."""
    turns = rng.random() + (np.arange(count) + rng.uniform(-0.25, 0.25, count)) / count
    return [
        (*level_velocity(rng.uniform(*radii_m), math.tau * turn)[:2], rng.uniform(*heights_m))
        for turn in turns
    ]


def _drone_scene(rng: np.random.Generator, drones: list[Target], notch_mps: float) -> Scene:
    """A staring radar with four receivers, at two dwells a second, with noise of 5 m and 0.3 m/s."""
    transmitter = Transmitter(
        "tx", 5 / SPEED_OF_LIGHT_MPS, (0.0, 0.0, 30.0), rate_sigma_mps=0.3, rate_notch_mps=notch_mps
    )
    config = Config(
        targets=Targets(0.0, 200.0, 5000.0, speed_max_mps=35.0, acceleration_max_mps2=10.0),
        tracking=Tracking(15.0),
        association=Association(0.85, 2e-4),
        transmitter=transmitter,
        receivers=tuple(
            Receiver(
                f"rx{k}", transmitter.sigma_s, site, rate_sigma_mps=0.3, rate_notch_mps=notch_mps
            )
            for k, site in enumerate(_ring(rng, 4, (3000, 5000), (5, 30)), 1)
        ),
    )
    scenario = Scenario(
        rate_hz=2.0,
        targets=tuple(drones),
        detection=Detection(0.85, 0.85),
        clutter=Clutter(1000.0, 11e3, 1.0, 1.0),
        doppler=Doppler(speed_max_mps=35.0),
        sky=Sky(),
    )
    return scenario, Network(config)


def swarm_scene(
    seed: int, count: int = 20, apart_m: float = 80.0, spread_mps: float = 0.9
) -> Scene:
    """Drones in rows of five. They turn together, and their velocities have this deviation."""
    rng = np.random.default_rng((seed, 4))
    corner, turn = _anywhere(rng, 800, 2000, 0.0), rng.uniform(-1.5, 1.5)
    velocity = level_velocity(rng.uniform(10, 20), rng.uniform(0, math.tau))
    drones = []
    for k in range(count):
        place = np.add(corner, (apart_m * (k % 5), apart_m * (k // 5), 0.0))
        place += rng.uniform((-15, -15, 55), (15, 15, 110))
        own = velocity + spread_mps * rng.normal(0, (1, 1, 0.4))
        drones.append(Target(tuple(place.tolist()), tuple(own.tolist()), turn))
    return _drone_scene(rng, drones, 0.0)


def hover_scene(seed: int, count: int = 4) -> Scene:
    """Each drone brakes at 3 to 8 m/s², hovers for 5 to 25 s in a notch of 2 m/s, and flies on."""
    rng, drones = np.random.default_rng((seed, 5)), []
    for _ in range(count):
        speed = rng.uniform(10, 25)
        drones.append(
            Target(
                _anywhere(rng, 500, 2000, rng.uniform(60, 180)),
                level_velocity(speed, rng.uniform(0, math.tau)),
                rng.uniform(-3, 3),
                stop_s=rng.uniform(8, 25),
                braking_s=speed / rng.uniform(3, 8),
                hover_s=rng.uniform(5, 25),
            )
        )
    return _drone_scene(rng, drones, 2.0)


def low_scene(seed: int, count: int = 4) -> Scene:
    """Drones that climb or sink between 40 and 120 m, and so are never far from the sites' plane."""
    rng, drones = np.random.default_rng((seed, 6)), []
    for _ in range(count):
        first_m, last_m = rng.uniform(40, 120, 2)
        east, north, _ = level_velocity(rng.uniform(10, 25), rng.uniform(0, math.tau))
        velocity, turn_s = (east, north, (last_m - first_m) / 30), rng.uniform(3, 15)
        start = _anywhere(rng, 500, 2000, first_m)
        drones.append(Target(start, velocity, rng.uniform(-20, 20), None, turn_s, turn_s + 8))
    return _drone_scene(rng, drones, 2.0)


def sonar_scene(seed: int, count: int = 3) -> Scene:
    """A ping each 30 s. Each of four links hears a target in 60% of them, among 30 false echoes."""
    rng, sigma_s = np.random.default_rng((seed, 7)), 20 / _SOUND_MPS
    config = Config(
        node=Node(propagation_speed_mps=_SOUND_MPS),
        targets=Targets(
            -200.0, -20.0, speed_max_mps=8.0, climb_max_mps=0.5, acceleration_max_mps2=0.05
        ),
        tracking=Tracking(300.0),
        association=Association(0.6, 1e-3),
        transmitter=Transmitter("tx", sigma_s, (0.0, 0.0, -60.0), rate_sigma_mps=0.3),
        receivers=tuple(
            Receiver(f"rx{k}", sigma_s, site, rate_sigma_mps=0.3)
            for k, site in enumerate(_ring(rng, 3, (5000, 8000), (-100, -50)), 1)
        ),
    )
    targets = tuple(
        Target(
            _anywhere(rng, 2000, 8000, rng.uniform(-180, -40)),
            level_velocity(rng.uniform(2, 6), rng.uniform(0, math.tau)),
            rng.uniform(-0.1, 0.1),
        )
        for _ in range(count)
    )
    scenario = Scenario(
        rate_hz=1 / 30,
        targets=targets,
        detection=Detection(0.6, 0.6),
        clutter=Clutter(500.0, 30.5e3, 30.0, 30.0),
        doppler=Doppler(speed_max_mps=8.0),
        sky=Sky(),
    )
    return scenario, Network(config)


def one_site_scene(seed: int) -> Scene:
    """Six aircraft, and three passive pairs whose receivers stand together under three towers."""
    (scenario, network), rng = passive_scene(seed, 3, 6, towers=3), np.random.default_rng((seed, 8))
    config = network.config
    towers = zip(config.illuminators, _ring(rng, 3, (20e3, 35e3), (300, 500)), strict=True)
    config = replace(
        config,
        illuminators=tuple(Illuminator(tower.id, site) for tower, site in towers),
        receivers=tuple(replace(each, position_m=(0.0, 0.0, 30.0)) for each in config.receivers),
    )
    return replace(scenario, detection=Detection(0.65)), Network(config)


def finders_scene(seed: int, boats: int = 3) -> Scene:
    """Four direction finders of 1.5° round boats with no names, with a false bearing in every other look."""
    rng = np.random.default_rng((seed, 9))
    config = Config(
        targets=Targets(0.0, 0.0, 15e3, speed_max_mps=20.0, acceleration_max_mps2=1.0),
        tracking=Tracking(),
        direction_finders=tuple(
            DirectionFinder(f"df{k}", position_m=site, azimuth_sigma_deg=1.5)
            for k, site in enumerate(_ring(rng, 4, (5000, 6500), (0, 0)))
        ),
    )
    targets = tuple(
        Target(
            _anywhere(rng, 500, 3500, 0.0),
            level_velocity(rng.uniform(3, 12), rng.uniform(0, math.tau)),
            rng.uniform(-1, 1),
        )
        for _ in range(boats)
    )
    scenario = Scenario(
        rate_hz=1.0,
        targets=targets,
        detection=Detection(finder_probability=0.9),
        false_alarms=FalseAlarms(bearings=0.5),
    )
    return scenario, Network(config)


TRIALS = {
    "three pairs": Trial(lambda seed: passive_scene(seed, 3), 90, 0, 1000.0),
    "three pairs at one site": Trial(one_site_scene, 90, 0, 1000.0),
    "swarm": Trial(swarm_scene, 40, 0, 87.5),
    "rigid swarm": Trial(lambda seed: swarm_scene(seed, spread_mps=0.4), 40, 0, 87.5),
    "sonar": Trial(sonar_scene, 1200, 0, 300.0, 30.0),
    "hover": Trial(hover_scene, 65, 0, 87.5),
    "low drones": Trial(low_scene, 30, 0, 200.0),
    "four finders": Trial(finders_scene, 120, 30, 400.0),
}


def figures_of(trial: Trial, seed: int) -> Figures:
    scene = trial.scene_of(seed)
    # An end counts from when the node gave it, which is after the track's last update.
    published = [
        (max(track.time_us, dwell.time_us * track.ended) / 1e6, track)
        for dwell, _, tracks in through_node(scene[1], flown(scene, trial.seconds, seed=seed))
        for track in tracks
    ]
    instants_s = np.arange(trial.from_s + 0.25 * trial.step_s, trial.seconds, trial.step_s)
    due = {instant_s: [True] * len(scene[0].targets) for instant_s in instants_s.tolist()}
    axes = 3 if math.isnan(scene[1].known_height_m) else 2
    truth_at = Flights(scene[0].targets, scene[1]).positions_m
    return score(published, truth_at, due, trial.cutoff_m, axes=axes)
