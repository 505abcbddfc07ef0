"""A scan: the detections of some links at one time, and any fixes that were made of them.

Python writes scans as one run of numbers, which is the cheapest thing to hand to a kernel, and
`load_scan` reads them back. No other code knows their order.
"""

import hashlib
import math
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache

import numpy as np

from fusion_node.model.folding import folded
from fusion_node.model.links import Detection, Links
from fusion_node.model.records import MANY, MISS, MOST_FIXES, MOST_LINKS, NAMELESS
from fusion_node.numerics.arrays import Floats, Record, Records
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, put_vector, vector_at
from fusion_node.solver.model.beam import Beam, Vector, beam_axes, beam_tangents, range_limits
from fusion_node.wire.messages import Report


@lru_cache(maxsize=4096)
def view_of(beam: Beam | None, origin_m: Vector) -> tuple[float, ...]:
    forward, left, up = beam_axes(beam)
    soft = 0.0, 0.0
    if beam and beam.pattern != "hard":
        soft = math.radians(beam.half_azimuth_deg), math.radians(beam.half_elevation_deg)
    return (*beam_tangents(beam), *range_limits(beam), *origin_m, *forward, *left, *up, *soft)


EVERYWHERE = view_of(None, ZERO)


@lru_cache(maxsize=4096)
def _digest_of(emitter: str) -> float:
    digest = hashlib.blake2b(emitter.encode(errors="replace"), digest_size=6).digest()
    return 1.0 + int.from_bytes(digest)


class Scan:
    """Links past the first MOST_LINKS are passed over, and so are fixes past MOST_FIXES."""

    counts_silence = True
    is_part = is_review = is_emission = False
    emitter: str | None = None
    source: Hashable = None  # whose clock gave its time
    lag_s = 0.0  # from `time_us`, which orders the scans, to the time at which this one holds
    link_count = fix_count = 0

    def __init__(self, links: Links, time_us: int, view: Sequence[float] = EVERYWHERE) -> None:
        self.time_us, self._links, self._view = time_us, links, view
        self._values: list[float] = []

    def add(
        self,
        sensor: int,
        detections: Sequence[Detection],
        report: Report | None = None,
        source: Report | None = None,
        lag_s: float = 0.0,
    ) -> None:
        """A link's detections. Its report and its transmitter's say if their sites have moved."""
        if self.link_count == MOST_LINKS:
            return
        self.link_count += 1
        values = self._values
        if report and (
            report.position_m
            or report.velocity_mps
            or (source and (source.position_m or source.velocity_mps))
        ):
            source_m, site_m = self._links.ends_m(sensor, report, source)
            values += sensor, lag_s, len(detections), 1.0, *site_m, *source_m
            values += *(report.velocity_mps or ZERO), *((source and source.velocity_mps) or ZERO)
        else:
            values += sensor, lag_s, len(detections), 0.0
        for detection in detections:
            values += detection

    def add_fix(
        self,
        peak_m: Sequence[float],
        mean_m: Sequence[float],
        covariance_m2: Sequence[Sequence[float]],
        picks: Sequence[int],
        flags: Sequence[str] = (),
    ) -> None:
        """After all the links. `picks` has the sensor, and then the index, of each of its echoes."""
        if self.fix_count < MOST_FIXES:
            self.fix_count += 1
            x, y, z = covariance_m2
            self._values += *peak_m, *mean_m, *x, *y, *z
            is_checked = self.is_emission or "unchecked" not in flags  # the join vouches for it
            self._values += is_checked, "ambiguous" in flags, len(picks) // 2, *picks


def pack(scans: Iterable[Scan], zero_us: int) -> Floats:
    values: list[float] = []
    for scan in scans:
        emitter = NAMELESS if scan.is_emission else MANY
        values += (
            1e-6 * (scan.time_us - zero_us) + scan.lag_s,
            emitter if scan.emitter is None else _digest_of(scan.emitter),
            scan.counts_silence,
            scan.is_part,
            scan.is_review,
            scan.link_count,
            scan.fix_count,
        )
        values += scan._view
        values += scan._values
    return np.fromiter(values, np.float64, len(values))


@kernel
def _load_link(scan: Record, link: Record, sensors: Records, values: Floats, at: int) -> int:
    link.sensor, link.lag, link.has_rates = int(values[at]), values[at + 1], False
    sensor, count, has_moved = sensors[link.sensor], int(values[at + 2]), values[at + 3] > 0.0
    site, source = vector_at(sensor.site, 0), vector_at(sensor.transmitter, 0)
    if has_moved:
        site, source = vector_at(values, at + 4), vector_at(values, at + 7)
    link.x, link.y, link.z = site
    link.transmitter_x, link.transmitter_y, link.transmitter_z = source
    put_vector(link.site_velocity, 0, vector_at(values, at + 10) if has_moved else ZERO)
    put_vector(link.transmitter_velocity, 0, vector_at(values, at + 13) if has_moved else ZERO)
    link.legs, link.measured = sensor.legs, 0.0 if count else math.nan
    link.end = link.first_group = link.first + count
    link.fold = sensor.fold
    at += 16 if has_moved else 4
    for k in range(link.first, link.end):
        echo = scan.echoes[k]
        echo.path, echo.sigma, echo.rate = vector_at(values, at)
        echo.rate_sigma, echo.index, at = values[at + 3], int(values[at + 4]), at + 5
        echo.claimed, echo.group, echo.owner, echo.wanted, echo.is_barred = 0.0, MISS, MISS, 0, 0
        echo.rate, echo.is_crowded = folded(echo.rate, link.fold), False
        link.has_rates |= not math.isnan(echo.rate)
    return at


@kernel
def _load_fix(scan: Record, fix: Record, values: Floats, at: int) -> int:
    put_vector(fix.peak, 0, vector_at(values, at))
    at += 3
    put_vector(fix.position, 0, vector_at(values, at))
    for i in range(3):
        put_vector(fix.covariance[i], 0, vector_at(values, at + 3 + 3 * i))
    fix.is_checked, fix.is_ambiguous = values[at + 12] > 0.0, values[at + 13] > 0.0
    first, end = at + 15, at + 15 + 2 * int(values[at + 14])
    for k in range(scan.link_count):
        link, fix.picks[k] = scan.links[k], MISS
        for pick in range(first, end, 2):
            for echo in range(link.first, link.end if values[pick] == link.sensor else 0):
                if scan.echoes[echo].index == values[pick + 1]:
                    fix.picks[k] = echo
    return end


@kernel
def load_scan(scan: Record, sensors: Records, values: Floats, at: int) -> int:
    """Read the scan that begins at this place in `values`, and return where the next does."""
    scan.time, scan.emitter, scan.counts_silence = values[at], values[at + 1], values[at + 2] > 0.0
    scan.is_part, scan.is_review = values[at + 3] > 0.0, values[at + 4] > 0.0
    scan.link_count, scan.fix_count, beam = int(values[at + 5]), int(values[at + 6]), scan.beam
    beam.tan_azimuth, beam.tan_elevation = values[at + 7], values[at + 8]
    beam.range_min, beam.range_max = values[at + 9], values[at + 10]
    put_vector(beam.origin, 0, vector_at(values, at + 11))
    for i in range(3):
        put_vector(beam.axes[i], 0, vector_at(values, at + 14 + 3 * i))
    beam.soft_azimuth, beam.soft_elevation = values[at + 23], values[at + 24]
    at, first = at + 25, 0
    for k in range(scan.link_count):
        link = scan.links[k]
        link.first = first
        at = _load_link(scan, link, sensors, values, at)
        first = link.end + (link.end - first) // 2
    for k in range(scan.fix_count):
        at = _load_fix(scan, scan.fixes[k], values, at)
    return at
