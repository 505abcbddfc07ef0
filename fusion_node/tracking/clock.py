"""The tracker's time, which is the reports' own: what to do with a scan that is late, or leaps."""

from collections.abc import Hashable, Sequence
from typing import Protocol

LATE_US = 1_000_000
LONGEST_FRAME_US = 5_000_000
_LEAST_LEAP_US, _LEAP_STEPS = 2_000_000, 8.0
_LONGEST_GAP_US = 10**12  # no track lasts this long, and the kernel's seconds stay exact
_MOST_UNCONFIRMED = 8192


class Timed(Protocol):
    time_us: int
    source: Hashable  # the scans of one source share a clock


class Clock:
    """One scan that leaps is a stray. Time itself has jumped only if later scans bear that out."""

    def __init__(self, coast_s: float) -> None:
        self._late_us = LATE_US
        self.zero_us = self.now_us = -(2**70)  # before any report
        self._first_step_us = self.step_us = 1e6 * coast_s / _LEAP_STEPS
        self._heard_us: dict[Hashable, int] = {}  # when each source was last in turn

    @property
    def is_set(self) -> bool:
        return -(2**63) <= self.zero_us <= self.now_us < 2**63

    @property
    def _longest_step_us(self) -> float:
        return max(_LEAP_STEPS * self.step_us, _LEAST_LEAP_US)

    def saved(self) -> list[float] | None:
        return [self.zero_us, self.now_us, self.step_us] if self.is_set else None

    def restore(self, saved: list[float] | None) -> None:
        if saved:
            self.zero_us, self.now_us, self.step_us = int(saved[0]), int(saved[1]), saved[2]

    def wait_for_frames(self) -> None:
        """From now on take a frame that other scans have overtaken while it waited for its links."""
        self._late_us = LATE_US + 2 * LONGEST_FRAME_US

    def is_in_turn(self, time_us: int) -> bool:
        return -self._late_us <= time_us - self.now_us <= self._longest_step_us

    def has_jumped(self, leaps: Sequence[Timed]) -> bool:
        """Whether these scans, which came in a row and all out of turn, show that time has jumped.

        Two do so, unless they are of one source while another has kept to the old time. Then that
        other one must first have been silent for longer than it usually is.
        """
        first, last, longest_us = leaps[0], leaps[-1], self._longest_step_us
        if len(leaps) == 1:
            return not self.is_set
        has_lasted = len(leaps) > 2 and last.time_us - first.time_us > longest_us
        if last.source != first.source or has_lasted or len(leaps) > _MOST_UNCONFIRMED:
            return True
        return not any(
            source != first.source and self.now_us - heard_us <= longest_us
            for source, heard_us in self._heard_us.items()
        )

    def starts_again_at(self, time_us: int) -> bool:
        """Whether a jump to this time is one that no track can follow."""
        return not 0 < time_us - self.now_us <= _LONGEST_GAP_US

    def start_again(self, time_us: int) -> None:
        self.zero_us, self.now_us, self.step_us = time_us, time_us, self._first_step_us
        self._heard_us.clear()

    def advance(self, scan: Timed) -> None:
        if (step_us := scan.time_us - self.now_us) > 0:
            self.now_us = scan.time_us
            self.step_us += 0.1 * (min(step_us, self._longest_step_us) - self.step_us)
        self._heard_us[scan.source] = self.now_us
