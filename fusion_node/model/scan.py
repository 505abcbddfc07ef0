"""A scan: the detections of some links at one time, and any fixes that were made of them.

Python writes the detections as one run of numbers, which is the cheapest thing to hand to a kernel, and
`load_scan` reads them back. A `Detection` goes in with its fields in their own order. The fixes go
beside them, as records.
"""

import math
import struct
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fusion_node.model.dwell import Picks
from fusion_node.model.fixes import Fix
from fusion_node.model.links import NAMELESS, Detection, Links, Paths, digest_of
from fusion_node.model.records import (
    MANY,
    MISS,
    MOST_FIXES,
    MOST_LINKS,
    Echo,
    LoadedScan,
    ScanBeam,
    ScanFix,
    ScanLink,
    SensorModel,
)
from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, moved, norm, put_vector, vector_at
from fusion_node.numerics.records import Records
from fusion_node.solver.model.angles import wrapped
from fusion_node.solver.model.beam import Beam, Vector, beam_axes, beam_tangents, range_limits
from fusion_node.solver.model.paths import transmitter_of
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION, HEIGHT, PATH, QUANTITIES, RATE
from fusion_node.solver.options import AMBIGUOUS, UNCHECKED
from fusion_node.wire.messages import Report

# How many numbers each part of the run takes.
_HEAD, _BEAM, _LINK, _MOVED_ENDS = 7, 20, 5, 12
# A detection that has no details ends with its index.
_PLAIN_ECHO, _ECHO = 5, len(Detection._fields)


@lru_cache(maxsize=4096)
def view_of(beam: Beam | None, origin_m: Vector) -> tuple[float, ...]:
    """A beam as the numbers of a `ScanBeam`."""
    forward, left, up = beam_axes(beam)
    soft = 0.0, 0.0
    if beam and beam.pattern != "hard":
        soft = math.radians(beam.half_azimuth_deg), math.radians(beam.half_elevation_deg)
    limits = *beam_tangents(beam), *range_limits(beam)
    return (*limits, *origin_m, *forward, *left, *up, *soft, 1.0, math.nan)


EVERYWHERE = view_of(None, ZERO)


@lru_cache(maxsize=256)
def _lone_links(sensors: tuple[int, ...]) -> list[float]:
    """The numbers of these sensors' links with one echo each, but for its path and sigma."""
    rest = 0.0, 1.0, 0.0, _PLAIN_ECHO, 0.0, 0.0, math.nan, 1.0, 0.0
    return [float(x) for i in sensors for x in (i, *rest)]


class Scan:
    """Links past the first MOST_LINKS are passed over, and so are fixes past MOST_FIXES."""

    counts_silence = True
    is_part = is_review = is_emission = False
    emitter: str | None = None
    names: Sequence[str | None] = ()  # that its detections carry
    source: Hashable = None  # whose clock gave its time
    lag_s = 0.0  # from `time_us`, which orders the scans, to the time at which this one holds
    link_count = 0

    def __init__(self, links: Links, time_us: int, view: Sequence[float] = EVERYWHERE) -> None:
        self.time_us, self._links, self._view = time_us, links, view
        self._values: list[float] = []
        self._fixes: list[bytes] = []

    def add(
        self,
        sensor: int,
        detections: Sequence[Detection],
        report: Report | None = None,
        source: Report | None = None,
        lag_s: float = 0.0,
        has_details: bool = False,
    ) -> None:
        """A link's detections. Its report and its transmitter's say if their sites have moved.

        `has_details` says that the detections have more than that report shows.
        """
        if self.link_count == MOST_LINKS:
            return
        self.link_count += 1
        values, size = self._values, _PLAIN_ECHO
        if has_details or report is None or self._links.has_details(sensor, report):
            size = _ECHO
            if report and report.emitters:
                self.names = [*self.names, *report.emitters]
        if report and (
            report.position_m
            or report.velocity_mps
            or (source and (source.position_m or source.velocity_mps))
        ):
            source_m, site_m = self._links.ends_m(sensor, report, source)
            values += sensor, lag_s, len(detections), 1.0, size, *site_m, *source_m
            values += *(report.velocity_mps or ZERO), *((source and source.velocity_mps) or ZERO)
        else:
            values += sensor, lag_s, len(detections), 0.0, size
        for detection in detections:
            values += detection[:size]

    def sweep(self, share: float, to_azimuth: float) -> None:
        """Its radar has turned through this share of a turn, up to an azimuth in radians."""
        self._view = (*self._view[:-2], share, to_azimuth)

    def add_lone(self, sensors: tuple[int, ...], paths: Paths) -> None:
        """All its links at once, for the usual dwell; see `Links.lone_paths`."""
        self.link_count, step = len(sensors), _LINK + _PLAIN_ECHO
        self._values = values = _lone_links(sensors).copy()
        values[_LINK::step], values[_LINK + 1 :: step] = paths

    def add_fix(self, fix: bytes, picks: Picks) -> None:
        """The bytes of a `Fix`, and its echoes. Fixes come after all the links."""
        if len(self._fixes) < MOST_FIXES:
            self._fixes.append(fix)
            self._values += len(picks), *picks, *picks.values()


class Cursor(NamedTuple):
    """Where a scan begins in what `pack` gives."""

    value: int
    fix: int


def pack(scans: Iterable[Scan], zero_us: int) -> tuple[Floats, Records[Fix]]:
    """For `load_scan`. Their times count from `zero_us`."""
    values, fixes = list[float](), list[bytes]()
    for scan in scans:
        emitter = NAMELESS if scan.is_emission else MANY
        values += (
            1e-6 * (scan.time_us - zero_us) + scan.lag_s,
            emitter if scan.emitter is None else digest_of(scan.emitter),
            scan.counts_silence,
            scan.is_part,
            scan.is_review,
            scan.link_count,
            len(scan._fixes),
        )
        values += scan._view
        values += scan._values
        fixes += scan._fixes
    # Of the ways to turn a list into an array, this is the quickest by far.
    numbers = bytearray(struct.pack(f"{len(values)}d", *values))
    return np.frombuffer(numbers), Fix.from_bytes(bytearray().join(fixes))


@kernel
def load_beam(beam: ScanBeam, values: Floats) -> None:
    beam.tan_azimuth, beam.tan_elevation = values[0], values[1]
    beam.range_min, beam.range_max = values[2], values[3]
    put_vector(beam.origin, 0, vector_at(values, 4))
    for i in range(3):
        put_vector(beam.axes[i], 0, vector_at(values, 7 + 3 * i))
    beam.soft_azimuth, beam.soft_elevation = values[16], values[17]
    beam.swept_share, beam.swept_to = values[18], values[19]


@kernel
def _load_details(scan: LoadedScan, echo: Echo, values: Floats) -> None:
    """Those of a `Detection`'s fields that follow its index."""
    echo.values[AZIMUTH], echo.sigmas[AZIMUTH] = wrapped(values[0], math.tau), values[1]
    echo.values[ELEVATION], echo.sigmas[ELEVATION] = values[2], values[3]
    if scan.scene.is_level or math.isnan(values[4]):
        scan.has_details |= not (math.isnan(values[0]) and math.isnan(values[2]))
    else:
        echo.values[HEIGHT], echo.sigmas[HEIGHT] = values[4], scan.stated_height_sigma
        scan.has_details = True
    echo.emitter, echo.lag = values[5], values[6]
    scan.has_details |= echo.emitter != NAMELESS


@kernel
def _load_echo(scan: LoadedScan, echo: Echo, link: ScanLink, values: Floats) -> None:
    for quantity in range(QUANTITIES):
        echo.values[quantity] = math.nan
    first = HEIGHT if link.quantity == HEIGHT else PATH  # a bearing's path is NaN
    echo.values[first], echo.sigmas[first] = values[0], values[1]
    echo.values[RATE], echo.sigmas[RATE] = wrapped(values[2], link.periods[RATE]), values[3]
    echo.index, echo.group, echo.owner, echo.wanted = int(values[4]), MISS, MISS, 0
    echo.claimed = echo.reserved = echo.clutter_weight = echo.owner_probability = 0.0
    echo.is_barred = echo.is_crowded = False
    echo.emitter, echo.lag, echo.serial = NAMELESS, 0.0, 0
    if len(values) > _PLAIN_ECHO:
        _load_details(scan, echo, values[_PLAIN_ECHO:])
        link.has_lags |= echo.lag != 0.0
    for quantity in range(QUANTITIES):
        if not math.isnan(echo.values[quantity]):
            link.measures[quantity] = 1


@kernel
def _load_link(
    scan: LoadedScan, link: ScanLink, sensors: Records[SensorModel], values: Floats, at: int
) -> int:
    """Its `first` must be set. Returns where the next link begins."""
    link.sensor, link.has_lags, size = int(values[at]), False, int(values[at + 4])
    link.lag = link.report_lag = values[at + 1]
    sensor, count, has_moved = sensors[link.sensor], int(values[at + 2]), values[at + 3] > 0.0
    at += _LINK
    site, source = vector_at(sensor.site, 0), vector_at(sensor.transmitter, 0)
    site_velocity = source_velocity = ZERO
    if has_moved:
        site, source = vector_at(values, at), vector_at(values, at + 3)
        site_velocity, source_velocity = vector_at(values, at + 6), vector_at(values, at + 9)
        at += _MOVED_ENDS
    link.x, link.y, link.z = site
    link.transmitter_x, link.transmitter_y, link.transmitter_z = source
    put_vector(link.site_velocity, 0, site_velocity)
    put_vector(link.transmitter_velocity, 0, source_velocity)
    link.legs = sensor.legs
    link.shares_offset = sensor.shares_offset
    link.quantity = sensor.quantity
    # This spares `refract` the links with no path.
    link.measured = 0.0 if count and link.quantity == PATH else math.nan
    link.end = link.first_group = link.first + count
    link.periods[RATE], link.periods[AZIMUTH] = sensor.rate_period, math.tau
    for quantity in range(QUANTITIES):
        link.measures[quantity] = 0
    for k in range(link.first, link.end):
        _load_echo(scan, scan.echoes[k], link, values[at : at + size])
        at += size
    return at


@kernel
def outgoing_flight(scan: LoadedScan, link: ScanLink, point: Vector) -> float:
    """How long after its transmission a link's signal meets a target there."""
    if not scan.slowness or link.legs < 2:
        return 0.0
    return scan.slowness * norm(moved(point, -1.0, transmitter_of(link)))


@kernel
def _load_fix(scan: LoadedScan, loaded: ScanFix, fix: Fix, picks: Floats) -> None:
    """`picks` has the sensors of its echoes, and then their indices."""
    count = len(picks) // 2
    put_vector(loaded.peak, 0, vector_at(fix.position, 0))
    put_vector(loaded.mean, 0, vector_at(fix.posterior_mean, 0))
    for i in range(3):
        put_vector(loaded.covariance[i], 0, vector_at(fix.posterior_covariance[i], 0))
    # The join vouches that all of an emission's arrivals are one target's.
    # One echo cannot be a ghost either.
    loaded.is_checked = scan.emitter != MANY or count == 1 or not int(fix.flags) & UNCHECKED
    loaded.is_ambiguous = int(fix.flags) & AMBIGUOUS != 0
    loaded.lag = 0.0
    for k in range(scan.link_count):
        link, loaded.picks[k] = scan.links[k], MISS
        for n in range(count):
            if picks[n] == link.sensor:
                loaded.lag += outgoing_flight(scan, link, vector_at(loaded.mean, 0)) / count
                for echo in range(link.first, link.end):
                    if scan.echoes[echo].index == picks[count + n]:
                        loaded.picks[k] = echo


@kernel
def load_scan(
    scan: LoadedScan,
    sensors: Records[SensorModel],
    values: Floats,
    fixes: Records[Fix],
    start: Cursor,
) -> Cursor:
    """Read one of the scans that `pack` has written, and return where the next begins."""
    at = start.value
    scan.time, scan.emitter, scan.counts_silence = values[at], values[at + 1], values[at + 2] > 0.0
    scan.is_part, scan.is_review = values[at + 3] > 0.0, values[at + 4] > 0.0
    scan.link_count, scan.fix_count = int(values[at + 5]), int(values[at + 6])
    scan.has_details = False
    load_beam(scan.beam, values[at + _HEAD :])
    at, first = at + _HEAD + _BEAM, 0
    for k in range(scan.link_count):
        link = scan.links[k]
        link.first = first
        at = _load_link(scan, link, sensors, values, at)
        first = link.end + (link.end - first) // 2  # a group has two echoes or more
    for k in range(scan.fix_count):
        end = at + 1 + 2 * int(values[at])
        _load_fix(scan, scan.fixes[k], fixes[start.fix + k], values[at + 1 : end])
        at = end
    return Cursor(at, start.fix + scan.fix_count)
