"""Estimate each clock's process noise, the intensity of the random walk of its rate, from its own
history.

Crystals differ by six orders of magnitude in this, and it decides both how much is averaged and how
long a clock can be trusted with no beacons. So each clock has a bank of Kalman filters, one for each of
a range of intensities, which are weighted by the likelihoods of their innovations.
"""

import numpy as np

from fusion_node.numerics.arrays import Floats, Integers, Saved

# These are the variances that a rate may gain in a second, from an oven's crystal to one in a draught.
INTENSITIES = np.logspace(-23, -14, 13)
_BLOCK_S = 1.0  # measurements are averaged for this long
_FORGETTING, _LEAST_LOG_ODDS = 0.995, -25.0
# A block's variance is inflated, since it is measured against clocks whose errors outlast it.
_VARIANCE_INFLATION = 2.0
MOST_RATE = 3e-4
# The deviation of the worst of those crystals after a minute with no beacon.
MOST_WANDER_S = float(np.sqrt(INTENSITIES[-1] * 60.0**3 / 3))


class Wander:
    def __init__(self, clocks: int) -> None:
        self.intensities: Floats = np.full(clocks, INTENSITIES.mean())
        self._log_odds = np.zeros((clocks, len(INTENSITIES)))
        # Each filter holds an offset, a rate, and the three elements of their covariance.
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
        self.intensities[now] = saved["intensities"][then]
        self._log_odds[now] = saved["log_odds"][then]
        self._filters[:, now], self._at_s[now] = saved["filters"][:, then], saved["at_s"][then]
        if "is_new" in saved:  # Earlier releases saved such a clock's time as NaN.
            self._at_s[now] = np.where(saved["is_new"][then], np.nan, self._at_s[now])

    def forget(self, clock: int) -> None:
        self._log_odds[clock], self._at_s[clock], self._sums[:, clock] = 0.0, np.nan, 0.0
        self.intensities[clock] = INTENSITIES.mean()

    def add(self, clocks: Integers, time_s: float, offsets_s: Floats, variances: Floats) -> None:
        """Add measurements of these clocks' offsets to the present block, and close that once it is
        full."""
        terms = np.array([1 / variances, time_s / variances, offsets_s / variances])
        np.add.at(self._sums.T, clocks, terms.T)
        if abs(time_s - self._block_s) >= _BLOCK_S:
            self._block_s = time_s
            self._close_block()

    def _close_block(self) -> None:
        """Update each clock's filters by the block's weighted mean offset, and weigh the intensities
        anew."""
        own = np.flatnonzero(self._sums[0])
        weights, times, offsets = self._sums[:, own, None]
        self._sums[:] = 0.0
        times, z, r = times / weights, offsets / weights, _VARIANCE_INFLATION / weights
        is_new = np.isnan(self._at_s[own])
        dt = np.maximum(np.nan_to_num(times - self._at_s[own, None]), 0.0)
        # The offset x and the rate v are predicted, and then updated by the innovation e of variance s.
        x, v, xx, xv, vv = self._filters[:, own]
        x, xx = x + dt * v, xx + dt * (2 * xv + dt * vv) + INTENSITIES * dt**3 / 3
        xv, vv = xv + dt * vv + INTENSITIES * dt**2 / 2, vv + INTENSITIES * dt
        e, s = z - x, xx + r
        filters = np.array([x + xx / s * e, v + xv / s * e, xx * r / s, xv * r / s, vv - xv**2 / s])
        # The likelihood is Student's t with eight degrees of freedom, so that one bad block decides nothing.
        log_odds = (
            _FORGETTING * self._log_odds[own] - 0.5 * np.log(s) - 4.5 * np.log1p(e**2 / s / 8)
        )
        filters[:, is_new], log_odds[is_new] = 0.0, 0.0
        filters[0, is_new] = z[is_new]
        filters[2, is_new] = r[is_new]
        filters[4, is_new] = MOST_RATE**2
        log_odds = np.maximum(log_odds - log_odds.max(axis=1, keepdims=True), _LEAST_LOG_ODDS)
        self._filters[:, own], self._at_s[own], self._log_odds[own] = filters, times[:, 0], log_odds
        odds = np.exp(log_odds)
        self.intensities[own] = odds @ INTENSITIES / odds.sum(axis=1)
