"""Algorithm 3: run Algorithm 2 from several starts."""

import math

from fusion_node.numerics.arrays import Floats, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import scaled
from fusion_node.numerics.records import Records
from fusion_node.solver.edmar.candidates import NO_CANDIDATE, Candidate, better_of, with_rival
from fusion_node.solver.edmar.iteration import START_COUNT, Embedding, run_edm
from fusion_node.solver.edmar.problem import Anchor, Problem, into_beam, is_inside
from fusion_node.solver.edmar.sphere import descend, objective
from fusion_node.solver.model.layout import Layout, has_one_minimum, mirrored
from fusion_node.solver.model.scene import Scene
from fusion_node.solver.model.view import POINTS_IN_REGION, REGIONS, lattice_direction

_MAX_ITERATIONS = 100
# A descent that follows ends at the same minimum, and in far fewer steps.
ITERATIONS_BEFORE_DESCENT = 1


@kernel
def _as_found(
    anchors: Records[Anchor], problem: Problem, point: Vector, run: Embedding
) -> Candidate:
    w = into_beam(problem, point)
    cost = objective(anchors, problem, w)
    return Candidate(point, w, cost, math.inf, run.iterations, run.eigenratio, run.converged)


@kernel
def _with_descent(
    anchors: Records[Anchor], problem: Problem, best: Candidate, start: Vector, run: Embedding
) -> Candidate:
    w, cost, converged = descend(anchors, problem, into_beam(problem, start))
    point = scaled(w, problem.range)
    found = Candidate(point, w, cost, math.inf, run.iterations, run.eigenratio, converged)
    return better_of(anchors, problem, best, found)


@kernel
def _lattice_point(anchors: Records[Anchor], problem: Problem, region: int) -> Vector:
    best, least = (1.0, 0.0, 0.0), math.inf
    for k in range(POINTS_IN_REGION):
        w = lattice_direction(problem.tan_azimuth, problem.tan_elevation, region, k)
        cost = objective(anchors, problem, w)
        if cost < least:
            best, least = w, cost
    return scaled(best, problem.range)


@kernel
def _judged(problem: Problem, layout: Layout, first: Embedding, best: Candidate) -> Candidate:
    """A flat network's point is its own rival if the beam holds neither it nor its mirror image."""
    is_picked = is_inside(problem, first.point, 1e-9) or is_inside(problem, first.mirror, 1e-9)
    if layout.extents[2] > 0.0 or is_picked or is_inside(problem, best.point, -1e-9):
        return best
    return with_rival(best, best.cost)


@kernel
def first_in_beam(
    anchors: Records[Anchor], column: Floats, problem: Problem, layout: Layout
) -> Candidate:
    """The paper's own rule: stop at the first start that leaves the best point in the beam."""
    best = NO_CANDIDATE
    first = run = run_edm(anchors, column, problem, layout, 0, _MAX_ITERATIONS)
    for start in range(START_COUNT):
        if start > 0:
            run = run_edm(anchors, column, problem, layout, start, _MAX_ITERATIONS)
        best = better_of(anchors, problem, best, _as_found(anchors, problem, run.point, run))
        if layout.extents[2] == 0.0:
            best = better_of(anchors, problem, best, _as_found(anchors, problem, run.mirror, run))
        if is_inside(problem, best.point, 1e-9):
            break
    return _judged(problem, layout, first, best)


@kernel
def least_minimum(
    scene: Scene, anchors: Records[Anchor], column: Floats, problem: Problem, layout: Layout
) -> Candidate:
    """Descend the objective from each start, from mirror images and from a lattice."""
    is_simple = has_one_minimum(scene, layout, problem.range)
    limit = ITERATIONS_BEFORE_DESCENT if is_simple else _MAX_ITERATIONS
    first = run_edm(anchors, column, problem, layout, 0, limit)
    best = _with_descent(anchors, problem, NO_CANDIDATE, first.point, first)
    if not is_simple:
        best = _with_descent(anchors, problem, best, first.mirror, first)
        for start in range(1, START_COUNT):
            run = run_edm(anchors, column, problem, layout, start, limit)
            best = _with_descent(anchors, problem, best, run.point, run)
            if layout.extents[2] == 0.0:
                best = _with_descent(anchors, problem, best, run.mirror, run)
        for region in range(REGIONS):
            point = _lattice_point(anchors, problem, region)
            best = _with_descent(anchors, problem, best, point, first)
        best = _with_descent(anchors, problem, best, mirrored(scene, best.point), first)
    return _judged(problem, layout, first, best)
