"""A sheet of an Excel workbook, written out as CSV for the one reader of tables."""

import csv
import datetime
import re
import zipfile
import zlib
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import IO

from fusion_node.errors import InputError, printable

MOST_BYTES, MOST_CELLS = 256 << 20, 20_000_000
_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d+)""")


def is_workbook(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError:
        return False
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path}: is an old or a locked workbook; save it as .xlsx or as CSV")
    return start == b"PK\x03\x04"


def _refuse_oversize(path: Path) -> None:
    """Before it is opened: a small file can unpack to gigabytes, or have one cell a billion cells out."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path}: is no Excel workbook; save it as .xlsx or as CSV")
        if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
            raise InputError(
                f"{path}: unpacks to more than the limit of {MOST_BYTES >> 20} MiB; save it as CSV"
            )
        for part in archive.infolist():
            rows, columns, tail = 0, 1, b""
            with archive.open(part) as file:  # this fails at a size that was not the true one
                while chunk := file.read(1 << 20):
                    found, tail = _REFERENCE.findall(tail + chunk), chunk[-32:]
                    rows = max([rows, *(int(row[:12]) for _, row in found)])
                    columns = max([columns, *map(_column_number, {name for name, _ in found})])
            if rows * columns > MOST_CELLS and "calcChain" not in part.filename:
                raise InputError(
                    f"{path}: a sheet spans more than the limit of {MOST_CELLS:,} cells; save it as CSV"
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters[:8].upper())))


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e19 else repr(cell)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(cell).splitlines())  # so that a line of the text is a row of the sheet


def write_sheets(path: Path, name: str | None, file: IO[str]) -> Iterator[tuple[str, list[str]]]:
    """Write each sheet that has cells, or the one named, over the file; and yield it with the others."""
    if not find_spec("python_calamine"):
        raise InputError(
            f"{path}: a workbook needs the `xlsx` extra, or: pip install python-calamine"
        )
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _refuse_oversize(path)
        with path.open("rb") as source:
            book = CalamineWorkbook.from_filelike(source)
        if name not in (None, *book.sheet_names):
            raise InputError(
                f"{path}: has no sheet {name!r}; its sheets are {printable(', '.join(book.sheet_names))}"
            )
        filled = (
            [name]
            if name
            else [own for own in book.sheet_names if book.get_sheet_by_name(own).height]
        )
        for own in filled:
            file.seek(0)
            file.truncate()
            rows = book.get_sheet_by_name(own).to_python(skip_empty_area=False)
            csv.writer(file).writerows(map(_as_text, row) for row in rows)
            file.flush()
            yield own, [other for other in filled if other != own]
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path}: is a damaged workbook: {error}") from None
