"""A long table: one row for each echo. The rows of one time, in any order, are one dwell."""

import contextlib
import difflib
import json
import math
import sqlite3
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise

from fusion_node.errors import InputError
from fusion_node.offline.account import EMPTY, REPEATED, ZERO
from fusion_node.offline.tables.header import no_range
from fusion_node.offline.tables.numbers import tidy
from fusion_node.offline.tables.repeats import RowsOfOneTime
from fusion_node.offline.tables.sheet import Instant, Sheet
from fusion_node.offline.tables.source import Line
from fusion_node.offline.tables.timeline import Stamp, Timeline
from fusion_node.offline.tables.times import Time
from fusion_node.offline.tables.units import check_units
from fusion_node.offline.tables.zeros import echo_sensors_with_zero_for_miss
from fusion_node.wire.messages import MAX_DELAYS, VERSION, Arrivals, Report

_UNIT_SAMPLE_ROWS = 1000
# Finding the id nearest to an unknown one takes a look at every id, so only the first few get that.
_MOST_SUGGESTIONS = 16
Timed = tuple[int | None, Line]


class LongReader(ABC):
    _most_rows: float = math.inf  # in one instant

    def __init__(self, sheet: Sheet, zero_is_miss: frozenset[int]) -> None:
        self._sheet, self._network = sheet, sheet.network
        self._index = {name.casefold(): i for i, name in enumerate(self._network.ids)}
        self._index |= {name: i for i, name in enumerate(self._network.ids)}
        self._suggestions: dict[str, str] = {}  # by unknown id
        self._zero_is_miss = zero_is_miss
        self.passed_over = Counter[str]()  # the rows of the last reading that gave no echo, by fate
        self.spans_us: dict[int, tuple[int, int]] = {}  # each sensor's first and last time
        self.longest_delay_s = 0.0  # by which a signal may follow the time of its instant
        self.timeline: Timeline | None = None
        self._is_ordered = False

    def _are_rows_in_order(self) -> bool:
        times = (time_us for time_us, _ in self._timed() if time_us is not None)
        return all(a <= b for a, b in pairwise(times))

    def __iter__(self) -> Iterator[Instant]:
        """A row that cannot be read is left out of its dwell, which then names it in `errors`."""
        tolerance_us, first_us = self._network.config.input.time_tolerance_us, 0
        group: list[tuple[int, Line]] = []
        seen = RowsOfOneTime(self._sheet.header)
        self.passed_over.clear()
        for time_us, line in self._timed() if self._is_ordered else self._sorted():
            if time_us is None:
                try:
                    self._sheet.time_us(line)
                except InputError as error:
                    yield Instant(line.number, None, {}, {}, (str(error),))
                continue
            if seen.is_repeat(time_us, line):
                self.passed_over[REPEATED] += 1
                continue
            if group and (time_us - first_us > 2 * tolerance_us or len(group) >= self._most_rows):
                yield self._instant(group)
                group = []
            first_us = first_us if group else time_us
            group.append((time_us, line))
        if group:
            yield self._instant(group)

    def _timed(self) -> Iterator[Timed]:
        header, last_cells, row = self._sheet.header, None, None
        for line in self._sheet.lines():
            cells = [line.cells[k : k + 1] for k in (header.time, header.date) if k is not None]
            # In a repeated hour, the same cells can mean two times.
            if cells != last_cells or self._sheet.has_time_zone:
                last_cells, row = cells, None
                with contextlib.suppress(InputError):
                    row = self._sheet.time(line)
            yield self._order_us(line, row) if row else None, line

    def _sorted(self) -> Iterator[Timed]:
        """Through a database on disk, so that memory stays flat."""
        with contextlib.closing(sqlite3.connect("")) as store:
            store.execute("CREATE TABLE lines (time_us, number, cells)")
            rows = (
                (time_us, line.number, json.dumps(line.cells)) for time_us, line in self._timed()
            )
            store.executemany("INSERT INTO lines VALUES (?, ?, ?)", rows)
            for time_us, number, cells in store.execute(
                "SELECT * FROM lines ORDER BY time_us, number"
            ):
                yield time_us, Line(number, json.loads(cells))

    def _either(self, line: Line, sensor: int, whole: float, half: float, name: str) -> float:
        """A path or its rate, from its own cell or else from that of the range."""
        if not math.isnan(half) and self._network.transmitter_of[sensor] != sensor:
            column = self._sheet.header.values[name][0]
            cell = self._sheet.at(line.number, column, line.cells[column])
            raise InputError(f"{cell} {no_range(self._network.ids[sensor])}")
        return half if math.isnan(whole) else whole

    def _sensor_of(self, line: Line) -> int:
        def parse(cell: str) -> int:
            name = tidy(cell)
            if (i := self._index.get(name, self._index.get(name.casefold()))) is None:
                raise ValueError(
                    f"is no sensor of {self._network.path}{self._suggestion(name[:64])}"
                )
            return i

        return self._sheet.read(line, self._sheet.header.texts["sensor"], parse)

    def _suggestion(self, name: str) -> str:
        if name not in self._suggestions and len(self._suggestions) < _MOST_SUGGESTIONS:
            nearest = difflib.get_close_matches(name, self._network.ids, n=1, cutoff=0)[0]
            self._suggestions[name] = f"; did you mean {nearest}?"
        return self._suggestions.get(name, "")

    def _instant(self, group: list[tuple[int, Line]]) -> Instant:
        time_us, errors, network = group[0][0], [], self._network
        instant, transmitted_us = Instant(group[0][1].number, time_us, {}, {}, (), {}), {}
        for own_us, line in group:
            try:
                if network.transmitter_of[i := self._add(instant, line)] == i:
                    transmitted_us[i] = own_us
                self.spans_us[i] = self.spans_us.get(i, (own_us,))[0], own_us
            except InputError as error:
                errors.append(str(error))
        reports = instant.reports
        for sensors, _ in network.radars:  # a radar reports silence too
            if not reports.keys().isdisjoint(sensors):
                reports = {
                    i: Report(VERSION, network.ids[i], time_us, []) for i in sensors
                } | reports
        for i, report in reports.items():
            report.time_us = transmitted_us.get(network.transmitter_of[i], time_us)
            report.time_us += self.timeline.offsets_us[i] if self.timeline else 0
        time_us = min(transmitted_us.values(), default=time_us)
        return instant._replace(time_us=time_us, reports=reports, errors=tuple(errors))

    def _add(self, instant: Instant, line: Line) -> int:
        """Add a row's echo to its sensor's report, and return that sensor."""
        sheet, values = self._sheet, self._sheet.header.values
        sheet.check_width(line)
        i = self._sensor_of(line)
        delay = self._delay_s(line, i, instant)
        if i not in instant.reports:
            instant.reports[i] = self._network.kind.report(
                VERSION, self._network.ids[i], instant.time_us or 0, []
            )
        sigma = sheet.delay_s(line, *values["sigma"]) if "sigma" in values else math.nan
        transmitter = self._network.transmitter_of[i]
        report = instant.reports[i]
        truth_m = sheet.truth_m(line)
        beam = sheet.beam(line, transmitter)
        rate, rate_sigma = (sheet.speed_mps(line, name) for name in ("rate", "rate_sigma"))
        rate = self._either(line, i, rate, sheet.speed_mps(line, "range_rate"), "range_rate")
        if "doppler" in values:
            wavelength_m = self._network.wavelength_m(i) or math.nan
            rate = rate if rate == rate else -wavelength_m * sheet.speed_mps(line, "doppler")
            rate_sigma = (
                rate_sigma
                if rate_sigma == rate_sigma
                else wavelength_m * sheet.speed_mps(line, "doppler_sigma")
            )
        if sigma <= 0 or rate_sigma <= 0:
            raise InputError(f"line {line.number}: a sigma must be above 0, or its cell empty")
        if len(report.delays_s) == MAX_DELAYS:
            raise InputError(
                f"line {line.number}: {report.sensor} has over {MAX_DELAYS} echoes at this time"
            )
        if beam:
            silent = Report(VERSION, self._network.ids[transmitter], report.time_us, [])
            if (source := instant.reports.setdefault(transmitter, silent)).beam not in (None, beam):
                raise InputError(
                    f"line {line.number}: an earlier row of this time points the beam elsewhere"
                )
            source.beam = beam
        if math.isnan(delay):
            self.passed_over[EMPTY] += 1
        elif delay == 0 and i in self._zero_is_miss:
            self.passed_over[ZERO] += 1
        else:
            self._append(report, line, delay)
            if sheet.header.kept and isinstance(instant.kept, dict):
                instant.kept[i, len(report.delays_s) - 1] = sheet.kept_cells(line)
            if truth_m:
                instant.truths_m[i, len(report.delays_s) - 1] = truth_m
            if "sigma" in values:
                report.sigma_s = [
                    *(report.sigma_s or ()),
                    self._network.sigmas_s[i] if math.isnan(sigma) else sigma,
                ]
            if "rate" in values or "range_rate" in values or "doppler" in values:
                report.rates_mps = [*(report.rates_mps or ()), None if math.isnan(rate) else rate]
            if "rate_sigma" in values or "doppler_sigma" in values:
                own = self._network.rate_sigmas_mps[i] if math.isnan(rate_sigma) else rate_sigma
                report.rate_sigma_mps = [*(report.rate_sigma_mps or ()), own]
        return i

    def _order_us(self, line: Line, row: Time) -> int:
        """The time by which a row is put in order, and with others into an instant."""
        return row[0]

    @abstractmethod
    def _delay_s(self, line: Line, sensor: int, instant: Instant) -> float:
        """A row's delay from the time of its instant, or NaN if it has none."""

    def _append(self, report: Report, line: Line, delay_s: float) -> None:
        report.delays_s.append(delay_s)


class LongEchoReader(LongReader):
    """Opening it checks the table's units."""

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet, echo_sensors_with_zero_for_miss(sheet))
        check_units(sheet, islice(self._delays(), _UNIT_SAMPLE_ROWS))
        self._is_ordered = self._are_rows_in_order()

    def _delays(self) -> Iterator[tuple[int, float, int, int]]:
        sheet = self._sheet
        columns = [own for name, own in sheet.header.values.items() if name in ("delay", "range")]
        for line, (column, unit_s) in ((line, own) for line in sheet.lines() for own in columns):
            with contextlib.suppress(InputError):
                delay_s = sheet.read(line, column, sheet.number) * unit_s
                if (i := self._sensor_of(line)) not in self._zero_is_miss or delay_s != 0:
                    yield i, delay_s, line.number, column

    def _delay_s(self, line: Line, sensor: int, instant: Instant) -> float:
        sheet, values = self._sheet, self._sheet.header.values
        delay_s = sheet.delay_s(line, *values["delay"]) if "delay" in values else math.nan
        if "range" not in values:
            return delay_s
        return self._either(line, sensor, delay_s, sheet.delay_s(line, *values["range"]), "range")


class LongArrivalReader(LongReader):
    """An instant is only a batch of arrivals. The join finds the emissions among them."""

    _most_rows = MAX_DELAYS

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet, frozenset())
        network = self._network
        # Arrivals that count from far back are put with others of their own time, in steps of this.
        if "delay" in sheet.header.values:
            self.longest_delay_s = max(1.0, network.span_m / network.speed_mps)
        if network.has_free_clocks:
            self.timeline = Timeline(network, filter(None, map(self._stamp, sheet.lines())))
        self._is_ordered = self._are_rows_in_order()

    def _timed(self) -> Iterator[Timed]:
        if not (self.timeline and self.timeline.moves_rows):
            yield from super()._timed()
            return
        self.timeline.rewind()
        for time_us, line in super()._timed():
            stamp = self._stamp(line)
            yield self.timeline.order_us(stamp) if stamp else time_us, line

    def _stamp(self, line: Line) -> Stamp | None:
        texts = self._sheet.header.texts
        with contextlib.suppress(InputError):
            self._sheet.check_width(line)
            if at := self._arrival(line):
                columns = [texts[name] for name in ("signal", "emitter") if name in texts]
                name = tuple(tidy(line.cells[k]) if k < len(line.cells) else "" for k in columns)
                is_named = "signal" in texts and name[0] != ""
                return Stamp(self._sensor_of(line), at[0], name if is_named else ())
        return None

    def _arrival(self, line: Line) -> Time | None:
        at, values = self._sheet.time(line), self._sheet.header.values
        return self._sheet.arrival(line, *values["delay"], at) if "delay" in values else at

    def _order_us(self, line: Line, row: Time) -> int:
        if not self.longest_delay_s:
            return row[0]
        try:
            time_us, rest_s = (
                self._sheet.arrival(line, *self._sheet.header.values["delay"], row) or row
            )
        except InputError:
            return row[0]
        steps = math.trunc((1e-6 * (time_us - row[0]) + rest_s) / self.longest_delay_s)
        return row[0] + round(1e6 * steps * self.longest_delay_s)

    def _delay_s(self, line: Line, sensor: int, instant: Instant) -> float:
        at, zero_us = self._arrival(line), instant.time_us or 0
        if at and self.timeline:
            at = self.timeline.placed(sensor, at, zero_us)
        return 1e-6 * (at[0] - zero_us) + at[1] if at else math.nan

    def _append(self, report: Report, line: Line, delay_s: float) -> None:
        assert isinstance(report, Arrivals)
        self._sheet.add_arrival(report, line, delay_s)
