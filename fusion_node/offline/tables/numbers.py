"""Numbers in cells: decimal points or commas, digit grouping, and the spellings of a miss."""

import math
import re
from collections.abc import Callable

MISSES = frozenset(
    (
        "",
        "nan",
        "-nan",
        "n/a",
        "na",
        "n.a.",
        "#n/a",
        "#nv",
        "null",
        "none",
        "nil",
        "-",
        "--",
        "–",
        "—",
    )
)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' ])\d{3}(?:\1\d{3})*(?:\.\d*)?", re.ASCII),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' ])\d{3}(?:\1\d{3})*(?:,\d*)?", re.ASCII),
}
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:\d+\{mark}?\d*|\{mark}\d+)(?:[eE][+-]?\d+)?", re.ASCII)
    for mark in ".,"
}
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "－": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\u200b": None}
    | dict(zip("０１２３４５６７８９．", "0123456789.", strict=True))
)


def tidy(cell: str) -> str:
    """Without the spaces, typographic signs and text guards that spreadsheets add."""
    cell = cell.translate(_TYPOGRAPHY).strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.removeprefix("'")


def canonical(cell: str, mark: str) -> str | None:
    """A tidy cell as Python writes numbers, if it is one with this decimal mark."""
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-{mark}]", "", cell)
    return cell.replace(",", ".") if _PLAIN[mark].fullmatch(cell) else None


def marks_that_fit(cell: str) -> str:
    """The decimal marks under which the cell is a number; none if the mark makes no difference."""
    readings = {mark: canonical(tidy(cell), mark) for mark in ".,"}
    if readings["."] == readings[","]:
        return ""
    return "".join(mark for mark, reading in readings.items() if reading)


def number_reader(mark: str) -> Callable[[str], float]:
    """A function from a cell to its number, or NaN for a miss. It raises ValueError for the rest."""

    def read(cell: str) -> float:
        if mark == "." and "_" not in cell:
            try:
                if abs(value := float(cell)) < math.inf:
                    return value
            except ValueError:
                pass
        cell = tidy(cell)
        if cell.casefold() in MISSES:
            return math.nan
        text = canonical(cell, mark)
        parts = re.split(r"\s*[;|/]\s*|,?\s+", cell.strip("[]()"))
        if (
            text is None
            and len(parts) > 1
            and all(canonical(p, ".") or canonical(p, ",") for p in parts)
        ):
            raise ValueError(
                f"holds {len(parts)} numbers; give each echo a row of its own in a long table, "
                "with the columns time_s, sensor and delay_us"
            )
        if text is None and marks_that_fit(cell):
            raise ValueError(
                f"has another decimal mark than the table's {mark!r}; use one throughout"
            )
        if text is None or not math.isfinite(float(text)):
            raise ValueError(
                "is not a finite number; correct it, or leave the cell empty for a miss"
            )
        return float(text)

    return read
