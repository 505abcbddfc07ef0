"""Write one detection's result row, in local coordinates."""

import math

from fusion_node.numerics.arrays import Axes, Floats, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    combine,
    inverse_root,
    moved,
    plus_diagonal,
    plus_outer,
    put_vector,
    trace,
    vector_at,
)
from fusion_node.solver.model.paths import NO_LEG, Path, in_vacuum, trace_path
from fusion_node.solver.model.scene import Scene, frame_axes, frame_origin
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
def _to_local(scene: Scene, point: Vector) -> Vector:
    return moved(frame_origin(scene), 1.0, combine(frame_axes(scene), point))


@kernel
def write_posterior(result: Floats, scene: Scene, moments: Moments) -> None:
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
def write_fix(result: Floats, scene: Scene, point: Vector) -> bool:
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
def write_sensor(columns: Floats, scene: Scene, path: Path, point: Vector, offset: float) -> None:
    """Write one path's columns. `offset` is what the path is taken to have beyond its legs and air."""
    length, _, _, incoming = trace_path(scene, path, point, NO_LEG)
    columns[RESIDUAL] = path.measured - offset - length
    columns[DELTA] = incoming.length + columns[RESIDUAL]
    columns[OUTLIER] = path.is_outlier != 0
    columns[PATH], columns[SIGMA] = in_vacuum(path, point), path.sigma


@kernel
def write_failure(result: Floats) -> None:
    for column in range(len(result)):
        result[column] = math.nan
