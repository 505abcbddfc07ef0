"""A Gaussian over a target's motion, and the Kalman update by one measurement."""

import math

import numpy as np

from fusion_node.numerics.arrays import Axes, Floats, Record, Vector
from fusion_node.numerics.jit import inlined, kernel

POSITION, VELOCITY, TURN_RATE, STATE = 0, 3, 6, 7
# After the state come the errors that all of one look's paths, or rates, share. Each has unit
# variance: what a linear model misses of their curvature, and an emitter's unknown time and carrier.
PATH_BEND, RATE_BEND, PATH_OFFSET, RATE_OFFSET, SIZE = range(STATE, STATE + 5)

BELIEF = np.dtype(
    [("mean", "f8", SIZE), ("covariance", "f8", (SIZE, SIZE)), ("gain", "f8", SIZE)], align=True
)


@inlined
def vector_at(values: Floats, start: int) -> Vector:
    return values[start], values[start + 1], values[start + 2]


@inlined
def put_vector(values: Floats, start: int, vector: Vector) -> None:
    values[start], values[start + 1], values[start + 2] = vector


@kernel
def matrix_at(values: Floats, start: int) -> Axes:
    return vector_at(values, start), vector_at(values, start + 3), vector_at(values, start + 6)


@kernel
def block(belief: Record, row: int, column: int) -> Axes:
    p = belief.covariance
    return vector_at(p[row], column), vector_at(p[row + 1], column), vector_at(p[row + 2], column)


@kernel
def set_part(belief: Record, start: int, mean: Vector, covariance: Axes) -> None:
    put_vector(belief.mean, start, mean)
    for i in range(3):
        put_vector(belief.covariance[start + i], start, covariance[i])


@kernel
def forget(belief: Record, first: int) -> None:
    """Make all from this entry on independent of the rest, with zero mean and unit variance."""
    for i in range(first, SIZE):
        belief.mean[i] = 0.0
        for j in range(SIZE):
            belief.covariance[i, j] = belief.covariance[j, i] = 1.0 if i == j else 0.0


@kernel
def transform(belief: Record, work: Floats) -> None:
    """P ← F·P·Fᵀ over the state, for the F in `work[0]`. `work[1]` is scratch space."""
    p, slopes, half = belief.covariance, work[0], work[1]
    for i in range(STATE):
        for j in range(STATE):
            total = 0.0
            for k in range(STATE):
                total += slopes[i, k] * p[j, k]
            half[i, j] = total
    for i in range(STATE):
        for j in range(i + 1):
            total = 0.0
            for k in range(STATE):
                total += half[i, k] * slopes[j, k]
            p[i, j] = p[j, i] = total


@inlined
def along(values: Floats, slopes: Floats) -> float:
    total = 0.0
    for i in range(SIZE):
        total += values[i] * slopes[i]
    return total


@kernel
def spread_along(belief: Record, slopes: Floats) -> float:
    """The variance of slopes·x. It writes that sum's covariance with x into `gain`."""
    p, gain = belief.covariance, belief.gain
    for i in range(SIZE):
        total = 0.0
        for j in range(SIZE):
            total += p[i, j] * slopes[j]
        gain[i] = total
    return abs(along(gain, slopes))


@kernel
def absorb(belief: Record, slopes: Floats, measured: float, noise: float) -> tuple[float, float]:
    """Update by a measurement of slopes·x with this variance. Returns its log density and its χ²."""
    inverse = 1.0 / (spread_along(belief, slopes) + noise)
    mean, p, gain = belief.mean, belief.covariance, belief.gain
    error = measured - along(mean, slopes)
    for i in range(SIZE):
        share = gain[i] * inverse
        mean[i] += share * error
        for j in range(SIZE):
            p[i, j] -= share * gain[j]
    chi2 = error * error * inverse
    return 0.5 * (math.log(inverse / (2.0 * math.pi)) - chi2), chi2
