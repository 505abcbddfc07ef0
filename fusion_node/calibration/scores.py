"""Each path's disagreement with the others of its estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.numerics.arrays import Floats

# In the place of a sensor: a stated height, which takes no offset.
HEIGHT = -1


class Echo(NamedTuple):
    sensor: int
    site_m: Sequence[float]
    path_m: float
    sigma_m: float
    is_used: bool  # one that is not is scored, but has no say in where the target is


class Sample(NamedTuple):
    target_m: Sequence[float]
    # Each sensor's transmitter; None where the paths share an unknown offset instead.
    sources_m: Sequence[Sequence[float]] | None
    echoes: list[Echo]


class Score(NamedTuple):
    deviations: float  # NaN where the other paths cannot check this one
    excess_m: float
    own_share: float  # of the excess's variance, the part that is this path's own noise


@np.errstate(all="ignore")  # a wild path gives scores that are not finite, which are passed over
def scores_of(samples: Sequence[Sample]) -> list[list[Score]]:
    """For each echo, its error once the other echoes of its sample have placed the target."""
    table = np.zeros((len(samples), max(len(sample.echoes) for sample in samples), 7))
    table[..., 4] = 1.0
    for rows, sample in zip(table, samples, strict=True):
        rows[: len(sample.echoes)] = [
            (*e.site_m, e.path_m, e.sigma_m, e.is_used, e.sensor != HEIGHT) for e in sample.echoes
        ]
    paths, sigmas, used = table[..., 3], table[..., 4], table[..., 5] > 0
    targets = np.array([sample.target_m for sample in samples])[:, None]
    lengths, slopes = legs_to(table[..., :3], targets)
    if samples[0].sources_m is None:
        timed = table[..., 6]
        slopes = np.concatenate([slopes, timed[..., None]], axis=2)
        lengths += (
            timed * ((paths - lengths) * timed).sum(1, keepdims=True) / timed.sum(1, keepdims=True)
        )
    else:
        sources = np.zeros_like(slopes)
        for rows, (_, sources_m, echoes) in zip(sources, samples, strict=True):
            rows[: len(echoes)] = [sources_m[echo.sensor] for echo in echoes if sources_m]
        outgoing = legs_to(sources, targets)
        lengths, slopes = lengths + outgoing[0], slopes + outgoing[1]

    slopes, errors = slopes / sigmas[..., None], (paths - lengths) / sigmas
    information = (slopes * used[..., None]).transpose(0, 2, 1) @ slopes
    ridge = 1e-13 * np.trace(information, axis1=1, axis2=2)[:, None, None] + 1e-100
    gains = slopes @ np.linalg.inv(information + ridge * np.eye(slopes.shape[2]))
    pull = (slopes * (errors * used)[..., None]).sum(axis=1, keepdims=True)
    left, leverage = errors - (gains * pull).sum(axis=2), (gains * slopes).sum(axis=2)
    share = np.where(used, 1 - leverage, 1 / (1 + leverage))
    share[~(share > 1e-3)] = np.nan
    excess = np.where(used, left / share, left)
    scores = np.stack([excess * np.sqrt(share), excess * sigmas, share], axis=2).tolist()
    return [
        [Score(*score) for score in rows[: len(sample.echoes)]]
        for rows, sample in zip(scores, samples, strict=True)
    ]


def legs_to(sites: Floats, targets: Floats) -> tuple[Floats, Floats]:
    lines = targets - sites
    lengths = np.linalg.norm(lines, axis=-1) + 1e-12
    return lengths, lines / lengths[..., None]
