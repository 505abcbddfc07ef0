"""Which clocks are still speaking, and what time those say it is.

A clock's last word must not stand for ever, and any clock may leap. So time is measured here in
rounds, each of which lasts until two clocks have spoken steadily for a while by their own count.
"""

import math
from dataclasses import dataclass

import numpy as np

_ROUND_REPORTS, _ROUND_S = 4, 1.0


@dataclass(slots=True)
class Stint:
    """A run of one receiver's reports, timed by its own clock."""

    reports: int = 0
    _last_us: int = 0
    _total_us: int = 0
    _longest_us: int = 0

    def add(self, time_us: int) -> None:
        if self.reports:
            step_us = max(time_us - self._last_us, 0)
            self._total_us += step_us
            self._longest_us = max(self._longest_us, step_us)
        self.reports += 1
        self._last_us = time_us

    @property
    def span_s(self) -> float:
        """The longest step is left out, since it may have been a leap of the clock."""
        return 1e-6 * (self._total_us - self._longest_us)


class Attendance:
    def __init__(self, clock_of: list[int]) -> None:
        count, self._clock_of = max(clock_of) + 1, clock_of
        self.is_present = np.ones(count, bool)  # whether it has spoken in this round or the last
        self.turn = 0  # counts the reports
        self.last_turns = [0] * count
        self._stints: dict[int, Stint] = {}  # by receiver, in this round
        self._steady_clock: int | None = None  # the first to have finished this round
        self._latest_s = np.full(count, -np.inf)  # in the ensemble's time
        # How far behind the present each member's reports came: in its last round, and in this one.
        self._lags_s, self._new_lags_s = np.zeros(count), np.zeros(count)
        self._round_s = 0.0

    def note_report(self, sensor: int, time_us: int) -> bool:
        """Returns whether it ends a round."""
        clock = self._clock_of[sensor]
        self.turn += 1
        self.last_turns[clock], self.is_present[clock] = self.turn, True
        if (stint := self._stints.get(sensor)) is None:
            stint = self._stints[sensor] = Stint()
        stint.add(time_us)
        if stint.reports < _ROUND_REPORTS or stint.span_s < _ROUND_S:
            return False
        if self._steady_clock in (None, clock):
            self._steady_clock = clock
            return False
        self._end_round(stint.span_s)
        return True

    def _end_round(self, span_s: float) -> None:
        self.is_present[:] = False
        self.is_present[[self._clock_of[sensor] for sensor in self._stints]] = True
        self._latest_s[~self.is_present] = -np.inf
        self._lags_s[self.is_present] = self._new_lags_s[self.is_present]
        self._new_lags_s[:] = 0.0
        self._stints, self._steady_clock, self._round_s = {}, None, span_s

    def note_time(self, clock: int, time_s: float, now_s: float) -> None:
        """A member has an arrival of this time."""
        self._latest_s[clock] = time_s
        if now_s - time_s > self._new_lags_s.item(clock):
            self._new_lags_s[clock] = now_s - time_s

    def forget_time(self, clock: int) -> None:
        self._latest_s[clock] = -np.inf
        self._lags_s[clock] = self._new_lags_s[clock] = 0.0

    def present_s(self) -> float:
        """The latest time that two clocks have reached, since any one may have stepped."""
        second, first = np.partition(self._latest_s, -2)[-2:].tolist()
        return float(second if second > -math.inf else first)

    def most_lateness_s(self) -> float:
        """What the members' last rounds leave possible. Between reports the present stands still, so
        a lag can look shorter than it is by up to a round."""
        return 2 * float(self._lags_s.max()) + self._round_s
