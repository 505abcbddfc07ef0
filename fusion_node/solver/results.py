"""Write one detection's result row, in local coordinates."""

import math

from fusion_node.solver.edmar.bounds import frame_axes
from fusion_node.solver.model.beam import Vector
from fusion_node.solver.numerics.jit import kernel
from fusion_node.solver.numerics.linalg import Axes, combine, dot, moved, plus_outer
from fusion_node.solver.posterior.quadrature import Moments
from fusion_node.solver.records import (
    COVARIANCE,
    PATHS,
    PER_SENSOR,
    POSITION,
    POSTERIOR_COVARIANCE,
    POSTERIOR_MEAN,
    Floats,
    Record,
    Records,
)


@kernel
def _write_point(result: Floats, column: int, frame: Record, point: Vector) -> None:
    local = combine(frame_axes(frame), point)
    for i in range(3):
        result[column + i] = frame.origin[i] + local[i]


@kernel
def _write_covariance(result: Floats, column: int, frame: Record, covariance: Axes) -> None:
    axes = frame.axes
    # Rounding must not cost a very flat ellipsoid its positive definiteness.
    floor = 1e-14 * (covariance[0][0] + covariance[1][1] + covariance[2][2])
    for i in range(3):
        row = combine(covariance, (axes[0, i], axes[1, i], axes[2, i]))
        for j in range(i + 1):
            value = dot(row, (axes[0, j], axes[1, j], axes[2, j])) + (floor if i == j else 0.0)
            result[column + 3 * i + j] = result[column + 3 * j + i] = value


@kernel
def write_estimate(result: Floats, frame: Record, point: Vector, moments: Moments) -> bool:
    """Write both positions and covariances, and say whether all are finite."""
    about_fix = plus_outer(moments.covariance, 1.0, moved(point, -1.0, moments.mean))
    _write_point(result, POSITION, frame, point)
    _write_covariance(result, COVARIANCE, frame, about_fix)
    _write_point(result, POSTERIOR_MEAN, frame, moments.mean)
    _write_covariance(result, POSTERIOR_COVARIANCE, frame, moments.covariance)
    finite = moments.log_mass > -math.inf
    for column in range(POSITION, PER_SENSOR):
        finite &= abs(result[column]) < math.inf
    return finite


@kernel
def write_residuals(result: Floats, sites: Records, row: Floats, point: Vector) -> None:
    """Write each sensor's δ, and δ less its distance from the fix; NaN for a miss."""
    m = len(sites)
    for i in range(m):
        offset = moved((sites[i].x, sites[i].y, sites[i].z), -1.0, point)
        delta = row[PATHS + i] - 0.5 * row[PATHS]
        result[PER_SENSOR + i] = delta
        result[PER_SENSOR + m + i] = delta - math.sqrt(dot(offset, offset))
