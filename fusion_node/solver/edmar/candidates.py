"""Keep the best of several minima, and notice a rival that fits almost as well."""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import dot, moved, unit
from fusion_node.numerics.records import Records
from fusion_node.solver.edmar.problem import Anchor, Problem
from fusion_node.solver.edmar.sphere import objective

# A rival whose objective is within this of the best is at least about 1% as likely.
_RIVAL_MARGIN = 4.6


class Candidate(NamedTuple):
    point: Vector
    direction: Vector  # of the point, clamped to the beam
    cost: float
    rival_cost: float
    iterations: int
    eigenratio: float
    converged: bool


NO_CANDIDATE = Candidate((0.0, 0.0, 0.0), (1.0, 0.0, 0.0), math.inf, math.inf, 0, math.nan, False)


@kernel
def with_rival(best: Candidate, rival_cost: float) -> Candidate:
    point, direction, cost, _, iterations, eigenratio, converged = best
    return Candidate(point, direction, cost, rival_cost, iterations, eigenratio, converged)


@kernel
def better_of(
    anchors: Records[Anchor], problem: Problem, best: Candidate, new: Candidate
) -> Candidate:
    """The one with the lower objective; of two separate minima that tie, the higher."""
    if not new.cost < math.inf:
        return best
    if best.cost == math.inf:
        return new
    worse = max(best.cost, new.cost)
    ridge = objective(anchors, problem, unit(moved(best.direction, 1.0, new.direction)))
    separate = ridge > worse + 1e-6 * (1.0 + worse)
    if abs(new.cost - best.cost) > 1e-12 + 1e-7 * worse:
        wins = new.cost < best.cost
    else:
        wins = separate and dot(new.direction, problem.up) > dot(best.direction, problem.up)
    rival_cost = min(best.rival_cost, worse) if separate else best.rival_cost
    return with_rival(new if wins else best, rival_cost)


@kernel
def has_rival(best: Candidate) -> bool:
    return best.rival_cost < best.cost + _RIVAL_MARGIN
