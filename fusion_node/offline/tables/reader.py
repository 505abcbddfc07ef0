"""Stream a table's rows as dwells. `solve`, `play` and `calibrate` all read through this."""

import csv
import math
import os
import re
import shutil
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeVar

from msgspec.structs import asdict

from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.offline.tables import numbers, times
from fusion_node.offline.tables.header import find_header
from fusion_node.solver.model.beam import Beam
from fusion_node.textfile import open_text
from fusion_node.wire.messages import VERSION, Report

Value = TypeVar("Value")

_UNIT_SAMPLE_ROWS = 200
_WRONG_UNIT_RATIO = 100.0
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")


def _is_row(cells: list[str], names: list[str]) -> bool:
    """Whether a line is neither empty, nor a comment, nor the header again."""
    text = "".join(cells).strip(" \t\xa0\x1a\ufeff")
    if text.startswith("#"):
        return bool(_SPREADSHEET_ERROR.match(text))
    return bool(text) and [cell.strip() for cell in cells[:2]] != names[:2]


class Row(NamedTuple):
    """One dwell. If it has an `error`, the rest is what could be read."""

    line: int
    time_us: int | None
    delays_s: list[float]  # for each sensor of the network; NaN for a miss
    beam: Beam | None = None
    truth_m: list[float] | None = None
    error: str | None = None

    def reports(self, ids: Iterable[str]) -> list[Report]:
        """As the sensors would have sent it."""
        assert self.time_us is not None
        reports = [
            Report(VERSION, name, self.time_us, [] if math.isnan(delay) else [delay])
            for name, delay in zip(ids, self.delays_s, strict=True)
        ]
        reports[0].beam = self.beam
        return reports


class Table:
    """Opening it settles its form and checks its units; it can then be read any number of times."""

    def __init__(
        self,
        path: Path,
        network: Network,
        decimal: str | None = None,
        date_order: str | None = None,
    ) -> None:
        self.path, self._network = path, network
        self.progress = 0.0  # the share of the file that has been read
        self._source = self._rereadable(path)
        with open_text(self._source) as file:
            self.header = header = find_header(path, file, network.ids)
        if header.pointing and network.beam is None:
            raise InputError(
                f"{path}: line {header.line}: the table points a beam, but {network.path} gives no "
                "half widths; add [transmitter.beam] there"
            )
        self._mark = decimal or self._find_decimal_mark()
        self._number = numbers.number_reader(self._mark)
        self._order = date_order or (
            self._find_date_order() if header.time_kind == "time" else "dmy"
        )
        self._check_units()

    @property
    def notes(self) -> list[str]:
        """What is passed over, for the user to see."""
        header, ids = self.header, self._network.ids
        missing = [name for i, name in enumerate(ids) if i not in header.delays]
        found = (("columns not read", header.ignored), ("sensors with no column", missing))
        return [
            f"{self.path}: {what}: {printable(', '.join(names))}" for what, names in found if names
        ]

    def __iter__(self) -> Iterator[Row]:
        return (self._row(line, cells) for line, cells in self._records())

    def sound_rows(self) -> Iterator[Row]:
        """The rows, raising at the first that has an error."""
        for row in self:
            if row.error:
                raise InputError(f"{self.path}: {row.error}")
            yield row

    def _rereadable(self, path: Path) -> Path:
        if str(path) != "-" and (path.is_file() or path.is_dir() or not path.exists()):
            return path
        self._copy = tempfile.NamedTemporaryFile()  # noqa: SIM115 (it lives as long as the table)
        with sys.stdin.buffer if str(path) == "-" else path.open("rb") as pipe:
            shutil.copyfileobj(pipe, self._copy)
        self._copy.flush()
        return Path(self._copy.name)

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        header, size = self.header, self._source.stat().st_size
        with open_text(self._source) as file:
            lines = islice(file, header.line, None)
            reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
            line = header.line + 1
            try:
                for cells in reader:
                    if _is_row(cells, header.names):
                        yield line, cells
                    line = header.line + reader.line_num + 1
                    if line % 1024 == 0:
                        self.progress = os.lseek(file.fileno(), 0, os.SEEK_CUR) / size
            except csv.Error as error:
                raise InputError(
                    f"{self.path}: line {line}: {error}; is a quote unclosed?"
                ) from None

    def _find_decimal_mark(self) -> str:
        header = self.header
        columns = [column for column, _ in header.delays.values()]
        columns += [*header.pointing.values(), *header.truth]
        columns += [header.time] if header.time_kind != "time" else []
        doubt = None
        for line, cells in self._records():
            for column in columns:
                marks = numbers.marks_that_fit(cells[column]) if column < len(cells) else ""
                if len(marks) == 1:
                    return marks
                # Between commas, 1.234 has the usual meaning.
                if marks and not doubt and (header.delimiter != "," or "," in cells[column]):
                    doubt = self._at(line, column, cells[column])
        if doubt:
            raise InputError(
                f"{self.path}: {doubt} may have a decimal mark or a thousands separator; "
                "say which with --decimal point or --decimal comma"
            )
        return "."

    def _find_date_order(self) -> str:
        column, doubt = self.header.time, None
        for line, cells in self._records():
            orders = times.orders_that_fit(cells[column]) if column < len(cells) else ()
            if len(orders) == 1:
                return orders[0]
            if orders and not doubt:
                doubt = self._at(line, column, cells[column])
        if doubt:
            raise InputError(
                f"{self.path}: {doubt} may have the day or the month first; "
                "say which with --date-order dmy or --date-order mdy"
            )
        return "dmy"

    def _check_units(self) -> None:
        """A wrong unit spoils a whole column, so judge each by its median path."""
        network, offsets = self._network, self._network.path_offsets_m(self._network.positions_m)
        paths: dict[int, list[tuple[float, int]]] = {}
        for row in islice(self, _UNIT_SAMPLE_ROWS):
            for i, delay in enumerate(row.delays_s):
                if not math.isnan(delay):
                    paths.setdefault(i, []).append(
                        (abs(delay * network.speed_mps + offsets[i]), row.line)
                    )
        enough = min(3, max(map(len, paths.values()), default=0))
        medians = {
            i: statistics.median_low(seen) for i, seen in paths.items() if len(seen) >= enough
        }
        typical_m = statistics.median_low(path for path, _ in medians.values()) if medians else 0.0
        for i, (path_m, line) in medians.items():
            if path_m > network.max_delay_s * network.speed_mps:
                cause = "farther than any echo travels"
            elif typical_m < network.reach_m / _WRONG_UNIT_RATIO:
                cause = f"though the sensors are {network.reach_m:.3g} m apart"
            elif not typical_m / _WRONG_UNIT_RATIO <= path_m <= typical_m * _WRONG_UNIT_RATIO:
                cause = f"where other columns have {typical_m:.3g} m"
            else:
                continue
            raise InputError(
                f"{self.path}: line {line}, column {self.header.names[self.header.delays[i][0]]}: "
                f"the delays mean paths of {path_m:.3g} m, {cause}; is the unit right? "
                f"Name the column {network.ids[i]}_s, _ms, _us or _ns"
            )

    def _at(self, line: int, column: int, cell: str) -> str:
        return f"line {line}, column {self.header.names[column]}: {printable(cell.strip(), 40)!r}"

    def _row(self, line: int, cells: list[str]) -> Row:
        header, time_us = self.header, None
        delays = [math.nan] * len(self._network.ids)

        def read(column: int, parse: Callable[[str], Value]) -> Value:
            cell = cells[column] if column < len(cells) else ""
            try:
                return parse(cell)
            except ValueError as error:
                raise InputError(f"{self._at(line, column, cell)} {error}") from None

        try:
            time_us = read(header.time, self._time)
            if len(cells) > len(header.names) and any(map(str.strip, cells[len(header.names) :])):
                raise InputError(
                    f"line {line} has {len(cells)} cells and the header {len(header.names)}; "
                    "with decimal commas, separate the cells by semicolons"
                )
            for i, (column, unit_s) in header.delays.items():
                delays[i] = read(column, self._number) * unit_s
            truth = [read(column, self._number) for column in header.truth]
            angles = {name: read(column, self._number) for name, column in header.pointing.items()}
            known_truth = truth if truth and not math.isnan(sum(truth)) else None
            self._check_delays(line, cells, delays)
            return Row(line, time_us, delays, self._beam(line, angles), known_truth)
        except InputError as error:
            return Row(line, time_us, delays, error=str(error))

    def _time(self, cell: str) -> int:
        if self.header.time_kind == "time":
            return times.from_date(cell, self._order)
        return times.from_number(
            cell, self._mark, 1 if self.header.time_kind == "time_us" else 10**6
        )

    def _check_delays(self, line: int, cells: list[str], delays_s: list[float]) -> None:
        for i, delay in enumerate(delays_s):
            if abs(delay) > self._network.max_delay_s:
                column = self.header.delays[i][0]
                place = self._at(line, column, cells[column])
                raise InputError(
                    f"{place} is longer than any echo's delay; is it in the column's unit?"
                )

    def _beam(self, line: int, angles: dict[str, float]) -> Beam | None:
        stated = {name: angle for name, angle in angles.items() if not math.isnan(angle)}
        if not (stated and self._network.beam):
            return None
        try:
            return Beam(**asdict(self._network.beam) | stated)
        except ValueError as error:
            raise InputError(f"line {line}: {error}") from None
