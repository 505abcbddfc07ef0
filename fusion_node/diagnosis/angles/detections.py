"""The latest detections of a network, as a table that can be searched by time and sensor."""

import math
import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from fusion_node.config.network import Network
from fusion_node.diagnosis.angles.places import place_of
from fusion_node.model.dwell import Dwell
from fusion_node.numerics.arrays import Floats
from fusion_node.wire.messages import Estimate, Report

KEPT = 4096
# The columns. What a detection lacks is NaN, and its angles are as they were stated, in degrees.
# A fix has the sensor FIX, and its own place for a site.
TIME, SENSOR, NAME, PATH, AZIMUTH, ELEVATION, RADIUS, HALF_HEIGHT = range(8)
SITE, WIDTH, FIX = slice(8, 11), 11, -1

Row = tuple[float, ...]


def _number(name: str | None) -> float:
    return zlib.crc32(name.encode(errors="replace")) if name else math.nan


def may_be_one_target(first: Floats, second: Floats) -> np.ndarray:
    """For rows that broadcast: whether their names agree, or one has none."""
    return np.asarray(~(abs(first[..., NAME] - second[..., NAME]) > 0))


def _rows_of_report(network: Network, i: int, report: Report) -> Iterator[Row]:
    count, site_m = report.count, report.position_m or network.positions_m[i]
    nothing = [None] * count
    paths_m = [math.nan] * count
    if report.delays_s and not network.shares_offset[i]:
        offset_m = network.path_offset_m(i, network.positions_m)
        paths_m = [network.speed_mps * delay_s + offset_m for delay_s in report.delays_s]
    for name, path_m, azimuth, elevation in zip(
        report.emitters or nothing,
        paths_m,
        report.azimuths_deg or nothing,
        report.elevations_deg or nothing,
        strict=True,
    ):
        angles = (math.nan if own is None else own for own in (azimuth, elevation))
        yield report.time_us / 1e6, i, _number(name), path_m, *angles, 0.0, 0.0, *site_m


def _row_of_fix(estimate: Estimate) -> Row:
    place = place_of(estimate)
    return (
        *(estimate.time_us / 1e6, FIX, _number(estimate.emitter), *[math.nan] * 3),
        *(place.radii_m[0], place.half_heights_m[0], *estimate.position_m),
    )


def rows_of(network: Network, dwells: Iterable[Dwell], fixes: Iterable[Estimate]) -> Floats:
    """Of these fixes, and of the latest dwells' reports, in the dwells' order."""
    rows: list[Row] = []
    seen: set[int] = set()
    for dwell in reversed(list(dwells)):
        for i, report in dwell.joined_reports():
            # The rounds of several targets may share a report.
            if id(report) not in seen and (report.azimuths_deg or not network.shares_offset[i]):
                rows += _rows_of_report(network, i, report)
            seen.add(id(report))
        if len(rows) >= KEPT:
            break
    return np.array([*map(_row_of_fix, fixes), *rows[:KEPT][::-1]]).reshape(-1, WIDTH)
