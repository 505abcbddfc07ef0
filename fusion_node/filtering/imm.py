"""Interacting multiple models (Blom and Bar-Shalom, 1988).

A track holds a Gaussian and a probability for each motion model, or *mode*. Before each step, every mode
starts from the mixture of all that could have turned into it. The association supplies the update.
"""

import math
from typing import Annotated

import numpy as np

from fusion_node.config.network import Motion
from fusion_node.filtering.gaussian import VELOCITY, Gaussian, block, merge
from fusion_node.filtering.motion import MODES, STOPPED, STRAIGHT, propagate, reset_turn_rate
from fusion_node.numerics.arrays import Floats, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import dot, trace, vector_at
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.stack import local, unset

FIRST_PROBABILITIES = (0.7, 0.25, 0.05, 0.0)
# Changes a second, from the row's mode to the column's. A stop depends on the speed, and is not among them.
_SWITCHES = np.array(
    [
        [0.0, 1 / 150, 1 / 500, 0.0],
        [1 / 50, 0.0, 1 / 100, 0.0],
        [1 / 15, 1 / 5, 0.0, 0.0],
        [0.0, 0.0, 1 / 30, 0.0],
    ]
)
_DEPARTURES = _SWITCHES.sum(axis=1)
# The share of its time that a moving target spends in each mode: the null vector of the chain's rates.
_BALANCE = np.linalg.svd((_SWITCHES - np.diag(_DEPARTURES))[:STOPPED, :STOPPED].T)[2][-1]
LASTING_PROBABILITIES = _BALANCE / _BALANCE.sum()
# The probability that a target which has all but stopped does so, and how hard it brakes as a share of
# the greatest acceleration.
_STOPS, _BRAKING = 0.3, 0.3
_LEAST_STOP = 1e-6


class Modes(Record):
    states: Annotated[Records[Gaussian], MODES]
    probabilities: Annotated[Floats, MODES]


@inlined
def states_of(modes: Modes) -> Records[Gaussian]:
    """Those that are in use."""
    return modes.states[: MODES if modes.probabilities[STOPPED] > 0.0 else STOPPED]


class _Weights(Record):
    values: Annotated[Floats, MODES]


@kernel
def mix(states: Records[Gaussian], weights: Floats, mixture: Gaussian) -> None:
    """Write the Gaussian that has the moments of their mixture."""
    total = 0.0
    for k in range(MODES):
        if weights[k] > 0.0 or k == 0:
            total += weights[k]
            merge(mixture, states[k], weights[k] / total if total else 1.0)


@kernel
def switch_probability(source: int, mode: int, dt: float) -> float:
    """That a target in the mode `source` is in `mode` after a step."""
    stays: float = 1.0 / (1.0 + _DEPARTURES[source] * dt)
    return stays if source == mode else stays * float(_SWITCHES[source, mode]) * dt


@kernel
def _stop_probability(state: Gaussian, dt: float, acceleration: float) -> float:
    """That a target which moves so has stopped after a step."""
    velocity = vector_at(state.mean, VELOCITY)
    variance = abs(trace(block(state, VELOCITY, VELOCITY))) + (_BRAKING * acceleration * dt) ** 2
    probability = _STOPS * min(dt, 1.0) * math.exp(-0.5 * dot(velocity, velocity) / variance)
    return probability if probability > _LEAST_STOP else 0.0


@kernel
def predict_modes(
    modes: Modes, predicted: Modes, up: Vector, dt: float, limits: Motion, may_stop: bool
) -> None:
    """Write the modes' Gaussians and probabilities as they are `dt` later.

    A mode with no probability has no Gaussian either, and so costs nothing.
    """
    weights, stops = unset(_Weights).values, local(_Weights).values
    for source in range(STOPPED if may_stop else 0):
        stops[source] = _stop_probability(modes.states[source], dt, limits.acceleration_mps2)
    for mode in range(MODES):
        total = 0.0
        for source in range(MODES):
            switch = (1.0 - stops[source]) * switch_probability(source, mode, dt)
            switch += stops[source] if mode == STOPPED else 0.0
            weights[source] = switch * modes.probabilities[source]
            total += weights[source]
        predicted.probabilities[mode] = total
        if total > 0.0 or mode != STOPPED:
            mix(modes.states, weights, predicted.states[mode])
            propagate(predicted.states[mode], mode, up, dt, limits)
    reset_turn_rate(predicted.states[STRAIGHT], limits.acceleration_mps2)
