"""Seeded random networks of ground sites, and trials on them."""

import math

import numpy as np

from fusion_node.solver.model.beam import SPEED_OF_LIGHT_MPS, Beam
from fusion_node.solver.model.sampling import directions_in
from sim.noise import Floats
from sim.study.trials import Trials

GROUND_SENSORS_M = np.array(
    [
        *([0.0, 0, 30], [18_000, 9000, 140], [-12_000, 21_000, 60]),
        *([25_000, -14_000, 310], [-6000, -23_000, 10], [35_000, 15_000, 90]),
    ]
)
FAN_BEAM = Beam(60, 12, 1.5, 10)


def random_ground(rng: np.random.Generator, count: int | None = None) -> Floats:
    """5 to 12 sites in a disc 1 to 60 km across, on hills a hundredth as high."""
    m, across_m = count or int(rng.integers(5, 13)), 1000 * 60 ** rng.random()
    radii, angles = across_m / 2 * np.sqrt(rng.random(m)), rng.uniform(0, math.tau, m)
    heights = rng.uniform(0, across_m / 100, m)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def span_m(sensors_m: Floats) -> float:
    return float(np.linalg.norm(sensors_m[:, None] - sensors_m, axis=2).max())


def targets_in_beam(
    sensors_m: Floats,
    beam: Beam,
    ranges_m: tuple[float, float],
    count: int,
    rng: np.random.Generator,
) -> Floats:
    rays = directions_in(beam, count, rng)
    return np.asarray(sensors_m[0] + rng.uniform(*ranges_m, (count, 1)) * rays)


def targets_in_box(
    half_width_m: float, heights_m: tuple[float, float], count: int, rng: np.random.Generator
) -> Floats:
    level = rng.uniform(-half_width_m, half_width_m, (count, 2))
    return np.column_stack([level, rng.uniform(*heights_m, count)])


def observe(
    sensors_m: Floats,
    beam: Beam | None,
    targets_m: Floats,
    sigmas_m: Floats | float,
    rng: np.random.Generator,
    floor_m: float | None = None,
) -> Trials:
    """`sigmas_m` is the noise of each sensor's path."""
    distances = np.linalg.norm(targets_m[:, None] - sensors_m, axis=2)
    sigmas = np.broadcast_to(sigmas_m, distances.shape)
    delays = rng.normal(distances + distances[:, :1], sigmas) / SPEED_OF_LIGHT_MPS
    return Trials(sensors_m, beam, targets_m, delays, sigmas / SPEED_OF_LIGHT_MPS, floor_m=floor_m)


def ground_trials(
    has_beam: bool, sigmas_m: Floats | float, count: int, rng: np.random.Generator
) -> Trials:
    """Six sites over 50 km. Targets are 20 to 60 km out in a fan beam; or with no beam and a floor
    at zero, within 40 km and 0.5 to 11 km up."""
    if has_beam:
        targets = targets_in_beam(GROUND_SENSORS_M, FAN_BEAM, (20e3, 60e3), count, rng)
        return observe(GROUND_SENSORS_M, FAN_BEAM, targets, sigmas_m, rng)
    targets = targets_in_box(40e3, (500, 11e3), count, rng)
    return observe(GROUND_SENSORS_M, None, targets, sigmas_m, rng, floor_m=0.0)
