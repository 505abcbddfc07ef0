"""Tell a report that has come before."""

import math
from collections import OrderedDict
from collections.abc import Hashable

_REMEMBERED = 4096


class Repeats:
    """It forgets all after a pause, so that a replay is taken afresh."""

    def __init__(self, pause_s: float) -> None:
        self._pause_s, self._heard_at = pause_s, -math.inf
        self._keys: OrderedDict[Hashable, None] = OrderedDict()

    def is_repeat(self, key: Hashable, now: float) -> bool:
        keys = self._keys
        if now - self._heard_at >= self._pause_s:
            keys.clear()
        self._heard_at = now
        if key in keys:
            return True
        keys[key] = None
        if len(keys) > _REMEMBERED:
            keys.popitem(last=False)
        return False
