"""Detect soon that a sensor's fault has ended, however long it had lasted.

A fault is found over a long window, which would take as long to forget it. So beside that runs Page's
CUSUM test: a sum of the log likelihood ratios of a healthy sensor to a faulty one, which is never let
fall below zero.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from fusion_node.numerics.arrays import Floats

# A fault that lasts is given up by chance once in about so many samples.
_THRESHOLD = math.log(1e6)
# Any echo may be another target's, so none counts for more than one that lies this far out.
_MOST_SIGMAS = 3.0
# The shares of fixes that keep an echo: of a healthy sensor, and of one that is of no use.
_HEALTHY_KEPT, _USELESS_KEPT = 0.5, 0.05
_LOG_KEPT = math.log(_HEALTHY_KEPT / _USELESS_KEPT)
_LOG_LEFT_OUT = math.log((1 - _HEALTHY_KEPT) / (1 - _USELESS_KEPT))


def _log_density(deviations: Floats, spread: float = 1.0) -> Floats:
    capped: Floats = np.minimum(abs(deviations) / spread, _MOST_SIGMAS)
    return -0.5 * capped**2 - math.log(spread)


class RecoveryTest:
    """Each method takes a sensor's latest samples, and says whether the sum has passed the threshold."""

    def __init__(self) -> None:
        self._sums = defaultdict[Hashable, float](float)

    def has_no_cause(self, costs_without: Floats, costs_with: Floats) -> bool:
        """Test what calibration has found by each sample's cost without its correction and with it."""
        most = 0.5 * _MOST_SIGMAS**2
        return self._add("cause", np.nan_to_num(costs_with - costs_without).clip(-most, most))

    def has_no_lead(self, sensor: int, log_odds: float) -> bool:
        """Test a clock's lead by the log likelihood ratio of no lead to that lead."""
        return self._add(("lead", sensor), [log_odds])

    def is_not_noisy(self, sensor: int, deviations: Floats, spread: float) -> bool:
        """Test for a standard deviation of one in the normalised residuals, against one of `spread`."""
        steps = np.where(
            abs(deviations) < _MOST_SIGMAS,
            _log_density(deviations) - _log_density(deviations, spread),
            -0.5 * _MOST_SIGMAS**2,
        )
        return self._add(("noise", sensor), steps)

    def is_not_deaf(self, sensor: int, kept: Iterable[bool]) -> bool:
        """Test deafness by whether each fix has kept an echo of the sensor."""
        return self._add(("deaf", sensor), [_LOG_KEPT if own else _LOG_LEFT_OUT for own in kept])

    def is_corrected_in_vain(self, sensor: int, kept: Iterable[bool]) -> bool:
        """Test whether a correction has become wrong, and so puts all the sensor's echoes outside the
        gates."""
        return self._add(("vain", sensor), [-_LOG_KEPT if own else -_LOG_LEFT_OUT for own in kept])

    def _add(self, key: Hashable, steps: Iterable[float]) -> bool:
        for step in steps:
            self._sums[key] = max(self._sums[key] + step, 0.0)
        return self._sums[key] > _THRESHOLD
