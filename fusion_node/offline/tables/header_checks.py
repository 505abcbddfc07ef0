"""Refuse a header that lacks a column, or has one that would be passed over by mistake."""

import difflib
from collections.abc import Container, Sequence

from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.offline.tables.columns import (
    BEACON_COLUMNS,
    GEODETIC_BEACON_COLUMNS,
    GEODETIC_TRUTH_COLUMNS,
    LOOKS_LIKE,
    POINTING_COLUMNS,
    TRUTH_COLUMNS,
    normal,
)

_READ_AS = {
    "delay": ("delay", "range"),
    "rate": ("rate", "range_rate", "doppler"),
    "sigma": ("sigma",),
}
_USE = {
    "delay": "delay_s, _ms, _us or _ns, or path_m",
    "rate": "rate_mps or doppler_hz",
    "sigma": "sigma_s, _ms, _us or _ns",
}


def check_misspelt(plain: dict[str, int], ignored: list[str]) -> None:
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


def check_beacons(plain: dict[str, int], values: Container[str], network: Network) -> None:
    moves = _all_or_none(BEACON_COLUMNS, values) or _all_or_none(GEODETIC_BEACON_COLUMNS, values)
    if network.has_free_clocks and not (moves or (network.beacons_m and "emitter" in plain)):
        raise InputError(
            'receivers have clock = "free", but there is no beacon to set them by; give the config '
            f"[[beacons]] and the table an emitter column, or the table {', '.join(BEACON_COLUMNS)}"
        )


def check_long(
    values: dict[str, tuple[int, float]], ignored: list[str], network: Network, needs_delays: bool
) -> None:
    for name in ignored:
        for meaning, pattern in LOOKS_LIKE.items():
            if pattern.search(normal(name)) and values.keys().isdisjoint(_READ_AS[meaning]):
                raise InputError(
                    f"column {printable(name)} is not known, and looks like a measurement; use "
                    f"{_USE[meaning]}, or pass it through with --keep"
                )
    if needs_delays and values.keys().isdisjoint(("delay", "range")):
        raise InputError(
            "a table with a sensor column needs delay_s, _ms, _us or _ns, or path_m or range_m"
        )
    if "doppler" in values and not all(map(network.wavelength_m, range(len(network.ids)))):
        mend = "give rate_mps instead"
        if source := network.kind.signal_source:
            mend = f"give each {source} a frequency_hz in {network.path}"
        raise InputError(
            f"doppler_hz needs the signal's frequency; {mend}, or pass it through with --keep"
        )


def check_wide(delays: dict[int, tuple[int, float]], ignored: list[str], network: Network) -> None:
    ids = network.ids
    for name in ignored:
        if LOOKS_LIKE["rate"].search(normal(name)) and normal(name).startswith(
            tuple(map(normal, ids))
        ):
            raise InputError(
                f"column {printable(name)} looks like a rate, which only the long form holds; "
                "use that, or pass it through with --keep"
            )
        for i, id_ in enumerate(ids):
            if i not in delays and normal(name).startswith(normal(id_) + "_"):
                raise InputError(
                    f"column {printable(name)} has an unknown unit; use {id_}_s, _ms, _us or _ns"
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
