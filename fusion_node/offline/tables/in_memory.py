"""A table whose columns are in memory, such as a DataFrame. It is read as its CSV file would be."""

import csv
import io
from collections.abc import Iterator, Mapping
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.offline.tables.header import find_header
from fusion_node.offline.tables.options import Options
from fusion_node.offline.tables.source import Line

_ROWS_AT_ONCE, _ROWS_FOR_ADVICE = 1024, 20
_MISSING = dict.fromkeys(("nan", "NaT", "<NA>"), "")  # as NumPy and pandas print what is missing


def _cells(values: np.ndarray[Any, Any]) -> list[str]:
    """A float's shortest text reads back as the same float."""
    if (sort := values.dtype.kind) == "M":
        texts = np.datetime_as_string(values).tolist()
    elif sort == "m":
        texts = list(map(str, (values / np.timedelta64(1, "s")).tolist()))
    elif sort in "fiu":
        texts = list(map(repr, values.tolist()))
    else:
        texts = ["" if each is None else str(each) for each in values.tolist()]
    return list(map(_MISSING.get, texts, texts))


def _as_column(name: str, values: Any, path: Path) -> np.ndarray[Any, Any]:
    try:
        column = np.asarray(values)
    except ValueError:
        column = np.empty(())
    if column.ndim != 1:
        raise InputError(
            f"{path}: column {printable(name, 64)} must be a list with a value for each row"
        )
    return column


class ColumnSource:
    """The header is line 1, and the first row line 2."""

    def __init__(
        self, path: Path, columns: Mapping[Any, Any], network: Network, options: Options
    ) -> None:
        self.progress, names, self._columns = 0.0, [], []
        for name, values in columns.items():
            names.append(str(name))
            self._columns.append(_as_column(str(name), values, path))
        if len(lengths := sorted({len(column) for column in self._columns})) > 1:
            raise InputError(
                f"{path}: its columns have from {lengths[0]} to {lengths[-1]} rows; make them equal"
            )
        self._length = lengths[0] if lengths else 0
        text = io.StringIO()
        rows = [names, *(line.cells for line in islice(self.lines(), _ROWS_FOR_ADVICE))]
        csv.writer(text).writerows([" ".join(cell.split()) for cell in row] for row in rows)
        self.header = find_header(path, text.getvalue().splitlines(), network, options)

    def lines(self) -> Iterator[Line]:
        for first in range(0, self._length, _ROWS_AT_ONCE):
            columns = [_cells(column[first : first + _ROWS_AT_ONCE]) for column in self._columns]
            rows = filter(
                lambda row: any(row[1]),
                zip(count(first + 2), map(list, zip(*columns, strict=True))),
            )
            yield from map(Line._make, rows)
