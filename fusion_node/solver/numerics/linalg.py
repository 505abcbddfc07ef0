"""Small linear algebra on tuples, which stay in registers."""

import math
from typing import NamedTuple

from fusion_node.solver.model.beam import Vector
from fusion_node.solver.numerics.jit import kernel

Axes = tuple[Vector, Vector, Vector]

TINY = 1e-150


@kernel
def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else (high if value > high else value)


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def scaled(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@kernel
def moved(a: Vector, step: float, b: Vector) -> Vector:
    """a + step·b."""
    return a[0] + step * b[0], a[1] + step * b[1], a[2] + step * b[2]


@kernel
def unit(a: Vector) -> Vector:
    """The direction of a; the x axis if it has none."""
    length = math.sqrt(dot(a, a))
    return scaled(a, 1.0 / length) if length > 0.0 else (1.0, 0.0, 0.0)


@kernel
def combine(axes: Axes, a: Vector) -> Vector:
    """The vector whose coordinates on the axes are a."""
    return moved(moved(scaled(axes[0], a[0]), a[1], axes[1]), a[2], axes[2])


@kernel
def coordinates(axes: Axes, a: Vector) -> Vector:
    return dot(axes[0], a), dot(axes[1], a), dot(axes[2], a)


@kernel
def plus_outer(matrix: Axes, factor: float, a: Vector) -> Axes:
    """matrix + factor·a·aᵀ."""
    return (
        moved(matrix[0], factor * a[0], a),
        moved(matrix[1], factor * a[1], a),
        moved(matrix[2], factor * a[2], a),
    )


ZERO = (0.0, 0.0, 0.0)
ZERO_MATRIX = (ZERO, ZERO, ZERO)


@kernel
def eigen_symmetric(matrix: Axes) -> tuple[Vector, Axes]:
    """Eigenvalues, largest first, and eigenvectors of a symmetric 3×3 matrix (cyclic Jacobi)."""
    a, b, c = matrix[0][0], matrix[1][1], matrix[2][2]
    ab, bc, ca = matrix[0][1], matrix[1][2], matrix[2][0]
    first, second, third = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
    settled = 0
    for _ in range(60):
        settled += 1
        if ab * ab > 1e-26 * abs(a * b) + TINY:
            gap = b - a
            tangent = 2.0 * ab / (gap + math.copysign(math.sqrt(gap * gap + 4.0 * ab * ab), gap))
            cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
            sine = tangent * cosine
            a, b, ab = a - tangent * ab, b + tangent * ab, 0.0
            ca, bc = cosine * ca - sine * bc, sine * ca + cosine * bc
            first, second = (
                moved(scaled(first, cosine), -sine, second),
                moved(scaled(second, cosine), sine, first),
            )
            settled = 1
        if settled == 3:
            break
        a, b, c, ab, bc, ca = b, c, a, bc, ca, ab
        first, second, third = second, third, first
    if a < b:
        a, b, first, second = b, a, second, first
    if b < c:
        b, c, second, third = c, b, third, second
    if a < b:
        a, b, first, second = b, a, second, first
    return (a, b, c), (first, second, third)


class Box(NamedTuple):
    u_low: float
    u_high: float
    v_low: float
    v_high: float


class Quadratic(NamedTuple):
    """value + 2·(u·du + v·dv) + uu·du² + 2·uv·du·dv + vv·dv², a convex function of a step."""

    value: float
    u: float
    v: float
    uu: float
    uv: float
    vv: float


@kernel
def value_at(q: Quadratic, du: float, dv: float) -> float:
    return q.value + du * (2.0 * (q.u + q.uv * dv) + q.uu * du) + dv * (2.0 * q.v + q.vv * dv)


@kernel
def box_minimum(q: Quadratic, box: Box) -> tuple[float, float]:
    """The exact minimiser of a strictly convex quadratic over a box."""
    determinant = q.uu * q.vv - q.uv * q.uv
    du = clamp((q.uv * q.v - q.vv * q.u) / determinant, box.u_low, box.u_high)
    dv = clamp((q.uv * q.u - q.uu * q.v) / determinant, box.v_low, box.v_high)
    # If the free minimum is outside, the answer lies on a side that it oversteps.
    dv_given_u = clamp(-(q.v + q.uv * du) / q.vv, box.v_low, box.v_high)
    du_given_v = clamp(-(q.u + q.uv * dv) / q.uu, box.u_low, box.u_high)
    if value_at(q, du, dv_given_u) <= value_at(q, du_given_v, dv):
        return du, dv_given_u
    return du_given_v, dv
