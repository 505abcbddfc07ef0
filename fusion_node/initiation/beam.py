"""What a beam says of a fix: all of its direction, or with receivers a weight by its pattern."""

import math

import numpy as np

from fusion_node.config.air import heights_and_ups
from fusion_node.numerics.covariance import is_covariance
from fusion_node.solver.model.beam import Beam, Vector, beam_axes, range_limits
from fusion_node.solver.model.world import World
from fusion_node.wire.messages import Estimate

# Across a wider beam the range's arc is too bent for a Gaussian.
_WIDEST_HALF_DEG = 8.0
# In half widths. Targets of 5 to 25 dB over the threshold are heard with a deviation of about 1.2;
# the solver's bounds on the main lobe and a Gaussian of this deviation give that together.
_PATTERN_SIGMA, _HEARD_SIGMA = 1.6, 1.2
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
    if beam.pattern != "hard":
        across *= _HEARD_SIGMA * math.sqrt(3)
    sigmas = np.array([sigma_m, range_m * across, range_m * math.hypot(angles.std(), step)])
    return (origin_m + range_m * axes[0]).tolist(), ((axes.T * sigmas**2) @ axes).tolist()


@np.errstate(all="ignore")
def weigh_by_pattern(estimate: Estimate, beam: Beam, origin_m: Vector) -> None:
    """Multiply a posterior by the chance of detection across a Gaussian beam. The fix stays."""
    axes, spread = np.array(beam_axes(beam)), np.array(estimate.posterior_covariance_m2)
    mean = np.array(estimate.posterior_mean_m)
    ahead_m = axes[0] @ (mean - origin_m)
    for axis, half_deg in zip(
        axes[1:], (beam.half_azimuth_deg, beam.half_elevation_deg), strict=True
    ):
        shared, sigma_m = spread @ axis, _PATTERN_SIGMA * ahead_m * math.tan(math.radians(half_deg))
        gain = shared / (axis @ shared + sigma_m**2)
        mean -= gain * (axis @ (mean - origin_m))
        spread -= np.outer(gain, shared)
    spread, gap = 0.5 * (spread + spread.T), estimate.position_m - mean
    posterior, about_fix = spread.tolist(), (spread + np.outer(gap, gap)).tolist()
    # A beam far narrower than the posterior leaves nothing but rounding, and is then passed over.
    if is_covariance(posterior) and is_covariance(about_fix):
        estimate.posterior_mean_m = mean.tolist()
        estimate.posterior_covariance_m2, estimate.covariance_m2 = posterior, about_fix
