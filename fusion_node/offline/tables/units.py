"""Signs that a table's numbers do not mean what its header says."""

import contextlib
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from fusion_node.config.network import Network
from fusion_node.diagnosis.arrivals import coarse_times
from fusion_node.diagnosis.problems import MENDS, Problem
from fusion_node.diagnosis.reach import reach_of_delays_m, sites_in_degrees
from fusion_node.errors import InputError
from fusion_node.offline.tables.sheet import Instant, Sheet
from fusion_node.offline.tables.times import DAY_US

_WRONG_UNIT_RATIO = 100.0
_SAMPLE_ROWS = 200
# Kilometres that are read as metres all lie within a thousandth of the cover. The reverse puts most
# ranges many times beyond it.
_KILO, _FAR_BEYOND = 1e3, 10.0


def refuse_for(path: Path, problem: Problem | None) -> None:
    """Where a known fault makes the numbers look wrong, it is named in the place of their unit."""
    if problem:
        raise InputError(f"{path}: {problem.message} {MENDS[problem.code]}")


def coarse_times_of(network: Network, instants: Iterable[Instant]) -> Problem | None:
    arrivals_us = defaultdict[int, list[float]](list)
    for instant in islice(instants, _SAMPLE_ROWS):
        for i, report in instant.arrivals.items():
            # Counted from the day's start, a float keeps the digits below a microsecond.
            arrivals_us[i] += (report.time_us % DAY_US + 1e6 * delay for delay in report.delays_s)
    return coarse_times(network, arrivals_us)


def check_units(sheet: Sheet, delays_s: Iterable[tuple[int, float, int, int]]) -> None:
    """A wrong unit spoils all of a sensor's delays, so judge each by its median path.

    Each item is a sensor, a delay of its, and that delay's line and column.
    """
    network, offsets = sheet.network, sheet.network.path_offsets_m(sheet.network.positions_m)
    paths: dict[int, list[tuple[float, float, int, int]]] = {}
    for i, delay, line, column in delays_s:
        if not math.isnan(stated_m := delay * network.speed_mps):
            paths.setdefault(i, []).append(
                (abs(stated_m + offsets[i]), abs(stated_m), line, column)
            )
    # A plot radar may watch a place of its own, so the other sensors say nothing of its ranges.
    for i in network.plot_radars:
        _check_ranges(sheet, i, paths.pop(i, []))
    reach_m = 0.0 if sheet.header.sensor_place else reach_of_delays_m(network)
    enough = min(3, max(map(len, paths.values()), default=0))
    medians = {i: statistics.median_low(seen) for i, seen in paths.items() if len(seen) >= enough}
    typical_m = statistics.median_low(path for path, *_ in medians.values()) if medians else 0.0
    # Where delays count from the direct signal, that is most of each path, and hides a wrong unit.
    longest_m = max(
        (stated_m for seen in paths.values() for _, stated_m, _, _ in seen), default=0.0
    )
    is_direct = all(offsets[i] > _WRONG_UNIT_RATIO * longest_m / 5 for i in paths) and longest_m > 0
    for i, (path_m, stated_m, line, column) in medians.items():
        name = sheet.header.names[column]
        mend = f"Name the column {'delay' if sheet.header.is_long else network.ids[i]}_s, _ms, _us or _ns"
        if name.lower().rstrip(")").endswith(("_m", "(m")):
            mend = "If they are kilometres, name the column path_km or range_km"
        if path_m > network.max_delay_s * network.speed_mps:
            cause = "farther than any echo travels"
        elif typical_m < reach_m / _WRONG_UNIT_RATIO:
            cause = f"though the sensors are {reach_m:.3g} m apart"
        elif not typical_m / _WRONG_UNIT_RATIO <= path_m <= typical_m * _WRONG_UNIT_RATIO:
            cause = f"where other sensors have {typical_m:.3g} m"
        elif is_direct and longest_m < 20 * network.sigmas_m[i]:
            cause = f"only {stated_m:.3g} m longer than the direct signal's"
        else:
            continue
        refuse_for(network.path, sites_in_degrees(network))
        raise InputError(
            f"{sheet.path}: line {line}, column {name}: the delays mean paths of {path_m:.3g} m, "
            f"{cause}; is the unit right? {mend}"
        )


def _check_ranges(sheet: Sheet, radar: int, paths: list[tuple[float, float, int, int]]) -> None:
    """Judge a plot radar's ranges by its own cover and noise."""
    network, name = sheet.network, sheet.network.ids[radar]
    if len(paths) < 3:
        return
    path_m, _, line, column = statistics.median_low(paths)
    cover_m, longest_m = network.config.sensors[radar].range_max_m, max(paths)[0] / 2
    if path_m > network.max_delay_s * network.speed_mps:
        cause = "farther than any echo travels"
    elif cover_m and (longest_m <= cover_m / _KILO or path_m / 2 > _FAR_BEYOND * cover_m):
        cause = f"though {name} has range_max_m = {cover_m:g}"
    elif longest_m < network.sigmas_m[radar] / 2:
        cause = f"less than the noise of {name}"
    else:
        return
    raise InputError(
        f"{sheet.path}: line {line}, column {sheet.header.names[column]}: the ranges are about "
        f"{path_m / 2:.3g} m, {cause}; is the unit right? A long table may have range_m or range_km"
    )


def counts_time_twice(sheet: Sheet) -> bool:
    """Whether arrivals, which count from their row's time, grow from row to row just as that does."""
    header, pairs = sheet.header, []
    columns = [
        *header.delays.values(),
        *([header.values["delay"]] if "delay" in header.values else []),
    ]
    for line in islice(sheet.lines(), _SAMPLE_ROWS if header.time is not None else 0):
        with contextlib.suppress(InputError):
            delays = [sheet.read(line, column, sheet.number) * unit_s for column, unit_s in columns]
            pairs += [
                (sheet.time_us(line) / 1e6, delay) for delay in delays if not math.isnan(delay)
            ][:1]
    if len(pairs) < 3:
        return False
    times, gaps = [time_s for time_s, _ in pairs], [time_s - delay for time_s, delay in pairs]
    return max(gaps) - min(gaps) < 0.05 * (max(times) - min(times))
