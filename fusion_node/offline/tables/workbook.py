"""A sheet of an Excel workbook, written out as CSV for the one reader of tables."""

import csv
import datetime
import zipfile
import zlib
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import IO

from fusion_node.errors import InputError, printable
from fusion_node.offline.tables.workbook_size import refuse_oversize


def is_workbook(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError:
        return False
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path}: is an old or a locked workbook; save it as .xlsx or as CSV")
    return start == b"PK\x03\x04"


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e19 else repr(cell)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(cell).splitlines())  # so that a line of the text is a row of the sheet


def write_sheets(path: Path, name: str | None, file: IO[str]) -> Iterator[tuple[str, list[str]]]:
    """Write each visible sheet that has cells, or the one named, over the file; yield it with the others."""
    if not find_spec("python_calamine"):
        raise InputError(
            f"{path}: a workbook needs the `xlsx` extra, or: pip install python-calamine"
        )
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        refuse_oversize(path)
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
        hidden = {
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.visible != SheetVisibleEnum.Visible and sheet.name != name
        }
        if filled and hidden.issuperset(filled):
            raise InputError(
                f"{path}: only hidden sheets have cells; --sheet names one: {printable(', '.join(filled))}"
            )
        for own in (own for own in filled if own not in hidden):
            file.seek(0)
            file.truncate()
            rows = book.get_sheet_by_name(own).to_python(skip_empty_area=False)
            csv.writer(file).writerows(map(_as_text, row) for row in rows)
            file.flush()
            others = [other for other in filled if other != own]
            yield own, [f"{other} (hidden)" if other in hidden else other for other in others]
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path}: is a damaged workbook: {error}") from None
