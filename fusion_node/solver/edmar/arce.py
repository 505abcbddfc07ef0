"""The global optimum of the paper's constrained problem for p = 2, which is what ARCE computes.

On the sphere of radius b the objective is a quadratic in the direction, wᵀAw − 2g·w. Its optimum
over the beam is a local minimum on the sphere, one on the great circle of a face, or a corner. A
quadratic has two local minima at most on a sphere or circle, and each is a root of one equation.
"""

import math

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    TINY,
    ZERO,
    ZERO_MATRIX,
    combine,
    coordinates,
    dot,
    eigen_symmetric,
    moved,
    plus_outer,
    scaled,
    unit,
)
from fusion_node.numerics.records import Records
from fusion_node.solver.edmar.candidates import NO_CANDIDATE, Candidate, better_of
from fusion_node.solver.edmar.problem import Anchor, Problem, into_beam, is_inside
from fusion_node.solver.edmar.sphere import objective
from fusion_node.solver.model.scene import place


@kernel
def _stationary(gaps: Vector, g: Vector, t: float) -> Vector:
    """The point with (A − λ)w = g whose coordinate on A's least eigenvector is t."""
    shift = g[2] / t
    return g[0] / (gaps[0] + shift), g[1] / (gaps[1] + shift), t


@kernel
def _global_minimum(gaps: Vector, g: Vector) -> Vector:
    """With t of the sign of g₂, ‖w‖ rises with |t|: bisect for ‖w‖ = 1, over t's exponent."""
    low, high = 1e-40, 1.0
    for _ in range(60):
        middle = math.sqrt(low * high)
        w = _stationary(gaps, g, math.copysign(middle, g[2]))
        low, high = (middle, high) if dot(w, w) < 1.0 else (low, middle)
    return _stationary(gaps, g, math.copysign(high, g[2]))


@kernel
def _second_minimum(gaps: Vector, g: Vector) -> Vector:
    """With t of the other sign ‖w‖² is convex in |t|, and the minimum, if any, is its last root."""
    size = 1.0
    w = ZERO
    for _ in range(100):
        shift = abs(g[2]) / size
        if not (size > 0.0 and shift < gaps[1]):
            return ZERO
        w = _stationary(gaps, g, -math.copysign(size, g[2]))
        falling = w[0] * w[0] / (gaps[0] - shift) + w[1] * w[1] / (gaps[1] - shift)
        slope = 2.0 * (size - falling * shift / size)
        if not slope > 0.0:
            return ZERO
        step = (dot(w, w) - 1.0) / slope
        if step < 1e-15:
            break
        size -= step
    return w


@kernel
def _minima(anchors: Records[Anchor], problem: Problem, normal: Vector) -> tuple[Vector, Vector]:
    """The local minima on the great circle with this normal, or on the sphere if it is zero."""
    matrix: Axes = ZERO_MATRIX
    linear = ZERO
    for i in range(1, len(anchors)):
        anchor = anchors[i]
        site = moved(place(anchor), -dot(place(anchor), normal), normal)
        wanted = (problem.range - anchor.delta) * (problem.range + anchor.delta) + dot(
            place(anchor), place(anchor)
        )
        matrix = plus_outer(matrix, 1.0, site)
        linear = moved(linear, wanted / (2.0 * problem.range), site)
    # Make the normal the stiffest axis, so that the two others span the circle.
    size = matrix[0][0] + matrix[1][1] + matrix[2][2] + math.sqrt(TINY)
    values, axes = eigen_symmetric(plus_outer(matrix, 2.0 * size, normal))
    gaps = (values[0] - values[2], values[1] - values[2], 0.0)
    g = coordinates(axes, linear)
    # g₂ is zero for coplanar sensors; a floor far below rounding turns that into the usual case.
    g = (g[0], g[1], math.copysign(max(abs(g[2]), 1e-20 * size), g[2]))
    return combine(axes, _global_minimum(gaps, g)), combine(axes, _second_minimum(gaps, g))


@kernel
def best_arce_fix(anchors: Records[Anchor], problem: Problem) -> Candidate:
    a, e = problem.tan_azimuth, problem.tan_elevation
    normals = (ZERO, (a, 1.0, 0.0), (a, -1.0, 0.0), (e, 0.0, 1.0), (e, 0.0, -1.0))
    corners = (ZERO, (1.0, a, e), (1.0, a, -e), (1.0, -a, e), (1.0, -a, -e))
    best = NO_CANDIDATE
    cases = len(normals) if a > 0.0 else 1  # with no beam there is only the sphere
    for k in range(cases):
        first, second = _minima(anchors, problem, unit(normals[k]) if k > 0 else ZERO)
        for point in (first, second, corners[k]):
            if dot(point, point) > 0.0 and is_inside(problem, point, 1e-6):
                w = into_beam(problem, scaled(point, problem.range))
                cost = objective(anchors, problem, w)
                found = Candidate(scaled(w, problem.range), w, cost, math.inf, 0, math.nan, True)
                best = better_of(anchors, problem, best, found)
    return best
