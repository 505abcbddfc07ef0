"""A wide table: one row for each dwell, and one column for each sensor."""

import contextlib
import math
from collections.abc import Iterator
from itertools import islice

from fusion_node.errors import InputError
from fusion_node.offline.tables.sheet import Line, Look, Sheet
from fusion_node.wire.messages import VERSION, Report

_UNIT_SAMPLE_ROWS = 200


def check_wide_units(sheet: Sheet) -> None:
    def delays() -> Iterator[tuple[int, float, int, int]]:
        for line in islice(sheet.lines(), _UNIT_SAMPLE_ROWS):
            for i, (column, unit_s) in sheet.header.delays.items():
                with contextlib.suppress(InputError):
                    sheet.check_width(line)
                    yield i, sheet.read(line, column, sheet.number) * unit_s, line.number, column

    sheet.check_units(delays())


def wide_looks(sheet: Sheet) -> Iterator[Look]:
    return (_look(sheet, line) for line in sheet.lines())


def _look(sheet: Sheet, line: Line) -> Look:
    time_us = None
    try:
        time_us = sheet.time_us(line)
        sheet.check_width(line)
        reports = {
            i: Report(VERSION, name, time_us, []) for i, name in enumerate(sheet.network.ids)
        }
        truth_m, truths_m = sheet.truth_m(line), {}
        for i, (column, unit_s) in sheet.header.delays.items():
            if not math.isnan(delay := sheet.delay_s(line, column, unit_s)):
                reports[i].delays_s.append(delay)
                if truth_m:
                    truths_m[i, 0] = truth_m
        reports[0].beam = sheet.beam(line)
        return Look(line.number, time_us, reports, truths_m)
    except InputError as error:
        return Look(line.number, time_us, {}, {}, (str(error),))
