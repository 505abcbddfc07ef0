"""Unwrap the times of counters that go back to zero, and detect such counters where the config declares
none."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.wire.messages import Arrivals

# Where a period is too short, the unwrapped steps are random, and one in four goes back by over a
# quarter of it. Half that share of the recent ones is taken as a sign.
_BACKWARD_SHARE, _RECENT_STEPS = 1 / 8, 32


@dataclass(slots=True)
class _Counter:
    period_us: Fraction  # exact, since its error would grow with each wrap
    last_us: int | None = None  # unwrapped
    last_at: float = math.nan  # by the node's clock
    backward_share: float = 0.0


class Unwrapper:
    """Of the times that a count can mean, it takes the nearest to where that clock should be by now."""

    def __init__(self, network: Network) -> None:
        self._counters = {
            i: _Counter(10**6 * Fraction(repr(period_s)))
            for i, period_s in enumerate(network.counter_periods_s)
            if period_s
        }
        # How long the network had run at each one's last count. It bridges one receiver's silence.
        self._ages_us = np.zeros(len(network.ids))

    def saved(self) -> list[tuple[int, int]]:
        lasts_us = ((i, own.last_us) for i, own in self._counters.items())
        return [(i, us) for i, us in lasts_us if us is not None and abs(us) < 2**63]

    def restore(self, saved: list[tuple[int, int]], kept: dict[int, int]) -> None:
        for then, last_us in saved:
            if counter := self._counters.get(kept.get(then, -1)):
                counter.last_us = last_us

    def wraps(self, sensor: int, time_us: int, now: float = math.nan) -> int:
        """Return how many periods to add to a receiver's next time. `now` is the node's own time, if
        there is one."""
        if not (counter := self._counters.get(sensor)):
            return 0
        # No one counter moves the network's age, since it may have leapt.
        age_us, own_age_us = np.partition(self._ages_us, -2).item(-2), self._ages_us.item(sensor)
        wraps, step_us = 0, 0
        if counter.last_us is not None:
            period_us, passed_us = float(counter.period_us), max(age_us - own_age_us, 0.0)
            if 1e6 * (now - counter.last_at) > passed_us:
                passed_us = 1e6 * (now - counter.last_at)
            wraps = round((counter.last_us - time_us + passed_us) / period_us)
            step_us = time_us + round(wraps * period_us) - counter.last_us
            is_backward = step_us < -period_us / 4
            counter.backward_share += (is_backward - counter.backward_share) / _RECENT_STEPS
        counter.last_us = time_us if counter.last_us is None else counter.last_us + step_us
        counter.last_at, self._ages_us[sensor] = now, max(own_age_us + step_us, age_us)
        return wraps

    def shift(self, sensor: int, wraps: int) -> tuple[int, float]:
        """Return so many of a receiver's periods, as whole microseconds and the seconds that are left."""
        if not wraps:
            return 0, 0.0
        whole_us, rest_us = divmod(wraps * self._counters[sensor].period_us, 1)
        return int(whole_us), 1e-6 * float(rest_us)

    def unwrapped(self, sensor: int, report: Arrivals, now: float = math.nan) -> Arrivals:
        """Return the report with its times unwrapped. It may hold arrivals from both sides of a wrap."""
        if sensor not in self._counters or not report.delays_s:
            return report
        shifts = [
            self.shift(sensor, self.wraps(sensor, report.time_us + round(1e6 * delay_s), now))
            for delay_s in report.delays_s
        ]
        first_us = shifts[0][0]
        delays_s = [
            delay_s + 1e-6 * (whole_us - first_us) + rest_s
            for delay_s, (whole_us, rest_s) in zip(report.delays_s, shifts, strict=True)
        ]
        return replace(report, time_us=report.time_us + first_us, delays_s=delays_s)

    def is_lost(self, sensor: int) -> bool:
        """Say whether a receiver's arrivals have lately been too far apart for its period."""
        return sensor in self._counters and self._counters[sensor].backward_share > _BACKWARD_SHARE


@dataclass(slots=True)
class _Ramp:
    """A counter's rise since it last fell back."""

    last_us: int
    longest_step_us: int = 0

    @property
    def slack_us(self) -> int:
        """How far from a wrap its nearest arrivals may be."""
        return 2 * self.longest_step_us


class WrapWatch:
    """Detects counters that wrap. One fall to zero may be a restart, so it takes a second fall from the
    same count, of that counter or another."""

    def __init__(self) -> None:
        self._ramps: dict[int, _Ramp] = {}
        self._fallen: dict[int, _Ramp] = {}  # each receiver's last ramp that ended at zero
        self._highest: dict[int, _Ramp] = {}  # of those ramps, with the longest step of any
        self.periods_s: dict[int, float] = {}  # roughly, of those that are seen to wrap

    def rules_out(self, sensor: int, period_s: float) -> bool:
        """Say whether a counter that is seen to wrap has run past this period, or never comes near it."""
        if sensor not in self.periods_s:
            return False
        highest = self._highest[sensor]
        # A sender may count an arrival from a time just before the wrap, and so run a little past it.
        return not -highest.longest_step_us <= 1e6 * period_s - highest.last_us <= highest.slack_us

    def note(self, sensor: int, time_us: int) -> None:
        if (ramp := self._ramps.get(sensor)) is None:
            self._ramps[sensor] = _Ramp(time_us)
        elif time_us >= ramp.last_us:
            ramp.longest_step_us = max(ramp.longest_step_us, time_us - ramp.last_us)
            ramp.last_us = time_us
            if (fallen := self._fallen.get(sensor)) and time_us > fallen.last_us + fallen.slack_us:
                self._forget(sensor)
        elif time_us < ramp.last_us / 2:
            self._ramps[sensor] = _Ramp(time_us)
            if abs(time_us) <= ramp.slack_us < ramp.last_us / 2:
                self._note_fall(sensor, ramp)
            else:
                self._forget(sensor)

    def _forget(self, sensor: int) -> None:
        for known in (self._fallen, self._highest, self.periods_s):
            known.pop(sensor, None)

    def _note_fall(self, sensor: int, ramp: _Ramp) -> None:
        for other, fallen in self._fallen.items():
            slack_us = max(ramp.slack_us, fallen.slack_us)
            # Receivers that were started together may also be restarted together.
            is_at_once = other != sensor and self._ramps[other].last_us <= slack_us
            if abs(ramp.last_us - fallen.last_us) <= slack_us and not is_at_once:
                period_s = 1e-6 * max(ramp.last_us, fallen.last_us)
                self.periods_s[sensor] = self.periods_s[other] = period_s
        self._fallen[sensor], highest = ramp, self._highest.get(sensor, ramp)
        self._highest[sensor] = _Ramp(
            max(ramp.last_us, highest.last_us), max(ramp.longest_step_us, highest.longest_step_us)
        )
