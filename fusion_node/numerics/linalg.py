"""Small linear algebra on tuples, which stay in registers."""

import math

from fusion_node.numerics.arrays import Axes, Floats, Vector
from fusion_node.numerics.jit import inlined, kernel

TINY = 1e-150
ZERO = (0.0, 0.0, 0.0)
ZERO_MATRIX = (ZERO, ZERO, ZERO)


@inlined
def vector_at(values: Floats, start: int) -> Vector:
    return values[start], values[start + 1], values[start + 2]


@inlined
def put_vector(values: Floats, start: int, vector: Vector) -> None:
    values[start], values[start + 1], values[start + 2] = vector


@kernel
def matrix_of(rows: Floats) -> Axes:
    return vector_at(rows[0], 0), vector_at(rows[1], 0), vector_at(rows[2], 0)


@kernel
def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else (high if value > high else value)


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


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
    length = norm(a)
    return scaled(a, 1.0 / length) if length > 0.0 else (1.0, 0.0, 0.0)


@kernel
def combine(axes: Axes, a: Vector) -> Vector:
    """The vector whose coordinates on the axes are a."""
    return moved(moved(scaled(axes[0], a[0]), a[1], axes[1]), a[2], axes[2])


@kernel
def product(a: Axes, b: Axes) -> Axes:
    return combine(b, a[0]), combine(b, a[1]), combine(b, a[2])


@kernel
def coordinates(axes: Axes, a: Vector) -> Vector:
    return dot(axes[0], a), dot(axes[1], a), dot(axes[2], a)


@kernel
def plus_outer(matrix: Axes, factor: float, a: Vector) -> Axes:
    """matrix + factor·a·aᵀ. Here and below, a matrix is symmetric."""
    xx, xy, xz = moved(matrix[0], factor * a[0], a)
    _, yy, yz = moved(matrix[1], factor * a[1], a)
    return (xx, xy, xz), (xy, yy, yz), (xz, yz, matrix[2][2] + factor * a[2] * a[2])


@kernel
def plus_diagonal(matrix: Axes, value: float) -> Axes:
    (a, ab, ac), (_, b, bc), (_, _, c) = matrix
    return (a + value, ab, ac), (ab, b + value, bc), (ac, bc, c + value)


@kernel
def plus_matrix(matrix: Axes, factor: float, other: Axes) -> Axes:
    return (
        moved(matrix[0], factor, other[0]),
        moved(matrix[1], factor, other[1]),
        moved(matrix[2], factor, other[2]),
    )


@kernel
def trace(matrix: Axes) -> float:
    return matrix[0][0] + matrix[1][1] + matrix[2][2]


@kernel
def form(matrix: Axes, a: Vector) -> float:
    """aᵀ·matrix·a."""
    return dot(a, combine(matrix, a))


@kernel
def inverse_root(matrix: Axes) -> Axes:
    """The lower triangular W with WᵀW = matrix⁻¹; its last entry is NaN if there is none.

    `coordinates(W, g)` whitens a gradient, and `combine(W, y)` turns the result into a step.
    """
    a = 1.0 / math.sqrt(matrix[0][0])
    ba, ca = matrix[0][1] * a, matrix[0][2] * a
    b = 1.0 / math.sqrt(matrix[1][1] - ba * ba)
    cb = (matrix[1][2] - ca * ba) * b
    c = 1.0 / math.sqrt(matrix[2][2] - ca * ca - cb * cb)
    return (a, 0.0, 0.0), (-ba * a * b, b, 0.0), ((cb * ba * b - ca) * a * c, -cb * b * c, c)


@kernel
def cholesky(matrix: Floats, root: Floats) -> bool:
    """Write the lower factor into `root`, and say whether the matrix is positive definite.

    The test leaves a margin for another program's rounding.
    """
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = rest / root[j, j]
            elif 1e-12 * matrix[i, i] + TINY < rest < math.inf:
                root[i, i] = math.sqrt(rest)
            else:
                return False
    return True


@kernel
def gram(rows: Axes) -> Axes:
    """rowsᵀ·rows."""
    return plus_outer(plus_outer(plus_outer(ZERO_MATRIX, 1.0, rows[0]), 1.0, rows[1]), 1.0, rows[2])


@kernel
def longest_axis(covariance: Axes) -> Vector:
    """Nearly the longest semi-axis of a covariance, by one power step from its greatest column."""
    k = 0 if covariance[0][0] > covariance[1][1] else 1
    direction = unit(covariance[k if covariance[k][k] > covariance[2][2] else 2])
    image = combine(covariance, direction)
    return scaled(image, 1.0 / math.sqrt(abs(dot(direction, image)) + TINY))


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


@kernel
def log_one_plus_exp(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))
