"""Find a table's header, its delimiter, and what each column holds."""

import csv
import difflib
import re
from collections.abc import Container, Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable

TIME_COLUMNS = ("time_s", "time_us", "time")
POINTING_COLUMNS = ("azimuth_deg", "elevation_deg")
TRUTH_COLUMNS = ("true_x_m", "true_y_m", "true_z_m")
GEODETIC_TRUTH_COLUMNS = ("true_latitude_deg", "true_longitude_deg", "true_height_m")
BEACON_COLUMNS = ("beacon_x_m", "beacon_y_m", "beacon_z_m")
GEODETIC_BEACON_COLUMNS = ("beacon_latitude_deg", "beacon_longitude_deg", "beacon_height_m")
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
    truth_is_geodetic: bool
    # The other columns of numbers, each with the factor to SI units; and those of text.
    values: dict[str, tuple[int, float]]
    texts: dict[str, int]
    ignored: list[str]

    @property
    def is_long(self) -> bool:
        """Whether each row is one echo."""
        return "sensor" in self.texts


def normal(name: str) -> str:
    """`RX1 (µs)`, `rx1-us` and ` rx1_us ` are one name."""
    name = name.replace("\ufeff", "").replace("\u200b", "").casefold().replace("μ", "u")
    return re.sub(r"[\s_\-()\[\]]+", "_", name.strip().strip('"')).strip("_")


def find_header(path: Path, lines: Iterable[str], network: Network) -> Header:
    """Read up to the header: the first line that has a time column and the delays'."""
    nearest: InputError | None = None
    for number, line in enumerate(islice(lines, _MAX_TITLE_LINES), 1):
        if "\0" in line:
            raise InputError(f"{path}: is not a text file; save the table as CSV")
        for delimiter in _DELIMITERS:
            names = next(
                csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            if len(names) > 1 and any(normal(name) in TIME_COLUMNS for name in names):
                try:
                    return _interpret(number, delimiter, [name.strip() for name in names], network)
                except InputError as error:
                    nearest = nearest or InputError(f"{path}: line {number}: {error}")
    raise nearest or InputError(
        f"{path}: no header found; one line must name time_s (or time_us, or time) "
        f"and a column for each sensor, such as {network.ids[0]}_us; or the columns sensor and delay_us"
    )


def _long_columns(speed_mps: float) -> dict[str, tuple[str, float]]:
    """By the name of a column of numbers: what it holds, and the factor to SI units."""
    timed = {
        f"{name}{unit}": (name, factor)
        for name in ("delay", "sigma")
        for unit, factor in UNITS_S.items()
    }
    paths = {"path_m": ("delay", 1 / speed_mps), "sigma_m": ("sigma", 1 / speed_mps)}
    rates = {
        f"{name}{unit}": (name, 1.0) for name in ("rate", "rate_sigma") for unit in ("_mps", "_m/s")
    }
    return timed | paths | rates


def _interpret(line: int, delimiter: str, names: list[str], network: Network) -> Header:
    ids, keys = network.ids, list(map(normal, names))
    spellings = _spellings(ids)
    # A wide table may have a column of remarks that is called so.
    is_long = "sensor" in keys and sum(key in spellings for key in keys) < 3
    known_values = _long_columns(network.speed_mps) if is_long else {}
    known_texts = ["sensor"] if is_long else []
    # Beside delays, a column of ranges is of use only where some sensors have one and some the other.
    has_delays = any(known_values.get(key, "?")[0] == "delay" for key in keys)
    if is_long and (network.config.transmitters or not has_delays):
        known_values |= {"range_m": ("range", 2 / network.speed_mps)}
        known_values |= {f"range_rate_{unit}": ("range_rate", 2.0) for unit in ("mps", "m/s")}
    if not is_long:
        _add_range_spellings(spellings, names, network)
    if network.is_passive and not is_long:
        raise InputError(
            "a passive network's pairs keep no common schedule, so its table has a row for each "
            "echo, with the columns time_s, sensor, delay_us and rate_mps"
        )
    if network.is_tdoa:
        known_values["stated_height_m"] = "height", 1.0
        known_values |= {name: (name, 1.0) for name in (*BEACON_COLUMNS, *GEODETIC_BEACON_COLUMNS)}
        known_texts += ["emitter", "signal"]
    plain: dict[str, int] = {}
    delays: dict[int, tuple[int, float]] = {}
    values: dict[str, tuple[int, float]] = {}
    ignored = []
    for column, (name, key) in enumerate(zip(names, keys, strict=True)):
        if key in (
            *TIME_COLUMNS,
            *POINTING_COLUMNS,
            *TRUTH_COLUMNS,
            *GEODETIC_TRUTH_COLUMNS,
            *known_texts,
        ):
            if plain.setdefault(key, column) != column:
                raise InputError(f"two columns are named {key}; remove one")
        elif key in known_values:
            meaning, factor = known_values[key]
            if values.setdefault(meaning, (column, factor))[0] != column:
                raise InputError(f"two columns give the {meaning}; remove one")
        elif not is_long and (found := _sensor_column(name, spellings.get(key, []), ids)):
            if found[0] in delays:
                raise InputError(f"sensor {ids[found[0]]} has two columns; remove one")
            delays[found[0]] = column, found[1]
        elif key:
            ignored.append(name)
    _check_misspelt(plain, ignored)
    beacon = _all_or_none(BEACON_COLUMNS, values) or _all_or_none(GEODETIC_BEACON_COLUMNS, values)
    if network.has_free_clocks and not (beacon or (network.beacons_m and "emitter" in plain)):
        raise InputError(
            'receivers have clock = "free", but there is no beacon to set them by; give the config '
            f"[[beacons]] and the table an emitter column, or the table {', '.join(BEACON_COLUMNS)}"
        )
    if is_long:
        _check_long(values, ignored, network)
    else:
        _check_wide(delays, ignored, network)
    time_kind = next(name for name in ("time_us", "time_s", "time") if name in plain)
    truth = [plain[name] for name in TRUTH_COLUMNS if name in plain]
    geodetic = [plain[name] for name in GEODETIC_TRUTH_COLUMNS if name in plain]
    return Header(
        *(line, delimiter, names, plain[time_kind], time_kind, delays),
        pointing={name: plain[name] for name in POINTING_COLUMNS if name in plain},
        truth=truth or geodetic,
        truth_is_geodetic=bool(geodetic and not truth),
        values=values,
        texts={name: plain[name] for name in known_texts if name in plain},
        ignored=ignored,
    )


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


def _check_misspelt(plain: dict[str, int], ignored: list[str]) -> None:
    """Refuse a column that was plainly meant to be read, rather than pass over it."""
    wanted = [column for column in POINTING_COLUMNS if column not in plain]
    for name in ignored:
        if close := difflib.get_close_matches(normal(name), wanted, n=1, cutoff=0.75):
            raise InputError(f"column {printable(name)} is not known; did you mean {close[0]}?")
    for columns in (TRUTH_COLUMNS, GEODETIC_TRUTH_COLUMNS):
        _all_or_none(columns, plain)


def _all_or_none(columns: Sequence[str], found: Container[str]) -> bool:
    if 0 < (count := sum(name in found for name in columns)) < len(columns):
        noun = "truth" if columns[0].startswith("true") else "a beacon's place"
        raise InputError(f"{noun} needs all of {', '.join(columns)}; add the others")
    return count > 0


def _check_long(values: dict[str, tuple[int, float]], ignored: list[str], network: Network) -> None:
    for name in ignored:
        meaning = normal(name).partition("_")[0].replace("path", "delay").removesuffix("s")
        if meaning in ("delay", "sigma") and meaning not in values:
            raise InputError(
                f"column {printable(name)} is not known; use {meaning}_s, _ms, _us or _ns"
            )
    if values.keys().isdisjoint(("delay", "range")) and not network.is_tdoa:
        raise InputError(
            "a table with a sensor column needs delay_s, _ms, _us or _ns, or path_m or range_m"
        )


def _check_wide(delays: dict[int, tuple[int, float]], ignored: list[str], network: Network) -> None:
    ids = network.ids
    for name in ignored:
        for i, id_ in enumerate(ids):
            if i not in delays and normal(name).startswith(normal(id_) + "_"):
                raise InputError(
                    f"column {printable(name)} has an unknown unit; use {id_}_s, _ms, _us or _ns"
                )
    if (network.is_one_radar and 0 not in delays) or len(delays) < min(3, len(ids)):
        needed = "the transmitter and two receivers" if network.is_one_radar else "three receivers"
        needed = "three sensors" if network.config.transmitters else needed
        missing = ", ".join(id_ for i, id_ in enumerate(ids) if i not in delays)
        raise InputError(
            f"no column for {printable(missing)}; {needed} or more need one, "
            f"named by its id and a unit, such as {ids[0]}_us; or use the long form"
        )
