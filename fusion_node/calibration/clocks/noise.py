"""How much noisier each receiver is than it states, as its beacons' arrivals show."""

import numpy as np

from fusion_node.numerics.arrays import Floats

_LEAST_GAIN, _MOST_SQUARE, _MOST_FACTOR = 0.005, 12.0, 1e8
# A squared deviation is this small one time in four, so a run of this length comes once in a million.
_SMALL_SQUARE, _QUIET_RUN = 0.1, 10


class Noise:
    def __init__(self, receivers: int) -> None:
        # For each receiver, the mean ratio of the observed to the stated variance, and its sample count.
        self._ratios, self._counts = np.ones(receivers), np.zeros(receivers)
        self._quiet_runs = np.zeros(receivers, np.int64)

    def saved(self) -> Floats:
        return np.array([self._ratios, self._counts])

    def restore(self, saved: Floats, kept: dict[int, int]) -> None:
        then, now = list(kept), list(kept.values())
        self._ratios[now], self._counts[now] = saved[:, then]

    def factor(self, sensor: int) -> float:
        """Return what to multiply a receiver's stated variance by, which is never less than one."""
        return max(float(self._ratios.item(sensor)), 1.0)

    def factors(self, sensors: list[int]) -> Floats:
        return np.maximum(self._ratios[sensors], 1.0)

    def learn(self, sensors: list[int], squares: Floats) -> None:
        """Update by one ping. `squares` are its arrivals' squared normalised residuals, under the
        present factors."""
        rows = np.array(sensors)
        ratios, counts = self._ratios[rows], self._counts[rows] + 1
        factors = np.maximum(ratios, 1.0)
        # A noisy spell that has ended would take thousands of pings to leave the mean.
        if factors.max() * _SMALL_SQUARE > 1:
            is_quiet = (squares < _SMALL_SQUARE) & (factors * _SMALL_SQUARE > 1)
            runs = self._quiet_runs[rows] = is_quiet * (self._quiet_runs[rows] + 1)
            counts[runs >= _QUIET_RUN] = 0
        self._counts[rows] = counts
        gains = np.maximum(1 / (counts + 3), _LEAST_GAIN)
        ratios += gains * (np.fmin(squares, _MOST_SQUARE) * factors - ratios)
        self._ratios[rows] = np.minimum(ratios, _MOST_FACTOR)
