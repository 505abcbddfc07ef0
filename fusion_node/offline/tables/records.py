"""Split a table's text into records of cells.

A quoted cell may span lines. A stray quote, as in the note `"5 inch dish`, looks like the start of
one, and would swallow the rows after it. Such a quote is read as text.
"""

import csv
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fusion_node.offline.tables.header import Header


class Record(NamedTuple):
    cells: list[str]
    line_count: int = 1
    has_stray_quote: bool = False


class Records:
    def __init__(self, lines: Iterable[str], header: Header) -> None:
        self._lines, self._header = iter(lines), header
        self._read_ahead: deque[str] = deque()

    def __iter__(self) -> Iterator[Record]:
        while (line := self._next_line()) is not None:
            if '"' not in line:
                yield Record(self._cells([line]) if " " in line else self._plain_cells(line))
                continue
            cells = self._cells([line])
            if _ends_in_quotes(cells):
                yield self._spanning(line) or Record(self._literal_cells(line), 1, True)
            elif len(cells) < len(self._header.names) and not self._is_well_quoted([line]):
                yield Record(self._plain_cells(line), 1, True)
            else:
                yield Record(cells)

    def _next_line(self) -> str | None:
        if self._read_ahead:
            return self._read_ahead.popleft()
        line = next(self._lines, None)
        return line if line is None or line.endswith("\n") else line + "\n"

    def _cells(self, lines: list[str], is_strict: bool = False) -> list[str]:
        delimiter = self._header.delimiter
        return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=is_strict))

    def _plain_cells(self, line: str) -> list[str]:
        return line.removesuffix("\n").split(self._header.delimiter)

    def _literal_cells(self, line: str) -> list[str]:
        """The cells of one line, with any quote that stays open as a part of its cell's text."""
        cells = self._cells([line])
        if not _ends_in_quotes(cells):
            return cells
        return cells[:-1] + self._plain_cells('"' + cells[-1])

    def _is_well_quoted(self, lines: list[str]) -> bool:
        try:
            self._cells([line.rstrip() + "\n" for line in lines], is_strict=True)
        except csv.Error:
            return False
        return True

    def _is_whole_row(self, line: str) -> bool:
        cells, columns = self._literal_cells(line), self._header.columns_read
        if len(cells) <= max(columns):
            return False
        return any(cells[column].strip()[:1].isdigit() for column in columns)

    def _spanning(self, first: str) -> Record | None:
        """The record that begins with this line, or None if its open quote is a stray one."""
        lines, size, whole_rows = [first], len(first), int(self._is_whole_row(first))
        while size < csv.field_size_limit() and (line := self._next_line()) is not None:
            lines.append(line)
            size += len(line)
            whole_rows += self._is_whole_row(line)
            if whole_rows > 1:
                break
            if not _ends_in_quotes(self._cells(['"' + line])):
                if self._is_well_quoted(lines):
                    return Record(self._cells(lines), len(lines))
                break
        self._read_ahead.extendleft(reversed(lines[1:]))
        return None


def _ends_in_quotes(cells: list[str]) -> bool:
    """Only a cell that is still open keeps the end of its line."""
    return bool(cells) and cells[-1].endswith("\n")
