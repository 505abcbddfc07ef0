"""What a beam says of a fix: all of its direction, or with receivers a weight by its pattern."""

import math

import numpy as np

from fusion_node.config.air import heights_and_ups
from fusion_node.model.fixes import Fix
from fusion_node.numerics.arrays import Axes, Floats
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.kalman import Gaussian3, Innovation, projected, updated
from fusion_node.numerics.linalg import (
    dot,
    matrix_of,
    moved,
    plus_outer,
    put_vector,
    trace,
    vector_at,
)
from fusion_node.numerics.records import Records
from fusion_node.solver.model.beam import Beam, Vector, beam_axes, range_limits
from fusion_node.solver.model.world import World

# Across a wider beam the range's arc is too bent for a Gaussian.
_WIDEST_HALF_DEG = 8.0
# In half widths. Targets of 5 to 25 dB over the threshold are heard with a deviation of about 1.2;
# the solver's bounds on the main lobe and a Gaussian of this deviation give that together.
_PATTERN_SIGMA, _HEARD_SIGMA = 1.6, 1.2
# This share of a covariance's trace is more than rounding can take from its least variance.
_ROUNDING = 1e-13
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
    angles = math.radians(beam.half_elevation_deg) * _STEPS
    step = math.radians(beam.half_elevation_deg) / 128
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


@kernel
def _put_covariance(out: Floats, covariance: Axes, margin: float) -> None:
    """Symmetric, and with that much more variance in every direction."""
    for i in range(3):
        for j in range(3):
            out[i, j] = 0.5 * (covariance[i][j] + covariance[j][i])
        out[i, i] += margin


@entry
def _weigh(
    fixes: Records[Fix], origin_m: Vector, axes: Axes, tangents: tuple[float, float]
) -> None:
    """The beam is as a measurement that the target is on its axis, in azimuth and then in elevation."""
    fix = fixes[0]
    state = Gaussian3(vector_at(fix.posterior_mean, 0), matrix_of(fix.posterior_covariance))
    ahead_m = dot(axes[0], moved(state.mean, -1.0, origin_m))
    margin = _ROUNDING * trace(state.covariance)
    for k in range(2):
        sigma_m = _PATTERN_SIGMA * ahead_m * tangents[k]
        cross_covariance, variance = projected(state, axes[1 + k])
        aside_m = dot(axes[1 + k], moved(state.mean, -1.0, origin_m))
        state = updated(state, cross_covariance, Innovation(-aside_m, variance + sigma_m * sigma_m))
    about_fix = plus_outer(
        state.covariance, 1.0, moved(state.mean, -1.0, vector_at(fix.position, 0))
    )
    # A beam far narrower than the posterior leaves nothing but rounding, and is then passed over.
    if trace(state.covariance) > margin and math.isfinite(trace(about_fix)):
        put_vector(fix.posterior_mean, 0, state.mean)
        _put_covariance(fix.posterior_covariance, state.covariance, margin)
        _put_covariance(fix.covariance, about_fix, margin + _ROUNDING * trace(about_fix))


def weigh_by_pattern(fixes: Records[Fix], beam: Beam, origin_m: Vector) -> None:
    """Multiply the first fix's posterior by the chance of detection across a Gaussian beam."""
    across, up = map(math.radians, (beam.half_azimuth_deg, beam.half_elevation_deg))
    x, y, z = map(float, origin_m)
    _weigh(fixes, (x, y, z), beam_axes(beam), (math.tan(across), math.tan(up)))
