"""Write one detection's result row, in local coordinates."""

import math

from fusion_node.numerics.arrays import Axes, Floats, Record, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    combine,
    inverse_root,
    moved,
    norm,
    plus_diagonal,
    plus_outer,
    put_vector,
    trace,
    vector_at,
)
from fusion_node.solver.model.paths import in_vacuum
from fusion_node.solver.model.scene import frame_axes, frame_origin, place
from fusion_node.solver.posterior.moments import Moments
from fusion_node.solver.rows import (
    COVARIANCE,
    DELTA,
    OUTLIER,
    PATH,
    PER_SENSOR,
    POSITION,
    POSTERIOR_COVARIANCE,
    POSTERIOR_MEAN,
    RESIDUAL,
    SIGMA,
)


@kernel
def _write_covariance(result: Floats, column: int, covariance: Axes) -> None:
    # Rounding must not cost a very flat ellipsoid its positive definiteness.
    floor = 1e-13 * trace(covariance)
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = covariance
    put_vector(result, column, (xx + floor, xy, xz))
    put_vector(result, column + 3, (xy, yy + floor, yz))
    put_vector(result, column + 6, (xz, yz, zz + floor))


@kernel
def _made_positive(covariance: Axes) -> Axes:
    """Noise that spans many decades can leave more rounding than the floor covers."""
    floor = 1e-13 * trace(covariance)
    for _ in range(7):
        if inverse_root(covariance)[2][2] < math.inf:
            break
        covariance, floor = plus_diagonal(covariance, floor), 100.0 * floor
    return covariance


@kernel
def _to_local(scene: Record, point: Vector) -> Vector:
    return moved(frame_origin(scene), 1.0, combine(frame_axes(scene), point))


@kernel
def write_posterior(result: Floats, scene: Record, moments: Moments) -> None:
    axes, (a, b, c) = frame_axes(scene), moments.covariance
    half = combine(axes, a), combine(axes, b), combine(axes, c)
    local = (
        combine(half, (axes[0][0], axes[1][0], axes[2][0])),
        combine(half, (axes[0][1], axes[1][1], axes[2][1])),
        combine(half, (axes[0][2], axes[1][2], axes[2][2])),
    )
    put_vector(result, POSTERIOR_MEAN, _to_local(scene, moments.mean))
    _write_covariance(result, POSTERIOR_COVARIANCE, _made_positive(local))


@kernel
def write_fix(result: Floats, scene: Record, point: Vector) -> bool:
    """Write a fix, and its covariance from the row's posterior. Says whether all is finite."""
    column, position = POSTERIOR_COVARIANCE, _to_local(scene, point)
    spread = (
        vector_at(result, column),
        vector_at(result, column + 3),
        vector_at(result, column + 6),
    )
    miss = moved(position, -1.0, vector_at(result, POSTERIOR_MEAN))
    put_vector(result, POSITION, position)
    _write_covariance(result, COVARIANCE, plus_outer(spread, 1.0, miss))
    is_finite = inverse_root(spread)[2][2] < math.inf
    for column in range(POSITION, PER_SENSOR):
        is_finite &= abs(result[column]) < math.inf
    return is_finite


@kernel
def write_sensor(columns: Floats, path: Record, point: Vector, shared: float) -> None:
    """`shared` is the part of the path that comes before the leg to this sensor."""
    corrected = in_vacuum(path, point)
    columns[DELTA] = corrected - shared
    columns[RESIDUAL] = corrected - shared - norm(moved(point, -1.0, place(path)))
    columns[OUTLIER] = path.is_outlier != 0
    columns[PATH], columns[SIGMA] = corrected, path.sigma


@kernel
def write_failure(result: Floats) -> None:
    for column in range(len(result)):
        result[column] = math.nan
