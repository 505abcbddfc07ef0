"""Weigh a fix by the pattern of a Gaussian beam."""

import math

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
from fusion_node.solver.model.beam import Beam, Vector, beam_axes

# In half widths. Targets of 5 to 25 dB over the threshold are heard with a deviation of about 1.2;
# the solver's bounds on the main lobe and a Gaussian of this deviation give that together.
_PATTERN_SIGMA = 1.6
# This share of a covariance's trace is more than rounding can take from its least variance.
_ROUNDING = 1e-13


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
