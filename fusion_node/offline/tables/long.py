"""A long table: one row for each detection. The rows of one time, in any order, are one dwell."""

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
from fusion_node.offline.tables.details import Details, Items, StrayAngleError, append
from fusion_node.offline.tables.header import no_range
from fusion_node.offline.tables.header_checks import no_delay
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
_OF_RATES = ("rate", "range_rate", "doppler")
Timed = tuple[int | None, Line]


class LongReader(ABC):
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
        self._details, values = Details(sheet), sheet.header.values
        self._has_rates = not values.keys().isdisjoint(_OF_RATES)
        self._has_rate_sigmas = "rate_sigma" in values or "doppler_sigma" in values
        # The sensors that have had a place, or a heading, in this reading.
        self._moving, self._turning = set[int](), set[int]()
        self._refuse_stray_angles()

    def _refuse_stray_angles(self) -> None:
        """A key that the config lacks would spoil every row of a sensor, so it is said only once."""
        sample = _UNIT_SAMPLE_ROWS if self._network.has_angles else 0
        for line in islice(self._sheet.lines(), sample):
            try:
                self._sheet.check_width(line)
                self._details.beam(line, self._sensor_of(line))
            except StrayAngleError as error:
                raise InputError(f"{self._sheet.path}: {error}") from None
            except InputError:
                continue

    def _are_rows_in_order(self) -> bool:
        times = (time_us for time_us, _ in self._timed() if time_us is not None)
        return all(a <= b for a, b in pairwise(times))

    def __iter__(self) -> Iterator[Instant]:
        """A row that cannot be read is left out of its dwell, which then names it in `errors`."""
        tolerance_us, first_us = self._network.config.input.time_tolerance_us, 0
        group: list[tuple[int, Line]] = []
        seen = RowsOfOneTime(self._sheet.header)
        for memory in (self.passed_over, self._moving, self._turning):
            memory.clear()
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
            if group and (time_us - first_us > 2 * tolerance_us or self._is_full(group, line)):
                yield self._instant(group)
                group = []
            first_us = first_us if group else time_us
            group.append((time_us, line))
        if group:
            yield self._instant(group)

    def _is_full(self, group: list[tuple[int, Line]], line: Line) -> bool:
        """Whether a row must begin a new instant, though its time is that of these rows."""
        return False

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

        column = self._sheet.header.texts.get("sensor")
        return 0 if column is None else self._sheet.read(line, column, parse)

    def _suggestion(self, name: str) -> str:
        if name not in self._suggestions and len(self._suggestions) < _MOST_SUGGESTIONS:
            nearest = difflib.get_close_matches(name, self._network.ids, n=1, cutoff=0)[0]
            self._suggestions[name] = f"; did you mean {nearest}?"
        return self._suggestions.get(name, "")

    def _instant(self, group: list[tuple[int, Line]]) -> Instant:
        time_us, errors, network = group[0][0], [], self._network
        instant, transmitted_us = Instant(group[0][1].number, time_us, {}, {}, (), {}), {}
        bearings_us: dict[int, int] = {}
        for own_us, line in group:
            try:
                if network.transmitter_of[i := self._add(instant, line)] == i:
                    transmitted_us[i] = own_us
                elif i in network.finders:
                    bearings_us[i] = own_us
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
            if self.timeline and network.shares_offset[i]:
                report.time_us += self.timeline.offsets_us[i]
            report.time_us = bearings_us.get(i, report.time_us)
        time_us = min(transmitted_us.values(), default=time_us)
        return instant._replace(time_us=time_us, reports=reports, errors=tuple(errors))

    def _add(self, instant: Instant, line: Line) -> int:
        """Add a row's detection to its sensor's report, and return that sensor."""
        sheet, details, network = self._sheet, self._details, self._network
        sheet.check_width(line)
        i = self._sensor_of(line)
        is_bearing = i in network.finders
        delay = self._no_delay_s(line, i) if is_bearing else self._delay_s(line, i, instant)
        items = details.angles(line, i)
        is_empty = items.get("azimuths_deg") is None if is_bearing else math.isnan(delay)
        if (report := instant.reports.get(i)) is None:
            report = network.report_type(i)(VERSION, network.ids[i], instant.time_us or 0, [])
        if sheet.header.sensor_place:
            self._place(report, line, i)
        if items.get("azimuths_deg") is not None:
            self._check_heading(line, i)
        instant.reports[i] = report
        truth_m = sheet.truth_m(line)
        beam = details.beam(line, i)
        if not is_bearing:
            items |= self._beside_delay(line, i) | {"delays_s": delay}
        if (index := report.count) == MAX_DELAYS:
            raise InputError(
                f"line {line.number}: {report.sensor} has over {MAX_DELAYS} echoes at this time"
            )
        if beam:
            transmitter = network.transmitter_of[i]
            silent = Report(VERSION, network.ids[transmitter], report.time_us, [])
            if (source := instant.reports.setdefault(transmitter, silent)).beam not in (None, beam):
                raise InputError(
                    f"line {line.number}: an earlier row of this time points the beam elsewhere"
                )
            source.beam = beam
        if is_empty:
            self.passed_over[EMPTY] += 1
        elif delay == 0 and i in self._zero_is_miss:
            self.passed_over[ZERO] += 1
        else:
            append(report, items | self._of_signal(report, line) | details.of_target(line))
            if sheet.header.kept and isinstance(instant.kept, dict):
                instant.kept[i, index] = sheet.kept_cells(line)
            if truth_m:
                instant.truths_m[i, index] = truth_m
        return i

    def _beside_delay(self, line: Line, i: int) -> Items:
        """A row's sigma and its rate, where the table has columns for them."""
        sheet, values, network = self._sheet, self._sheet.header.values, self._network
        sigma = sheet.delay_s(line, *values["sigma"]) if "sigma" in values else math.nan
        rate = rate_sigma = math.nan
        if self._has_rates or self._has_rate_sigmas:
            rate, rate_sigma = self._rate_mps(line, i)
        if sigma <= 0 or rate_sigma <= 0:
            raise InputError(f"line {line.number}: a sigma must be above 0, or its cell empty")
        items: Items = {}
        if "sigma" in values:
            items["sigma_s"] = network.sigmas_s[i] if math.isnan(sigma) else sigma
        if self._has_rates:
            items["rates_mps"] = None if math.isnan(rate) else rate
        if self._has_rate_sigmas:
            own = network.rate_sigmas_mps[i]
            items["rate_sigma_mps"] = own if math.isnan(rate_sigma) else rate_sigma
        return items

    def _rate_mps(self, line: Line, i: int) -> tuple[float, float]:
        """With its sigma. Each is NaN where the row has none."""
        sheet = self._sheet
        rate, sigma = (sheet.speed_mps(line, name) for name in ("rate", "rate_sigma"))
        rate = self._either(line, i, rate, sheet.speed_mps(line, "range_rate"), "range_rate")
        if "doppler" in sheet.header.values:
            wavelength_m = self._network.wavelength_m(i) or math.nan
            if math.isnan(rate):
                rate = -wavelength_m * sheet.speed_mps(line, "doppler")
            if math.isnan(sigma):
                sigma = wavelength_m * sheet.speed_mps(line, "doppler_sigma")
        return rate, sigma

    def _no_delay_s(self, line: Line, finder: int) -> float:
        """NaN, once it is seen that a direction finder's row has neither a delay nor a rate."""
        sheet, values = self._sheet, self._sheet.header.values
        for column in (
            values[name][0] for name in ("delay", "range", *_OF_RATES) if name in values
        ):
            if not math.isnan(sheet.read(line, column, sheet.number)):
                cell = sheet.at(line.number, column, line.cells[column])
                raise InputError(f"{cell} {no_delay(self._network.ids[finder])}")
        return math.nan

    def _place(self, report: Report, line: Line, sensor: int) -> None:
        """A sensor that has moved is not put back at its place in the config by a gap in its log."""
        place_m, earlier_m = self._details.place_m(line), report.position_m
        if not (place_m or earlier_m) and sensor in self._moving:
            raise InputError(
                f"line {line.number}: {report.sensor} has a place in earlier rows, and none in this"
            )
        if place_m and earlier_m and math.dist(place_m, earlier_m) > self._network.sigmas_m[sensor]:
            raise InputError(
                f"line {line.number}: an earlier row of this time puts {report.sensor} elsewhere"
            )
        if place_m:
            self._moving.add(sensor)
            report.position_m = earlier_m or place_m

    def _check_heading(self, line: Line, sensor: int) -> None:
        if not math.isnan(self._details.heading_deg(line)):
            self._turning.add(sensor)
        elif sensor in self._turning:
            raise InputError(
                f"line {line.number}: {self._network.ids[sensor]} has a heading in earlier rows, "
                "and none in this"
            )

    def _check_units(self) -> None:
        check_units(self._sheet, islice(self._echo_delays(), _UNIT_SAMPLE_ROWS))

    def _echo_delays(self) -> Iterator[tuple[int, float, int, int]]:
        sheet = self._sheet
        columns = [own for name, own in sheet.header.values.items() if name in ("delay", "range")]
        for line, (column, unit_s) in ((line, own) for line in sheet.lines() for own in columns):
            with contextlib.suppress(InputError):
                delay_s = sheet.read(line, column, sheet.number) * unit_s
                i = self._sensor_of(line)
                if self._network.legs_of[i] == 2 and (i not in self._zero_is_miss or delay_s != 0):
                    yield i, delay_s, line.number, column

    def _echo_delay_s(self, line: Line, sensor: int) -> float:
        sheet, values = self._sheet, self._sheet.header.values
        delay_s = sheet.delay_s(line, *values["delay"]) if "delay" in values else math.nan
        if "range" not in values:
            return delay_s
        return self._either(line, sensor, delay_s, sheet.delay_s(line, *values["range"]), "range")

    def _order_us(self, line: Line, row: Time) -> int:
        """The time by which a row is put in order, and with others into an instant."""
        return row[0]

    @abstractmethod
    def _delay_s(self, line: Line, sensor: int, instant: Instant) -> float:
        """A row's delay from the time of its instant, or NaN if it has none."""

    def _of_signal(self, report: Report, line: Line) -> Items:
        return {}


class LongEchoReader(LongReader):
    """Opening it checks the table's units."""

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet, echo_sensors_with_zero_for_miss(sheet))
        self._check_units()
        self._is_ordered = self._are_rows_in_order()

    def _delay_s(self, line: Line, sensor: int, instant: Instant) -> float:
        return self._echo_delay_s(line, sensor)


class LongArrivalReader(LongReader):
    """An instant is only a batch of arrivals. The join finds the emissions among them."""

    _least_step_s = 1.0

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet, frozenset())
        network = self._network
        # Arrivals that count from far back are put with others of their own time, in steps of this.
        if "delay" in sheet.header.values:
            self.longest_delay_s = max(self._least_step_s, network.span_m / network.speed_mps)
        if network.has_free_clocks:
            self.timeline = Timeline(network, filter(None, map(self._stamp, sheet.lines())))
        self._is_ordered = self._are_rows_in_order()

    def _is_full(self, group: list[tuple[int, Line]], line: Line) -> bool:
        """A receiver that moves may be elsewhere at each arrival of one batch."""
        if len(group) >= MAX_DELAYS:
            return True
        header = self._sheet.header
        if not header.sensor_place:
            return False
        columns = header.texts["sensor"], *header.sensor_place
        sensor, *place = (line.cells[k : k + 1] for k in columns)
        for _, earlier in reversed(group):
            if earlier.cells[columns[0] : columns[0] + 1] == sensor:
                return [earlier.cells[k : k + 1] for k in columns[1:]] != place
        return False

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
            if (at := self._arrival(line)) and self._is_arrival(line):
                columns = [texts[name] for name in ("signal", "emitter") if name in texts]
                name = tuple(tidy(line.cells[k]) if k < len(line.cells) else "" for k in columns)
                is_named = "signal" in texts and name[0] != ""
                return Stamp(self._sensor_of(line), at[0], name if is_named else ())
        return None

    def _is_arrival(self, line: Line) -> bool:
        return self._network.shares_offset[self._sensor_of(line)]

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

    def _of_signal(self, report: Report, line: Line) -> Items:
        return self._details.of_signal(report, line) if isinstance(report, Arrivals) else {}


class LongMixedReader(LongArrivalReader):
    """Each row is read as its own sensor's kind would have it."""

    # The join waits for twice this, and the other sensors' rows go on meanwhile.
    _least_step_s = 0.05

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet)
        self._check_units()

    def _is_full(self, group: list[tuple[int, Line]], line: Line) -> bool:
        with contextlib.suppress(InputError):
            return self._is_arrival(line) and super()._is_full(group, line)
        return False

    def _order_us(self, line: Line, row: Time) -> int:
        with contextlib.suppress(InputError):
            if self._is_arrival(line):
                return super()._order_us(line, row)
        return row[0]

    def _delay_s(self, line: Line, sensor: int, instant: Instant) -> float:
        if self._network.shares_offset[sensor]:
            return super()._delay_s(line, sensor, instant)
        return self._echo_delay_s(line, sensor)
