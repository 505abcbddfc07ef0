"""How a target moves between scans: interacting multiple models (Blom and Bar-Shalom, 1988).

A target flies straight, turns steadily about the vertical, or manoeuvres hard. A track holds a
Gaussian and a probability for each. All noise is in proportion to the greatest acceleration.
"""

import math

import numpy as np

from fusion_node.config.network import Motion
from fusion_node.filtering.gaussian import (
    HEIGHT_BIAS,
    POSITION,
    STATE,
    TURN_RATE,
    VELOCITY,
    forget,
    merge,
    transform,
)
from fusion_node.numerics.arrays import Floats, Record, Records, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import cross, dot, moved, put_vector, scaled, vector_at

STRAIGHT, TURNING, HARD, MODES = range(4)
FIRST_PROBABILITIES = (0.7, 0.25, 0.05)

# Changes a second, from the row's mode to the column's.
_SWITCHES = np.array([[0.0, 1 / 150, 1 / 500], [1 / 50, 0.0, 1 / 100], [1 / 15, 1 / 5, 0.0]])
# As shares of the greatest acceleration: the white noise that acts over a second, level and upward;
# and how far the acceleration of a turn wanders in one.
_LEVEL_NOISE, _CLIMB_NOISE, _TURN_NOISE = (0.01, 0.02, 0.5), (0.007, 0.01, 0.15), (0.0, 0.01, 0.3)
_NEW_TURN = 0.35
_FASTEST_TURN = 0.5  # in radians a second, for a target that hardly moves


@kernel
def mix(modes: Records, weights: Floats, into: Record) -> None:
    """The Gaussian with the moments of a mixture."""
    total = 0.0
    for k in range(MODES):
        total += weights[k]
        merge(into, modes[k], weights[k] / total)


@kernel
def _turn_scale(state: Record, acceleration: float) -> float:
    """The rate of a turn at the greatest acceleration."""
    velocity, p = vector_at(state.mean, VELOCITY), state.covariance
    speed = math.sqrt(dot(velocity, velocity) + abs(p[3, 3] + p[4, 4] + p[5, 5]))
    return acceleration / max(speed, acceleration / _FASTEST_TURN)


@kernel
def forget_turn(state: Record, acceleration: float) -> None:
    """In straight flight, the turn rate is that of a turn that may begin."""
    forget(state, TURN_RATE, TURN_RATE + 1)
    state.covariance[TURN_RATE, TURN_RATE] = (_NEW_TURN * _turn_scale(state, acceleration)) ** 2


@kernel
def _turned(velocity: Vector, up: Vector, rate: float, dt: float) -> tuple[Vector, Vector]:
    """The way covered in a level turn, and the velocity after it."""
    climb, left, angle = scaled(up, dot(velocity, up)), cross(up, velocity), rate * dt
    level, sine, cosine = moved(velocity, -1.0, climb), math.sin(angle), math.cos(angle)
    ahead, aside = (
        (sine / rate, (1.0 - cosine) / rate) if abs(angle) > 1e-5 else (dt, 0.5 * angle * dt)
    )
    way = moved(moved(scaled(climb, dt), ahead, level), aside, left)
    return way, moved(moved(climb, cosine, level), sine, left)


@kernel
def _advance(state: Record, up: Vector, dt: float, turns: bool, work: Floats) -> None:
    """x ← f(x) and P ← F·P·Fᵀ."""
    mean, jacobian = state.mean, work[0]
    rate = mean[TURN_RATE] if turns else 0.0
    for i in range(STATE):
        for j in range(STATE):
            jacobian[i, j] = i == j
    for j in range(3):
        way, after = _turned((1.0 * (j == 0), 1.0 * (j == 1), 1.0 * (j == 2)), up, rate, dt)
        for i in range(3):
            jacobian[POSITION + i, VELOCITY + j], jacobian[VELOCITY + i, VELOCITY + j] = (
                way[i],
                after[i],
            )
    way, after = _turned(vector_at(mean, VELOCITY), up, rate, dt)
    for i in range(3 if turns else 0):
        jacobian[POSITION + i, TURN_RATE] = 0.5 * dt * cross(up, way)[i]
        jacobian[VELOCITY + i, TURN_RATE] = dt * cross(up, after)[i]
    put_vector(mean, POSITION, moved(vector_at(mean, POSITION), 1.0, way))
    put_vector(mean, VELOCITY, after)
    transform(state, work)


@kernel
def _disturb(state: Record, mode: int, up: Vector, dt: float, motion: Motion) -> None:
    p, acceleration = state.covariance, motion.acceleration_mps2
    # An acceleration lasts a second or more, so over a longer step it does not average out.
    power = acceleration * acceleration * max(dt, 1.0)
    level, climb = power * _LEVEL_NOISE[mode] ** 2, power * _CLIMB_NOISE[mode] ** 2
    if mode != STRAIGHT:  # an unsure turn of an unsure velocity, which F leaves out
        level += 0.5 * p[TURN_RATE, TURN_RATE] * abs(p[3, 3] + p[4, 4]) * max(dt, 1.0)
    # However long the step, a velocity changes by no more than its limits allow.
    level, climb = min(level * dt, motion.speed_mps**2), min(climb * dt, motion.climb_mps**2)
    for i in range(3):
        for j in range(3):
            noise = level * (i == j) + (climb - level) * up[i] * up[j]
            p[POSITION + i, POSITION + j] += noise * dt * dt / 3.0
            p[POSITION + i, VELOCITY + j] += noise * dt / 2.0
            p[VELOCITY + i, POSITION + j] += noise * dt / 2.0
            p[VELOCITY + i, VELOCITY + j] += noise
    scale = _turn_scale(state, acceleration)
    wander = (_TURN_NOISE[mode] * scale) ** 2 * dt
    p[TURN_RATE, TURN_RATE] += min(wander, max(0.5 * scale * scale - p[TURN_RATE, TURN_RATE], 0.0))


@kernel
def predict(
    modes: Records,
    probabilities: Floats,
    ahead: Records,
    probabilities_ahead: Floats,
    up: Vector,
    dt: float,
    motion: Motion,
    work: Floats,
) -> None:
    """Write the modes' Gaussians and probabilities `dt` later. `work` is scratch space."""
    for mode in range(MODES):
        weights, total = work[0, 0], 0.0
        for source in range(MODES):
            rate = _SWITCHES[source, 0] + _SWITCHES[source, 1] + _SWITCHES[source, 2]
            stays = 1.0 / (1.0 + rate * dt)
            share = stays if source == mode else stays * _SWITCHES[source, mode] * dt
            weights[source] = share * probabilities[source]
            total += weights[source]
        for source in range(MODES):
            weights[source] /= total
        mix(modes, weights, ahead[mode])
        probabilities_ahead[mode] = total
        _advance(ahead[mode], up, dt, mode != STRAIGHT, work)
        _disturb(ahead[mode], mode, up, dt, motion)
    forget_turn(ahead[STRAIGHT], motion.acceleration_mps2)


@kernel
def drift_bias(state: Record, sigma: float, lifetimes: float) -> None:
    """The error of a stated height is a Gauss-Markov process with this deviation."""
    kept, p = math.exp(-lifetimes), state.covariance
    state.mean[HEIGHT_BIAS] *= kept
    for i in range(STATE):
        p[i, HEIGHT_BIAS] *= kept
        p[HEIGHT_BIAS, i] *= kept
    p[HEIGHT_BIAS, HEIGHT_BIAS] += (1.0 - kept * kept) * sigma * sigma
