"""Widen a fix's covariance when other echoes could have been the target's.

Its posterior becomes a Gaussian mixture, of the chosen hypothesis and of those that came close, reduced
to one mean and covariance.
"""

import math
from collections.abc import Sequence

import numpy as np

from fusion_node.initiation.dwell.search import Hypothesis
from fusion_node.model.fixes import Fix
from fusion_node.numerics.records import Records
from fusion_node.solver.options import AMBIGUOUS, SOLVED

_LEAST_LOG_ODDS = math.log(0.002)
_MOST_ALTERNATIVES = 6
# The estimate is flagged when its own echoes are less probable than this.
_CONFIDENT = 0.75

# Hypotheses, each with its odds against the chosen one.
Weighted = list[tuple[float, Hypothesis]]


def alternatives_to(chosen: list[Hypothesis], rankings: list[list[Hypothesis]]) -> list[Weighted]:
    """For each detection, its likeliest other hypotheses, with their odds against the chosen one."""
    owners = {echo: owner for owner, hypothesis in enumerate(chosen) for echo in hypothesis.echoes}
    return [
        _alternatives_of(detection, chosen, rankings, owners) if own.echoes else []
        for detection, own in enumerate(chosen)
    ]


def _alternatives_of(
    detection: int,
    chosen: list[Hypothesis],
    rankings: list[list[Hypothesis]],
    owners: dict[int, int],
) -> Weighted:
    """`owners` gives the detection that holds each chosen echo."""
    own = chosen[detection]
    odds: dict[frozenset[int], tuple[float, Hypothesis]] = {}
    for other in rankings[detection]:
        log_odds = other.score - own.score
        if log_odds < _LEAST_LOG_ODDS or not other.echoes:
            break
        # A detection that holds one of these echoes would fall back on its best hypothesis without them.
        for rival in {owners.get(echo, detection) for echo in other.echoes} - {detection}:
            fallback = next(h for h in rankings[rival] if other.echoes.isdisjoint(h.echoes))
            log_odds += min(fallback.score - chosen[rival].score, 0.0)
        if log_odds >= _LEAST_LOG_ODDS and other.echoes != own.echoes:
            odds.setdefault(other.echoes, (math.exp(min(log_odds, 0.0)), other))
    return sorted(odds.values(), key=lambda pair: -pair[0])[:_MOST_ALTERNATIVES]


def blend(fixes: Records[Fix], odds: Sequence[float]) -> None:
    """Make the first fix's posterior the mixture of its own and, by their odds, the others'."""
    is_solved, own = fixes["outcome"] == SOLVED, fixes[0]
    if not is_solved[1:].any():
        return
    weights = np.array([1.0, *odds])[is_solved]
    weights /= weights.sum()
    means = fixes["posterior_mean"][is_solved]
    covariances = fixes["posterior_covariance"][is_solved]
    mean = weights @ means
    offsets, fix_error = means - mean, mean - own.position
    covariance = (weights @ covariances.reshape(-1, 9)).reshape(3, 3)
    covariance += (offsets.T * weights) @ offsets
    covariance = 0.5 * (covariance + covariance.T)
    about_fix = covariance + fix_error[:, None] * fix_error
    for matrix in (covariance, about_fix):
        matrix.flat[::4] += 1e-13 * matrix.trace()  # so that rounding leaves it positive definite
    own.covariance, own.posterior_mean, own.posterior_covariance = about_fix, mean, covariance
    if weights[0] < _CONFIDENT:
        own.flags = int(own.flags) | AMBIGUOUS
