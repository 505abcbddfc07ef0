"""The Kalman update by one measurement, which every filter of a target here is made of.

With H the measurement's Jacobian and R its variance:

    S = H·P·Hᵀ + R,   K = P·Hᵀ·S⁻¹,   x ← x + K·y,   P ← P − K·H·P

Measurements with independent noise are taken one after the other, so no matrix is inverted.
"""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Axes, Floats, Vector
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
    """`cross_covariance` is P·Hᵀ."""
    inverse = 1.0 / innovation.variance
    mean = moved(state.mean, innovation.value * inverse, cross_covariance)
    return Gaussian3(mean, plus_outer(state.covariance, -inverse, cross_covariance))


@inlined
def update_in_place(
    mean: Floats, covariance: Floats, cross_covariance: Floats, innovation: Innovation
) -> None:
    """The same step for a state of any size, which is too large to pass in registers."""
    inverse = 1.0 / innovation.variance
    for i in range(len(mean)):
        gain = cross_covariance[i] * inverse
        mean[i] += gain * innovation.value
        for j in range(len(mean)):
            covariance[i, j] -= gain * cross_covariance[j]
