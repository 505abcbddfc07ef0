"""The fix of a radar that has only its own range, and a narrow beam."""

import math

import numpy as np

from fusion_node.config.air import heights_and_ups
from fusion_node.solver.model.beam import Beam, Vector, beam_axes, range_limits
from fusion_node.solver.model.world import World

# Across a wider beam the range's arc is too bent for a Gaussian.
_WIDEST_HALF_DEG = 8.0
_STEPS = (np.arange(256) + 0.5) / 128 - 1


def fix_in_beam(
    world: World, beam: Beam, origin_m: Vector, range_m: float, sigma_m: float
) -> tuple[list[float], list[list[float]]] | None:
    """The mean and covariance of an even spread over the part of the beam that the limits allow.

    They are in coordinates that follow the range's sphere, as a track's are.
    """
    nearest_m, farthest_m = range_limits(beam)
    if beam.half_azimuth_deg > _WIDEST_HALF_DEG or not nearest_m < range_m < min(
        farthest_m, world.reach_m
    ):
        return None
    forward, left, up = np.array(beam_axes(beam))
    angles, step = (
        math.radians(beam.half_elevation_deg) * _STEPS,
        math.radians(beam.half_elevation_deg) / 128,
    )
    rays = np.outer(np.cos(angles), forward) + np.outer(np.sin(angles), up)
    heights, slack_m = heights_and_ups(world, origin_m + range_m * rays)[0], range_m * step
    angles = angles[
        (world.height_min_m - slack_m < heights) & (heights < world.height_max_m + slack_m)
    ]
    if not len(angles):
        return None
    cosine, sine = math.cos(angles.mean()), math.sin(angles.mean())
    axes = np.array([cosine * forward + sine * up, left, cosine * up - sine * forward])
    across = math.radians(beam.half_azimuth_deg) * cosine / math.sqrt(3)
    sigmas = np.array([sigma_m, range_m * across, range_m * math.hypot(angles.std(), step)])
    return (origin_m + range_m * axes[0]).tolist(), ((axes.T * sigmas**2) @ axes).tolist()
