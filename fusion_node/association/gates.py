"""Where a state expects a link's echo, and how well an echo fits there."""

import math
from typing import Annotated

from fusion_node.filtering.gaussian import Gaussian, StateVector, along, project
from fusion_node.filtering.linear_model import expected_value, spans_period
from fusion_node.model.records import Echo, ScanLink
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.records import Record
from fusion_node.numerics.stack import copy_of, unset
from fusion_node.solver.model.measurement import residual
from fusion_node.solver.model.quantities import QUANTITIES, RATE

# A target's own path and rate lie outside this once in 60,000 times.
GATE_CHI2 = 22.0
# Each further quantity widens the gate by this, which keeps that probability.
_CHI2_A_QUANTITY = 2.7


class Gate(Record):
    """The Gaussian of all of a link's quantities, before an echo's own noise is added."""

    mean: Annotated[Floats, QUANTITIES]
    covariance: Annotated[Floats, QUANTITIES, QUANTITIES]
    periods: Annotated[Floats, QUANTITIES]


@kernel
def set_gate(gate: Gate, state: Gaussian, link: ScanLink) -> None:
    """By the link's linear models. The gate's other quantities are left as they are."""
    cross_covariance = unset(StateVector)
    for i in range(QUANTITIES):
        if link.measures[i]:
            model = link.models[i]
            gate.mean[i], gate.periods[i] = expected_value(state, model), link.periods[i]
            gate.covariance[i, i] = model.noise + project(state, model.jacobian, cross_covariance)
            for j in range(i + 1, QUANTITIES):
                if link.measures[j]:
                    shared = along(cross_covariance.values, link.models[j].jacobian)
                    gate.covariance[i, j] = gate.covariance[j, i] = shared


@inlined
def may_be_within(gate: Gate, echo: Echo, quantity: int) -> bool:
    """By one quantity. It costs little, and most echoes fail it."""
    variance = gate.covariance[quantity, quantity] + echo.sigmas[quantity] ** 2
    gap = residual(echo.values[quantity], gate.mean[quantity], gate.periods[quantity])
    return bool(gap * gap < GATE_CHI2 * variance)


@inlined
def may_be_in_gate(gate: Gate, echo: Echo, quantity: int) -> bool:
    """By a link's own quantity, and by the rate."""
    if echo.is_barred or not may_be_within(gate, echo, quantity):
        return False
    return math.isnan(echo.values[RATE]) or may_be_within(gate, echo, RATE)


@kernel
def greatest_log_likelihood_ratio(link: ScanLink, echo: Echo) -> float:
    """That of an echo which a state with no doubt has predicted exactly."""
    volume = 1.0
    for i in range(QUANTITIES):
        if not math.isnan(echo.values[i]):
            variance, period = link.models[i].noise + echo.sigmas[i] ** 2, link.periods[i]
            volume *= period * period if spans_period(variance, period) else math.tau * variance
    return -0.5 * math.log(volume) - echo.log_clutter


@kernel
def log_likelihood_ratio(gate: Gate, echo: Echo) -> float:
    """Of an echo as the target's over that as clutter; −∞ outside the gate.

    Each of its measurements is judged given those before it.
    """
    rest, chi2, volume = copy_of(gate), 0.0, 1.0
    last = count = 0
    for i in range(QUANTITIES):
        if not math.isnan(echo.values[i]):
            last, count = i, count + 1
    for i in range(last + 1):
        if math.isnan(echo.values[i]):
            continue
        variance, period = abs(rest.covariance[i, i]) + echo.sigmas[i] ** 2, gate.periods[i]
        if spans_period(variance, period):
            volume *= period * period
            continue
        gap = residual(echo.values[i], rest.mean[i], period)
        chi2, volume = chi2 + gap * gap / variance, volume * math.tau * variance
        if i < last:
            for j in range(i + 1, last + 1):
                weight = rest.covariance[i, j] / variance
                rest.mean[j] += weight * gap
                for k in range(j, last + 1):
                    rest.covariance[j, k] -= weight * rest.covariance[i, k]
    if not chi2 < GATE_CHI2 + _CHI2_A_QUANTITY * max(count - 2, 0):
        return -math.inf
    return -0.5 * (chi2 + math.log(volume)) - echo.log_clutter
