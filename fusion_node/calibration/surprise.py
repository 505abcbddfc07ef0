"""Notice at little cost that the fixes have changed, so that calibration can rest while they do not.

The witnesses are what every fix has at hand: how many echoes it keeps, and whether it fits them poorly.
Each is counted over a block of fixes, and compared with its own past.
"""

import math

from fusion_node.model.dwell import Solved

_BLOCK = 32
_MEMORY = 16  # blocks
_SIGMAS = 4.0


class Surprise:
    def __init__(self) -> None:
        self._fixes: Solved = []
        self._blocks = 0
        self._means, self._variances = [0.0, 0.0], [0.0, 0.0]

    def is_shown_by(self, solved: Solved) -> bool:
        fixes = self._fixes
        fixes += solved
        if len(fixes) < _BLOCK:
            return False
        poor = sum("poor_fit" in each.flags for each in fixes)
        echoes = sum(len(each.fix[1]) for each in fixes)
        scale, self._fixes, self._blocks = _BLOCK / len(fixes), [], self._blocks + 1
        weight, is_new = 1 / min(self._blocks, _MEMORY), False
        for k, count in enumerate((scale * poor, scale * echoes)):
            gap, variance = count - self._means[k], self._variances[k]
            # Where a count has never varied, a few fixes are still too few to go by.
            is_new |= abs(gap) > _SIGMAS * math.sqrt(variance + 0.5)
            self._means[k] += weight * gap
            self._variances[k] = (1 - weight) * (variance + weight * gap * gap)
        return is_new
