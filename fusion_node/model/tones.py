"""Tell a link's tones from its targets. A tone stays at one rate, and its path does not follow."""

from collections import deque
from itertools import compress

import numpy as np

from fusion_node.model.links import Detection
from fusion_node.numerics.arrays import Floats

_HISTORY, _FEWEST, _MOST_ECHOES = 24, 6, 128
# Reports are remembered no more often than this, so that a slow tone has time to show itself.
_STEP_S = 0.3
_SAME_SIGMAS = 4.0


class Tones:
    def __init__(self) -> None:
        self._past: deque[Floats] = deque(maxlen=_HISTORY)  # a report's times, paths and rates
        self._zero_us = self._last_us = 0

    def others(self, time_us: int, detections: list[Detection]) -> list[Detection]:
        """Those of a report that are no tones."""
        if not 0 <= time_us - self._last_us < 60e6:
            self._past.clear()
            self._zero_us = self._last_us = time_us
        now_s = (time_us - self._zero_us) / 1e6
        own = np.array([each[:4] for each in detections[:_MOST_ECHOES]]).reshape(-1, 4)
        is_tone = np.zeros(len(detections), bool)
        if len(self._past) >= _FEWEST and len(own):
            is_tone[: len(own)] = self._are_tones(now_s, own)
        if not self._past or time_us - self._last_us >= 1e6 * _STEP_S:
            self._last_us = time_us
            self._past.append(np.array([np.full(len(own), now_s), *own.T[::2]]))
        return list(compress(detections, (~is_tone).tolist()))

    def _are_tones(self, now_s: float, echoes: Floats) -> Floats:
        times, paths, rates = np.concatenate(self._past, axis=1)
        path, sigma, rate, rate_sigma = echoes.T[:, :, None]
        same = np.abs(rates - rate) < _SAME_SIGMAS * rate_sigma
        enough = 0.5 * len(self._past)
        is_steady = same.sum(axis=1) > enough
        if not is_steady.any():
            return is_steady  # type: ignore[no-any-return]
        way = rate * (now_s - times)
        slack = _SAME_SIGMAS * (sigma + rate_sigma * (now_s - times))
        # A target that flies straight down its path keeps its rate too, and has come that far.
        follows = same & (np.abs(path - paths - way) < slack)
        return is_steady & (follows.sum(axis=1) < 0.6 * enough)  # type: ignore[no-any-return]
