"""The tracker's time, which is the reports' own: what to do with one that is late, or leaps."""

from enum import Enum

LATE_US = 1_000_000
_LEAST_LEAP_US, _LEAP_STEPS = 2_000_000, 8.0
_LONGEST_GAP_US = 10**12  # no track lasts this long, and the kernel's seconds stay exact


class Verdict(Enum):
    IN_TURN = 0
    LEAPT = 1  # only the next scan can tell whether time has too
    AFTER_GAP = 2
    AFTER_RESET = 3  # no track can go on


class Clock:
    """One scan that leaps is a stray. If the next does too, time has jumped."""

    def __init__(self, coast_s: float) -> None:
        self.zero_us = self._now_us = -(2**70)  # before any report
        self._first_step_us = self._step_us = 1e6 * coast_s / _LEAP_STEPS
        self._has_leapt = True

    def saved(self) -> list[float] | None:
        is_set = -(2**63) <= self.zero_us <= self._now_us < 2**63
        return [self.zero_us, self._now_us, self._step_us] if is_set else None

    def restore(self, saved: list[float] | None) -> None:
        if saved:
            self.zero_us, self._now_us, self._step_us = int(saved[0]), int(saved[1]), saved[2]
            self._has_leapt = False

    def judge(self, time_us: int) -> Verdict:
        step_us, verdict = time_us - self._now_us, Verdict.IN_TURN
        longest_us = max(_LEAP_STEPS * self._step_us, _LEAST_LEAP_US)
        if not -LATE_US <= step_us <= longest_us:
            self._has_leapt, verdict = not self._has_leapt, Verdict.AFTER_GAP
            if self._has_leapt:
                return Verdict.LEAPT
            if not 0 < step_us <= _LONGEST_GAP_US:
                self.zero_us, self._now_us, self._step_us = time_us, time_us, self._first_step_us
                return Verdict.AFTER_RESET
        self._has_leapt = False
        if step_us > 0:
            self._now_us = time_us
            self._step_us += 0.1 * (min(step_us, longest_us) - self._step_us)
        return verdict
