"""Find the rows that a table holds twice, as where two downloads overlap."""

import hashlib
import re
import sqlite3

from fusion_node.offline.tables.header import Header
from fusion_node.offline.tables.source import Line

# A spreadsheet that saves one of the downloads again drops these.
_TRAILING_ZEROS = re.compile(r"\.0*(?=\0)|(\.\d*[1-9])0+(?=\0)")


def content_of(line: Line, header: Header) -> str:
    """What is read of a row. Its other cells, such as a serial number, may differ in a repeat."""
    cells, width = line.cells, len(line.cells)
    numbers = "\0".join([cells[k].strip() if k < width else "" for k in header.number_columns])
    names = "\0".join([cells[k].strip() if k < width else "" for k in header.texts.values()])
    return _TRAILING_ZEROS.sub(r"\1", numbers + "\0") + names


class RowsOfOneTime:
    """Those of a long table. Most sensors have one row at a time, which needs no closer look."""

    def __init__(self, header: Header) -> None:
        self._header, self._sensor_column = header, header.texts.get("sensor")
        self._time_us: int | None = None
        self._first_rows: dict[str, Line] = {}  # by sensor
        self._contents: set[str] = set()

    def is_repeat(self, time_us: int, line: Line) -> bool:
        """Note a row, and say whether it was noted before. Rows must come in the order of time."""
        if time_us != self._time_us:
            self._time_us, self._first_rows, self._contents = time_us, {}, set()
        k = self._sensor_column
        sensor = "" if k is None else "".join(line.cells[k : k + 1]).strip()
        if (first := self._first_rows.setdefault(sensor, line)) is line:
            return False
        self._contents.add(content_of(first, self._header))
        count = len(self._contents)
        self._contents.add(content_of(line, self._header))
        return len(self._contents) == count


class SeenRows:
    """Those of a wide table. They are kept on disk, so that memory stays flat."""

    def __init__(self) -> None:
        self._store = sqlite3.connect("")
        self._store.execute(
            "CREATE TABLE seen (time_us, digest, PRIMARY KEY (time_us, digest)) WITHOUT ROWID"
        )

    def is_repeat(self, time_us: int, content: str) -> bool:
        """Note a row, and say whether it was noted before."""
        digest = hashlib.blake2b(content.encode(errors="replace"), digest_size=16).digest()
        added = self._store.execute(
            "INSERT OR IGNORE INTO seen VALUES (?, ?)", (float(time_us), digest)
        )
        return added.rowcount == 0

    def close(self) -> None:
        self._store.close()
