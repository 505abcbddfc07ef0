"""How a target moves between scans: the transition of each motion model, and its process noise.

A target flies straight, turns steadily about the vertical, manoeuvres hard, or has stopped. All noise is
in proportion to the greatest acceleration that the config allows.
"""

import math
from typing import NamedTuple

from fusion_node.config.network import Motion
from fusion_node.filtering.gaussian import (
    HEIGHT_BIAS,
    POSITION,
    STATE,
    TURN_RATE,
    VELOCITY,
    Gaussian,
    StateMatrix,
    block,
    forget,
    set_identity,
    transform,
)
from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    ZERO_MATRIX,
    cross,
    dot,
    moved,
    plus_diagonal,
    plus_outer,
    put_vector,
    scaled,
    trace,
    vector_at,
)
from fusion_node.numerics.stack import unset

STRAIGHT, TURNING, HARD, STOPPED, MODES = range(5)

# For each mode, as shares of the greatest acceleration: the white noise that acts over a second, level
# and upward; and how far the acceleration of a turn wanders in a second.
_LEVEL_NOISE = (0.01, 0.02, 0.5, 0.05)
_CLIMB_NOISE = (0.007, 0.01, 0.15, 0.05)
_TURN_NOISE = (0.0, 0.01, 0.3, 0.0)
# The deviation of the acceleration of a turn that begins, as such a share.
_NEW_TURN = 0.35
_FASTEST_TURN = 0.5  # in radians a second, for a target that hardly moves
# Below this angle in radians, a turn's formulas lose their digits and its first terms stand in.
_SLIGHT_TURN = 1e-5
# Their derivatives lose theirs sooner, and below this angle come from their series.
_SERIES_TURN = 1e-2


class Transition(NamedTuple):
    """What a step does to a state, and the blocks of its Jacobian F, each by its columns."""

    displacement: Vector
    velocity: Vector
    position_by_velocity: Axes
    velocity_by_velocity: Axes
    position_by_turn_rate: Vector
    velocity_by_turn_rate: Vector


class ProcessNoise(NamedTuple):
    """Q. An acceleration that is white within the step gives the position and the velocity

    [dt²/3  dt/2]
    [dt/2    1  ] times the velocity's own covariance.
    """

    velocity: Axes
    turn_rate: float


class _Turn(NamedTuple):
    sine: float
    cosine: float
    ahead: float  # the way covered along the first heading, for each unit of level speed
    aside: float  # and to the left of it


@kernel
def _turned(velocity: Vector, up: Vector, turn: _Turn, dt: float) -> tuple[Vector, Vector]:
    """The displacement, and the velocity after it. Both are linear in the velocity before."""
    climb, left = scaled(up, dot(velocity, up)), cross(up, velocity)
    level = moved(velocity, -1.0, climb)
    displacement = moved(moved(scaled(climb, dt), turn.ahead, level), turn.aside, left)
    return displacement, moved(moved(climb, turn.cosine, level), turn.sine, left)


@kernel
def _way_by_turn_rate(turn: _Turn, angle: float, dt: float) -> tuple[float, float]:
    """The derivatives of `ahead` = sin(ω·dt)/ω and of `aside` = (1 − cos(ω·dt))/ω by the rate ω."""
    if abs(angle) < _SERIES_TURN:
        square = angle * angle
        return -dt * dt * angle * (1.0 / 3.0 - square / 30.0), dt * dt * (0.5 - square / 8.0)
    return (dt * turn.cosine - turn.ahead) * dt / angle, (dt * turn.sine - turn.aside) * dt / angle


@kernel
def coordinated_turn(velocity: Vector, turn_rate: float, up: Vector, dt: float) -> Transition:
    """A turn to the left at a steady rate in radians a second, with a steady speed and climb."""
    angle = turn_rate * dt
    sine, cosine = math.sin(angle), math.cos(angle)
    turn = _Turn(sine, cosine, dt, 0.5 * angle * dt)
    if abs(angle) > _SLIGHT_TURN:
        turn = _Turn(sine, cosine, sine / turn_rate, (1.0 - cosine) / turn_rate)
    east = _turned((1.0, 0.0, 0.0), up, turn, dt)
    north = _turned((0.0, 1.0, 0.0), up, turn, dt)
    vertical = _turned((0.0, 0.0, 1.0), up, turn, dt)
    displacement, after = _turned(velocity, up, turn, dt)
    ahead_by_rate, aside_by_rate = _way_by_turn_rate(turn, angle, dt)
    level, left = moved(velocity, -dot(velocity, up), up), cross(up, velocity)
    return Transition(
        displacement,
        after,
        (east[0], north[0], vertical[0]),
        (east[1], north[1], vertical[1]),
        moved(scaled(level, ahead_by_rate), aside_by_rate, left),
        scaled(cross(up, after), dt),
    )


@kernel
def transition_of(state: Gaussian, mode: int, up: Vector, dt: float) -> Transition:
    velocity, still = vector_at(state.mean, VELOCITY), (0.0, 0.0, 0.0)
    if mode == STOPPED:  # it brakes evenly within the step
        half = plus_diagonal(ZERO_MATRIX, 0.5 * dt)
        return Transition(scaled(velocity, 0.5 * dt), still, half, ZERO_MATRIX, still, still)
    step = coordinated_turn(velocity, 0.0 if mode == STRAIGHT else state.mean[TURN_RATE], up, dt)
    if mode == STRAIGHT:
        return Transition(step[0], step[1], step[2], step[3], still, still)
    return step


@kernel
def _fastest_turn_rate(state: Gaussian, more_variance: float, acceleration: float) -> float:
    """That of a turn at this acceleration, at the state's root mean square speed."""
    velocity, variance = vector_at(state.mean, VELOCITY), trace(block(state, VELOCITY, VELOCITY))
    speed = math.sqrt(dot(velocity, velocity) + abs(variance + more_variance))
    return acceleration / max(speed, acceleration / _FASTEST_TURN)


@kernel
def process_noise(
    state: Gaussian, mode: int, up: Vector, dt: float, limits: Motion
) -> ProcessNoise:
    """For a state that has just made its step."""
    p, acceleration = state.covariance, limits.acceleration_mps2
    # An acceleration lasts a second or more, so over a longer step it does not average out.
    duration = max(dt, 1.0)
    level = (acceleration * _LEVEL_NOISE[mode]) ** 2 * duration
    climb = (acceleration * _CLIMB_NOISE[mode]) ** 2 * duration
    if mode in (
        TURNING,
        HARD,
    ):  # F leaves out the product of the errors in turn rate and in velocity
        level_variance = abs(p[VELOCITY, VELOCITY] + p[VELOCITY + 1, VELOCITY + 1])
        level += 0.5 * p[TURN_RATE, TURN_RATE] * level_variance * duration
    # However long the step, a velocity changes by no more than its limits allow.
    level, climb = min(level * dt, limits.speed_mps**2), min(climb * dt, limits.climb_mps**2)
    of_velocity = plus_outer(plus_diagonal(ZERO_MATRIX, level), climb - level, up)
    fastest = _fastest_turn_rate(state, trace(of_velocity), acceleration)
    room = max(0.5 * fastest * fastest - p[TURN_RATE, TURN_RATE], 0.0)
    return ProcessNoise(of_velocity, min((_TURN_NOISE[mode] * fastest) ** 2 * dt, room))


@kernel
def propagate(state: Gaussian, mode: int, up: Vector, dt: float, limits: Motion) -> None:
    """The prediction of an extended Kalman filter: x ← f(x) and P ← F·P·Fᵀ + Q."""
    step, jacobian = transition_of(state, mode, up, dt), unset(StateMatrix)
    f, p = jacobian.values, state.covariance
    set_identity(jacobian)
    for i in range(3):
        for j in range(3):
            f[POSITION + i, VELOCITY + j] = step.position_by_velocity[j][i]
            f[VELOCITY + i, VELOCITY + j] = step.velocity_by_velocity[j][i]
        f[POSITION + i, TURN_RATE] = step.position_by_turn_rate[i]
        f[VELOCITY + i, TURN_RATE] = step.velocity_by_turn_rate[i]
    put_vector(state.mean, POSITION, moved(vector_at(state.mean, POSITION), 1.0, step.displacement))
    put_vector(state.mean, VELOCITY, step.velocity)
    transform(state, jacobian)
    noise = process_noise(state, mode, up, dt, limits)
    for i in range(3):
        for j in range(3):
            variance = noise.velocity[i][j]
            p[POSITION + i, POSITION + j] += variance * dt * dt / 3.0
            p[POSITION + i, VELOCITY + j] += variance * dt / 2.0
            p[VELOCITY + i, POSITION + j] += variance * dt / 2.0
            p[VELOCITY + i, VELOCITY + j] += variance
    p[TURN_RATE, TURN_RATE] += noise.turn_rate


@kernel
def reset_turn_rate(state: Gaussian, acceleration: float) -> None:
    """In straight flight, the turn rate is that of a turn that may begin."""
    forget(state, TURN_RATE, TURN_RATE + 1)
    sigma = _NEW_TURN * _fastest_turn_rate(state, 0.0, acceleration)
    state.covariance[TURN_RATE, TURN_RATE] = sigma * sigma


@kernel
def propagate_height_bias(state: Gaussian, sigma: float, lifetimes: float) -> None:
    """The error of a stated height is a Gauss-Markov process with this deviation."""
    kept, p = math.exp(-lifetimes), state.covariance
    state.mean[HEIGHT_BIAS] *= kept
    for i in range(STATE):
        p[i, HEIGHT_BIAS] *= kept
        p[HEIGHT_BIAS, i] *= kept
    p[HEIGHT_BIAS, HEIGHT_BIAS] += (1.0 - kept * kept) * sigma * sigma
