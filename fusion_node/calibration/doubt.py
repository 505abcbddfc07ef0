"""Notice soon that a sensor's fault has ended, however long it had lasted.

A fault is found over a long window, which would take as long to forget it. So beside that runs Page's
test: a sum of the log odds that the sensor is sound after all, which is never let fall below zero.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from fusion_node.numerics.arrays import Floats

# A fault that lasts is given up by chance once in about so many samples.
_LOG_ODDS = math.log(1e6)
# Any echo may be a stranger's, so none counts for more than one that lies this far out.
_MOST_SIGMAS = 3.0
# The shares of fixes that keep an echo: of a sound sensor, and of one that is of no use.
_SOUND_KEPT, _USELESS_KEPT = 0.5, 0.05
_LOG_KEPT = math.log(_SOUND_KEPT / _USELESS_KEPT)
_LOG_LEFT_OUT = math.log((1 - _SOUND_KEPT) / (1 - _USELESS_KEPT))


def _log_density(deviations: Floats, spread: float = 1.0) -> Floats:
    capped: Floats = np.minimum(abs(deviations) / spread, _MOST_SIGMAS)
    return -0.5 * capped**2 - math.log(spread)


class Doubt:
    """Each method takes a sensor's latest samples, and says whether they have settled the matter."""

    def __init__(self) -> None:
        self._sums = defaultdict[Hashable, float](float)

    def has_no_bias(self, sensor: int, as_reported: Floats, as_corrected: Floats) -> bool:
        """Both are its paths' disagreements with the others', in deviations."""
        if len(as_reported) != len(as_corrected):
            return False
        return self._add(("bias", sensor), _log_density(as_reported) - _log_density(as_corrected))

    def has_no_lead(self, sensor: int, log_odds: float) -> bool:
        return self._add(("lead", sensor), [log_odds])

    def is_not_noisy(self, sensor: int, deviations: Floats, spread: float) -> bool:
        steps = np.where(
            abs(deviations) < _MOST_SIGMAS,
            _log_density(deviations) - _log_density(deviations, spread),
            -0.5 * _MOST_SIGMAS**2,
        )
        return self._add(("noise", sensor), steps)

    def is_not_deaf(self, sensor: int, kept: Iterable[bool]) -> bool:
        return self._add(("deaf", sensor), [_LOG_KEPT if own else _LOG_LEFT_OUT for own in kept])

    def is_corrected_in_vain(self, sensor: int, kept: Iterable[bool]) -> bool:
        """A correction that has become wrong can put all of a sensor's echoes outside the gates."""
        return self._add(("vain", sensor), [-_LOG_KEPT if own else -_LOG_LEFT_OUT for own in kept])

    def _add(self, key: Hashable, steps: Iterable[float]) -> bool:
        for step in steps:
            self._sums[key] = max(self._sums[key] + step, 0.0)
        return self._sums[key] > _LOG_ODDS
