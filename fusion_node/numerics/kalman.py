"""The Kalman update by one measurement, which every filter of a target here is made of.

With H the measurement's Jacobian and R its variance:

    S = H·P·Hᵀ + R,   K = P·Hᵀ·S⁻¹,   x ← x + K·y,   P ← P − K·H·P

Measurements with independent noise are taken one after the other, so no matrix is inverted.
"""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import inlined
from fusion_node.numerics.linalg import combine, dot, moved, plus_outer


class Innovation(NamedTuple):
    value: float  # y: the measurement less its prediction
    variance: float  # S


class Gaussian3(NamedTuple):
    """Of three unknowns. It stays in registers, so a search can try thousands."""

    mean: Vector
    covariance: Axes


@inlined
def chi2_of(innovation: Innovation) -> float:
    return innovation.value * innovation.value / innovation.variance


@inlined
def log_density(innovation: Innovation) -> float:
    return -0.5 * (chi2_of(innovation) + math.log(math.tau * innovation.variance))


@inlined
def projected(state: Gaussian3, jacobian: Vector) -> tuple[Vector, float]:
    """P·Hᵀ and H·P·Hᵀ."""
    cross_covariance = combine(state.covariance, jacobian)
    return cross_covariance, abs(dot(cross_covariance, jacobian))


@inlined
def updated(state: Gaussian3, cross_covariance: Vector, innovation: Innovation) -> Gaussian3:
    """`cross_covariance` is P·Hᵀ. `filtering.gaussian` takes the same step in place, for a whole state."""
    inverse = 1.0 / innovation.variance
    mean = moved(state.mean, innovation.value * inverse, cross_covariance)
    return Gaussian3(mean, plus_outer(state.covariance, -inverse, cross_covariance))
