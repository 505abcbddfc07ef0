"""How badly a place explains the paths, and how that changes with a step from it.

With r = (predicted − measured)/σ, the robust cost is Σ √(1 + r²) − 1 and the Gaussian one χ²/2.
"""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    moved,
    plus_diagonal,
    plus_outer,
    scaled,
)
from fusion_node.numerics.records import Records
from fusion_node.solver.model.paths import NO_LEG, Path, trace_path
from fusion_node.solver.model.scene import Scene

# Reweighting bounds the robust cost from above, so its steps are safe. Newton's are fast.
GAUSSIAN, REWEIGHTED, NEWTON = range(3)


class Place(NamedTuple):
    point: Vector
    offset: float


class Misfit(NamedTuple):
    """A free offset follows each step, and is left out of the gradient and the information."""

    cost: float
    chi2: float
    gradient: Vector
    information: Axes  # the Gauss-Newton part of the cost's Hessian
    curvature: Axes  # the rest, from the bend of the wavefronts
    offset_step: float  # the offset's best change is this, less offset_slope·step
    offset_slope: Vector
    offset_information: float


@inlined
def _loss(r: float, loss: int) -> tuple[float, float, float]:
    """One path's cost, and its slope and curvature by r."""
    if loss == GAUSSIAN:
        return 0.5 * r * r, r, 1.0
    root = math.sqrt(1.0 + r * r)
    weight = 1.0 / root
    return root - 1.0, r * weight, weight if loss == REWEIGHTED else weight * weight * weight


@kernel
def misfit_at(scene: Scene, paths: Records[Path], at: Place, loss: int) -> Misfit:
    cost = chi2 = pull = stiffness = bend = outgoing_pull = 0.0
    gradient, coupling, information, curvature = ZERO, ZERO, ZERO_MATRIX, ZERO_MATRIX
    outgoing = NO_LEG
    for path in paths:
        if path.weight == 0.0:
            continue
        length, slope, outgoing, incoming = trace_path(scene, path, at.point, outgoing)
        r = path.weight * (length + (at.offset if path.shares_offset else 0.0) - path.measured)
        term, first, second = _loss(r, loss)
        first, second = first * path.weight, second * path.weight * path.weight
        cost, chi2, gradient = cost + term, chi2 + r * r, moved(gradient, first, slope)
        if path.shares_offset:
            pull, stiffness = pull + first, stiffness + second
            coupling = moved(coupling, second, slope)
        if path.legs == 2:
            outgoing_pull += first
        information = plus_outer(information, second, slope)
        bend += first * incoming.curvature
        curvature = plus_outer(curvature, -first * incoming.curvature, incoming.direction)
    if scene.free_offset and stiffness != 0.0:
        mean_slope = scaled(coupling, 1.0 / stiffness)
        return Misfit(
            cost,
            chi2,
            moved(gradient, -pull, mean_slope),
            plus_outer(information, -stiffness, mean_slope),
            plus_diagonal(curvature, bend),
            -pull / stiffness,
            mean_slope,
            stiffness,
        )
    # Exact for one transmitter. With several, the steps are only slower for it.
    curvature = plus_outer(curvature, -outgoing_pull * outgoing.curvature, outgoing.direction)
    curvature = plus_diagonal(curvature, bend + outgoing_pull * outgoing.curvature)
    return Misfit(cost, chi2, gradient, information, curvature, 0.0, ZERO, 0.0)


@kernel
def gaussian_fit_at(scene: Scene, paths: Records[Path], point: Vector) -> tuple[float, float]:
    """χ² at a point, with a free offset at its best; and that offset."""
    total = mean = chi2 = 0.0
    outgoing = NO_LEG
    for path in paths:
        if path.weight == 0.0:
            continue
        length, _, outgoing, _ = trace_path(scene, path, point, outgoing)
        weight, excess = path.weight * path.weight, path.measured - length
        if scene.free_offset and path.shares_offset:
            # This is Welford's update, since the offset can dwarf the noise.
            excess -= mean
            total += weight
            mean += excess * weight / total
            weight *= 1.0 - weight / total
        chi2 += weight * excess * excess
    return chi2, mean
