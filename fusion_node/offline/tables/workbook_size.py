"""Refuse a workbook that would fill the memory, before it is opened.

A small file can unpack to gigabytes, have one value a billion cells out, or use one long string in
every row. The reader makes a dense grid of the values, with a copy of the string in each cell.
"""

import re
import zipfile
from array import array
from pathlib import Path
from typing import IO
from xml.parsers import expat

from fusion_node.errors import InputError

MOST_BYTES, MOST_CELLS = 256 << 20, 20_000_000
_REFERENCE = re.compile(r"\$?([A-Za-z]*)\$?(\d*)")


def refuse_oversize(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path}: is no Excel workbook; save it as .xlsx or as CSV")
        if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
            raise InputError(
                f"{path}: unpacks to more than the limit of {MOST_BYTES >> 20} MiB; save it as CSV"
            )
        string_sizes = array("q")
        # The sheets refer to the shared strings, so those are measured first.
        for part in sorted(archive.infolist(), key=lambda part: not _holds_strings(part)):
            extent = _Extent(string_sizes)
            with archive.open(part) as file:  # This fails at a size that was not the true one.
                try:
                    extent.measure(file)
                except expat.ExpatError as error:
                    # Other parts, such as pictures, need not be XML.
                    if _holds_strings(part) or extent.has_cells or "worksheets/" in part.filename:
                        raise InputError(f"{path}: is a damaged workbook: {error}") from None
            if extent.rows * extent.columns > MOST_CELLS:
                raise InputError(
                    f"{path}: a sheet spans more than the limit of {MOST_CELLS:,} cells; save it as CSV"
                )
            if extent.text_bytes > MOST_BYTES:
                raise InputError(
                    f"{path}: a sheet's cells hold {extent.text_bytes >> 20:,} MiB of text, more than "
                    f"the limit of {MOST_BYTES >> 20} MiB; remove its long texts, or save it as CSV"
                )


def _holds_strings(part: zipfile.ZipInfo) -> bool:
    return part.filename.lower().endswith("sharedstrings.xml")


def _column_number(letters: str) -> int:
    number = 0
    for letter in letters[:8].upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


class _Extent:
    """How far the values of one part reach. A cell that has only a style takes no room."""

    def __init__(self, string_sizes: "array[int]") -> None:
        self.rows = self.columns = self.text_bytes = 0
        self.has_cells = False
        self._string_sizes = string_sizes  # in bytes; a part that holds strings adds to them
        self._row = self._column = 0
        self._is_in_string = self._is_shared = False
        self._string_index: str | None = None  # while a cell's reference to a string is read

    def measure(self, file: IO[bytes]) -> None:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        parser.ParseFile(file)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        match name.rpartition(":")[2]:
            case "c":
                self._column += 1
                self._move_to(attributes.get("r", ""))
                self._is_shared = attributes.get("t") == "s"
            case "v" | "is" if self.has_cells:
                self.rows, self.columns = max(self.rows, self._row), max(self.columns, self._column)
                self._string_index = "" if self._is_shared else None
            case "row":
                self._row, self._column = self._row + 1, 0
                self._move_to(attributes.get("r", ""))
            case "sheetData":
                self.has_cells = True
            case "si":
                self._is_in_string = True
                self._string_sizes.append(0)

    def _move_to(self, reference: str) -> None:
        """A row or a cell that states no place follows the one before it."""
        if found := _REFERENCE.match(reference):
            self._column = _column_number(found[1]) or self._column
            self._row = int(found[2][:12] or self._row)

    def _text(self, text: str) -> None:
        if self._is_in_string:
            self._string_sizes[-1] += len(text.encode())
        elif self._string_index is not None:
            self._string_index += text

    def _end(self, name: str) -> None:
        if self._is_in_string:
            self._is_in_string = name.rpartition(":")[2] != "si"
        elif self._string_index is not None:
            digits, self._string_index = self._string_index.strip()[-12:], None
            index = int(digits) if digits.isdecimal() else 0
            if index < len(self._string_sizes):
                self.text_bytes += self._string_sizes[index]
