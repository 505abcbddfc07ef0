"""The names that a table's columns may have, with their units."""

import re
from collections.abc import Callable
from typing import NamedTuple

from fusion_node.config.network import Network

ANGLES = ("azimuth", "elevation")
# In a long table these are measured angles instead, in the rows of a sensor that measures them.
POINTING_COLUMNS = ("azimuth_deg", "elevation_deg")
BEAM_COLUMNS = ("beam_azimuth_deg", "beam_elevation_deg")
HEADING_COLUMN = "heading_deg"
SENSOR_COLUMNS = ("sensor_x_m", "sensor_y_m", "sensor_z_m")
GEODETIC_SENSOR_COLUMNS = ("sensor_latitude_deg", "sensor_longitude_deg", "sensor_height_m")
TRUTH_COLUMNS = ("true_x_m", "true_y_m", "true_z_m")
GEODETIC_TRUTH_COLUMNS = ("true_latitude_deg", "true_longitude_deg", "true_height_m")
BEACON_COLUMNS = ("beacon_x_m", "beacon_y_m", "beacon_z_m")
GEODETIC_BEACON_COLUMNS = ("beacon_latitude_deg", "beacon_longitude_deg", "beacon_height_m")

_SPELLINGS_S = {
    1.0: "s sec secs second seconds",
    1e-3: "ms msec millis millisecond milliseconds",
    1e-6: "us usec micros microsecond microseconds",
    1e-9: "ns nsec nanos nanosecond nanoseconds",
    1e-12: "ps picosecond picoseconds",
    60.0: "min minute minutes",
    3600.0: "h hr hour hours",
    86_400.0: "day days",
}
# By suffix: the seconds in its unit.
UNITS_S = {"": 1.0} | {
    f"_{word}": unit for unit, words in _SPELLINGS_S.items() for word in words.split()
}
# By name: the seconds in its unit, or None for dates and clock times. Of several, the first counts.
TIME_COLUMNS: dict[str, float | None] = {"time_us": 1e-6, "time_s": 1.0, "time": None}
TIME_COLUMNS |= {
    f"{name}{end}": unit for name in ("time", "timestamp") for end, unit in UNITS_S.items() if end
}
TIME_COLUMNS |= dict.fromkeys(
    ("time_utc", "timestamp", "datetime", "date_time", "date_and_time", "date_and_time_utc")
)
ARRIVAL_NAMES = ("toa", "arrival", "arrival_time", "time_of_arrival")

# Words that make a column look like a measurement, by what it would be.
LOOKS_LIKE = {
    "delay": re.compile(
        r"(^|_)(delays?|paths?|toa|tdoa|tof|arrivals?|lag|range|distance)(_|$)|_[unp]s$"
    ),
    "rate": re.compile(
        r"doppler|(^|_)(range_rate|rates?_(mps|kmh|m/s|km/h|hz)|radial_(speed|velocity))|^rates?$"
    ),
    "sigma": re.compile(r"^sigmas?(_|$)"),
    "azimuth": re.compile(r"^(azimuths?|azi?|azim|bearings?|aoa|doa|theta)(_|$)"),
}


def normal(name: str) -> str:
    """`RX1 (µs)`, `rx1-us` and ` rx1_us ` are one name."""
    name = name.replace("\ufeff", "").replace("\u200b", "").casefold().replace("μ", "u")
    name = name.replace("°", " deg")
    return re.sub(r"[\s_\-()\[\]]+", "_", name.strip().strip('"')).strip("_")


# By the name of a column of numbers: what it holds, and the factor to SI units.
NumberColumns = dict[str, tuple[str, float]]


def _long_columns(network: Network, keys: list[str]) -> tuple[NumberColumns, set[str]]:
    """Those that any long table may have, and the meanings of those that this one has."""
    known: NumberColumns = {}
    for end, unit_s in UNITS_S.items():
        known |= {f"delay{end}": ("delay", unit_s), f"sigma{end}": ("sigma", unit_s)}
    for end, unit_m in (("_m", 1.0), ("_km", 1e3)):
        unit_s = unit_m / network.speed_mps
        known |= {f"path{end}": ("delay", unit_s), f"sigma{end}": ("sigma", unit_s)}
    for name in ("rate", "rate_sigma"):
        known |= dict.fromkeys((f"{name}_mps", f"{name}_m/s"), (name, 1.0))
    for angle, measures in zip(ANGLES, (network.azimuths, network.elevations), strict=True):
        if any(measures):
            known[f"{angle}_sigma_deg"] = f"{angle}_sigma_deg", 1.0
    given = {known[key][0] for key in keys if key in known}
    if "rate" not in given:
        known |= {"doppler_hz": ("doppler", 1.0), "doppler_sigma_hz": ("doppler_sigma", 1.0)}
    return known, given


def _height_columns(keys: list[str]) -> NumberColumns:
    depth = {} if "stated_height_m" in keys else {"stated_depth_m": ("height", -1.0)}
    return {"stated_height_m": ("height", 1.0)} | depth


def _echo_columns(network: Network, keys: list[str], is_long: bool) -> NumberColumns:
    if not is_long:
        return _height_columns(keys)
    known, given = _long_columns(network, keys)
    known |= _height_columns(keys)
    # Beside delays, a column of ranges is of use only where some sensors have one and some the other.
    if network.config.transmitters or network.listeners or "delay" not in given:
        known |= {
            "range_m": ("range", 2 / network.speed_mps),
            "range_km": ("range", 2e3 / network.speed_mps),
        }
        known |= {f"range_rate_{unit}": ("range_rate", 2.0) for unit in ("mps", "m/s")}
    return known


def _arrival_columns(network: Network, keys: list[str], is_long: bool) -> NumberColumns:
    known, given = _long_columns(network, keys) if is_long else ({}, set())
    known |= _height_columns(keys)
    known |= {name: (name, 1.0) for name in (*BEACON_COLUMNS, *GEODETIC_BEACON_COLUMNS)}
    if is_long and "delay" not in given:
        known |= {
            name + end: ("delay", unit_s)
            for name in ARRIVAL_NAMES
            for end, unit_s in UNITS_S.items()
        }
    return known


def _mixed_columns(network: Network, keys: list[str], is_long: bool) -> NumberColumns:
    return _arrival_columns(network, keys, is_long) | _echo_columns(network, keys, is_long)


class Vocabulary(NamedTuple):
    """The columns of a table of one kind of network."""

    number_columns: Callable[[Network, list[str], bool], NumberColumns]
    # Whether a delay is itself a time, so that a table needs only one of the two.
    are_delays_times: bool


VOCABULARIES = {
    "echoes": Vocabulary(_echo_columns, are_delays_times=False),
    "arrivals": Vocabulary(_arrival_columns, are_delays_times=True),
    "both": Vocabulary(_mixed_columns, are_delays_times=True),
}
