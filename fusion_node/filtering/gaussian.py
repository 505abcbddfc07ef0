"""A Gaussian over a target's state, and the steps of a Kalman filter on it."""

from typing import Annotated

from fusion_node.model.records import SIZE
from fusion_node.numerics.arrays import Axes, Floats, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.kalman import Innovation, update_in_place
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
from fusion_node.numerics.records import Record
from fusion_node.numerics.stack import copy_into, local, unset

# Where each part of the state begins. HEIGHT_BIAS is the lasting error of the height that a target
# states, and STATE is the number of entries that last from scan to scan.
POSITION, VELOCITY, TURN_RATE, HEIGHT_BIAS, STATE = 0, 3, 6, 7, 8
# After those come the errors that all of one scan's paths, or rates, share. Each has unit variance. They
# are what a linear model misses of the curvature, and an emitter's unknown time and carrier.
PATH_CURVATURE, RATE_CURVATURE, PATH_OFFSET, RATE_OFFSET = range(STATE, SIZE)


class Gaussian(Record):
    mean: Annotated[Floats, SIZE]
    covariance: Annotated[Floats, SIZE, SIZE]


class StateVector(Record):
    values: Annotated[Floats, SIZE]


class StateMatrix(Record):
    values: Annotated[Floats, STATE, STATE]


@kernel
def block(state: Gaussian, row: int, column: int) -> Axes:
    """The three by three covariance of the parts that begin there."""
    p = state.covariance
    return vector_at(p[row], column), vector_at(p[row + 1], column), vector_at(p[row + 2], column)


@kernel
def set_part(state: Gaussian, start: int, mean: Vector, covariance: Axes) -> None:
    put_vector(state.mean, start, mean)
    for i in range(3):
        put_vector(state.covariance[start + i], start, covariance[i])


@kernel
def widen(state: Gaussian, start: int, direction: Vector, variance: float) -> None:
    """Add variance·direction·directionᵀ to the covariance of the position or of the velocity."""
    for i in range(3):
        for j in range(3):
            state.covariance[start + i, start + j] += variance * direction[i] * direction[j]


@kernel
def forget(state: Gaussian, first: int, end: int) -> None:
    """Make these entries independent of the rest, with zero mean and unit variance."""
    for i in range(first, end):
        state.mean[i] = 0.0
        for j in range(SIZE):
            state.covariance[i, j] = state.covariance[j, i] = 0.0
        state.covariance[i, i] = 1.0


@kernel
def merge(into: Gaussian, other: Gaussian, share: float) -> None:
    """Moment matching: make a Gaussian that of its mixture with another, which has this share."""
    mean, p, gap, rest = into.mean, into.covariance, unset(StateVector).values, 1.0 - share
    if rest <= 0.0:
        copy_into(into, other)
        return
    for i in range(STATE):
        gap[i] = other.mean[i] - mean[i]
        mean[i] += share * gap[i]
    for i in range(STATE):
        for j in range(STATE):
            p[i, j] = rest * (p[i, j] + share * gap[i] * gap[j]) + share * other.covariance[i, j]


@kernel
def chi2_between(first: Gaussian, second: Gaussian, lead: float) -> float:
    """Of two states' difference in position and in velocity. The first holds `lead` later."""
    total = 0.0
    for part in (POSITION, VELOCITY):
        gap = moved(vector_at(first.mean, part), -1.0, vector_at(second.mean, part))
        if part == POSITION:
            gap = moved(gap, -lead, vector_at(second.mean, VELOCITY))
        root = inverse_root(plus_matrix(block(first, part, part), 1.0, block(second, part, part)))
        total += dot(coordinates(root, gap), coordinates(root, gap))
    return total


@inlined
def set_identity(matrix: StateMatrix) -> None:
    for i in range(STATE):
        for j in range(STATE):
            matrix.values[i, j] = 1.0 if i == j else 0.0


@kernel
def transform(state: Gaussian, jacobian: StateMatrix) -> None:
    """P ← F·P·Fᵀ, over the entries that last."""
    p, f, half = state.covariance, jacobian.values, unset(StateMatrix).values
    for i in range(STATE):
        for j in range(STATE):
            total = 0.0
            for k in range(STATE):
                total += f[i, k] * p[j, k]
            half[i, j] = total
    for i in range(STATE):
        for j in range(i + 1):
            total = 0.0
            for k in range(STATE):
                total += half[i, k] * f[j, k]
            p[i, j] = p[j, i] = total


@inlined
def along(values: Floats, jacobian: Floats) -> float:
    """H·x."""
    total = 0.0
    for i in range(SIZE):
        total += values[i] * jacobian[i]
    return total


@kernel
def project(state: Gaussian, jacobian: Floats, cross_covariance: StateVector) -> float:
    """Write P·Hᵀ, and return H·P·Hᵀ."""
    # P is symmetric and most of H is zero, so it is quickest to add up a few of P's rows.
    total = local(StateVector)
    for i in range(SIZE):
        if jacobian[i] != 0.0:
            for j in range(SIZE):
                total.values[j] += jacobian[i] * state.covariance[i, j]
    copy_into(cross_covariance, total)
    return abs(along(cross_covariance.values, jacobian))


@kernel
def update(state: Gaussian, cross_covariance: StateVector, innovation: Innovation) -> None:
    """The Kalman update, with the P·Hᵀ that `project` has written."""
    update_in_place(state.mean, state.covariance, cross_covariance.values, innovation)


@kernel
def update_part(state: Gaussian, start: int, axis: Vector, error: float, noise: float) -> None:
    """By a measurement of the position or the velocity along an axis, which differs from its
    prediction by `error` and has the variance `noise`."""
    cross_covariance = unset(StateVector)
    for i in range(SIZE):
        cross_covariance.values[i] = dot(vector_at(state.covariance[i], start), axis)
    variance = abs(dot(vector_at(cross_covariance.values, start), axis))
    update(state, cross_covariance, Innovation(error, variance + noise))


@kernel
def narrow(state: Gaussian, start: int, axis: Vector, error: float, most: float) -> None:
    """Take just so much of such a measurement that the variance there is at most this. Doing so
    again changes nothing, so it suits knowledge that is the same in every scan."""
    variance = form(block(state, start, start), axis)
    if variance > most:
        update_part(state, start, axis, error, variance * most / (variance - most + 1e-300))
