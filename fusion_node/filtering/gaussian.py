"""A Gaussian over a target's state, and the Kalman update by one measurement at a time."""

import math

from fusion_node.model.records import SIZE
from fusion_node.numerics.arrays import Axes, Floats, Record, Vector, record_type
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import (
    coordinates,
    dot,
    form,
    inverse_root,
    moved,
    plus_matrix,
    put_vector,
    vector_at,
)

# HEIGHT_BIAS is the lasting error of the height that an emitter states.
POSITION, VELOCITY, TURN_RATE, HEIGHT_BIAS, STATE = 0, 3, 6, 7, 8
# After the state come the errors that all of one scan's paths, or rates, share. Each has unit
# variance: what a linear model misses of their curvature, and an emitter's unknown time and carrier.
PATH_BEND, RATE_BEND, PATH_OFFSET, RATE_OFFSET = range(STATE, SIZE)

# `shared` is P·Hᵀ for the measurement in hand.
GAUSSIAN = record_type(mean=SIZE, covariance=(SIZE, SIZE), shared=SIZE)


@kernel
def block(state: Record, row: int, column: int) -> Axes:
    p = state.covariance
    return vector_at(p[row], column), vector_at(p[row + 1], column), vector_at(p[row + 2], column)


@kernel
def set_part(state: Record, start: int, mean: Vector, covariance: Axes) -> None:
    put_vector(state.mean, start, mean)
    for i in range(3):
        put_vector(state.covariance[start + i], start, covariance[i])


@kernel
def forget(state: Record, first: int, end: int) -> None:
    """Make these entries independent of the rest, with zero mean and unit variance."""
    for i in range(first, end):
        state.mean[i] = 0.0
        for j in range(SIZE):
            state.covariance[i, j] = state.covariance[j, i] = 1.0 if i == j else 0.0


@kernel
def merge(into: Record, other: Record, share: float) -> None:
    """Moment matching: make a Gaussian that of its mixture with another, which has this share."""
    mean, p, gap, rest = into.mean, into.covariance, into.shared, 1.0 - share
    if rest <= 0.0:
        for i in range(SIZE):
            mean[i] = other.mean[i]
            for j in range(SIZE):
                p[i, j] = other.covariance[i, j]
        return
    for i in range(STATE):
        gap[i] = other.mean[i] - mean[i]
        mean[i] += share * gap[i]
    for i in range(STATE):
        for j in range(STATE):
            p[i, j] = rest * (p[i, j] + share * gap[i] * gap[j]) + share * other.covariance[i, j]


@kernel
def chi2_between(first: Record, second: Record, lead: float) -> float:
    """Of two states' difference in position and in velocity. The first holds `lead` later."""
    total = 0.0
    for part in (POSITION, VELOCITY):
        gap = moved(vector_at(first.mean, part), -1.0, vector_at(second.mean, part))
        gap = moved(gap, -lead if part == POSITION else 0.0, vector_at(second.mean, VELOCITY))
        root = inverse_root(plus_matrix(block(first, part, part), 1.0, block(second, part, part)))
        total += dot(coordinates(root, gap), coordinates(root, gap))
    return total


@kernel
def transform(state: Record, work: Floats) -> None:
    """P ← F·P·Fᵀ over the state, for the F in `work[0]`. `work[1]` is scratch space."""
    p, jacobian, half = state.covariance, work[0], work[1]
    for i in range(STATE):
        for j in range(STATE):
            total = 0.0
            for k in range(STATE):
                total += jacobian[i, k] * p[j, k]
            half[i, j] = total
    for i in range(STATE):
        for j in range(i + 1):
            total = 0.0
            for k in range(STATE):
                total += half[i, k] * jacobian[j, k]
            p[i, j] = p[j, i] = total


@inlined
def along(values: Floats, jacobian: Floats) -> float:
    total = 0.0
    for i in range(SIZE):
        total += values[i] * jacobian[i]
    return total


@kernel
def variance_along(state: Record, jacobian: Floats) -> float:
    """H·P·Hᵀ. It writes P·Hᵀ into `shared`."""
    p, shared = state.covariance, state.shared
    for i in range(SIZE):
        total = 0.0
        for j in range(SIZE):
            total += p[i, j] * jacobian[j]
        shared[i] = total
    return abs(along(shared, jacobian))


@kernel
def _correct(state: Record, innovation: float, inverse: float) -> None:
    """x ← x + K·y and P ← P − K·H·P, with K = P·Hᵀ·S⁻¹."""
    mean, p, shared = state.mean, state.covariance, state.shared
    for i in range(SIZE):
        gain = shared[i] * inverse
        mean[i] += gain * innovation
        for j in range(SIZE):
            p[i, j] -= gain * shared[j]


@kernel
def update(state: Record, jacobian: Floats, measured: float, noise: float) -> tuple[float, float]:
    """By a measurement of H·x with this variance. Returns its log density and its χ²."""
    inverse = 1.0 / (variance_along(state, jacobian) + noise)
    innovation = measured - along(state.mean, jacobian)
    _correct(state, innovation, inverse)
    chi2 = innovation * innovation * inverse
    return 0.5 * (math.log(inverse / math.tau) - chi2), chi2


@kernel
def update_part(state: Record, start: int, axis: Vector, innovation: float, noise: float) -> None:
    """By a measurement of the position or the velocity along an axis."""
    for i in range(SIZE):
        state.shared[i] = dot(vector_at(state.covariance[i], start), axis)
    _correct(state, innovation, 1.0 / (abs(dot(vector_at(state.shared, start), axis)) + noise))


@kernel
def narrow(state: Record, start: int, axis: Vector, innovation: float, most: float) -> None:
    """Take just so much of such a measurement that the variance there is at most this. Doing so
    again changes nothing, so it suits knowledge that is the same in every scan."""
    variance = form(block(state, start, start), axis)
    if variance > most:
        update_part(state, start, axis, innovation, variance * most / (variance - most + 1e-300))
