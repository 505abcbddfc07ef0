"""A wide table: one row for each dwell or emission, and one column for each sensor."""

import contextlib
import math
import statistics
from collections.abc import Iterator
from itertools import islice

from fusion_node.errors import InputError
from fusion_node.offline.tables.sheet import Instant, Sheet
from fusion_node.offline.tables.source import Line
from fusion_node.offline.tables.times import DAY_US, Time
from fusion_node.offline.tables.units import check_units
from fusion_node.wire.messages import VERSION, Arrivals, Report

_UNIT_SAMPLE_ROWS = 200


def _check_spread(sheet: Sheet) -> None:
    """The arrivals of an emission lie about as far apart as their receivers."""
    network, ratios = sheet.network, []
    for instant in islice(wide_instants(sheet), _UNIT_SAMPLE_ROWS):
        if len(instant.reports) > 2:
            paths = [
                network.speed_mps * r.delays_s[0] + network.path_offset_m(i, network.positions_m)
                for i, r in instant.reports.items()
            ]
            first, *others = (network.positions_m[i] for i in instant.reports)
            typical = statistics.median(abs(path - statistics.median(paths)) for path in paths)
            ratios.append(typical / (max(math.dist(first, other) for other in others) + 1e-9))
    if len(ratios) > 2 and not 1e-3 < (ratio := statistics.median(ratios)) < 5:
        raise InputError(
            f"{sheet.path}: the arrivals of a row differ by {ratio:.2g} times what their receivers' "
            "distances allow; are the columns' units and propagation_speed_mps right?"
        )


def check_wide_units(sheet: Sheet) -> None:
    if not sheet.network.is_radar:
        if not sheet.network.has_free_clocks:
            _check_spread(sheet)
        return

    def delays() -> Iterator[tuple[int, float, int, int]]:
        for line in islice(sheet.lines(), _UNIT_SAMPLE_ROWS):
            for i, (column, unit_s) in sheet.header.delays.items():
                with contextlib.suppress(InputError):
                    sheet.check_width(line)
                    yield i, sheet.read(line, column, sheet.number) * unit_s, line.number, column

    check_units(sheet, delays())


def wide_instants(sheet: Sheet) -> Iterator[Instant]:
    return (_instant(sheet, line) for line in sheet.lines())


def _arrivals(sheet: Sheet, line: Line, row: Time) -> tuple[int, dict[int, float]]:
    """A time for the row, and each arrival from there."""
    columns = sheet.header.delays
    # A row's digits below a microsecond are the same in each arrival, so they move no position.
    times = {
        i: at for i in sorted(columns) if (at := sheet.arrival(line, *columns[i], (row[0], 0.0)))
    }
    zero_us = min((time_us for time_us, _ in times.values()), default=row[0])
    if any(
        time_us - zero_us > DAY_US // 2 for time_us, _ in times.values()
    ):  # midnight came between
        times = {
            i: (us + DAY_US * (us - zero_us < DAY_US // 2), rest) for i, (us, rest) in times.items()
        }
        zero_us = min(time_us for time_us, _ in times.values())
    return zero_us, {
        i: 1e-6 * (time_us - zero_us) + rest_s for i, (time_us, rest_s) in times.items()
    }


def _instant(sheet: Sheet, line: Line) -> Instant:
    time_us, columns, ids = None, sheet.header.delays, sheet.network.ids
    kept = (
        dict.fromkeys(((i, 0) for i in columns), sheet.kept_cells(line))
        if sheet.header.kept
        else {}
    )
    try:
        time_us = (row := sheet.time(line))[0]
        sheet.check_width(line)
        reports: dict[int, Report] = {}
        if sheet.network.is_radar:
            delays = {i: sheet.delay_s(line, *columns[i]) for i in sorted(columns)}
            delays = {i: delay for i, delay in delays.items() if not math.isnan(delay)}
            for i, name in enumerate(ids):
                reports[i] = Report(VERSION, name, time_us, [delays[i]] if i in delays else [])
            for k in {sheet.network.transmitter_of[i] for i in delays} or {0}:
                reports[k].beam = sheet.beam(line, k)
        else:
            time_us, delays = _arrivals(sheet, line, row)
            for i, delay in delays.items():
                reports[i] = report = Arrivals(VERSION, ids[i], time_us, [])
                sheet.add_arrival(report, line, delay)
        truth_m = sheet.truth_m(line)
        truths_m = {(i, 0): truth_m for i in delays} if truth_m else {}
        return Instant(line.number, time_us, reports, truths_m, (), kept)
    except InputError as error:
        return Instant(line.number, time_us, {}, {}, (str(error),), kept)
