"""One sensor's residuals and scores in the recent estimates, and their robust statistics."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.scores import DEVIATIONS, EXCESS_M
from fusion_node.numerics.arrays import Floats

WINDOW, _LATEST = 320, 30
_NO_SCORES = np.empty((0, 3))


class Summary(NamedTuple):
    samples: int
    median: float  # the median score, in deviations
    spread: float  # of the scores; one for a sensor whose sigma is true
    own_share: float


def _robust_sigma(errors: Floats, has_clutter: bool) -> float:
    """Estimate a standard deviation from the median absolute error, or in clutter from the lower
    quartile."""
    rank, usual = (len(errors) // 4, 0.3186) if has_clutter else (len(errors) // 2, 0.6745)
    return float(np.partition(abs(errors), rank)[rank]) / usual


class History:
    def __init__(self) -> None:
        self.kept: deque[bool] = deque(maxlen=WINDOW)  # where it reported: whether the fit kept it
        self.residuals_m: deque[float] = deque(maxlen=WINDOW)
        self.outliers: deque[bool] = deque(maxlen=WINDOW)
        self.scores: Floats = _NO_SCORES

    def add_scores(self, scores: Floats) -> None:
        self.scores = np.concatenate([self.scores, scores.reshape(-1, 3)])[-WINDOW:]

    def forget_scores(self) -> None:
        self.scores = _NO_SCORES

    @property
    def kept_share(self) -> float:
        """The share of the recent fixes of its dwells that have used an echo of it."""
        return self.kept.count(True) / len(self.kept) if self.kept else 1.0

    def summary(self, has_clutter: bool) -> Summary:
        """Return the scores' statistics. `has_clutter` says that many may be of echoes that are not the
        target's."""
        count = len(self.scores)
        deviations, own_m = self.scores[:, DEVIATIONS], self.scores[:, EXCESS_M]
        median, excess_m, share = np.partition(self.scores, count // 2, axis=0)[count // 2].tolist()
        # A bias is one length, which is more deviations where the others check a path more closely.
        # So the scatter is also taken about that length, or a large bias would pass for noise.
        about_length = deviations * (1 - excess_m / np.where(own_m, own_m, 1.0))
        spread = min(
            _robust_sigma(deviations - median, has_clutter),
            _robust_sigma(about_length, has_clutter),
        )
        return Summary(count, median, spread, share)

    def latest_spread(self, has_clutter: bool) -> float:
        latest = self.scores[-_LATEST:, DEVIATIONS]
        return _robust_sigma(latest - np.median(latest), has_clutter)

    def statistics(self) -> dict[str, float | None]:
        """Return the figures that the node's status gives of this sensor."""
        residuals, count = self.residuals_m, len(self.residuals_m)
        return {
            "residual_count": count,
            "residual_mean_m": sum(residuals) / count if count else None,
            "residual_rms_m": math.hypot(*residuals) / math.sqrt(count) if count else None,
            "outlier_fraction": self.outliers.count(True) / count if count else None,
        }
