"""Local times, and the hours that summer time skips and repeats.

A wall time is what a local clock shows, in microseconds from the start of 1970 on that clock.
"""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from fusion_node.errors import InputError, printable
from fusion_node.offline.tables.source import Line

_HOUR_US = 3_600_000_000
_WALL_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_OFFSET = re.compile(r"(?:UTC)?([+-])([01]?\d)(?::?([0-5]\d))?", re.IGNORECASE)
# Each step that might be a change of the clocks is looked up in every zone, so their number is limited.
_MOST_STEPS = 64


class Stamp(NamedTuple):
    """A cell that holds a local time."""

    line: int
    column: int
    sensor: str  # of its row, in a long table
    wall_us: int
    row: Line


def zone_named(name: str) -> tzinfo:
    if found := _OFFSET.fullmatch(name.strip()):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    for known in available_timezones():
        if known.casefold() == name.strip().casefold():
            return ZoneInfo(known)
    raise InputError(
        f"--time-zone {printable(name, 64)!r} is no known zone; give a name such as Europe/Berlin, "
        "or a fixed offset such as UTC+01:00"
    )


def _offsets_us(zone: tzinfo, wall_us: int) -> tuple[int, int]:
    """The zone's offsets before and after any change of the clocks that covers this wall time.

    The first is the greater in a repeated hour, and the lesser in a skipped one.
    """
    try:
        wall = _WALL_EPOCH + wall_us * _MICROSECOND
    except OverflowError:
        return 0, 0
    before, after = zone.utcoffset(wall), zone.utcoffset(wall.replace(fold=1))
    assert before is not None and after is not None
    return before // _MICROSECOND, after // _MICROSECOND


@dataclass
class _Stretch:
    """Successive stamps of one sensor and column within a repeated hour, and their neighbours."""

    previous_us: int | None
    change_us: int  # how far the clocks go back
    stamps: list[Stamp] = field(default_factory=list)
    next_us: int | None = None


@dataclass
class _Series:
    """The stamps of one sensor and column, in the file's order."""

    latest_us: int | None = None
    rises: int = 0
    falls: int = 0

    def step_to(self, wall_us: int) -> None:
        if self.latest_us is not None:
            self.rises += wall_us > self.latest_us
            self.falls += wall_us < self.latest_us
        self.latest_us = wall_us

    @property
    def is_newest_first(self) -> bool:
        return self.falls > max(self.rises, 1)


class LocalTimes:
    """Turns a table's wall times into Unix time. The order of its rows tells a repeated hour's two
    passes apart. Times within `slack_us` of each other may be of one signal, and come in any order."""

    def __init__(
        self,
        zone: tzinfo,
        stamps: Iterable[Stamp],
        slack_us: int,
        content_of: Callable[[Line], str],
    ) -> None:
        self._zone, self._slack_us, self._content_of = zone, slack_us, content_of
        self._repeats: list[tuple[Stamp, Stamp]] = []  # each with the stamp that it repeats
        self.stamp_count = 0
        self.guesses: list[Stamp] = []  # those that only the nearest row outside the hour places
        self._is_second_pass: dict[tuple[int, int], bool] = {}  # by line and column
        self._placed: list[Stamp] = []  # those of the stretches that step back
        unsplit = [stretch for stretch in self._stretches(stamps) if not self._split(stretch)]
        self._follow_other_sensors(unsplit)
        for stretch in unsplit:
            self._follow_neighbour(stretch)
        for repeat, first in self._repeats:
            if (is_second := self._is_second_pass.get((first.line, first.column))) is not None:
                self._is_second_pass[repeat.line, repeat.column] = is_second

    def unix_us(self, wall_us: int, line: int, column: int) -> int:
        """It raises ValueError for a time that never was, or that may be either of two."""
        before_us, after_us = _offsets_us(self._zone, wall_us)
        if before_us == after_us:
            return wall_us - before_us
        if before_us < after_us:
            raise ValueError(
                f"is in the hour that the clocks of {self._zone} skip; if the logger keeps no "
                "summer time, give --time-zone its fixed offset, such as UTC+01:00"
            )
        if (line, column) not in self._is_second_pass:
            raise ValueError(
                f"is in the hour that the clocks of {self._zone} repeat, and the rows' order does "
                "not tell which pass; keep the rows as they were logged, or add each time's offset"
            )
        return wall_us - (after_us if self._is_second_pass[line, column] else before_us)

    def start_of_day_us(self, wall_us: int) -> int:
        """Some zones change their clocks at midnight, and a date alone is still a sound one there."""
        return wall_us - _offsets_us(self._zone, wall_us)[0]

    def _stretches(self, stamps: Iterable[Stamp]) -> Iterator[_Stretch]:
        """Each has its stamps in the order in which they were logged."""
        series = defaultdict[tuple[str, int], _Series](_Series)
        stretches = defaultdict[tuple[str, int], list[_Stretch]](list)
        for stamp in stamps:
            self.stamp_count += 1
            key = stamp.sensor, stamp.column
            own, previous_us = stretches[key], series[key].latest_us
            before_us, after_us = _offsets_us(self._zone, stamp.wall_us)
            is_repeated = before_us > after_us
            is_open = bool(own) and own[-1].next_us is None
            if is_open and not (
                is_repeated and abs(stamp.wall_us - own[-1].stamps[0].wall_us) < own[-1].change_us
            ):
                own[-1].next_us, is_open = stamp.wall_us, False
            if is_repeated:
                if not is_open:
                    own.append(_Stretch(previous_us, before_us - after_us))
                own[-1].stamps.append(stamp)
            series[key].step_to(stamp.wall_us)
        for key, own in stretches.items():
            for stretch in own:
                if series[key].is_newest_first:
                    stretch.stamps.reverse()
                    stretch.previous_us, stretch.next_us = stretch.next_us, stretch.previous_us
                yield stretch

    def _split(self, stretch: _Stretch) -> bool:
        """Where the times step back just once, the second pass begins there."""
        # Rows that are slightly out of order do not hide a step of most of the hour. This is tried
        # with the repeats still in, since a regular logger may write equal rows in both passes.
        if self._split_at_step(stretch.stamps, stretch.change_us // 2):
            return True
        self._set_repeats_aside(stretch)
        return any(
            self._split_at_step(stretch.stamps, least_us)
            for least_us in (stretch.change_us // 2, self._slack_us)
        )

    def _split_at_step(self, stamps: list[Stamp], least_us: int) -> bool:
        steps = [k for k, (a, b) in enumerate(pairwise(stamps)) if a.wall_us - b.wall_us > least_us]
        if len(steps) != 1:
            return False
        for k, stamp in enumerate(stamps):
            self._is_second_pass[stamp.line, stamp.column] = k > steps[0]
        self._placed += stamps
        return True

    def _set_repeats_aside(self, stretch: _Stretch) -> None:
        """The times also step back where downloads overlap."""
        firsts: dict[tuple[int, str], Stamp] = {}
        for stamp in stretch.stamps:
            first = firsts.setdefault((stamp.wall_us, self._content_of(stamp.row)), stamp)
            if first is not stamp:
                self._repeats.append((stamp, first))
        stretch.stamps = list(firsts.values())

    def _follow_other_sensors(self, unsplit: list[_Stretch]) -> None:
        """A sensor that heard little takes the pass in which the others heard the same signals."""
        passes: tuple[list[int], list[int]] = [], []
        for stamp in sorted(self._placed, key=lambda stamp: stamp.wall_us):
            passes[self._is_second_pass[stamp.line, stamp.column]].append(stamp.wall_us)
        for stamp in (stamp for stretch in unsplit for stamp in stretch.stamps):
            in_first, in_second = (self._has_near(own, stamp.wall_us) for own in passes)
            if in_first != in_second:
                self._is_second_pass[stamp.line, stamp.column] = in_second

    def _has_near(self, ordered_us: list[int], wall_us: int) -> bool:
        k = bisect_left(ordered_us, wall_us - self._slack_us)
        return k < len(ordered_us) and ordered_us[k] <= wall_us + self._slack_us

    def _follow_neighbour(self, stretch: _Stretch) -> None:
        """A log that ends within the hour is in its first pass, and one that begins there in its second."""
        times_us = [stamp.wall_us for stamp in stretch.stamps]
        if any(a - b > self._slack_us for a, b in pairwise(times_us)):
            return
        previous_us, next_us, change_us = stretch.previous_us, stretch.next_us, stretch.change_us
        comes_from_before = previous_us is not None and 0 < times_us[0] - previous_us < change_us
        goes_on_after = next_us is not None and 0 < next_us - times_us[-1] < change_us
        if comes_from_before == goes_on_after:
            return
        for stamp in stretch.stamps:
            if (stamp.line, stamp.column) not in self._is_second_pass:
                self._is_second_pass[stamp.line, stamp.column] = goes_on_after
                self.guesses.append(stamp)


@cache
def _all_zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in sorted(available_timezones())]


def _is_change_of_clocks(earlier_us: int, later_us: int) -> bool:
    """Whether some zone's clocks step so between two successive times of a log."""
    for zone in _all_zones():
        if later_us < earlier_us:
            offsets_us = _offsets_us(zone, earlier_us), _offsets_us(zone, later_us)
            if all(before_us > after_us for before_us, after_us in offsets_us):
                return True
        else:
            before_us, after_us = _offsets_us(zone, (earlier_us + later_us) // 2)
            if before_us < after_us:
                return True
    return False


def summer_time_sign(stamps: Iterable[Stamp], slack_us: int) -> str | None:
    """Where times that were taken as UTC step just as some zone's clocks did on that night."""
    series = defaultdict[tuple[str, int], _Series](_Series)
    steps: list[tuple[Stamp, int]] = []  # each with the time before it
    long_steps = defaultdict[tuple[str, int], int](int)
    for stamp in stamps:
        key = stamp.sensor, stamp.column
        if (previous_us := series[key].latest_us) is not None:
            step_us = stamp.wall_us - previous_us
            is_against_order = step_us > 0 if series[key].is_newest_first else step_us < 0
            long_steps[key] += abs(step_us) >= _HOUR_US
            is_back = is_against_order and slack_us < abs(step_us) <= _HOUR_US
            is_gap = not is_against_order and _HOUR_US <= abs(step_us) < 2 * _HOUR_US
            # Clocks change at night, which spares the look-up for most other steps.
            is_night = (stamp.wall_us // _HOUR_US + 3) % 24 < 9
            if (is_back or is_gap) and is_night and len(steps) < _MOST_STEPS:
                steps.append((stamp, previous_us))
        series[key].step_to(stamp.wall_us)
    for stamp, previous_us in steps:
        own = series[key := (stamp.sensor, stamp.column)]
        earlier_us, later_us = previous_us, stamp.wall_us
        if own.is_newest_first:
            earlier_us, later_us = later_us, earlier_us
        # A shuffled table has steps of every size, and a sparse one has many gaps of an hour.
        is_shuffled = min(own.rises, own.falls) > max(1, (own.rises + own.falls) / 10)
        is_usual = later_us > earlier_us and long_steps[key] > max(1, (own.rises + own.falls) / 100)
        if not (is_shuffled or is_usual) and _is_change_of_clocks(earlier_us, later_us):
            what = (
                "step back, as at the end"
                if later_us < earlier_us
                else "skip an hour, as at the start"
            )
            return f"line {stamp.line}: the times {what} of summer time"
    return None
