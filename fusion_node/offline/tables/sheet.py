"""A table's cells: their numbers and times, and what both layouts share."""

import contextlib
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import tzinfo
from itertools import islice
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple, TypeVar

from fusion_node.config.network import Network
from fusion_node.config.schema import Site
from fusion_node.errors import InputError, printable
from fusion_node.offline.tables import numbers, times
from fusion_node.offline.tables.columns import BEACON_COLUMNS, GEODETIC_BEACON_COLUMNS, normal
from fusion_node.offline.tables.header import find_header
from fusion_node.offline.tables.local_time import LocalTimes, Stamp, summer_time_sign, zone_named
from fusion_node.offline.tables.options import Options
from fusion_node.offline.tables.repeats import content_of
from fusion_node.offline.tables.source import Line, LineSource, Source
from fusion_node.solver.model.beam import MAX_LENGTH_M
from fusion_node.wire.messages import Arrivals, Report

Value = TypeVar("Value")
Kept = Mapping[tuple[int, int], tuple[str, ...]]  # the user's own cells, by sensor and index

_UNIX_DAY, _SAMPLE_ROWS = 25_569, 1000
_OTHER_DIGITS = frozenset("123456789")


def _cell(line: Line, column: int) -> str:
    return line.cells[column] if column < len(line.cells) else ""


class Instant(NamedTuple):
    """What a table says of one time. If it has `errors`, the rest is what could be read."""

    line: int
    time_us: int | None
    reports: dict[int, Report]  # by sensor, as each would have sent it
    truths_m: dict[tuple[int, int], list[float]]  # by sensor, and index into its detections
    errors: tuple[str, ...] = ()
    kept: Kept = MappingProxyType({})
    is_repeat: bool = False  # of an earlier row of a wide table; it then has no reports

    @property
    def arrivals(self) -> dict[int, Arrivals]:
        """Those of its reports that are of an emitter's signals."""
        return {i: report for i, report in self.reports.items() if isinstance(report, Arrivals)}


class Sheet:
    """Opening it settles its decimal marks, the order of its dates, and their time zone."""

    def __init__(
        self,
        path: Path,
        network: Network,
        options: Options,
        warn: Callable[[str], object],
        source: LineSource | None = None,
    ) -> None:
        self.path, self.network = path, network
        zone = zone_named(options.time_zone) if options.time_zone is not None else None
        self.source = source or Source(
            path, lambda lines: find_header(path, lines, network, options), options.sheet, warn
        )
        self.header = header = self.source.header
        self.lines = self.source.lines
        self._check_pointing()
        self.is_beacon_geodetic = BEACON_COLUMNS[0] not in header.values
        names = GEODETIC_BEACON_COLUMNS if self.is_beacon_geodetic else BEACON_COLUMNS
        self.beacon_columns = [header.values[name][0] for name in names if name in header.values]
        if not network.frame and (
            header.truth_is_geodetic
            or header.sensor_place_is_geodetic
            or (self.beacon_columns and self.is_beacon_geodetic)
        ):
            raise InputError(
                f"{path}: line {header.line}: a place is in latitude and longitude, but "
                f"{network.path} has no origin or sites; add node.origin there"
            )
        self._mark, self._time_mark = (
            (options.decimal,) * 2 if options.decimal else self._find_decimal_marks()
        )
        self.number, self.has_decimal_commas = numbers.number_reader(self._mark), self._mark == ","
        self._order = options.date_order or self._find_date_order()
        self._local_times: LocalTimes | None = None
        self._utc_columns = {
            k for k, name in enumerate(header.names) if normal(name).endswith("_utc")
        }
        self.has_time_zone = zone is not None
        self.crosses_summer_time = False  # whether it seems to, with no zone to say so
        self._settle_time_zone(zone, warn)

    def _check_pointing(self) -> None:
        """Where a long table may hold measured angles, each row is judged by its own sensor."""
        header, network = self.header, self.network
        if not header.pointing or any(network.beams) or (network.has_angles and header.is_long):
            return
        name, fault = (
            next(iter(header.pointing)),
            f"a {network.kind.name} network has no beam to point",
        )
        if network.config.all_transmitters:
            fault = (
                f"the table points a beam, but {network.path} gives no half widths; "
                "add [transmitter.beam] there"
            )
        if not name.startswith("beam_"):
            mend = f"name it as in {network.ids[0]}_{name}"
            if not network.has_angles:
                mend = f"give its sensor the key {name.removesuffix('_deg')}_sigma_deg"
            fault += f". If the column {name} is measured, {mend}"
        raise InputError(f"{self.path}: line {header.line}: {fault}")

    def _settle_time_zone(self, zone: tzinfo | None, warn: Callable[[str], object]) -> None:
        network = self.network
        crossing_s = network.span_m / network.speed_mps
        slack_us = round(1e6 * (crossing_s + network.config.input.join_timeout_s))
        if zone is None:
            if sign := summer_time_sign(self._local_stamps(), slack_us):
                self.crosses_summer_time = True
                warn(
                    f"{self.path}: warning: {sign}, and are read as UTC; if they are local, name "
                    "their zone, as in --time-zone Europe/Berlin"
                )
            return
        self._local_times = LocalTimes(
            zone, self._local_stamps(), slack_us, lambda line: content_of(line, self.header)
        )
        if not self._local_times.stamp_count:
            warn(
                f"{self.path}: has no local time with a date, so --time-zone moves no clock time in it"
            )
        if guesses := self._local_times.guesses:
            warn(
                f"{self.path}: warning: {len(guesses):,} times, as in line {guesses[0].line}, are in the "
                f"hour that the clocks of {zone} repeat; they are put in the pass next to the other rows"
            )

    def _local_stamps(self) -> Iterator[Stamp]:
        """Each cell that gives a local time of day on a known date."""
        header, columns = self.header, self._clock_columns()
        time_column = header.time if not header.time_unit_s else None
        last_cells, row_us = None, None
        for line in self.lines() if columns or time_column is not None else ():
            sensor = _cell(line, header.texts["sensor"]).strip() if "sensor" in header.texts else ""
            if time_column is not None:
                cells = [_cell(line, k) for k in (time_column, header.date) if k is not None]
                if cells != last_cells:  # The rows of a dwell share their time.
                    last_cells, row_us = cells, self._wall_us(line, time_column)
                if row_us is not None:
                    yield Stamp(line.number, time_column, sensor, row_us, line)
            with contextlib.suppress(InputError):
                for column in columns:
                    if ":" in _cell(line, column) and self._is_local(line, column):
                        wall_us = self._stated_arrival(line, column)[0]
                        yield Stamp(line.number, column, sensor, wall_us, line)

    def _wall_us(self, line: Line, column: int) -> int | None:
        """The row's time, if it is a local one that can be read."""
        try:
            return self._stated_time(line)[0] if self._is_local(line, column) else None
        except InputError:
            return None

    def _clock_columns(self) -> list[int]:
        """The columns of arrivals, if those are written as clock times or dates."""
        columns = self.header.arrivals
        sample = islice(self.lines(), _SAMPLE_ROWS)
        return columns if any(":" in _cell(line, k) for line in sample for k in columns) else []

    def _is_local(self, line: Line, column: int) -> bool:
        """Whether a cell of time has a date to go by, and neither it nor its header names a zone."""
        header, cell = self.header, _cell(line, column)
        if times.names_offset(cell) or column in self._utc_columns:
            return False
        if header.date is not None or not self.read(line, column, times.from_clock):
            return True
        if header.time is None or header.time_unit_s or column == header.time:
            return False
        return self._is_local(line, header.time)

    def _in_utc(self, line: Line, column: int, stated: times.Time) -> times.Time:
        local_times = self._local_times
        if local_times is None or not self._is_local(line, column):
            return stated
        time_us = self.read(
            line, column, lambda _: local_times.unix_us(stated[0], line.number, column)
        )
        return time_us, stated[1]

    def _find_decimal_marks(self) -> tuple[str, str]:
        """That of the numbers, and that of the times, which a logger may have written in its own way."""
        header = self.header
        mark, doubt = self._mark_in(header.measure_columns, self.lines())
        time_mark, time_doubt = None, None
        if header.time is not None and header.time_unit_s:
            time_mark, time_doubt = self._mark_in(
                [header.time], islice(self.lines(), _SAMPLE_ROWS if mark else None)
            )
        if not (mark or time_mark) and (doubt := doubt or time_doubt):
            raise InputError(
                f"{self.path}: {doubt} may have a decimal mark or a thousands separator; "
                "say which with --decimal point or --decimal comma"
            )
        return mark or time_mark or ".", time_mark or mark or "."

    def _mark_in(self, columns: list[int], lines: Iterable[Line]) -> tuple[str | None, str | None]:
        """The mark that the first telling cell has; or else the first cell that could have either."""
        doubt = None
        for line, cells in lines if columns else ():
            for column in columns:
                marks = numbers.marks_that_fit(cells[column]) if column < len(cells) else ""
                if len(marks) == 1:
                    return marks, None
                # Between commas, 1.234 has the usual meaning.
                if marks and not doubt and (self.header.delimiter != "," or "," in cells[column]):
                    doubt = self.at(line, column, cells[column])
        return None, doubt

    def _find_date_order(self) -> str:
        header, doubt = self.header, None
        columns = [
            k for k in (header.date, None if header.time_unit_s else header.time) if k is not None
        ]
        if header.arrivals and not header.is_long and (first := next(self.lines(), None)):
            columns += [k for k in header.arrivals if ":" in _cell(first, k)]
        for line, cells in self.lines() if columns else ():
            for column in columns:
                orders = times.orders_that_fit(cells[column]) if column < len(cells) else ()
                if len(orders) == 1:
                    return orders[0]
                if orders and not doubt:
                    doubt = self.at(line, column, cells[column])
        if doubt:
            raise InputError(
                f"{self.path}: {doubt} may have the day or the month first; "
                "say which with --date-order dmy or --date-order mdy"
            )
        return "dmy"

    def at(self, line: int, column: int, cell: str) -> str:
        return f"line {line}, column {self.header.names[column]}: {printable(cell.strip(), 40)!r}"

    def read(self, line: Line, column: int, parse: Callable[[str], Value]) -> Value:
        """This and the methods below raise InputError, without the file's name, for a bad cell."""
        cell = _cell(line, column)
        try:
            return parse(cell)
        except ValueError as error:
            raise InputError(f"{self.at(line.number, column, cell)} {error}") from None

    def time_us(self, line: Line) -> int:
        return self.time(line)[0]

    def time(self, line: Line) -> times.Time:
        """With no column for it, the rows of a radar are a second apart."""
        header, stated = self.header, self._stated_time(line)
        if self._local_times is None or header.time_unit_s:
            return stated
        if header.time is not None:
            return self._in_utc(line, header.time, stated)
        if header.date is not None and self._is_local(line, header.date):
            return self._local_times.start_of_day_us(stated[0]), stated[1]
        return stated

    def _stated_time(self, line: Line) -> times.Time:
        """As if a local time were UTC."""
        header = self.header
        if header.time is None:
            if header.date is not None:
                return self.read(line, header.date, self._day)
            if header.arrivals:  # They hold the whole time.
                return 0, 0.0
            return 10**6 * (line.number - header.line - 1), 0.0
        if unit_s := header.time_unit_s:
            return self.read(
                line, header.time, lambda cell: times.from_number(cell, self._time_mark, unit_s)
            )
        if header.date is None or not self.read(line, header.time, times.from_clock):
            return self.read(line, header.time, self._date)
        day_us = self.read(line, header.date, self._day)[0]
        (time_us, rest_s) = self.read(line, header.time, self._date)
        return day_us - day_us % times.DAY_US + time_us, rest_s

    def _day(self, cell: str) -> times.Time:
        """A spreadsheet that has lost a date's format shows its number of days since 1899."""
        if re.fullmatch(r"[2-6]\d{4}([.,]0*)?", cell.strip()):
            return (int(cell.strip()[:5]) - _UNIX_DAY) * times.DAY_US, 0.0
        return self._date(cell)

    def _date(self, cell: str) -> times.Time:
        return times.from_date(cell, self._order)

    def arrival(self, line: Line, column: int, unit_s: float, row: times.Time) -> times.Time | None:
        """A number counts from the row's time. A clock time is on the row's day, and a date is whole."""
        if ":" in _cell(line, column):
            return self._in_utc(line, column, self._stated_arrival(line, column))
        if self.header.time is None and not math.isnan(self.read(line, column, self.number)):
            time_us, rest_s = self.read(
                line, column, lambda cell: times.from_number(cell, self._mark, unit_s)
            )
            return row[0] + time_us, rest_s
        delay_s = self.delay_s(line, column, unit_s)
        return None if math.isnan(delay_s) else (row[0], row[1] + delay_s)

    def _stated_arrival(self, line: Line, column: int) -> times.Time:
        time_us, rest_s = self.read(line, column, self._date)
        if times.from_clock(_cell(line, column)):
            row_us = self._stated_time(line)[0]
            time_us += row_us - (of_day_us := row_us % times.DAY_US)
            time_us += times.DAY_US * (of_day_us - time_us % times.DAY_US > times.DAY_US // 2)
        return time_us, rest_s

    def holds_zero(self, line: Line, column: int) -> bool:
        cell = _cell(line, column)
        if cell.lstrip("0.,+- ")[:1] in _OTHER_DIGITS:  # This spares most cells a second parse.
            return False
        try:
            return self.number(cell) == 0
        except ValueError:
            return False

    def check_width(self, line: Line) -> None:
        width = len(self.header.names)
        if len(line.cells) > width and any(map(str.strip, line.cells[width:])):
            raise InputError(
                f"line {line.number} has {len(line.cells)} cells and the header {width}; "
                "with decimal commas, separate the cells by semicolons"
            )

    def delay_s(self, line: Line, column: int, unit_s: float) -> float:
        delay = self.read(line, column, self.number) * unit_s
        if abs(delay) > self.network.max_delay_s:
            place = self.at(line.number, column, line.cells[column])
            raise InputError(
                f"{place} is longer than any echo's delay; is it in the column's unit?"
            )
        return delay

    def speed_mps(self, line: Line, name: str) -> float:
        """NaN where the table has no such column."""
        if name not in self.header.values:
            return math.nan
        column, factor = self.header.values[name]
        if abs(speed := self.read(line, column, self.number)) > MAX_LENGTH_M:
            raise InputError(
                f"{self.at(line.number, column, line.cells[column])} is out of all scale"
            )
        return factor * speed

    def truth_m(self, line: Line) -> list[float] | None:
        return self.place(line, self.header.truth, self.header.truth_is_geodetic, "true")

    def place(
        self, line: Line, columns: list[int], is_geodetic: bool, prefix: str
    ) -> list[float] | None:
        place = [self.read(line, column, self.number) for column in columns]
        if not place or math.isnan(sum(place)):
            return None
        if max(map(abs, place)) > MAX_LENGTH_M:
            raise InputError(f"line {line.number}: the {prefix} position is out of all scale")
        if not (is_geodetic and self.network.frame):
            return place
        try:
            return list(self.network.frame.local(Site(*place)))
        except ValueError as error:
            raise InputError(f"line {line.number}: {prefix}_{error}") from None

    def kept_cells(self, line: Line) -> tuple[str, ...]:
        return tuple(self.read(line, column, str.strip) for column in self.header.kept)
