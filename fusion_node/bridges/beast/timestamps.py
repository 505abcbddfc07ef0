"""A receiver's timestamps as Unix times.

A dongle counts 12 MHz from anywhere, so its count is anchored to this machine's clock, and the node
finds what error is left. A Radarcape in GPS mode gives the time of day.
"""

import math

from fusion_node.bridges.beast.stream import TICKS_HZ

_MULTILATERATED = 0xFF004D4C41
_DAY_NS = 86_400 * 10**9
_BACK_TICKS, _LEAP_S = TICKS_HZ, 10.0
# A counter that has been this far from this machine's clock for this long is anchored again.
_DRIFT_S, _DRIFTED_FOR_S, _MOST_RATE = 0.4, 60.0, 5e-4
_REMEMBERED_US, _MOST_REMEMBERED = 2_000_000, 20_000
_NEAR_NS = 3 * 10**9  # A time of day from GPS is this near to that of a machine that is set by NTP.

NO_TIME, REPEATED = "no_time", "repeated"


class Timestamps:
    """Times are nanoseconds from `zero_us`, which changes only in `start_batch`."""

    def __init__(self) -> None:
        self.zero_us = self._now_us = self._turned_us = 0
        self._anchor: tuple[int, int] | None = None  # a count, and its Unix microseconds
        self._tick_ns, self._latest, self._latest_us = 1e9 / TICKS_HZ, 0, 0
        self._leapt: int | None = None
        self._agreed_us, self._seen, self._earlier = 0, set[int](), set[int]()

    def start_batch(self, now_us: int) -> None:
        self.zero_us = self._now_us = now_us
        if abs(now_us - self._turned_us) > _REMEMBERED_US or len(self._seen) > _MOST_REMEMBERED:
            self._seen, self._earlier, self._turned_us = set(), self._seen, now_us
        if not self._anchor:
            return
        count, at_us = self._anchor
        counted_us = (self._latest - count) * self._tick_ns / 1e3
        ahead_us = at_us - self._latest_us + counted_us
        if abs(ahead_us) < 1e6 * _DRIFT_S:
            self._agreed_us = self._latest_us
        elif self._latest_us - self._agreed_us > 1e6 * _DRIFTED_FOR_S:
            if (
                abs(ahead_us) < _MOST_RATE * counted_us
            ):  # its rate, so that this is seldom needed again
                self._tick_ns *= 1 - ahead_us / counted_us
            self._anchor, self._agreed_us = (self._latest, self._latest_us), self._latest_us

    def time_ns(self, stamp: int, is_long: bool, gps_ahead_ns: int | None) -> float | str:
        """The start of a frame, or why it has no time. With no `gps_ahead_ns`, the stamp is a count."""
        if stamp in (0, 2**48 - 1) or stamp >> 8 == _MULTILATERATED:
            return NO_TIME
        if stamp in self._seen or stamp in self._earlier:
            return REPEATED
        self._seen.add(stamp)
        if gps_ahead_ns is not None:
            return self._of_gps(stamp, is_long, gps_ahead_ns)
        step, passed_s = stamp - self._latest, 1e-6 * (self._now_us - self._latest_us)
        if not (self._anchor and -_BACK_TICKS < step < TICKS_HZ * (passed_s + _LEAP_S)):
            # One count that leaps is damage. If the next follows it, the counter has started again.
            follows = self._leapt is not None and 0 < stamp - self._leapt < TICKS_HZ * _LEAP_S
            if self._anchor and not follows:
                self._leapt = stamp
                return NO_TIME
            self._anchor, self._agreed_us = (stamp, self._now_us), self._now_us
        self._latest, self._latest_us, self._leapt = stamp, self._now_us, None
        return 1e3 * (self._anchor[1] - self.zero_us) + (stamp - self._anchor[0]) * self._tick_ns

    def is_time_of_day(self, stamp: int) -> bool:
        """Whether it would be the present, if it were a GPS time."""
        time_ns = self._of_gps(stamp, False, 0)
        return not isinstance(time_ns, str) and abs(time_ns) < _NEAR_NS

    def _of_gps(self, stamp: int, is_long: bool, ahead_ns: int) -> float | str:
        seconds, nanoseconds = stamp >> 30, stamp & 0x3FFFFFFF
        if seconds > 86_400 or nanoseconds >= 10**9:
            return NO_TIME
        of_day = seconds * 10**9 + nanoseconds - ahead_ns - (120_000 if is_long else 64_000)
        return math.remainder((of_day - 1000 * self.zero_us) % _DAY_NS, _DAY_NS)
