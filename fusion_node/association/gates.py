"""The echoes of one look, at most one from each channel, that best bear out a belief.

A set's score is the log of its likelihood as the target's echoes over that as clutter. Each echo in
the belief's gate is tried as the first; the other channels then add their best in turn.
"""

import math
from typing import NamedTuple

from fusion_node.filtering.gaussian import along, spread_along
from fusion_node.filtering.linear_model import MISS, absorb_echo
from fusion_node.model import rows
from fusion_node.numerics.arrays import Floats, Integers, Record, Records
from fusion_node.numerics.jit import inlined, kernel

_GATE_CHI2 = 22.0
_MOST_FIRSTS = 12


class Odds(NamedTuple):
    hit: float  # the log of the detection probability over the clutter's density in path
    rate: float  # the log of the span of the clutter's rates
    miss: float


class Gate(NamedTuple):
    """Where a belief expects a channel's echo."""

    path: float
    rate: float
    path_variance: float
    covariance: float
    rate_variance: float


@kernel
def gate_of(belief: Record, channel: Record) -> Gate:
    path = channel.path_base + along(belief.mean, channel.path_slopes)
    variance = channel.path_noise + spread_along(belief, channel.path_slopes)
    if not channel.has_rates:
        return Gate(path, 0.0, variance, 0.0, 0.0)
    rate = channel.rate_base + along(belief.mean, channel.rate_slopes)
    shared = along(belief.gain, channel.rate_slopes)
    rate_variance = channel.rate_noise + spread_along(belief, channel.rate_slopes)
    return Gate(path, rate, variance, shared, rate_variance)


@inlined
def score_in(gate: Gate, echoes: Floats, echo: int, odds: Odds) -> float:
    """An echo's score; −∞ outside the gate."""
    error = echoes[echo, rows.PATH] - gate.path
    variance = gate.path_variance + echoes[echo, rows.SIGMA] ** 2
    if not error * error < _GATE_CHI2 * variance:
        return -math.inf
    chi2, volume, score = error * error / variance, 2.0 * math.pi * variance, odds.hit
    if not math.isnan(echoes[echo, rows.RATE]):
        share = gate.covariance / variance
        error = echoes[echo, rows.RATE] - gate.rate - share * error
        variance = abs(gate.rate_variance - share * gate.covariance)
        variance += echoes[echo, rows.RATE_SIGMA] ** 2
        chi2, volume = chi2 + error * error / variance, volume * 2.0 * math.pi * variance
        score += odds.rate
    return score - 0.5 * (chi2 + math.log(volume)) if chi2 < _GATE_CHI2 else -math.inf


@kernel
def best_echo(
    belief: Record, channel: Record, echoes: Floats, owners: Integers, odds: Odds
) -> tuple[int, float]:
    """The best that no confirmed track owns, or MISS if that is likelier; and its score."""
    best, top = MISS, odds.miss
    if channel.end > channel.first:
        gate = gate_of(belief, channel)
        for echo in range(channel.first, channel.end):
            score = score_in(gate, echoes, echo, odds)
            if score > top and owners[echo] <= 0:
                best, top = echo, score
    return best, top


@kernel
def gather(
    beliefs: Records,
    channels: Records,
    echoes: Floats,
    owners: Integers,
    odds: Odds,
    picks: Integers,
    trial: Integers,
) -> tuple[float, int]:
    """Write the best set for `beliefs[0]` into `picks`. Returns its echoes' score, and their number.

    `beliefs[1]` and `trial` are scratch space.
    """
    m, top, top_hits, firsts = len(channels), -math.inf, 0, 0
    for k in range(m):
        picks[k] = MISS
    for k in range(m):
        channel = channels[k]
        if channel.end - channel.first <= (picks[k] != MISS):
            continue
        gate = gate_of(beliefs[0], channel)
        for first in range(channel.first, channel.end):
            total, hits = score_in(gate, echoes, first, odds), 1
            if (
                total == -math.inf
                or owners[first] > 0
                or first == picks[k]
                or firsts >= _MOST_FIRSTS
            ):
                continue
            beliefs[1], trial[k], firsts, last = beliefs[0], first, firsts + 1, k
            for step in range(1, m):
                other = (k + step) % m
                if last != MISS:
                    absorb_echo(beliefs[1], channels[last], echoes[trial[last]])
                trial[other], score = best_echo(beliefs[1], channels[other], echoes, owners, odds)
                last = MISS if trial[other] == MISS else other
                total, hits = (total, hits) if last == MISS else (total + score, hits + 1)
            if total - hits * odds.miss > top - top_hits * odds.miss:
                top, top_hits = total, hits
                for other in range(m):
                    picks[other] = trial[other]
    return top, top_hits
