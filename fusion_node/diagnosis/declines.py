"""The last resort: the node's output has fallen sharply, and its input has not.

It needs no idea of the cause, so it also speaks where no other check has one.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from fusion_node.diagnosis.problems import Problem

# The latest seconds are compared with so many before them.
_LATEST_S, _BEFORE_S = 8.0, 20.0
_FALLEN_TO, _FALSE_ALARM = 0.6, 0.01
# After so long, the lower rate is the usual one.
_LONGEST_S = 300.0
# Tracks that take fewer of the fixes than this may be of chance, and those come and go.
_CHANCE_SHARE = 0.05


class _Totals(NamedTuple):
    at: float
    taken: int
    given: int


class _Rates(NamedTuple):
    taken_hz: float
    given_hz: float


def _rates(first: _Totals, last: _Totals) -> _Rates:
    span_s = last.at - first.at
    return _Rates((last.taken - first.taken) / span_s, (last.given - first.given) / span_s)


def _is_rarely_so_few(count: float, expected: float) -> bool:
    """For a Poisson count, by the normal approximation of its square root."""
    sigmas = 2 * (math.sqrt(expected) - math.sqrt(count + 0.75))
    return 0.5 * math.erfc(sigmas / math.sqrt(2)) < _FALSE_ALARM


class Decline:
    """Of one stage, from the running totals of what it takes and what it gives."""

    def __init__(self, share_of_input: float) -> None:
        """Each thing that it gives is made of at least this many that it takes."""
        self._share_of_input = share_of_input
        self._history: deque[_Totals] = deque()
        self._usual: _Rates | None = None  # from before the decline, while that lasts
        self._since, self._troubled_at = 0.0, -math.inf
        self._sound: _Rates | None = None  # the latest from a time with no problem

    @property
    def taken_hz(self) -> float:
        """Before a decline."""
        return self._usual.taken_hz if self._usual else 0.0

    def update(
        self, now: float, taken: int, given: int, is_troubled: bool
    ) -> tuple[float, float] | None:
        """While the output is down: its usual rate, and its present one."""
        if is_troubled:
            self._troubled_at = now
        history, latest = self._history, _Totals(now, taken, given)
        if not history or now - history[-1].at >= 0.5:
            history.append(latest)
        while now - history[0].at > _LATEST_S + _BEFORE_S:
            history.popleft()
        middle = next(each for each in history if now - each.at <= _LATEST_S)
        if min(middle.at - history[0].at, now - middle.at) < _LATEST_S / 2:
            return None
        if self._usual is None or now - self._since > _LONGEST_S:
            self._usual, self._since = _rates(history[0], middle), now
            if self._troubled_at < history[0].at:
                self._sound = self._usual
            elif self._sound is None or self._sound.given_hz < self._usual.given_hz:
                # A fault can bring false results, and the end of those is no decline.
                self._usual = self._sound or _Rates(self._usual.taken_hz, 0.0)
        usual, present = self._usual, _rates(middle, latest)
        if self._has_fallen(usual, present, now - middle.at):
            return usual.given_hz, present.given_hz
        self._usual = None
        return None

    def _has_fallen(self, usual: _Rates, present: _Rates, span_s: float) -> bool:
        lost_hz, noise_hz = usual.given_hz - present.given_hz, math.sqrt(usual.taken_hz / span_s)
        # Targets that leave take their echoes with them.
        have_left = usual.taken_hz - present.taken_hz > max(
            0.5 * self._share_of_input * lost_hz, 2 * noise_hz
        )
        return (
            present.given_hz <= _FALLEN_TO * usual.given_hz
            and _is_rarely_so_few(present.given_hz * span_s, usual.given_hz * span_s)
            and not (have_left or present.taken_hz <= _FALLEN_TO * usual.taken_hz)
        )


class Declines:
    def __init__(self, has_plots: bool = False) -> None:
        """Each plot is a fix, even if it is clutter, so those go on when the targets have left."""
        self._has_plots = has_plots
        self._fixes, self._tracks = Decline(share_of_input=3), Decline(share_of_input=1)

    def problems(
        self, now: float, echoes: int, fixes: int, updates: int, is_troubled: bool
    ) -> Iterator[Problem]:
        """The totals are running ones: of echoes, of fixes that fit them, and of track messages.
        `is_troubled` says whether another problem stands."""
        of_fixes = self._fixes.update(now, echoes, fixes, is_troubled)
        of_tracks = self._tracks.update(now, fixes, updates, is_troubled)
        if of_fixes:
            message = (
                "Fixes that fit have fallen from {:.3g} to {:.3g} a second, and echoes have not."
            )
            yield Problem("fewer_results", message.format(*of_fixes))
        elif (
            of_tracks
            and not self._has_plots
            and of_tracks[0] > _CHANCE_SHARE * self._tracks.taken_hz
        ):
            message = (
                "Track updates have fallen from {:.3g} to {:.3g} a second, and fixes have not."
            )
            yield Problem("fewer_results", message.format(*of_tracks))
