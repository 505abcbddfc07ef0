"""Find a table's header, its delimiter, and what each column holds."""

import csv
import shlex
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.offline.tables import header_checks
from fusion_node.offline.tables.columns import (
    ANGLES,
    ARRIVAL_NAMES,
    BEAM_COLUMNS,
    GEODETIC_SENSOR_COLUMNS,
    GEODETIC_TRUTH_COLUMNS,
    HEADING_COLUMN,
    POINTING_COLUMNS,
    SENSOR_COLUMNS,
    TIME_COLUMNS,
    TRUTH_COLUMNS,
    UNITS_S,
    VOCABULARIES,
    normal,
)
from fusion_node.offline.tables.options import Options

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 100
_OF_PLATFORM = (*SENSOR_COLUMNS, *GEODETIC_SENSOR_COLUMNS, HEADING_COLUMN)
_OF_TARGET = ("emitter", "stated_height_m", "stated_depth_m")


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]  # as the file has them, for messages
    time: int | None
    time_unit_s: float | None  # None for dates and clock times
    date: int | None
    delays: dict[int, tuple[int, float]]  # by sensor: its column, and the seconds in its unit
    arrivals: list[int]  # the columns of delays that are times of arrival
    pointing: dict[str, int]  # by name; of two for one angle, the later counts
    angles: dict[tuple[int, str], int]  # of a wide table, by sensor and "azimuth" or "elevation"
    sensor_place: list[int]
    sensor_place_is_geodetic: bool
    truth: list[int]
    truth_is_geodetic: bool
    # The other columns of numbers, each with the factor to SI units; and those of text.
    values: dict[str, tuple[int, float]]
    texts: dict[str, int]
    kept: list[int]
    ignored: list[str]
    is_long: bool  # whether each row is one detection

    @property
    def sensors(self) -> list[int]:
        """Those that have columns of their own, as in a wide table."""
        return sorted({*self.delays, *(i for i, _ in self.angles)})

    @property
    def measure_columns(self) -> list[int]:
        """Those that are read as numbers, but for the times."""
        columns = [column for column, _ in (*self.delays.values(), *self.values.values())]
        columns += [*self.pointing.values(), *self.angles.values()]
        return [*columns, *self.sensor_place, *self.truth]

    @property
    def number_columns(self) -> list[int]:
        """Those that are read as numbers or as times."""
        return [*(k for k in (self.time, self.date) if k is not None), *self.measure_columns]

    @property
    def columns_read(self) -> list[int]:
        return [*self.number_columns, *self.texts.values()]


def cells_of(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def find_header(path: Path, file: Iterable[str], network: Network, options: Options) -> Header:
    """Read up to the header: the first line that names the delays' columns."""
    lines, spellings = list(islice(file, MAX_TITLE_LINES)), _spellings(network.ids)
    signs = {"sensor", *TIME_COLUMNS, *map(normal, options.columns.values())}
    signs.update(
        normal(f"{id_}_{end}") for id_ in network.ids for end in ("range_m", "azimuth_deg")
    )
    nearest: tuple[int, InputError] | None = None
    for number, line in enumerate(lines, 1):
        if "\0" in line:
            raise InputError(f"{path}: is not a text file; save the table as CSV")
        for delimiter in DELIMITERS:
            names = cells_of(line, delimiter)
            keys = set(map(normal, names))
            if len(names) > 1 and (keys & signs or len(keys & spellings.keys()) > 2):
                try:
                    return _interpret(number, delimiter, names, network, options)
                except InputError as error:
                    advice = _advice(
                        names, [cells_of(row, delimiter) for row in lines[number:]], network
                    )
                    if nearest is None or len(names) > nearest[0]:
                        nearest = (
                            len(names),
                            InputError(f"{path}: line {number}: {error}. {advice}"),
                        )
    if nearest:
        raise nearest[1]
    tables = [[cells_of(line, delimiter) for line in lines] for delimiter in DELIMITERS]
    rows = max(
        tables,
        key=lambda table: (
            max((len(row) for row in table[:1]), default=0) + len(table[-1]) if table else 0
        ),
    )
    first = max(range(len(rows)), key=lambda k: len(rows[k]) >= len(rows[-1]), default=0)
    for header in options.columns.values() if rows else ():
        if normal(header) not in map(normal, rows[first]):
            advice = _advice(rows[first], rows[first + 1 :], network)
            raise InputError(
                f"{path}: --column: no column is named {printable(header, 64)!r}. {advice}"
            )
    raise InputError(
        f"{path}: no header found; one line must name a column for each sensor, such as "
        f"{header_checks.example_column(network)}, or the columns time_s and sensor. "
        + (_advice(rows[first], rows[first + 1 :], network) if rows else "The file is empty")
    )


def _advice(names: list[str], rows: list[list[str]], network: Network) -> str:
    """The headers, and the options that the cells under them suggest."""
    ids, keys, guesses = {name.casefold() for name in network.ids}, list(map(normal, names)), {}
    for column, (name, key) in enumerate(zip(names, keys, strict=True)):
        cells = [row[column].casefold() for row in rows if column < len(row)]
        if "sensor" not in keys and cells and 2 * sum(cell in ids for cell in cells) > len(cells):
            guesses["sensor"] = name
        elif TIME_COLUMNS.keys().isdisjoint(keys) and any(
            word in key for word in ("time", "toa", "utc")
        ):
            end = "_" + key.rpartition("_")[2]
            plain = "time" if any(":" in cell for cell in cells) else "time_s"
            guesses[f"time{end}" if end in UNITS_S else plain] = name
    flags = [
        f"--column {shlex.quote(f'{role}={printable(name, 64)}')}" for role, name in guesses.items()
    ]
    found = f"Its headers are: {printable(', '.join(names), 400)}."
    return f"{found} " + (
        f"Try: {' '.join(flags)}" if flags else "--column ROLE=HEADER gives one a role"
    )


def _column_of(header: str, names: list[str], flag: str) -> int:
    if header in names:
        return names.index(header)
    if (key := normal(header)) not in (keys := list(map(normal, names))):
        raise InputError(f"{flag}: no column is named {printable(header, 64)!r}")
    return keys.index(key)


def with_roles(names: list[str], options: Options) -> list[str]:
    """The names, as if each header of --column were its role. One that had that name gives it up."""
    roles = {
        _column_of(header, names, "--column"): role for role, header in options.columns.items()
    }
    taken = set(map(normal, roles.values()))
    if not taken.isdisjoint(TIME_COLUMNS):
        taken.update(TIME_COLUMNS)
    return [
        roles.get(k, f"?{name}" if normal(name) in taken else name) for k, name in enumerate(names)
    ]


def _only_copied(keys: list[str], kept: list[int], network: Network, options: Options) -> set[str]:
    """The names that --keep takes from the node. A table of delays may have columns of its own that
    are called so, such as the name and the heading of a trial's target."""
    names = set(_OF_PLATFORM if network.kind.name_columns else (*_OF_PLATFORM, *_OF_TARGET))
    if network.has_angles:
        return set()
    return names.intersection(keys[k] for k in kept).difference(map(normal, options.columns))


def _platform_columns(keys: list[str], network: Network, is_long: bool) -> tuple[str, ...]:
    """Those that this table may have, to say where its row's sensor is and how it is turned."""
    if not (is_long or len(network.ids) == 1):
        return ()
    # With no other sign of a platform, a heading may as well be the target's.
    is_turned = any(network.azimuths) or any(
        key in keys for key in (SENSOR_COLUMNS[0], GEODETIC_SENSOR_COLUMNS[0], BEAM_COLUMNS[0])
    )
    return _OF_PLATFORM if is_turned else (*SENSOR_COLUMNS, *GEODETIC_SENSOR_COLUMNS)


def _interpret(
    line: int, delimiter: str, stated: list[str], network: Network, options: Options
) -> Header:
    names = with_roles(stated, options)
    kept = [_column_of(name, stated, "--keep") for name in options.keep]
    ids, keys, spellings = network.ids, list(map(normal, names)), _spellings(network.ids)
    # A wide table may have a column of remarks that is called so.
    is_long = "sensor" in keys and sum(key in spellings for key in keys) < 3
    # The plots or the bearings of a network's only sensor need not name it.
    is_long |= len(ids) == 1 and bool(network.azimuths[0]) and "azimuth_deg" in keys
    if network.kind.wide_table_refusal and not is_long:
        raise InputError(network.kind.wide_table_refusal)
    number_columns, are_delays_times = VOCABULARIES[network.kind.table]
    if is_long and network.kind.table == "arrivals" and TIME_COLUMNS.keys().isdisjoint(keys):
        whole = {name + end: f"time{end}" for name in (*ARRIVAL_NAMES, "delay") for end in UNITS_S}
        keys = [whole.get(key, key) for key in keys]
    if not is_long:
        _add_range_spellings(spellings, names, network)
    time_key = next((key for key in TIME_COLUMNS if key in keys), None)
    known_values = number_columns(network, keys, is_long)
    known_texts = ["sensor"] * is_long + [*(network.kind.name_columns or ("emitter",))]
    known = {
        *(time_key, "date", *POINTING_COLUMNS, *BEAM_COLUMNS, *known_texts),
        *(*TRUTH_COLUMNS, *GEODETIC_TRUTH_COLUMNS, *_platform_columns(keys, network, is_long)),
    }
    copied = _only_copied(keys, kept, network, options)
    angle_keys = {} if is_long else _angle_keys(ids)
    angles: dict[tuple[int, str], int] = {}
    plain: dict[str, int] = {}
    delays: dict[int, tuple[int, float]] = {}
    values: dict[str, tuple[int, float]] = {}
    ignored = []
    for column, (name, key) in enumerate(zip(names, keys, strict=True)):
        if key in copied:
            continue
        if key in known:
            if plain.setdefault(key, column) != column:
                raise InputError(f"two columns are named {key}; remove one")
        elif key in known_values and not (column in kept and key.startswith("doppler")):
            meaning, factor = known_values[key]
            if values.setdefault(meaning, (column, factor))[0] != column:
                raise InputError(f"two columns give the {meaning}; remove one")
        elif key in angle_keys and (network.has_angles or column not in kept):
            if angles.setdefault(angle_keys[key], column) != column:
                raise InputError(f"two columns are named {key}; remove one")
        elif not is_long and (found := _sensor_column(name, spellings.get(key, []), ids)):
            if found[0] in delays:
                raise InputError(f"sensor {ids[found[0]]} has two columns; remove one")
            delays[found[0]] = column, found[1]
        elif name in options.columns:
            raise InputError(
                f"--column: {printable(name, 64)} is no role in this table; docs/tables.md lists them"
            )
        elif key and column not in kept:
            ignored.append(stated[column])
    header_checks.check_misspelt(plain, ignored, network)
    header_checks.check_beacons(plain, values, network)
    if is_long:
        header_checks.check_long(plain, values, ignored, network, not are_delays_times)
    else:
        header_checks.check_wide_angles(angles, delays, stated, ignored, network)
        header_checks.check_wide(delays, angles, ignored, network)
    if is_long and time_key is None:
        raise InputError(
            "a table with a sensor column needs a time: time_s, time_ms, time_us, time_ns or time"
        )
    if time_key and TIME_COLUMNS[time_key] and "date" in plain:  # such a time is whole as it is
        ignored += [stated[plain.pop("date")]] if plain["date"] not in kept else []
        plain.pop("date", None)
    truth = [plain[name] for name in TRUTH_COLUMNS if name in plain]
    geodetic = [plain[name] for name in GEODETIC_TRUTH_COLUMNS if name in plain]
    place = [plain[name] for name in SENSOR_COLUMNS if name in plain]
    site = [plain[name] for name in GEODETIC_SENSOR_COLUMNS if name in plain]
    if HEADING_COLUMN in plain:
        values[HEADING_COLUMN] = plain[HEADING_COLUMN], 1.0
    delay_columns = [column for column, _ in delays.values()]
    delay_columns += [values["delay"][0]] if "delay" in values else []
    return Header(
        *(line, delimiter, stated, plain.get(time_key or ""), TIME_COLUMNS.get(time_key or "")),
        date=plain.get("date"),
        delays=delays,
        arrivals=delay_columns if are_delays_times else [],
        pointing={
            name: plain[name] for name in (*POINTING_COLUMNS, *BEAM_COLUMNS) if name in plain
        },
        angles=angles,
        sensor_place=place or site,
        sensor_place_is_geodetic=bool(site and not place),
        truth=truth or geodetic,
        truth_is_geodetic=bool(geodetic and not truth),
        values=values,
        texts={name: plain[name] for name in known_texts if name in plain},
        kept=kept,
        ignored=ignored,
        is_long=is_long,
    )


def _angle_keys(ids: Sequence[str]) -> dict[str, tuple[int, str]]:
    return {
        normal(f"{id_}_{angle}_deg"): (i, angle) for i, id_ in enumerate(ids) for angle in ANGLES
    }


Spelling = tuple[str, int, float]  # as it is written exactly; the sensor; the seconds in its unit


def _spellings(ids: Sequence[str]) -> dict[str, list[Spelling]]:
    found: dict[str, list[Spelling]] = {}
    for i, id_ in enumerate(ids):
        for unit, factor in UNITS_S.items():
            found.setdefault(normal(id_ + unit), []).append((id_ + unit, i, factor))
    return found


def _add_range_spellings(
    spellings: dict[str, list[Spelling]], names: list[str], network: Network
) -> None:
    """A sensor that has no column of delays may have one of ranges, if it hears its own echo."""
    keys = dict(zip(map(normal, names), names, strict=True))
    timed = {i for key in keys for _, i, _ in spellings.get(key, ())}
    for i, id_ in enumerate(network.ids):
        if (key := normal(exact := f"{id_}_range_m")) in keys and i not in timed:
            if network.transmitter_of[i] != i:
                raise InputError(f"column {printable(keys[key])} {no_range(id_)}")
            spellings.setdefault(key, []).append((exact, i, 2 / network.speed_mps))


def no_range(sensor: str) -> str:
    return f"is a range, but {sensor} does not hear its own echo; give its delay or its path"


def _sensor_column(
    name: str, options: list[Spelling], ids: Sequence[str]
) -> tuple[int, float] | None:
    matches = [(i, unit) for exact, i, unit in options if exact == name]
    matches = matches or [(i, unit) for _, i, unit in options]
    if len(matches) > 1:
        sensors = " or ".join(ids[i] for i, _ in matches)
        raise InputError(
            f"column {printable(name)} could be of {sensors}; spell its id and unit exactly"
        )
    return matches[0] if matches else None
