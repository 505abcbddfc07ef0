"""Which clocks are still reporting, and what the present time is by those.

A silent clock must cease to count after a while, but no clock can be trusted to time that, since any
may step. So time is measured here in rounds. A round ends once two clocks have each reported steadily
for a second by their own readings.
"""

import math
from dataclasses import dataclass

import numpy as np

_ROUND_REPORTS, _ROUND_S = 4, 1.0


@dataclass(slots=True)
class ReportRun:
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
        """The seconds that it has lasted, but for its longest gap, which may have been a step of the
        clock."""
        return 1e-6 * (self._total_us - self._longest_us)


class ReportingClocks:
    def __init__(self, clock_of: list[int]) -> None:
        count, self._clock_of = max(clock_of) + 1, clock_of
        self.is_present = np.ones(count, bool)  # whether it has reported in this round or the last
        self.report_number = 0  # counts the reports
        self.last_report_numbers = [0] * count
        self._runs: dict[int, ReportRun] = {}  # by receiver, in this round
        self._steady_clock: int | None = None  # the first to have finished this round
        self._latest_s = np.full(count, -np.inf)  # in the ensemble's time
        # How far behind the present each member's reports came: in its last round, and in this one.
        self._lags_s, self._new_lags_s = np.zeros(count), np.zeros(count)
        self._round_s = 0.0

    def note_report(self, sensor: int, time_us: int) -> bool:
        """Note a receiver's report, and return whether it ends a round."""
        clock = self._clock_of[sensor]
        self.report_number += 1
        self.last_report_numbers[clock], self.is_present[clock] = self.report_number, True
        if (run := self._runs.get(sensor)) is None:
            run = self._runs[sensor] = ReportRun()
        run.add(time_us)
        if run.reports < _ROUND_REPORTS or run.span_s < _ROUND_S:
            return False
        if self._steady_clock in (None, clock):
            self._steady_clock = clock
            return False
        self._end_round(run.span_s)
        return True

    def _end_round(self, span_s: float) -> None:
        self.is_present[:] = False
        self.is_present[[self._clock_of[sensor] for sensor in self._runs]] = True
        self._latest_s[~self.is_present] = -np.inf
        self._lags_s[self.is_present] = self._new_lags_s[self.is_present]
        self._new_lags_s[:] = 0.0
        self._runs, self._steady_clock, self._round_s = {}, None, span_s

    def note_time(self, clock: int, time_s: float, now_s: float) -> None:
        """Note that a member has reported an arrival at `time_s`, when the present was `now_s`."""
        self._latest_s[clock] = time_s
        if now_s - time_s > self._new_lags_s.item(clock):
            self._new_lags_s[clock] = now_s - time_s

    def forget_time(self, clock: int) -> None:
        self._latest_s[clock] = -np.inf
        self._lags_s[clock] = self._new_lags_s[clock] = 0.0

    def present_s(self) -> float:
        """Return the latest time that two clocks have reached, since any one may have stepped ahead."""
        second, first = np.partition(self._latest_s, -2)[-2:].tolist()
        return float(second if second > -math.inf else first)

    def most_lateness_s(self) -> float:
        """Return a bound on how late a member's report comes, by its last round.

        Between reports the present stands still, so a lag can look shorter than it is by up to a round.
        """
        return 2 * float(self._lags_s.max()) + self._round_s
