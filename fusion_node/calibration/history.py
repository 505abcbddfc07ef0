"""One sensor's part in recent estimates, and its summary."""

import math
from collections import deque
from typing import NamedTuple

from fusion_node.calibration.scores import Score

WINDOW = 320


class Summary(NamedTuple):
    samples: int
    middle: float  # the median score, in deviations
    spread: float  # of the scores; one for a sensor whose sigma is true
    excess_m: float
    own_share: float

    @property
    def error(self) -> float:
        """The standard error of `middle`."""
        return 1.25 * max(self.spread, 1.0) / math.sqrt(self.samples)


def _spread(errors: list[float], has_clutter: bool) -> float:
    sizes = sorted(map(abs, errors))
    return sizes[len(sizes) // 4] / 0.3186 if has_clutter else sizes[len(sizes) // 2] / 0.6745


class History:
    def __init__(self) -> None:
        self.kept: deque[bool] = deque(maxlen=WINDOW)  # where it reported: whether the fit kept it
        self.residuals_m: deque[float] = deque(maxlen=WINDOW)
        self.outliers: deque[bool] = deque(maxlen=WINDOW)
        self.scores: deque[Score] = deque(maxlen=WINDOW)

    @property
    def kept_share(self) -> float:
        return self.kept.count(True) / len(self.kept) if self.kept else 1.0

    def summary(self, has_clutter: bool) -> Summary:
        """`has_clutter` says that many scores may be of echoes that are not the target's."""
        deviations, excess_m, shares = map(sorted, zip(*self.scores, strict=True))
        count, half = len(deviations), len(deviations) // 2
        # A bias is one length, which is more deviations where the others check a path more closely.
        # So the scatter is also taken about that length, or a large bias would pass for noise.
        spread = min(
            _spread([value - deviations[half] for value in deviations], has_clutter),
            _spread(
                [
                    value * (1 - excess_m[half] / own_m) if own_m else 0.0
                    for value, own_m, _ in self.scores
                ],
                has_clutter,
            ),
        )
        return Summary(count, deviations[half], spread, excess_m[half], shares[half])

    def statistics(self) -> dict[str, float | None]:
        residuals, count = self.residuals_m, len(self.residuals_m)
        return {
            "residual_count": count,
            "residual_mean_m": sum(residuals) / count if count else None,
            "residual_rms_m": math.hypot(*residuals) / math.sqrt(count) if count else None,
            "outlier_fraction": self.outliers.count(True) / count if count else None,
        }
