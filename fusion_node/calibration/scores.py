"""Each path's disagreement with the others of its estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from fusion_node.numerics.arrays import Floats

# In the place of a sensor: a stated height, which takes no offset.
HEIGHT = -1


class Echo(msgspec.Struct, gc=False):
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


# A score's columns: the error in deviations, or NaN where the other paths cannot check this one; the
# same in metres; and of that error's variance, the part that is this path's own noise.
DEVIATIONS, EXCESS_M = 0, 1
_NO_ECHO = (HEIGHT, 0.0, 0.0, 0.0, 0.0, 1.0, False, 0.0, 0.0, 0.0)


@np.errstate(all="ignore")  # a wild path gives scores that are not finite, which are passed over
def scores_of(samples: Sequence[Sample]) -> dict[int, Floats]:
    """By sensor, a row for each of its echoes: its error once the others have placed the target."""
    width, flat = max(len(sample.echoes) for sample in samples), list[float]()
    for _, sources_m, echoes in samples:
        for e in echoes:
            flat += (e.sensor, *e.site_m, e.path_m, e.sigma_m, e.is_used)
            flat += sources_m[e.sensor] if sources_m else e.site_m
        flat += _NO_ECHO * (width - len(echoes))
    table = np.fromiter(flat, np.float64, len(flat)).reshape(len(samples), width, -1)
    sensors, paths, sigmas = table[..., 0].astype(int), table[..., 4], table[..., 5]
    used, timed = table[..., 6] > 0, sensors != HEIGHT
    targets = np.array([sample.target_m for sample in samples])[:, None]
    lengths, slopes = legs_to(table[..., 1:4], targets)
    if samples[0].sources_m is None:
        slopes = np.concatenate([slopes, timed[..., None]], axis=2)
        lengths += (
            timed * ((paths - lengths) * timed).sum(1, keepdims=True) / timed.sum(1, keepdims=True)
        )
    else:
        outgoing = legs_to(table[..., 7:], targets)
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
    scores = np.stack([excess * np.sqrt(share), excess * sigmas, share], axis=2)
    is_scored = timed & np.isfinite(scores[..., DEVIATIONS])
    scores, sensors = scores[is_scored], sensors[is_scored]
    return {i: scores[sensors == i] for i in dict.fromkeys(sensors.tolist())}


def legs_to(sites: Floats, targets: Floats) -> tuple[Floats, Floats]:
    lines = targets - sites
    lengths = np.linalg.norm(lines, axis=-1) + 1e-12
    return lengths, lines / lengths[..., None]
