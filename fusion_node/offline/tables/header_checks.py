"""Refuse a header that lacks a column, or has one that would be passed over by mistake."""

import difflib
from collections.abc import Container, Mapping, Sequence

from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.offline.tables.columns import (
    BEACON_COLUMNS,
    GEODETIC_BEACON_COLUMNS,
    GEODETIC_SENSOR_COLUMNS,
    GEODETIC_TRUTH_COLUMNS,
    HEADING_COLUMN,
    LOOKS_LIKE,
    POINTING_COLUMNS,
    SENSOR_COLUMNS,
    TRUTH_COLUMNS,
    normal,
)

_READ_AS = {
    "delay": ("delay", "range"),
    "rate": ("rate", "range_rate", "doppler"),
    "sigma": ("sigma",),
    "azimuth": ("azimuth_deg",),
}
_USE = {
    "delay": "delay_s, _ms, _us or _ns, or path_m",
    "rate": "rate_mps or doppler_hz",
    "sigma": "sigma_s, _ms, _us or _ns",
    "azimuth": "azimuth_deg, clockwise from north",
}
_PLACES = {"true": "truth", "beacon": "a beacon's place", "sensor": "a sensor's place"}


def example_column(network: Network) -> str:
    """One that a wide table of this network may have."""
    return f"{network.ids[0]}_{'azimuth_deg' if 0 in network.finders else 'us'}"


def check_misspelt(plain: dict[str, int], ignored: list[str], network: Network) -> None:
    """Refuse a column that was plainly meant to be read, rather than pass over it."""
    wanted = [column for column in POINTING_COLUMNS if column not in plain]
    if any(network.azimuths) and HEADING_COLUMN not in plain:
        for name in ignored:
            if normal(name) in ("heading", "heading_rad", "hdg", "hdg_deg"):
                raise InputError(
                    f"column {printable(name)} is not known; did you mean {HEADING_COLUMN}, which is "
                    "added to the azimuth? If not, pass it through with --keep"
                )
    for name in ignored:
        if close := difflib.get_close_matches(normal(name), wanted, n=1, cutoff=0.75):
            raise InputError(f"column {printable(name)} is not known; did you mean {close[0]}?")
    for columns in (TRUTH_COLUMNS, GEODETIC_TRUTH_COLUMNS, SENSOR_COLUMNS, GEODETIC_SENSOR_COLUMNS):
        _all_or_none(columns, plain)


def _all_or_none(columns: Sequence[str], found: Container[str]) -> bool:
    if 0 < (count := sum(name in found for name in columns)) < len(columns):
        noun = _PLACES[columns[0].partition("_")[0]]
        raise InputError(f"{noun} needs all of {', '.join(columns)}; add the others")
    return count > 0


def check_beacons(plain: dict[str, int], values: Container[str], network: Network) -> None:
    moves = _all_or_none(BEACON_COLUMNS, values) or _all_or_none(GEODETIC_BEACON_COLUMNS, values)
    if network.has_free_clocks and not (moves or (network.beacons_m and "emitter" in plain)):
        raise InputError(
            'receivers have clock = "free", but there is no beacon to set them by; give the config '
            f"[[beacons]] and the table an emitter column, or the table {', '.join(BEACON_COLUMNS)}"
        )


def check_long(
    plain: dict[str, int],
    values: dict[str, tuple[int, float]],
    ignored: list[str],
    network: Network,
    needs_delays: bool,
) -> None:
    found = {*plain, *values, *(() if any(network.azimuths) else ("azimuth_deg",))}
    for name in ignored:
        for meaning, pattern in LOOKS_LIKE.items():
            if pattern.search(normal(name)) and found.isdisjoint(_READ_AS[meaning]):
                raise InputError(
                    f"column {printable(name)} is not known, and looks like a measurement; use "
                    f"{_USE[meaning]}, or pass it through with --keep"
                )
    if "azimuth_deg" not in plain and len(network.finders) + len(network.plot_radars) == len(
        network.ids
    ):
        raise InputError(
            f"every sensor of {network.path} measures azimuths, so the table needs azimuth_deg"
        )
    has_bearings = network.finders and "azimuth_deg" in plain
    if needs_delays and not has_bearings and values.keys().isdisjoint(("delay", "range")):
        raise InputError(
            "a table with a sensor column needs delay_s, _ms, _us or _ns, or path_m or range_m"
        )
    timed = [i for i, legs in enumerate(network.legs_of) if legs == 2] or network.listeners
    if "doppler" in values and not all(map(network.wavelength_m, timed)):
        mend = "give rate_mps instead"
        if source := network.kind.signal_source:
            mend = f"give each {source} a frequency_hz in {network.path}"
        raise InputError(
            f"doppler_hz needs the signal's frequency; {mend}, or pass it through with --keep"
        )


def check_wide_angles(
    angles: Mapping[tuple[int, str], int],
    delays: Mapping[int, tuple[int, float]],
    names: list[str],
    ignored: list[str],
    network: Network,
) -> None:
    for (i, angle), column in angles.items():
        name, id_ = printable(names[column]), network.ids[i]
        if not (network.azimuths if angle == "azimuth" else network.elevations)[i]:
            raise InputError(
                f"column {name} is an angle, but {id_} has no {angle}_sigma_deg in {network.path}; "
                "add that key, or remove the column"
            )
        if i not in delays and i not in network.finders:
            raise InputError(f"column {name} needs a column of {id_}'s delays or ranges beside it")
    for i, (column, _) in delays.items():
        if i in network.finders:
            raise InputError(f"column {printable(names[column])} {no_delay(network.ids[i])}")
    for name in ignored if network.has_angles else ():
        if normal(name) in (HEADING_COLUMN, *SENSOR_COLUMNS, *GEODETIC_SENSOR_COLUMNS):
            raise InputError(
                f"column {printable(name)} is of one sensor, which only the long form can say; "
                "use that, or pass it through with --keep"
            )


def no_delay(sensor: str) -> str:
    return f"is no angle, but {sensor} is a direction finder, and measures nothing else"


def check_wide(
    delays: dict[int, tuple[int, float]],
    angles: Mapping[tuple[int, str], int],
    ignored: list[str],
    network: Network,
) -> None:
    ids, present = network.ids, {*delays, *(i for i, _ in angles)}
    for name in ignored:
        if LOOKS_LIKE["rate"].search(normal(name)) and normal(name).startswith(
            tuple(map(normal, ids))
        ):
            raise InputError(
                f"column {printable(name)} looks like a rate, which only the long form holds; "
                "use that, or pass it through with --keep"
            )
        for i, id_ in enumerate(ids):
            if i not in present and normal(name).startswith(normal(id_) + "_"):
                use = "azimuth_deg" if i in network.finders else "s, _ms, _us or _ns"
                raise InputError(f"column {printable(name)} has an unknown unit; use {id_}_{use}")
    if any(angle == "azimuth" for _, angle in angles):
        return
    if len(delays) < 3 and (lacking := [*network.plot_radars, *network.finders]):
        raise InputError(
            f"no column holds a sensor's azimuths; name one {ids[lacking[0]]}_azimuth_deg, or use "
            "the long form, with the columns time_s, sensor and azimuth_deg"
        )
    needs_transmitter = network.is_one_radar
    if (needs_transmitter and 0 not in delays) or len(delays) < min(3, len(ids)):
        needed = "the transmitter and two receivers" if needs_transmitter else "three receivers"
        needed = "three sensors" if network.config.transmitters else needed
        missing = ", ".join(id_ for i, id_ in enumerate(ids) if i not in delays)
        raise InputError(
            f"no column for {printable(missing)}; {needed} or more need one, "
            f"named by its id and a unit, such as {ids[0]}_us; or use the long form"
        )
