"""A wide table: one row for each dwell or emission, and one column for each sensor."""

import contextlib
import math
import statistics
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from itertools import islice, takewhile

from fusion_node.diagnosis.reach import sites_in_degrees
from fusion_node.errors import InputError
from fusion_node.offline.account import REPEATED
from fusion_node.offline.tables.details import Details, Items, append
from fusion_node.offline.tables.repeats import SeenRows, content_of
from fusion_node.offline.tables.sheet import Instant, Sheet
from fusion_node.offline.tables.source import Line
from fusion_node.offline.tables.times import DAY_US, Time
from fusion_node.offline.tables.units import check_units, coarse_times_of, refuse_for
from fusion_node.offline.tables.zeros import (
    arrival_sensors_with_zero_for_miss,
    echo_sensors_with_zero_for_miss,
)
from fusion_node.wire.messages import VERSION, Arrivals, Report

_UNIT_SAMPLE_ROWS = 200
_CROSSINGS = 200  # of the network: no emitter that can be placed is farther off than this
Columns = dict[int, tuple[int, float]]  # by sensor: its column, and the seconds in its unit


class WideReader(ABC):
    """Opening it checks the table's units."""

    def __init__(self, sheet: Sheet, zero_is_miss: frozenset[int]) -> None:
        self._sheet, self._network, self._zero_is_miss = sheet, sheet.network, zero_is_miss
        self._details, self._sensors = Details(sheet), sheet.header.sensors
        self._finders = [i for i in self._sensors if i in sheet.network.finders]
        # These are of the last reading.
        self.passed_over = Counter[str]()  # the delays that gave no report, by fate
        self.repeated_rows = self.zero_cells = 0

    def __iter__(self) -> Iterator[Instant]:
        self.passed_over.clear()
        self.repeated_rows = self.zero_cells = 0
        header, is_rising, latest_us = self._sheet.header, True, -math.inf
        with contextlib.closing(SeenRows()) as seen:
            for line in self._sheet.lines():
                columns = header.delays
                if (instant := self._plain_instant(line)) is None:
                    instant = self._instant(line, columns := self._columns_heard(line))
                time_us = instant.time_us or 0
                # While the times rise no row can be a repeat, so until then none need be noted.
                if is_rising and not instant.errors:
                    is_rising, latest_us = time_us > latest_us, time_us
                    if not is_rising:
                        self._note_rows_before(line, seen)
                if not is_rising and self._is_repeat(line, instant, seen):
                    self.repeated_rows += 1
                    reports = instant.reports.values()
                    self.passed_over[REPEATED] += sum(report.count for report in reports)
                    yield instant._replace(reports={}, truths_m={}, is_repeat=True)
                    continue
                self.zero_cells += len(header.delays) - len(columns)
                yield instant

    def _plain_instant(self, line: Line) -> Instant | None:
        """What `_instant` would give, if the row is of a sort that can be read at far less cost."""
        return None

    def _note_rows_before(self, end: Line, seen: SeenRows) -> None:
        for line in takewhile(lambda line: line.number < end.number, self._sheet.lines()):
            self._is_repeat(line, self._instant(line, self._columns_heard(line)), seen)

    def _is_repeat(self, line: Line, instant: Instant, seen: SeenRows) -> bool:
        if instant.errors or not self._is_timed(instant):
            return False
        return seen.is_repeat(instant.time_us or 0, content_of(line, self._sheet.header))

    def _is_timed(self, instant: Instant) -> bool:
        """With no time, equal rows may be separate measurements of a target that stands still."""
        return self._sheet.header.time is not None

    def _columns_heard(self, line: Line) -> Columns:
        return {
            i: own
            for i, own in self._sheet.header.delays.items()
            if not (i in self._zero_is_miss and self._sheet.holds_zero(line, own[0]))
        }

    def _instant(self, line: Line, columns: Columns) -> Instant:
        sheet, time_us = self._sheet, None
        kept = (
            dict.fromkeys(((i, 0) for i in self._sensors), sheet.kept_cells(line))
            if sheet.header.kept
            else {}
        )
        try:
            time_us = (row := sheet.time(line))[0]
            sheet.check_width(line)
            time_us, delays_s = self._delays_s(line, row, columns)
            reports = self._reports(line, time_us, delays_s)
            self._add_details(line, reports, time_us if sheet.header.time is None else row[0])
            truth_m = sheet.truth_m(line)
            truths_m = {(i, 0): truth_m for i in reports if reports[i].count} if truth_m else {}
            return Instant(line.number, time_us, reports, truths_m, (), kept)
        except InputError as error:
            return Instant(line.number, time_us, {}, {}, (str(error),), kept)

    def _add_details(self, line: Line, reports: dict[int, Report], time_us: int) -> None:
        """Add the bearings, and give each detection its angles and what the row says of the target."""
        details, network = self._details, self._network
        of_target: Items = details.of_target(line)
        for i, report in reports.items():
            if report.delays_s:
                append(report, details.angles(line, i) | of_target)
        for i in self._finders:
            reports[i] = Report(VERSION, network.ids[i], time_us, [])
            if (angles := details.angles(line, i)).get("azimuths_deg") is not None:
                append(reports[i], angles | of_target)
        if self._sheet.header.sensor_place:  # Only a network of one sensor may have these columns.
            reports[0].position_m = details.place_m(line)

    @abstractmethod
    def _delays_s(self, line: Line, row: Time, columns: Columns) -> tuple[int, dict[int, float]]:
        """A time for the row, and from there the delay of each sensor that has one."""

    @abstractmethod
    def _reports(self, line: Line, time_us: int, delays_s: dict[int, float]) -> dict[int, Report]:
        """What the sensors would have sent."""


class WideEchoReader(WideReader):
    """Each row is one dwell, in which every sensor reports, if only silence."""

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet, echo_sensors_with_zero_for_miss(sheet))
        check_units(sheet, self._first_delays())
        header, ids = sheet.header, sheet.network.ids
        has_details = header.pointing or header.angles or header.values or header.texts
        is_plain = not (
            has_details or header.sensor_place or header.kept or sheet.has_decimal_commas
        )
        # Where the table has only a time, each sensor's delay, and any truth: each id, column and unit.
        self._plain = [(ids[i], *header.delays[i]) for i in sorted(header.delays) if is_plain]
        self._plain *= len(self._plain) == len(ids)

    def _plain_instant(self, line: Line) -> Instant | None:
        sheet, cells, longest_s = self._sheet, line.cells, self._network.max_delay_s
        if not self._plain or len(cells) != len(sheet.header.names):
            return None
        try:
            time_us, reports = sheet.time(line)[0], dict[int, Report]()
            for name, column, unit_s in self._plain:
                if (
                    not 0 < (delay_s := float(cells[column]) * unit_s) <= longest_s
                    or "_" in cells[column]
                ):
                    return None
                reports[len(reports)] = Report(VERSION, name, time_us, [delay_s])
            truth_m = sheet.header.truth and sheet.truth_m(line)
        except ValueError:
            return None
        return Instant(
            line.number, time_us, reports, {(i, 0): truth_m for i in reports} if truth_m else {}
        )

    def _first_delays(self) -> Iterator[tuple[int, float, int, int]]:
        sheet = self._sheet
        for line in islice(sheet.lines(), _UNIT_SAMPLE_ROWS):
            for i, (column, unit_s) in self._columns_heard(line).items():
                with contextlib.suppress(InputError):
                    sheet.check_width(line)
                    yield i, sheet.read(line, column, sheet.number) * unit_s, line.number, column

    def _delays_s(self, line: Line, row: Time, columns: Columns) -> tuple[int, dict[int, float]]:
        delays_s = {i: self._sheet.delay_s(line, *columns[i]) for i in sorted(columns)}
        return row[0], {i: delay_s for i, delay_s in delays_s.items() if not math.isnan(delay_s)}

    def _reports(self, line: Line, time_us: int, delays_s: dict[int, float]) -> dict[int, Report]:
        reports = {
            i: Report(VERSION, name, time_us, [delays_s[i]] if i in delays_s else [])
            for i, name in enumerate(self._network.ids)
        }
        for k in {self._network.transmitter_of[i] for i in delays_s} or {0}:
            reports[k].beam = self._details.beam(line, k)
        return reports


class WideArrivalReader(WideReader):
    """Each row is one emission, which only the receivers that heard it report."""

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet, arrival_sensors_with_zero_for_miss(sheet))
        if not self._network.has_free_clocks:
            self._check_spread()

    def _check_spread(self) -> None:
        """The arrivals of an emission lie about as far apart as their receivers."""
        network, ratios = self._network, []
        instants = list(islice(self, _UNIT_SAMPLE_ROWS))
        for instant in instants:
            if len(arrivals := instant.arrivals) > 2:
                paths = [
                    network.speed_mps * r.delays_s[0]
                    + network.path_offset_m(i, network.positions_m)
                    for i, r in arrivals.items()
                ]
                first, *others = (network.positions_m[i] for i in arrivals)
                typical = statistics.median(abs(path - statistics.median(paths)) for path in paths)
                ratios.append(typical / (max(math.dist(first, other) for other in others) + 1e-9))
        if len(ratios) > 2 and not 1e-3 < (ratio := statistics.median(ratios)) < 5:
            refuse_for(network.path, sites_in_degrees(network))
            if ratio < 1:
                refuse_for(self._sheet.path, coarse_times_of(network, instants))
            raise InputError(
                f"{self._sheet.path}: the arrivals of a row differ by {ratio:.2g} times what their "
                "receivers' distances allow; are the columns' units and propagation_speed_mps right?"
            )

    def _is_timed(self, instant: Instant) -> bool:
        """Arrivals that lie far from their zero count from a start that all rows share."""
        crossing_us = 1e6 * self._network.span_m / self._network.speed_mps
        return super()._is_timed(instant) or abs(instant.time_us or 0) > _CROSSINGS * crossing_us

    def _delays_s(self, line: Line, row: Time, columns: Columns) -> tuple[int, dict[int, float]]:
        # A row's digits below a microsecond are the same in each arrival, so they move no position.
        times = {
            i: at
            for i in sorted(columns)
            if (at := self._sheet.arrival(line, *columns[i], (row[0], 0.0)))
        }
        zero_us = min((time_us for time_us, _ in times.values()), default=row[0])
        if any(
            time_us - zero_us > DAY_US // 2 for time_us, _ in times.values()
        ):  # midnight came between
            times = {
                i: (us + DAY_US * (us - zero_us < DAY_US // 2), rest)
                for i, (us, rest) in times.items()
            }
            zero_us = min(time_us for time_us, _ in times.values())
        return zero_us, {
            i: 1e-6 * (time_us - zero_us) + rest_s for i, (time_us, rest_s) in times.items()
        }

    def _reports(self, line: Line, time_us: int, delays_s: dict[int, float]) -> dict[int, Report]:
        reports: dict[int, Report] = {}
        for i, delay_s in delays_s.items():
            reports[i] = report = Arrivals(VERSION, self._network.ids[i], time_us, [])
            append(report, self._details.of_signal(report, line) | {"delays_s": delay_s})
        return reports
