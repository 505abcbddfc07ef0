"""Keep a covariance honest when other echoes could have been the target's.

The posterior becomes the mixture of those of the chosen echoes and of their close alternatives.
"""

import math
from collections.abc import Sequence

import numpy as np

from fusion_node.association.echoes import Hypothesis
from fusion_node.solver.options import AMBIGUOUS, SOLVED
from fusion_node.solver.records import (
    COVARIANCE,
    FLAGS,
    OUTCOME,
    POSITION,
    POSTERIOR_COVARIANCE,
    POSTERIOR_MEAN,
)

_LEAST_LOG_ODDS = math.log(0.002)
_MOST_ALTERNATIVES = 6
# The estimate is flagged when its own echoes are less probable than this.
_CONFIDENT = 0.75

Weighted = list[tuple[float, Hypothesis]]


def alternatives_to(chosen: list[Hypothesis], wishes: list[list[Hypothesis]]) -> list[Weighted]:
    """For each detection, its likeliest other hypotheses, with their odds against the chosen one."""
    owners = {echo: owner for owner, hypothesis in enumerate(chosen) for echo in hypothesis.echoes}
    found: list[Weighted] = []
    for detection, own in enumerate(chosen):
        odds: dict[frozenset[int], tuple[float, Hypothesis]] = {}
        for other in wishes[detection] if own.echoes else ():
            log_odds = other.score - own.score
            if log_odds < _LEAST_LOG_ODDS or not other.echoes:
                break
            # Whoever holds one of its echoes would have to make do with its best without them.
            for rival in {owners.get(echo, detection) for echo in other.echoes} - {detection}:
                fallback = next(h for h in wishes[rival] if other.echoes.isdisjoint(h.echoes))
                log_odds += min(fallback.score - chosen[rival].score, 0.0)
            if log_odds >= _LEAST_LOG_ODDS and other.echoes != own.echoes:
                odds.setdefault(other.echoes, (math.exp(min(log_odds, 0.0)), other))
        found.append(sorted(odds.values(), key=lambda pair: -pair[0])[:_MOST_ALTERNATIVES])
    return found


def blend(result: list[float], others: Sequence[list[float]], odds: Sequence[float]) -> None:
    """Replace a result row's posterior by its mixture with the other rows'."""
    solved = [
        (1.0, result),
        *((o, row) for o, row in zip(odds, others, strict=True) if row[OUTCOME] == SOLVED),
    ]
    weights = np.array([weight for weight, _ in solved])
    weights /= weights.sum()
    moments = np.array([row[POSTERIOR_MEAN : POSTERIOR_COVARIANCE + 9] for _, row in solved])
    mean = weights @ moments[:, :3]
    offsets, miss = moments[:, :3] - mean, mean - result[POSITION : POSITION + 3]
    covariance = (weights @ moments[:, 3:]).reshape(3, 3) + (offsets.T * weights) @ offsets
    covariance = 0.5 * (covariance + covariance.T)
    for column, matrix in (
        (POSTERIOR_COVARIANCE, covariance),
        (COVARIANCE, covariance + miss[:, None] * miss),
    ):
        matrix.flat[::4] += 1e-14 * matrix.trace()  # as the solver does, against rounding
        result[column : column + 9] = matrix.ravel().tolist()
    result[POSTERIOR_MEAN : POSTERIOR_MEAN + 3] = mean.tolist()
    if weights[0] < _CONFIDENT:
        result[FLAGS] = int(result[FLAGS]) | AMBIGUOUS
