"""Gather the rows of an output into a DataFrame, such as `pandas.read_csv` would make of its file."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fusion_node.outputs.rows import TEXT_COLUMNS, Row

_ROWS_AT_ONCE = 1024  # As Python's objects, they take four times the room.


def _numbers(cells: Sequence[Any]) -> np.ndarray[Any, Any]:
    try:
        return np.array(cells, float)
    except ValueError:
        return np.array([np.nan if cell == "" else cell for cell in cells], float)


def _is_code(cell: object) -> bool:
    """One such as 007 would lose its zeros as a number."""
    return isinstance(cell, str) and cell.startswith("0") and cell[1:2].isdigit()


class FrameBuilder:
    def __init__(self, header: Sequence[str], kept: int = 0) -> None:
        """The last so many columns are the user's own."""
        self._header, self._first_kept = header, len(header) - kept
        self._rows: list[Row] = []
        self._parts: list[list[np.ndarray[Any, Any]]] = [[] for _ in header]

    def add(self, row: Row) -> None:
        self._rows.append(row)
        if len(self._rows) == _ROWS_AT_ONCE:
            self._pack()

    def _pack(self) -> None:
        columns = list(zip(*self._rows, strict=True)) or [()] * len(self._header)
        for k, (name, cells) in enumerate(zip(self._header, columns, strict=True)):
            is_text = name in TEXT_COLUMNS or k >= self._first_kept
            self._parts[k].append(np.array(cells, object) if is_text else _numbers(cells))
        self._rows = []

    def frame(self) -> pd.DataFrame:
        self._pack()
        columns: dict[str, Any] = {}
        for k, name in enumerate(self._header):
            columns[name] = values = np.concatenate(self._parts[k])
            self._parts[k] = []
            if name == "ended":
                columns[name] = values == "true"
            elif name == "track":
                columns[name] = values.astype(np.int64)
            elif values.dtype == object:
                values[values == ""] = np.nan
                if k >= self._first_kept and not any(map(_is_code, values.tolist())):
                    with contextlib.suppress(ValueError):
                        columns[name] = pd.to_numeric(values)
        return pd.DataFrame(columns, copy=False)
