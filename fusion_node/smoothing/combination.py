"""Combine what came before an instant with what came after it (Helmick, Blair and Hoffman, 1995).

Each is a mixture over the motion modes. For every pair of modes, the product of the two Gaussians is

    S = P₁ + P₂,   x = x₁ + P₁·S⁻¹·(x₂ − x₁),   P = P₁·S⁻¹·P₂

and it counts by the density of x₂ − x₁ under S. The turn rate is left out, since both have a prior on it.
"""

import math
from typing import Annotated

import numpy as np

from fusion_node.filtering.gaussian import (
    STATE,
    TURN_RATE,
    Gaussian,
    StateMatrix,
    StateVector,
    merge,
)
from fusion_node.filtering.imm import LASTING_PROBABILITIES, Modes, switch_probability
from fusion_node.filtering.motion import STOPPED
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import cholesky
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.stack import local, unset

_LEAST_SHARE = 1e-4  # A pair with less than this share of the weight so far is left out.
_LOG_LASTING = np.log(LASTING_PROBABILITIES)


class Moments(Record):
    """A Gaussian without the entries that are of one scan only, so that it takes less room."""

    mean: Annotated[Floats, STATE]
    covariance: Annotated[Floats, STATE, STATE]


class Mixture(Record):
    """Of the modes in which a target moves."""

    states: Annotated[Records[Moments], STOPPED]
    probabilities: Annotated[Floats, STOPPED]


@kernel
def write_moments(moments: Moments, state: Gaussian) -> None:
    """With a turn rate that is independent of the rest."""
    for i in range(STATE):
        moments.mean[i] = 0.0 if i == TURN_RATE else state.mean[i]
        for j in range(STATE):
            is_turn = TURN_RATE in (i, j)
            moments.covariance[i, j] = 1.0 * (i == j) if is_turn else state.covariance[i, j]


@kernel
def write_mixture(mixture: Mixture, modes: Modes) -> None:
    for mode in range(STOPPED):
        write_moments(mixture.states[mode], modes.states[mode])
        mixture.probabilities[mode] = modes.probabilities[mode]


@kernel
def _whiten(root: StateMatrix, values: Floats, whitened: Floats) -> None:
    """Solve L·y = x."""
    for i in range(STATE):
        rest = values[i]
        for k in range(i):
            rest -= root.values[i, k] * whitened[k]
        whitened[i] = rest / root.values[i, i]


@kernel
def log_agreement(first: Moments, second: Moments, root: StateMatrix, gap: StateVector) -> float:
    """The log density of the gap between two estimates of one state. It writes the root L of their
    summed covariance, and L⁻¹ times that gap."""
    total = unset(StateMatrix).values
    for i in range(STATE):
        gap.values[i] = second.mean[i] - first.mean[i]
        for j in range(STATE):
            total[i, j] = first.covariance[i, j] + second.covariance[i, j]
    if not cholesky(total, root.values):
        return -math.inf
    _whiten(root, gap.values, gap.values)
    squares, volume = 0.0, 1.0
    for i in range(STATE):
        squares, volume = squares + gap.values[i] ** 2, volume * root.values[i, i]
    return -0.5 * (squares + STATE * math.log(math.tau)) - math.log(volume)


@kernel
def _multiply(
    first: Moments, second: Moments, root: StateMatrix, gap: StateVector, product: Gaussian
) -> None:
    left, right = unset(StateMatrix).values, unset(StateMatrix).values
    for i in range(STATE):
        _whiten(root, first.covariance[i], left[i])
        _whiten(root, second.covariance[i], right[i])
    for i in range(STATE):
        product.mean[i] = first.mean[i]
        for k in range(STATE):
            product.mean[i] += left[i, k] * gap.values[k]
        for j in range(i + 1):
            total = 0.0
            for k in range(STATE):
                total += left[i, k] * right[j, k] + left[j, k] * right[i, k]
            product.covariance[i, j] = product.covariance[j, i] = 0.5 * total


@kernel
def combine_mixtures(earlier: Mixture, later: Mixture, dt: float, whole: Gaussian) -> bool:
    """`dt` is the time to the first of the later measurements. Says whether there is a result."""
    root, gap, product = unset(StateMatrix), unset(StateVector), local(Gaussian)
    log_total = -math.inf
    for i in range(STOPPED):
        for j in range(STOPPED):
            prior = earlier.probabilities[i] * switch_probability(i, j, dt) * later.probabilities[j]
            if not prior > 0.0:
                continue
            # The later probabilities hold a prior of their own, which must not count twice.
            log_weight = math.log(prior) - _LOG_LASTING[j]
            log_weight += log_agreement(earlier.states[i], later.states[j], root, gap)
            if log_weight > log_total + math.log(_LEAST_SHARE):
                _multiply(earlier.states[i], later.states[j], root, gap, product)
                share = 1.0 / (1.0 + math.exp(log_total - log_weight))
                merge(whole, product, share)
                log_total = log_weight - math.log(share)
    return log_total > -math.inf
