"""How fast each clock's rate wanders, learnt from its own history.

Crystals differ by six orders of magnitude in this, and it decides both how much is averaged and how
far a clock can be trusted with no beacons. So each clock has a small filter for each of a range of
intensities, and the intensities are weighed by how well their filters foresee the clock.
"""

import numpy as np

from fusion_node.numerics.arrays import Floats, Integers, Saved

# The variance that a rate gains in a second: from an oven's crystal to one in a draught.
INTENSITIES = np.logspace(-23, -14, 13)
_BLOCK_S = 1.0  # measurements are averaged for this long
_FORGETTING, _LEAST_LOG_ODDS = 0.995, -25.0
# A clock is measured against the others, whose errors last from block to block.
_LASTING = 2.0
MOST_RATE = 3e-4


class Wander:
    def __init__(self, clocks: int) -> None:
        self.intensities: Floats = np.full(clocks, INTENSITIES.mean())
        self._log_odds = np.zeros((clocks, len(INTENSITIES)))
        # Offset and rate, and their covariance's three elements.
        self._filters = np.zeros((5, clocks, len(INTENSITIES)))
        self._at_s = np.full(clocks, np.nan)
        self._sums = np.zeros((3, clocks))  # of the weights, the weighted times and offsets
        self._block_s = -np.inf

    def saved(self) -> Saved:
        return {
            "intensities": self.intensities.copy(),
            "log_odds": self._log_odds.copy(),
            "filters": self._filters.copy(),
            "at_s": np.nan_to_num(self._at_s),
            "is_new": np.isnan(self._at_s),
        }

    def restore(self, saved: Saved, kept: dict[int, int]) -> None:
        then, now = list(kept), list(kept.values())
        self.intensities[now], self._log_odds[now] = (
            saved["intensities"][then],
            saved["log_odds"][then],
        )
        self._filters[:, now], self._at_s[now] = saved["filters"][:, then], saved["at_s"][then]
        if "is_new" in saved:  # Earlier releases saved such a clock's time as NaN.
            self._at_s[now] = np.where(saved["is_new"][then], np.nan, self._at_s[now])

    def forget(self, clock: int) -> None:
        self._log_odds[clock], self._at_s[clock], self._sums[:, clock] = 0.0, np.nan, 0.0
        self.intensities[clock] = INTENSITIES.mean()

    def add(self, clocks: Integers, time_s: float, offsets_s: Floats, variances: Floats) -> None:
        terms = np.array([1 / variances, time_s / variances, offsets_s / variances])
        np.add.at(self._sums.T, clocks, terms.T)
        if abs(time_s - self._block_s) >= _BLOCK_S:
            self._block_s = time_s
            self._close_block()

    def _close_block(self) -> None:
        own = np.flatnonzero(self._sums[0])
        weights, times, offsets = self._sums[:, own, None]
        self._sums[:] = 0.0
        times, z, r = times / weights, offsets / weights, _LASTING / weights
        is_new = np.isnan(self._at_s[own])
        dt = np.maximum(np.nan_to_num(times - self._at_s[own, None]), 0.0)
        x, v, xx, xv, vv = self._filters[:, own]
        x, xx = x + dt * v, xx + dt * (2 * xv + dt * vv) + INTENSITIES * dt**3 / 3
        xv, vv = xv + dt * vv + INTENSITIES * dt**2 / 2, vv + INTENSITIES * dt
        e, s = z - x, xx + r
        filters = np.array([x + xx / s * e, v + xv / s * e, xx * r / s, xv * r / s, vv - xv**2 / s])
        # Student's t with eight degrees of freedom, so that one bad block decides nothing.
        log_odds = (
            _FORGETTING * self._log_odds[own] - 0.5 * np.log(s) - 4.5 * np.log1p(e**2 / s / 8)
        )
        filters[:, is_new], log_odds[is_new] = 0.0, 0.0
        filters[0, is_new], filters[2, is_new], filters[4, is_new] = (
            z[is_new],
            r[is_new],
            MOST_RATE**2,
        )
        log_odds = np.maximum(log_odds - log_odds.max(axis=1, keepdims=True), _LEAST_LOG_ODDS)
        self._filters[:, own], self._at_s[own], self._log_odds[own] = filters, times[:, 0], log_odds
        odds = np.exp(log_odds)
        self.intensities[own] = odds @ INTENSITIES / odds.sum(axis=1)
