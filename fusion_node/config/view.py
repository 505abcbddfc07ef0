"""Which places a network's beam and limits allow, for arrays of points."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusion_node.config.air import apparent_offsets_m, heights_and_ups
from fusion_node.numerics.arrays import Floats
from fusion_node.solver.model.beam import Beam, beam_axes, beam_tangents, range_limits
from fusion_node.solver.model.sampling import directions_in
from fusion_node.solver.model.world import World

Mask = NDArray[np.bool_]


def in_beam(world: World, beam: Beam | None, transmitter_m: ArrayLike, points_m: Floats) -> Mask:
    """Which of these (n, 3) points are lit."""
    if beam is None:
        return np.ones(len(points_m), dtype=bool)
    offsets = apparent_offsets_m(world, transmitter_m, points_m)
    (low, high), (tan_a, tan_e) = range_limits(beam), beam_tangents(beam)
    seen = np.array(beam_axes(beam)) @ offsets.T
    lit: Mask = (abs(seen[1]) <= tan_a * seen[0]) & (abs(seen[2]) <= tan_e * seen[0])
    if low > 0 or high < math.inf:
        distances = np.linalg.norm(offsets, axis=1)
        lit &= (low <= distances) & (distances <= high)
    return lit


def within_limits(world: World, sensors_m: ArrayLike, points_m: Floats) -> Mask:
    """Which of these (n, 3) points the limits of `[targets]` allow."""
    heights = heights_and_ups(world, points_m)[0]
    allowed = (world.height_min_m <= heights) & (heights <= world.height_max_m)
    if world.reach_m < math.inf:
        sensors = np.asarray(sensors_m)
        for k in np.flatnonzero(allowed):
            allowed[k] = ((sensors - points_m[k]) ** 2).sum(axis=1).min() <= world.reach_m**2
    return allowed


def _on_level(world: World, points_m: Floats, centre_m: Floats) -> Floats:
    """Each point moved to the known height, at its azimuth and as near its range as that allows."""
    ranges_m = np.linalg.norm(points_m - centre_m, axis=1, keepdims=True)
    for _ in range(20):
        lines = points_m - centre_m
        points_m = centre_m + lines * ranges_m / np.linalg.norm(lines, axis=1, keepdims=True)
        heights, ups = heights_and_ups(world, points_m)
        points_m += ups * ((world.height_min_m + world.height_max_m) / 2 - heights)[:, None]
    return points_m


def draw_targets(
    world: World,
    beam: Beam | None,
    sensors_m: ArrayLike,
    ranges_m: tuple[float, float],
    count: int,
    rng: np.random.Generator,
    centre_m: ArrayLike | None = None,
) -> Floats:
    """Points uniform over the beam and over ranges from a centre, within the limits.

    The centre is by default the first sensor.
    There are fewer than `count` if the limits leave next to no room.
    """
    sensors, found = np.asarray(sensors_m), np.empty((0, 3))
    for batch in (count, 4 * count, 20 * count + 200, 20_000):
        ranges = rng.uniform(*ranges_m, (batch, 1))
        points = (
            sensors[0] if centre_m is None else np.asarray(centre_m)
        ) + ranges * directions_in(beam, batch, rng)
        if world.is_level:
            points = _on_level(
                world, points, sensors[0] if centre_m is None else np.asarray(centre_m)
            )
        allowed = within_limits(world, sensors, points)
        if world.refractivity or world.is_level:
            allowed &= in_beam(world, beam, sensors[0], points)
        if len(found := np.concatenate([found, points[allowed]])) >= count:
            break
    return found[:count]
