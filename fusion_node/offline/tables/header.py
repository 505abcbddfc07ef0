"""Find a table's header, its delimiter, and what each column holds."""

import csv
import difflib
import re
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from fusion_node.errors import InputError, printable

TIME_COLUMNS = ("time_s", "time_us", "time")
POINTING_COLUMNS = ("azimuth_deg", "elevation_deg")
TRUTH_COLUMNS = ("true_x_m", "true_y_m", "true_z_m")
UNITS_S = {"": 1.0, "_s": 1.0, "_ms": 1e-3, "_us": 1e-6, "_ns": 1e-9}
_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 100


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]  # as the file has them, for messages
    time: int
    time_kind: str
    delays: dict[int, tuple[int, float]]  # by sensor: its column, and the seconds in its unit
    pointing: dict[str, int]
    truth: list[int]
    ignored: list[str]


def _normal(name: str) -> str:
    """`RX1 (µs)`, `rx1-us` and ` rx1_us ` are one name."""
    name = name.replace("\ufeff", "").replace("\u200b", "").casefold().replace("μ", "u")
    return re.sub(r"[\s_\-()\[\]]+", "_", name.strip().strip('"')).strip("_")


def find_header(path: Path, lines: Iterable[str], ids: Sequence[str]) -> Header:
    """Read up to the header: the first line that has a time column and a sensor's."""
    nearest: InputError | None = None
    for number, line in enumerate(islice(lines, _MAX_TITLE_LINES), 1):
        if "\0" in line:
            raise InputError(f"{path}: is not a text file; save the table as CSV")
        for delimiter in _DELIMITERS:
            names = next(
                csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            if len(names) > 1 and any(_normal(name) in TIME_COLUMNS for name in names):
                try:
                    return _interpret(number, delimiter, [name.strip() for name in names], ids)
                except InputError as error:
                    nearest = nearest or InputError(f"{path}: line {number}: {error}")
    raise nearest or InputError(
        f"{path}: no header found; one line must name time_s (or time_us, or time) "
        f"and a column for each sensor, such as {ids[0]}_us"
    )


def _interpret(line: int, delimiter: str, names: list[str], ids: Sequence[str]) -> Header:
    plain: dict[str, int] = {}
    delays: dict[int, tuple[int, float]] = {}
    ignored = []
    for column, name in enumerate(names):
        if (key := _normal(name)) in (*TIME_COLUMNS, *POINTING_COLUMNS, *TRUTH_COLUMNS):
            if plain.setdefault(key, column) != column:
                raise InputError(f"two columns are named {key}; remove one")
        elif found := _sensor_column(name, ids):
            if found[0] in delays:
                raise InputError(f"sensor {ids[found[0]]} has two columns; remove one")
            delays[found[0]] = column, found[1]
        elif key:
            ignored.append(name)
    _check_complete(plain, delays, ignored, ids)
    time_kind = next(name for name in ("time_us", "time_s", "time") if name in plain)
    pointing = {name: plain[name] for name in POINTING_COLUMNS if name in plain}
    truth = [plain[name] for name in TRUTH_COLUMNS if name in plain]
    return Header(
        line, delimiter, names, plain[time_kind], time_kind, delays, pointing, truth, ignored
    )


def _sensor_column(name: str, ids: Sequence[str]) -> tuple[int, float] | None:
    options = [
        (f"{id_}{unit}", (i, UNITS_S[unit])) for i, id_ in enumerate(ids) for unit in UNITS_S
    ]
    matches = [meaning for spelling, meaning in options if spelling == name]
    matches = matches or [
        meaning for spelling, meaning in options if _normal(spelling) == _normal(name)
    ]
    if len(matches) > 1:
        sensors = " or ".join(ids[i] for i, _ in matches)
        raise InputError(
            f"column {printable(name)} could be of {sensors}; spell its id and unit exactly"
        )
    return matches[0] if matches else None


def _check_complete(
    plain: dict[str, int],
    delays: dict[int, tuple[int, float]],
    ignored: list[str],
    ids: Sequence[str],
) -> None:
    """Refuse a column that was plainly meant to be read, rather than pass over it."""
    for name in ignored:
        key = _normal(name)
        for i, id_ in enumerate(ids):
            if i not in delays and key.startswith(_normal(id_) + "_"):
                raise InputError(
                    f"column {printable(name)} has an unknown unit; use {id_}_s, _ms, _us or _ns"
                )
        wanted = [column for column in POINTING_COLUMNS if column not in plain]
        if close := difflib.get_close_matches(key, wanted, n=1, cutoff=0.75):
            raise InputError(f"column {printable(name)} is not known; did you mean {close[0]}?")
    if 0 not in delays or len(delays) < 3:
        missing = ", ".join(id_ for i, id_ in enumerate(ids) if i not in delays)
        raise InputError(
            f"no column for {printable(missing)}; the transmitter and two receivers or more need one, "
            f"named by the id in the config and a unit, such as {ids[0]}_us"
        )
    if 0 < sum(name in plain for name in TRUTH_COLUMNS) < 3:
        raise InputError(f"truth needs all of {', '.join(TRUTH_COLUMNS)}; add the others")
