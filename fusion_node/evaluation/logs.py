"""Read the truth from GPX files, and from tables in any form that `solve` reads."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from fusion_node.config.network import Network
from fusion_node.config.view import Mask
from fusion_node.errors import InputError, printable
from fusion_node.evaluation.gpx import is_gpx, read_gpx
from fusion_node.evaluation.truth import Truth, truth_of
from fusion_node.offline.span import time_in_words
from fusion_node.offline.tables.columns import TIME_COLUMNS, normal
from fusion_node.offline.tables.header import (
    DELIMITERS,
    MAX_TITLE_LINES,
    Header,
    cells_of,
    with_roles,
)
from fusion_node.offline.tables.options import Options
from fusion_node.offline.tables.sheet import Sheet
from fusion_node.offline.tables.source import Line, Source

Warn = Callable[[str], object]

_FOOT_M, _ERRORS_SHOWN, _MOST_TARGETS = 0.3048, 3, 1000
_JUMP_SPEEDS = 2.0  # times the greatest speed
# For each coordinate, the names that its column may have. Of several columns the first counts.
_NAMES = {
    "latitude": "latitude_deg latitude lat lat_deg",
    "longitude": "longitude_deg longitude lon long lng lon_deg",
    "x": "x_m east_m x",
    "y": "y_m north_m y",
    "z": "z_m up_m z",
    "height": "height_m height_ft",
    "altitude": "altitude_m altitude alt_m alt ele elevation_m altitude_ft altitude_feet alt_ft",
}
_TARGET_NAMES = ("target", "emitter", "track")


def _header_of(line: int, delimiter: str, stated: list[str], options: Options) -> Header | None:
    keys = [
        normal(name).removeprefix("true_").removesuffix("_local")
        for name in with_roles(stated, options)
    ]
    values = {}
    for meaning, names in _NAMES.items():
        if key := next((name for name in names.split() if name in keys), None):
            values[meaning] = keys.index(key), _FOOT_M if key.endswith(("_ft", "_feet")) else 1.0
    if not any(values.keys() >= own for own in ({"x", "y"}, {"latitude", "longitude"})):
        return None
    time_key = next((key for key in TIME_COLUMNS if key in keys), "")
    unit_s = TIME_COLUMNS.get(time_key)
    return Header(
        *(line, delimiter, stated, keys.index(time_key) if time_key else None, unit_s),
        date=keys.index("date") if "date" in keys and not unit_s else None,
        values=values,
        texts=dict(
            islice((("target", keys.index(key)) for key in _TARGET_NAMES if key in keys), 1)
        ),
        delays={},
        arrivals=[],
        pointing={},
        angles={},
        sensor_place=[],
        truth=[],
        kept=[],
        ignored=[],
        sensor_place_is_geodetic=False,
        truth_is_geodetic=False,
        is_long=False,
    )


def _find_header(path: Path, options: Options, lines: Iterable[str]) -> Header:
    widest, wanted = list[str](), set(map(normal, options.columns.values()))
    for number, line in enumerate(islice(lines, MAX_TITLE_LINES), 1):
        if "\0" in line:
            raise InputError(f"{path}: is not a text file; give the log as GPX or CSV")
        for delimiter in DELIMITERS:
            names = cells_of(line, delimiter)
            widest = max(widest, names, key=len)
            if wanted <= set(map(normal, names)) and (
                header := _header_of(number, delimiter, names, options)
            ):
                return header
    raise InputError(
        f"{path}: a log needs the columns time_s or time, and either latitude_deg and longitude_deg or "
        f"x_m and y_m. Its headers are: {printable(', '.join(widest), 400)}. --truth-column ROLE=HEADER "
        "gives one a role"
    )


def _row_of(sheet: Sheet, line: Line, meanings: Sequence[str]) -> list[float]:
    """A time and three coordinates. A height above sea level becomes one above the ellipsoid."""
    sheet.check_width(line)
    row, values = [sheet.time_us(line) / 1e6], sheet.header.values
    for meaning in meanings:
        column, factor = values.get(meaning, (None, 1.0))
        row.append(math.nan if column is None else factor * sheet.read(line, column, sheet.number))
        if abs(row[-1]) > {"latitude": 90, "longitude": 180}.get(meaning, 1e9):
            cell = sheet.at(line.number, column or 0, line.cells[column or 0])
            swapped = "; are latitude and longitude swapped?" * (meaning == "latitude")
            raise InputError(f"{cell} is no {meaning}{swapped}")
    row[3] += sheet.network.config.node.geoid_height_m * (meanings[2] == "altitude")
    return row


def _read_table(path: Path, network: Network, options: Options, warn: Warn) -> list[Truth]:
    source = Source(path, partial(_find_header, path, options), None, warn)
    sheet, header = Sheet(path, network, options, warn, source), source.header
    meanings = "x", "y", "z"
    if is_geodetic := not header.values.keys() >= {"x", "y"}:
        meanings = "latitude", "longitude", "height" if "height" in header.values else "altitude"
    targets, errors, empty = defaultdict[str, list[list[float]]](list), Counter[str](), 0
    for line in sheet.lines():
        try:
            row = _row_of(sheet, line, meanings)
        except InputError as error:
            errors[str(error) if len(errors) < _ERRORS_SHOWN else next(iter(errors))] += 1
            continue
        # Many loggers write a latitude and a longitude of zero until they have a fix.
        if math.isnan(row[1] + row[2]) or (is_geodetic and row[1] == row[2] == 0):
            empty += 1
            continue
        name = sheet.read(line, header.texts["target"], str.strip) if header.texts else ""
        targets[name[:128] or path.stem].append(row)
    if not targets:
        raise InputError(f"{path}: {next(iter(errors), 'has no row with a position')}")
    if len(targets) > _MOST_TARGETS or (
        header.time is None and any(own[1:] for own in targets.values())
    ):
        raise InputError(_without_targets(path, header, len(targets)))
    if errors:
        warn(f"{path}: {errors.total():,} rows could not be read, such as {'; '.join(errors)}")
    if empty:
        warn(f"{path}: {empty:,} rows have no position, and were passed over")
    return [truth_of(name, path, rows, network, is_geodetic) for name, rows in targets.items()]


def _without_targets(path: Path, header: Header, count: int) -> str:
    if header.time is None:
        return f"{path}: has no time column; name one with --truth-column time_s=HEADER, or time=HEADER"
    return (
        f"{path}: its column {printable(header.names[header.texts['target']], 64)} names {count:,} "
        f"targets, and the limit is {_MOST_TARGETS:,}; if it names no targets, remove it"
    )


def _without_jumps(truth: Truth, speed_mps: float, warn: Warn) -> Truth:
    """A point is a glitch if no target could have come there and gone back, while the points beside it
    agree."""
    times_s, places_m = truth.times_s, truth.positions_m

    def is_too_far(lag: int) -> Mask:
        ways_m = np.linalg.norm(places_m[lag:] - places_m[:-lag], axis=1)
        return np.asarray(
            ways_m > _JUMP_SPEEDS * speed_mps * np.maximum(times_s[lag:] - times_s[:-lag], 1.0)
        )

    is_glitch = is_too_far(1)[:-1] & is_too_far(1)[1:] & ~is_too_far(2)
    if not is_glitch.any():
        return truth
    first = time_in_words(times_s[1 + is_glitch.argmax()])
    warn(
        f"{truth.path}: {is_glitch.sum():,} points jump farther than any target flies, "
        f"the first at {first}, and were passed over"
    )
    is_kept = np.r_[True, ~is_glitch, True]
    return truth._replace(times_s=times_s[is_kept], positions_m=places_m[is_kept])


def read_truths(
    paths: Sequence[Path], network: Network, options: Options, warn: Warn
) -> list[Truth]:
    """Each target gets a name of its own."""
    truths, seen = [], Counter[str]()
    for path in dict.fromkeys(paths):
        for own in (
            read_gpx(path, network, warn)
            if is_gpx(path)
            else _read_table(path, network, options, warn)
        ):
            own = _without_jumps(own, network.motion.speed_mps, warn)
            seen[own.name] += 1
            truths.append(
                own._replace(name=own.name + f" ({seen[own.name]})" * (seen[own.name] > 1))
            )
    return truths
