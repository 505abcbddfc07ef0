"""A fix as a measurement: where a target is born, and where its prediction is too wide for a linear
model of the paths to hold."""

import math
from typing import NamedTuple

from fusion_node.config.network import Motion
from fusion_node.filtering.gaussian import (
    HEIGHT_BIAS,
    POSITION,
    VELOCITY,
    Gaussian,
    StateMatrix,
    block,
    forget,
    narrow,
    set_identity,
    set_part,
    transform,
    update_part,
)
from fusion_node.model.records import SIZE, ScanFix
from fusion_node.numerics.arrays import Axes, Floats, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    combine,
    coordinates,
    dot,
    eigen_symmetric,
    inverse_root,
    matrix_of,
    moved,
    plus_diagonal,
    plus_matrix,
    plus_outer,
    product,
    put_vector,
    scaled,
    trace,
    vector_at,
)
from fusion_node.numerics.stack import unset
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.scene import Scene

# A mirror image is taken to lie at least this many deviations from the posterior's mean.
_LEAST_RISE = 0.3


class Comparison(NamedTuple):
    chi2: float  # of the gap between a state and a fix
    log_volume: float  # of the space that the Gaussian of that gap fills


@kernel
def choose_upper_image(fix: ScanFix) -> None:
    """Replace a posterior that spans two mirror images by the upper one, since a Gaussian holds one."""
    spread = matrix_of(fix.covariance)
    if spread[2][2] <= spread[0][0] + spread[1][1]:
        return
    sigma = math.sqrt(spread[2][2])
    axis, rise = scaled(spread[2], 1.0 / sigma), (fix.peak[2] - fix.mean[2]) / sigma
    # Two points with unit variance lie at deviations whose product is −1.
    upper = moved(
        vector_at(fix.mean, 0), rise if rise > 0.0 else 1.0 / max(-rise, _LEAST_RISE), axis
    )
    put_vector(fix.mean, 0, upper)
    put_vector(fix.peak, 0, upper)
    spread = plus_outer(spread, -0.9, axis)
    for i in range(3):
        put_vector(fix.covariance[i], 0, spread[i])


@kernel
def start_at(
    scene: Scene, fix: ScanFix, state: Gaussian, limits: Motion, bias_sigma: float
) -> None:
    """Write the state of a target of which only a fix is known. Each limit is two deviations."""
    forget(state, 0, SIZE)
    up = height_of(scene, vector_at(fix.mean, 0))[1]
    level, climb = 0.25 * limits.speed_mps**2, 0.25 * limits.climb_mps**2
    set_part(state, POSITION, vector_at(fix.mean, 0), matrix_of(fix.covariance))
    set_part(
        state, VELOCITY, ZERO, plus_outer(plus_diagonal(ZERO_MATRIX, level), climb - level, up)
    )
    state.covariance[HEIGHT_BIAS, HEIGHT_BIAS] = bias_sigma * bias_sigma
    if fix.lag:  # the state is for the scan's time, and the target has moved since
        back = unset(StateMatrix)
        set_identity(back)
        for i in range(3):
            back.values[POSITION + i, VELOCITY + i] = -fix.lag
        transform(state, back)


@kernel
def gap_to(point: Floats, state: Gaussian, lag: float) -> Vector:
    """From a state to a point that holds this much later."""
    there = moved(vector_at(state.mean, POSITION), lag, vector_at(state.mean, VELOCITY))
    return moved(vector_at(point, 0), -1.0, there)


@kernel
def compare(fix: ScanFix, state: Gaussian, lag: float) -> Comparison:
    spread = plus_matrix(matrix_of(fix.covariance), 1.0, block(state, POSITION, POSITION))
    root = inverse_root(spread)
    whitened = coordinates(root, gap_to(fix.mean, state, lag + fix.lag))
    volume = math.tau**1.5 / (root[0][0] * root[1][1] * root[2][2])
    return Comparison(dot(whitened, whitened), math.log(volume))


@kernel
def log_volume_of_square(fix: ScanFix) -> float:
    """Minus the log of ∫ q² dx, for the fix's posterior q."""
    root = inverse_root(plus_matrix(matrix_of(fix.covariance), 1.0, matrix_of(fix.covariance)))
    return math.log(math.tau**1.5 / (root[0][0] * root[1][1] * root[2][2]))


@kernel
def _root_at_peak(fix: ScanFix) -> Axes:
    """Whitens the error of the fix itself. The posterior's mean is nearer on the whole, but leans
    to the middle of the limits, and the same way in every scan."""
    miss = moved(vector_at(fix.peak, 0), -1.0, vector_at(fix.mean, 0))
    return inverse_root(plus_outer(matrix_of(fix.covariance), 1.0, miss))


@kernel
def update_by_fix(fix: ScanFix, state: Gaussian, lag: float) -> None:
    for axis in _root_at_peak(fix):
        update_part(state, POSITION, axis, dot(axis, gap_to(fix.peak, state, lag + fix.lag)), 1.0)


@kernel
def narrow_to_fix(fix: ScanFix, state: Gaussian, lag: float) -> None:
    """Leave a state that has taken a fix's echoes no vaguer than that fix, in any direction."""
    root = _root_at_peak(fix)
    half = product(root, block(state, POSITION, POSITION))
    whitened = coordinates(root, half[0]), coordinates(root, half[1]), coordinates(root, half[2])
    if trace(whitened) > 1.0:
        for direction in eigen_symmetric(whitened)[1]:
            axis = combine(root, direction)
            narrow(state, POSITION, axis, dot(axis, gap_to(fix.peak, state, lag + fix.lag)), 1.0)
