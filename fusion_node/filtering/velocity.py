"""A fix's velocity, from the rates of its echoes.

The rates are linear in the velocity, but their directions depend on the position. So the position's
posterior is part of the prior, and its error shows in the velocity's covariance. Whatever part the
geometry does not see keeps the spread of the targets' speeds.
"""

from fusion_node.filtering.gaussian import (
    POSITION,
    VELOCITY,
    block,
    forget,
    matrix_at,
    put_vector,
    set_part,
    vector_at,
)
from fusion_node.filtering.linear_model import MISS, absorb_rate, linearise, load_channels
from fusion_node.model import rows
from fusion_node.numerics.arrays import Floats, Integers, Record, Records
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.linalg import ZERO, ZERO_MATRIX, plus_diagonal, scaled
from fusion_node.solver.fit.faults import chi2_limit

_PRIOR, _FITTED = range(2)
_ROUNDS = 3


@kernel
def _fit(
    scene: Record, beliefs: Records, channels: Records, echoes: Floats, left_out: int, drift: float
) -> float:
    """Write the posterior, and return the χ² of the rates."""
    beliefs[_FITTED], chi2 = beliefs[_PRIOR], 0.0
    for _ in range(_ROUNDS):
        linearise(scene, channels, beliefs[_FITTED], ZERO, drift, 0.0)
        beliefs[_FITTED], chi2 = beliefs[_PRIOR], 0.0
        for k in range(len(channels)):
            if k != left_out:
                chi2 += absorb_rate(beliefs[_FITTED], channels[k], echoes[channels[k].first])[1]
    return chi2


@kernel
def _fit_robustly(
    scene: Record, beliefs: Records, channels: Records, echoes: Floats, drift: float
) -> float:
    """Leave out one rate if that alone makes the rest fit. Else return by how much they do not."""
    chi2, spare = _fit(scene, beliefs, channels, echoes, MISS, drift), len(channels) - 3
    if chi2 < chi2_limit(len(channels) - 1):
        return 1.0
    best, least = MISS, chi2_limit(len(channels) - 2)
    for k in range(len(channels) if spare > 1 else 0):
        rest = _fit(scene, beliefs, channels, echoes, k, drift)
        best, least = (k, rest) if rest < least else (best, least)
    _fit(scene, beliefs, channels, echoes, best, drift)
    return chi2 / max(spare, 1) if best == MISS else 1.0


@entry
def fit_velocities(
    fixes: Floats,
    ends: Integers,
    table: Floats,
    echoes: Floats,
    scenes: Records,
    channels: Records,
    beliefs: Records,
    speed_sigma: float,
    acceleration: float,
) -> None:
    """Write each fix's velocity. Fix k owns the channels of `table` up to ends[k], with one echo each."""
    start, spread = 0, plus_diagonal(ZERO_MATRIX, speed_sigma * speed_sigma)
    for k in range(len(fixes)):
        fix, own, prior = fixes[k], channels[: ends[k] - start], beliefs[_PRIOR]
        start = load_channels(own, table[start : ends[k]], echoes, start)
        forget(prior, 0)
        position = vector_at(fix, rows.FIX_POSITION)
        set_part(prior, POSITION, position, matrix_at(fix, rows.FIX_COVARIANCE))
        set_part(prior, VELOCITY, ZERO, spread)
        excess = _fit_robustly(scenes[0], beliefs, own, echoes, acceleration)
        put_vector(fix, rows.FIX_VELOCITY, vector_at(beliefs[_FITTED].mean, VELOCITY))
        covariance = block(beliefs[_FITTED], VELOCITY, VELOCITY)
        for i in range(3):
            put_vector(fix, rows.FIX_VELOCITY_COVARIANCE + 3 * i, scaled(covariance[i], excess))
