"""Tell where a logger has written 0 for a signal that it did not hear."""

import contextlib
import math

from fusion_node.config.schema import Receiver
from fusion_node.offline.tables.sheet import Sheet

_SAMPLE_ROWS = 200
# Noise alone puts a path this many deviations off less than once in a million times.
_SIGMAS = 5.0


def echo_sensors_with_zero_for_miss(sheet: Sheet) -> frozenset[int]:
    """The sensors for which a delay of exactly 0 cannot be a measurement."""
    network = sheet.network
    sensors, configured = set(), network.config.sensors
    for i, (source_m, site_m) in enumerate(
        zip(network.sources_m, network.positions_m, strict=True)
    ):
        # No echo comes before the direct signal. A long table lists all that a receiver detects, and
        # if its delays count from the direct signal, then 0 is that signal's own bin.
        own = configured[i]
        if (
            sheet.header.is_long
            and isinstance(own, Receiver)
            and own.delay_reference == "direct_path"
        ):
            continue
        excess_m = network.path_offset_m(i, network.positions_m) - network.path_m(source_m, site_m)
        if excess_m < _SIGMAS * network.sigmas_m[i]:
            sensors.add(i)
    return frozenset(sensors)


def arrival_sensors_with_zero_for_miss(sheet: Sheet) -> frozenset[int]:
    """Arrivals often count from one of their row, which is then a true 0 in every row. So zeros are
    misses only if some rows have none or several, and most are too far from the other arrivals."""
    zeros = impossible = rows_without_reference = 0
    for line in sheet.lines() if sheet.header.delays else ():
        delays_s = {}
        for i, (column, unit_s) in sheet.header.delays.items():
            cell = "".join(line.cells[column : column + 1])
            with contextlib.suppress(ValueError):
                delays_s[i] = math.inf if ":" in cell else sheet.number(cell) * unit_s
        heard_s = {i: delay_s for i, delay_s in delays_s.items() if abs(delay_s) > 0}
        silent = [i for i, delay_s in delays_s.items() if delay_s == 0]
        rows_without_reference += len(heard_s) == len(sheet.header.delays) or len(silent) > 1
        zeros += len(silent)
        impossible += sum(_is_too_far(sheet, i, heard_s) for i in silent)
        if zeros >= _SAMPLE_ROWS:
            break
    are_misses = rows_without_reference > 0 and 2 * impossible > zeros
    return frozenset(sheet.header.delays if are_misses else ())


def _is_too_far(sheet: Sheet, sensor: int, heard_s: dict[int, float]) -> bool:
    """Whether an arrival at 0 is farther in time from another than their receivers are in space."""
    network, sites_m = sheet.network, sheet.network.positions_m
    for i, delay_s in heard_s.items():
        gap_m = network.speed_mps * delay_s + network.path_offset_m(i, sites_m)
        gap_m -= network.path_offset_m(sensor, sites_m)
        noise_m = _SIGMAS * math.hypot(network.sigmas_m[i], network.sigmas_m[sensor])
        if abs(gap_m) > math.dist(sites_m[i], sites_m[sensor]) + noise_m:
            return True
    return False
