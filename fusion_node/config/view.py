"""Which places a network's beam and limits allow, for arrays of points."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusion_node.config.air import apparent_offsets_m, heights_and_ups
from fusion_node.solver.model.beam import Beam, beam_axes, beam_tangents, range_limits
from fusion_node.solver.model.world import World
from fusion_node.solver.numerics.arrays import Floats

Mask = NDArray[np.bool_]


def in_beam(world: World, beam: Beam | None, transmitter_m: ArrayLike, points_m: Floats) -> Mask:
    """Which of these (n, 3) points are lit."""
    if beam is None:
        return np.ones(len(points_m), dtype=bool)
    offsets = apparent_offsets_m(world, transmitter_m, points_m)
    (low, high), (tan_a, tan_e) = range_limits(beam), beam_tangents(beam)
    distances, (x, y, z) = np.linalg.norm(offsets, axis=1), np.array(beam_axes(beam)) @ offsets.T
    lit = (np.abs(y) <= tan_a * x) & (np.abs(z) <= tan_e * x)
    return np.asarray(lit & (low <= distances) & (distances <= high))


def within_limits(world: World, sensors_m: ArrayLike, points_m: Floats) -> Mask:
    """Which of these (n, 3) points the limits of `[targets]` allow."""
    heights = heights_and_ups(world, points_m)[0]
    allowed = (world.height_min_m <= heights) & (heights <= world.height_max_m)
    if world.reach_m < math.inf:
        distances = np.linalg.norm(points_m[:, None] - np.asarray(sensors_m), axis=2)
        allowed &= distances.min(axis=1) <= world.reach_m
    return allowed
