"""A table's lines of cells, from a text file, a pipe or a workbook."""

import csv
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Protocol

from fusion_node.errors import InputError, printable
from fusion_node.offline.tables.header import Header
from fusion_node.offline.tables.records import Records
from fusion_node.offline.tables.workbook import is_workbook, write_sheets
from fusion_node.textfile import open_text

_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")


def _is_row(cells: list[str], names: list[str]) -> bool:
    """Whether a line is neither empty, nor a comment, nor the header again."""
    text = "".join(cells).strip(" \t\xa0\x1a\ufeff")
    if text.startswith("#"):
        return bool(_SPREADSHEET_ERROR.match(text))
    return (
        bool(text)
        and not text.startswith("```")
        and [cell.strip() for cell in cells[:2]] != names[:2]
    )


class Line(NamedTuple):
    number: int
    cells: list[str]


class LineSource(Protocol):
    """It can be read any number of times."""

    header: Header
    progress: float  # the share of it that has been read

    def lines(self) -> Iterator[Line]: ...


class Source:
    """`find_header` reads a file's first lines, and raises InputError if they hold no table."""

    def __init__(
        self,
        path: Path,
        find_header: Callable[[Iterable[str]], Header],
        sheet: str | None,
        warn: Callable[[str], object],
    ) -> None:
        self._path, self._header_in, self._warn = path, find_header, warn
        self._has_warned_of_quote = False
        self.progress = 0.0
        self._file = self._rereadable(path)
        if is_workbook(self._file):
            self._text = tempfile.NamedTemporaryFile("w", encoding="utf-8", newline="")  # noqa: SIM115
            book, self._file = self._file, Path(self._text.name)
            self.header = self._find_sheet(book, sheet, warn)
        elif sheet:
            raise InputError(f"{path}: is no workbook, so it has no --sheet")
        else:
            self.header = self._find_header()

    def _find_header(self) -> Header:
        with open_text(self._file) as file:
            return self._header_in(file)

    def _find_sheet(self, book: Path, sheet: str | None, warn: Callable[[str], object]) -> Header:
        """Write out the first visible sheet that holds a table."""
        refusals = []
        for name, others in write_sheets(book, sheet, self._text):
            try:
                header = self._find_header()
            except InputError as error:
                rest = f"; --sheet names another: {printable(', '.join(others))}" if others else ""
                refusals.append(InputError(f"{error} (in the sheet {printable(name)}{rest})"))
                continue
            if others:
                warn(
                    f"{self._path}: read the sheet {printable(name)}; "
                    f"--sheet names another: {printable(', '.join(others))}"
                )
            return header
        raise max(
            refusals,
            key=lambda error: len(str(error)),
            default=InputError(f"{self._path}: has no cells"),
        )

    def _rereadable(self, path: Path) -> Path:
        if str(path) != "-" and (path.is_file() or path.is_dir() or not path.exists()):
            return path
        self._copy = tempfile.NamedTemporaryFile()  # noqa: SIM115 (it lives as long as the table)
        with sys.stdin.buffer if str(path) == "-" else path.open("rb") as pipe:
            shutil.copyfileobj(pipe, self._copy)
        self._copy.flush()
        return Path(self._copy.name)

    def _warn_of_quote(self, line: int) -> None:
        if not self._has_warned_of_quote:
            self._has_warned_of_quote = True
            self._warn(
                f"{self._path}: line {line} has a quote that is not closed; such quotes are read as text"
            )

    def lines(self) -> Iterator[Line]:
        header, size = self.header, self._file.stat().st_size
        with open_text(self._file) as file:
            line = header.line + 1
            try:
                for record in Records(islice(file, header.line, None), header):
                    if _is_row(record.cells, header.names):
                        if record.has_stray_quote:
                            self._warn_of_quote(line)
                        yield Line(line, record.cells)
                    line += record.line_count
                    if line % 1024 == 0:
                        self.progress = os.lseek(file.fileno(), 0, os.SEEK_CUR) / size
            except csv.Error as error:
                raise InputError(
                    f"{self._path}: line {line}: {error}; is a quote unclosed?"
                ) from None
