"""Interacting multiple models (Blom and Bar-Shalom, 1988).

A track holds a Gaussian and a probability for each motion model, or *mode*. Before each step, every mode
starts from the mixture of all that could have turned into it. The association supplies the update.
"""

from typing import Annotated

import numpy as np

from fusion_node.config.network import Motion
from fusion_node.filtering.gaussian import Gaussian, merge
from fusion_node.filtering.motion import MODES, STRAIGHT, propagate, reset_turn_rate
from fusion_node.numerics.arrays import Floats, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.stack import unset

FIRST_PROBABILITIES = (0.7, 0.25, 0.05)
# Changes a second, from the row's mode to the column's.
_SWITCHES = np.array([[0.0, 1 / 150, 1 / 500], [1 / 50, 0.0, 1 / 100], [1 / 15, 1 / 5, 0.0]])
_DEPARTURES = _SWITCHES.sum(axis=1)


class Modes(Record):
    states: Annotated[Records[Gaussian], MODES]
    probabilities: Annotated[Floats, MODES]


class _Weights(Record):
    values: Annotated[Floats, MODES]


@kernel
def mix(states: Records[Gaussian], weights: Floats, mixture: Gaussian) -> None:
    """Write the Gaussian that has the moments of their mixture."""
    total = 0.0
    for k in range(MODES):
        total += weights[k]
        merge(mixture, states[k], weights[k] / total if total else 1.0)


@kernel
def switch_probability(source: int, mode: int, dt: float) -> float:
    """That a target in the mode `source` is in `mode` after a step."""
    stays: float = 1.0 / (1.0 + _DEPARTURES[source] * dt)
    return stays if source == mode else stays * float(_SWITCHES[source, mode]) * dt


@kernel
def predict_modes(modes: Modes, predicted: Modes, up: Vector, dt: float, limits: Motion) -> None:
    """Write the modes' Gaussians and probabilities as they are `dt` later."""
    weights = unset(_Weights).values
    for mode in range(MODES):
        total = 0.0
        for source in range(MODES):
            weights[source] = switch_probability(source, mode, dt) * modes.probabilities[source]
            total += weights[source]
        predicted.probabilities[mode] = total
        mix(modes.states, weights, predicted.states[mode])
        propagate(predicted.states[mode], mode, up, dt, limits)
    reset_turn_rate(predicted.states[STRAIGHT], limits.acceleration_mps2)
