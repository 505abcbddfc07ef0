"""Where a state expects a link's echo, and how well an echo fits there."""

import math
from typing import NamedTuple

from fusion_node.filtering.gaussian import along, variance_along
from fusion_node.model.folding import folded, is_ambiguous
from fusion_node.numerics.arrays import Record
from fusion_node.numerics.jit import inlined, kernel

# A target's own path and rate lie outside this once in 60,000 times.
GATE_CHI2 = 22.0


class Gate(NamedTuple):
    path: float
    rate: float
    path_variance: float
    covariance: float
    rate_variance: float
    fold: float


@kernel
def gate_of(state: Record, link: Record) -> Gate:
    path = link.path_base + along(state.mean, link.path_jacobian)
    variance = link.path_noise + variance_along(state, link.path_jacobian)
    if not link.has_rates:
        return Gate(path, 0.0, variance, 0.0, 0.0, 0.0)
    rate = link.rate_base + along(state.mean, link.rate_jacobian)
    shared = along(state.shared, link.rate_jacobian)
    rate_variance = link.rate_noise + variance_along(state, link.rate_jacobian)
    return Gate(path, rate, variance, shared, rate_variance, link.fold)


@inlined
def log_likelihood_ratio(gate: Gate, echo: Record) -> float:
    """Of an echo as the target's over that as clutter; −∞ outside the gate."""
    error, variance = echo.path - gate.path, gate.path_variance + echo.sigma**2
    if echo.is_barred or not error * error < GATE_CHI2 * variance:
        return -math.inf
    chi2, volume = error * error / variance, math.tau * variance
    if not math.isnan(echo.rate):
        share = gate.covariance / variance
        error = folded(echo.rate - gate.rate - share * error, gate.fold)
        variance = abs(gate.rate_variance - share * gate.covariance) + echo.rate_sigma**2
        if is_ambiguous(variance, gate.fold):
            volume *= gate.fold**2
        else:
            chi2, volume = chi2 + error * error / variance, volume * math.tau * variance
    return -0.5 * (chi2 + math.log(volume)) - echo.log_clutter if chi2 < GATE_CHI2 else -math.inf
