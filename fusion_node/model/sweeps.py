"""Where a turning radar has looked, and when it has met a target.

Such a radar reports only its plots. Their own times and azimuths give the phase of its turning, and so
the sector that its beam has passed over since the last scan.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fusion_node.model.records import MISS, LoadedScan, echoes_of, links_of
from fusion_node.numerics.arrays import Axes, Integers, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import TINY, ZERO, combine, dot, form, moved, vector_at
from fusion_node.solver.model.angles import angle_to, horizon_at, wrapped
from fusion_node.solver.model.quantities import AZIMUTH
from fusion_node.solver.model.scene import place

# A plot may lie outside its sector by so many of its sigmas, and this share of a turn.
_STRAY_SIGMAS, _STRAY_TURNS = 4.0, 0.01

Sighting = tuple[int, float, float]  # a plot's time in µs, its azimuth and that one's sigma


class Sector(NamedTuple):
    """A wedge by the outward normals of its two edges, which are zero for the whole turn."""

    origin: Vector
    before: Vector
    after: Vector


class Sweep:
    """The beam of one radar."""

    def __init__(self, period_s: float) -> None:
        self._period_us = 1e6 * period_s
        self._end_us: int | None = None  # of the last sector
        self._latest: Sighting = 0, math.nan, 0.0

    def sector_past(self, time_us: int, plots: Sequence[Sighting]) -> tuple[float, float]:
        """As `sector_until`, up to just past these plots, so that their own targets lie within it."""
        sigma = max((plot[2] for plot in plots), default=0.0)
        return self.sector_until(
            time_us + round(_STRAY_SIGMAS * sigma / math.tau * self._period_us), plots
        )

    def sector_until(self, end_us: int, plots: Sequence[Sighting]) -> tuple[float, float]:
        """The share of a turn since the last call, and the azimuth at its end, in radians.

        The azimuth is NaN if these plots do not lie in that sector, as where the period is wrong.
        """
        start_us, self._end_us = self._end_us, end_us
        if plots:
            self._latest = max(plots)
            if start_us is None or start_us > min(plots)[0]:
                start_us = min(plots)[0]
        share = min(
            max(end_us - (end_us if start_us is None else start_us), 0) / self._period_us, 1.0
        )
        time_us, azimuth, _ = self._latest
        azimuth += math.tau * (end_us - time_us) / self._period_us
        for _, own, sigma in plots:
            from_middle = math.remainder(own - azimuth + math.pi * share, math.tau)
            if abs(from_middle) > math.pi * (share + 2 * _STRAY_TURNS) + _STRAY_SIGMAS * sigma:
                return share, math.nan
        return share, azimuth


@kernel
def swept_probability(scan: LoadedScan, point: Vector, covariance: Axes) -> float:
    """That the beam has passed over a target with this Gaussian."""
    beam = scan.beam
    if math.isnan(beam.swept_to):
        return beam.swept_share
    azimuth, slope = angle_to(scan.scene, vector_at(beam.origin, 0), AZIMUTH, point)
    half, width = math.pi * beam.swept_share, math.sqrt(2.0 * abs(form(covariance, slope))) + TINY
    aside = abs(wrapped(azimuth - beam.swept_to + half, math.tau))
    if width > math.pi:  # it may be on any side of the radar
        return beam.swept_share
    return 0.5 * (math.erfc((aside - half) / width) - math.erfc((aside + half) / width))


@kernel
def sector_of(scan: LoadedScan) -> Sector:
    """What has been swept, and as much again as a plot may stray."""
    beam, origin = scan.beam, vector_at(scan.beam.origin, 0)
    half = math.pi * (beam.swept_share + 2.0 * _STRAY_TURNS)
    if not half < 0.5 * math.pi or math.isnan(beam.swept_to):
        return Sector(origin, ZERO, ZERO)
    axes, middle = horizon_at(scan.scene, origin), beam.swept_to - math.pi * beam.swept_share
    return Sector(
        origin,
        combine(axes, (-math.cos(middle - half), math.sin(middle - half), 0.0)),
        combine(axes, (math.cos(middle + half), -math.sin(middle + half), 0.0)),
    )


@kernel
def is_near_sector(sector: Sector, point: Vector, margin: float) -> bool:
    line = moved(point, -1.0, sector.origin)
    return max(dot(sector.before, line), dot(sector.after, line)) <= margin


@kernel
def time_by_nearest_echo(scan: LoadedScan, point: Vector) -> None:
    """Give each link the time of its echo that is nearest to a point in azimuth. The beam passes a
    whole gate in an instant, so that time holds for every echo in it."""
    for link in links_of(scan):
        if link.has_lags:
            azimuth, least = angle_to(scan.scene, place(link), AZIMUTH, point)[0], math.inf
            for echo in echoes_of(scan, link):
                gap = abs(wrapped(echo.values[AZIMUTH] - azimuth, math.tau))
                if gap < least:
                    link.lag, least = link.report_lag + echo.lag, gap


@kernel
def time_by_picks(scan: LoadedScan, picks: Integers) -> None:
    """Give each link the time of the echo that is picked of it."""
    for k in range(scan.link_count):
        if picks[k] != MISS:
            scan.links[k].lag = scan.links[k].report_lag + scan.echoes[picks[k]].lag
