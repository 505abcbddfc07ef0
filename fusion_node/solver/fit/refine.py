"""The refinement: descend the misfit from a start to the nearest minimum within the limits."""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import (
    TINY,
    ZERO_MATRIX,
    combine,
    coordinates,
    dot,
    inverse_root,
    norm,
    plus_diagonal,
    plus_matrix,
    plus_outer,
    scaled,
    trace,
)
from fusion_node.numerics.records import Records
from fusion_node.numerics.slabs import nearest_within
from fusion_node.solver.fit.misfit import GAUSSIAN, NEWTON, REWEIGHTED, Misfit, Place, misfit_at
from fusion_node.solver.fit.steps import (
    LONGEST_STEP,
    NOWHERE,
    confined,
    is_polar,
    offset_after,
    steadied,
    stepped,
)
from fusion_node.solver.model.paths import Path
from fusion_node.solver.model.scene import Scene

_MAX_STEPS = 60
_MAX_RETREATS = 12
# All the steps to come gain less than this many times the next.
_HOPE = 6.0
# In units of the cost, where 0.5 is one standard deviation. The last step gains the square of it.
FINE, COARSE = 1e-3, 2e-2


class Minimum(NamedTuple):
    place: Place
    cost: float
    chi2: float
    converged: bool


NO_MINIMUM = Minimum(Place(NOWHERE, 0.0), math.inf, math.inf, False)


@inlined
def _metric(scene: Scene, here: Misfit, point: Vector, is_near: bool) -> Axes:
    """The inverse root of the cost's Hessian along `stepped`.

    Far from a minimum, and where that is not convex, the wavefronts' curvature only damps the step.
    """
    inverse_r2 = 1.0 / (dot(point, point) + TINY)
    across = plus_outer(plus_diagonal(ZERO_MATRIX, 1.0), -inverse_r2, point)
    curvature, information = here.curvature, steadied(scene, here.information, point)
    if is_polar(scene):
        curvature = plus_matrix(curvature, -dot(here.gradient, point) * inverse_r2, across)
    if is_near:
        root = inverse_root(plus_matrix(information, 1.0, curvature))
        if root[2][2] < math.inf:
            return root
    return inverse_root(plus_matrix(information, 0.5 * abs(trace(curvature)), across))


@kernel
def refine(
    scene: Scene, paths: Records[Path], start: Place, is_robust: bool, enough: float, bar: float
) -> Minimum:
    """It stops once a step would gain less than `enough`, and gives up where it cannot get below `bar`."""
    # A start outside the limits keeps its range if it can.
    keeps_range = plus_outer(
        plus_diagonal(ZERO_MATRIX, 1.0), 100.0 / (dot(start.point, start.point) + TINY), start.point
    )
    point, limits = confined(scene, paths, start.point, inverse_root(keeps_range))
    at, is_near = Place(point, start.offset), False
    here = misfit_at(scene, paths, at, REWEIGHTED if is_robust else GAUSSIAN)
    if not here.cost < math.inf:
        return NO_MINIMUM
    for _ in range(_MAX_STEPS):
        root = _metric(scene, here, at.point, is_near)
        free = scaled(coordinates(root, here.gradient), -1.0)
        whitened = nearest_within(limits, root, free)
        gain = dot(free, whitened) - 0.5 * dot(whitened, whitened)
        gain += 0.5 * here.offset_information * here.offset_step**2
        if _HOPE * gain < here.cost - bar:
            return NO_MINIMUM
        # Delays with no noise are fitted to the last digit, whatever their stated sigma.
        is_last = gain <= min(enough, 0.01 * here.cost) + 1e-13 * (1.0 + here.cost)
        step = combine(root, whitened)
        share = min(LONGEST_STEP * max(norm(at.point), scene.size) / (norm(step) + TINY), 1.0)
        for retreat in range(_MAX_RETREATS):
            point = stepped(scene, at.point, scaled(step, share))
            point, trial_limits = confined(scene, paths, point, root)
            offset = (
                offset_after(scene, paths, at, here, point, share) if scene.free_offset else 0.0
            )
            trial = Place(point, offset)
            if is_last and dot(step, step) < 1e-4 * dot(point, point):
                return Minimum(trial, here.cost - gain, here.chi2, True)
            is_near = gain < 2.0 and retreat < 2
            loss = (NEWTON if is_near else REWEIGHTED) if is_robust else GAUSSIAN
            there = misfit_at(scene, paths, trial, loss)
            if there.cost < here.cost:
                break
            share *= 0.3
        else:
            break  # as low as rounding allows
        at, here, limits = trial, there, trial_limits
        if is_last:
            break
    else:
        return Minimum(at, here.cost, here.chi2, False)
    return Minimum(at, here.cost, here.chi2, True)
