"""Each path's leave-one-out residual: its error once the other paths of its fix have placed the target."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from fusion_node.calibration.paths import VACUUM, predict_paths
from fusion_node.numerics.arrays import Floats

# This stands in the place of a sensor's index for a height that the target has stated.
HEIGHT = -1


class Echo(msgspec.Struct, gc=False):
    sensor: int
    site_m: Sequence[float]
    source_m: Sequence[float]  # where its path begins, if it has two legs
    legs: int
    shares_offset: bool
    path_m: float
    sigma_m: float
    is_used: bool  # one that is not is scored, but has no say in where the target is


class Sample(NamedTuple):
    target_m: Sequence[float]
    echoes: list[Echo]


# A score has three columns: the residual in standard deviations, the same in metres, and the share of
# the residual's variance that is this path's own noise.
DEVIATIONS, EXCESS_M = 0, 1
# This row pads a sample that has fewer echoes than the others. It is not used, and not scored.
_NO_ECHO = (HEIGHT, 1, False, 0.0, 1.0, False, *(0.0,) * 6)


@np.errstate(all="ignore")  # a wild path gives scores that are not finite, which are passed over
def scores_of(samples: Sequence[Sample]) -> dict[int, Floats]:
    """By sensor, the score of each of its echoes that the other paths of the same fix can check."""
    width, flat = max(len(sample.echoes) for sample in samples), list[float]()
    for _, echoes in samples:
        for e in echoes:
            flat += (e.sensor, e.legs, e.shares_offset, e.path_m, e.sigma_m, e.is_used)
            flat += e.site_m
            flat += e.source_m
        flat += _NO_ECHO * (width - len(echoes))
    table = np.fromiter(flat, np.float64, len(flat)).reshape(len(samples), width, -1)
    sensors, legs, shares_offset, paths, sigmas, is_used = np.moveaxis(table[..., :6], 2, 0)
    sensors, used = sensors.astype(int), is_used > 0
    targets = np.array([sample.target_m for sample in samples])[:, None]
    predicted = predict_paths(VACUUM, targets, table[..., 6:9], table[..., 9:], legs)
    residuals, jacobian = paths - predicted.value, predicted.by_position
    if (
        shares_offset.any()
    ):  # The offset is one more unknown, whose first guess is the mean residual.
        jacobian = np.concatenate([jacobian, shares_offset[..., None]], axis=2)
        counts = np.maximum(shares_offset.sum(1, keepdims=True), 1)
        residuals -= shares_offset * (residuals * shares_offset).sum(1, keepdims=True) / counts

    # One Gauss-Newton step, in units of each path's sigma, gives the residuals r and the leverages h.
    jacobian, residuals = jacobian / sigmas[..., None], residuals / sigmas
    information = (jacobian * used[..., None]).transpose(0, 2, 1) @ jacobian
    ridge = 1e-13 * np.trace(information, axis1=1, axis2=2)[:, None, None] + 1e-100
    gains = jacobian @ np.linalg.inv(information + ridge * np.eye(jacobian.shape[2]))
    gradient = (jacobian * (residuals * used)[..., None]).sum(axis=1, keepdims=True)
    residuals, leverage = residuals - (gains * gradient).sum(axis=2), (gains * jacobian).sum(axis=2)
    # Left out of the fit, a path that was used would have the residual r / (1 − h).
    share = np.where(used, 1 - leverage, 1 / (1 + leverage))
    share[~(share > 1e-3)] = np.nan
    excess = np.where(used, residuals / share, residuals)
    scores = np.stack([excess * np.sqrt(share), excess * sigmas, share], axis=2)
    is_scored = (sensors != HEIGHT) & np.isfinite(scores[..., DEVIATIONS])
    scores, sensors = scores[is_scored], sensors[is_scored]
    return {i: scores[sensors == i] for i in dict.fromkeys(sensors.tolist())}
