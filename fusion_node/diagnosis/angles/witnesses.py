"""Where the other sensors have targets, at about the time of one sensor's detection."""

import math
import random

import numpy as np
from numpy.typing import ArrayLike

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.diagnosis.angles import detections
from fusion_node.diagnosis.angles.conventions import SIGMAS, Convention, Gates
from fusion_node.diagnosis.angles.detections import (
    AZIMUTH,
    ELEVATION,
    FIX,
    NAME,
    PATH,
    SENSOR,
    SITE,
    TIME,
    may_be_one_target,
)
from fusion_node.diagnosis.angles.places import Places, axes_at, chosen, sight_of
from fusion_node.numerics.arrays import Floats
from fusion_node.solver.model.world import EQUATORIAL_RADIUS_M

_LONGEST_S = 2.5  # between a detection and its witness, unless that is a radar which turns slowly
# A witness that is not the nearest in time counts while its target cannot have moved by this angle.
_DRIFT = math.radians(3.0)
_MOST_OF_A_SENSOR = 16  # bearings or delays at one time. More would cross everywhere
_MOST_SENSORS, _MOST_RADARS = 8, 2
_RING_DEG = np.arange(0.0, 360.0)
_NO_GATES = Gates(np.empty(0), np.empty(0))


def longest_gap_s(network: Network) -> float:
    return max([_LONGEST_S, *(period_s / 2 for period_s in network.scan_periods_s.values())])


class Witnesses:
    """Those of one detection. Plots and fixes are places, and so are bearings that cross. A lone
    bearing or delay gives a place only where it meets the ring of the detection's own range."""

    def __init__(self, network: Network, rows: Floats, own: Floats, draw: random.Random) -> None:
        self._network, self._own, self._sensor = network, own, int(own[SENSOR])
        self._axes = axes_at(network.world, own[SITE])
        is_ranged = network.transmitter_of[self._sensor] == self._sensor
        self._range_m = float(own[PATH]) / 2 if is_ranged else math.nan
        rows = rows[abs(rows[:, TIME] - own[TIME]) <= longest_gap_s(network)]
        rows = rows[(rows[:, SENSOR] != self._sensor) & may_be_one_target(rows, own)]
        is_namesake = rows[:, NAME] == own[NAME]
        self._is_paired = bool(is_namesake.any())
        rows = rows[is_namesake] if self._is_paired else rows
        self._fixes = self._timely(rows[rows[:, SENSOR] == FIX], 0.0)
        self._plots: list[Floats] = []
        self._bearings: list[Floats] = []
        self._delays: list[Floats] = []
        others = np.unique(rows[rows[:, SENSOR] != FIX, SENSOR]).astype(int).tolist()
        for i in draw.sample(others, min(len(others), _MOST_SENSORS)):
            self._sort_in(i, rows[rows[:, SENSOR] == i])
        # The nearest radars share the most targets. More would only fill the sky with gates.
        self._plots.sort(key=lambda plots: math.dist(plots[0, SITE], own[SITE]))
        del self._plots[_MOST_RADARS:]

    def admit(self, convention: Convention) -> bool:
        """Whether they have azimuths, and those can be read in this way."""
        stated = [abs(rows[:, AZIMUTH]).max() for rows in (*self._plots, *self._bearings)]
        return bool(stated) and convention.admits(max(stated))

    def _sort_in(self, i: int, rows: Floats) -> None:
        network, has_azimuth = self._network, ~np.isnan(rows[:, AZIMUTH])
        if network.transmitter_of[i] == i and has_azimuth.any():
            self._plots.append(self._timely(rows[has_azimuth], network.scan_periods_s.get(i, 0.0)))
            return
        rows = rows[has_azimuth] if has_azimuth.any() else rows[~np.isnan(rows[:, PATH])]
        gaps_s = self._gaps_s(rows)
        if 0 < len(rows := rows[gaps_s == gaps_s.min(initial=math.inf)]) <= _MOST_OF_A_SENSOR:
            (self._bearings if has_azimuth.any() else self._delays).append(rows)

    def _gaps_s(self, rows: Floats) -> Floats:
        return np.asarray(abs(rows[:, TIME] - self._own[TIME]))

    def _ways_m(self, rows: Floats) -> Floats:
        """How far each one's target may have gone by the time of the detection."""
        return self._network.motion.speed_mps * self._gaps_s(rows)

    def _timely(self, rows: Floats, period_s: float) -> Floats:
        gaps_s = self._gaps_s(rows)
        ranges_m = np.linalg.norm(rows[:, SITE] - self._own[SITE], axis=1)
        ranges_m = np.fmax(ranges_m, rows[:, PATH] / 2)
        is_nearest = gaps_s <= max(period_s / 2, gaps_s.min(initial=math.inf))
        is_close = (self._ways_m(rows) < _DRIFT * ranges_m) & (not period_s)
        return np.compress(is_nearest | is_close, rows, axis=0)

    def gates(self, convention: Convention) -> tuple[Gates, Gates]:
        """With the witnesses' azimuths read in this way: those of azimuth, and those of elevation
        for the places that lie at the detection's stated azimuth."""
        parts = [self._places_of_plots(rows, convention) for rows in self._plots]
        if len(fixes := self._fixes):
            ways_m = self._ways_m(fixes)
            radii_m, halves_m = fixes[:, detections.RADIUS], fixes[:, detections.HALF_HEIGHT]
            parts.append(Places(fixes[:, SITE], radii_m + ways_m, halves_m + self._climb * ways_m))
        if not parts and len(self._bearings) > 1:
            parts.append(self._crossings(convention))
        if not parts:
            return self._on_ring(convention), _NO_GATES
        places = Places(*map(np.concatenate, zip(*parts, strict=True)))
        sight = sight_of(places, self._own[SITE], self._axes)
        noise_m = SIGMAS * self._network.sigmas_m[self._sensor] / 2
        # Where the detection has no range, these comparisons with NaN rule nothing out.
        fits = ~(sight.nearest_m - noise_m > self._range_m)
        fits &= ~(sight.farthest_m + noise_m < self._range_m)
        stated, sigma = self._azimuths(self._own[None], convention)
        turns = _turns(np.radians(sight.azimuths.centres_deg) - stated)
        is_ahead = turns < np.radians(sight.azimuths.half_widths_deg) + SIGMAS * sigma
        return (
            chosen(sight.azimuths, fits, self._is_paired),
            chosen(sight.elevations, fits & is_ahead, self._is_paired),
        )

    @property
    def _climb(self) -> float:
        return self._network.motion.climb_mps / self._network.motion.speed_mps

    def _azimuths(self, rows: Floats, convention: Convention) -> tuple[Floats, float]:
        """Of one sensor's rows, in radians; and their sigma."""
        sigma, offset = self._network.azimuths[int(rows[0, SENSOR])] or (math.nan, 0.0)
        return np.radians(convention.degrees(rows[:, AZIMUTH])) - offset, sigma

    def _elevation_limits(self, rows: Floats) -> Floats:
        """For one sensor's echoes, the least and the most that the limits on height allow."""
        world, ranges_m = self._network.world, np.maximum(rows[:, PATH] / 2, 1e-9)
        rises_m = np.array([[world.height_min_m], [world.height_max_m]])
        rises_m = rises_m - heights_and_ups(world, rows[:, SITE])[0]
        dips = ranges_m / (2 * EQUATORIAL_RADIUS_M) if world.earth else 0.0
        return np.asarray(np.arcsin(np.clip(rises_m / ranges_m - dips, -1, 1)))

    def _places_of_plots(self, rows: Floats, convention: Convention) -> Places:
        network, i, ranges_m = self._network, int(rows[0, SENSOR]), rows[:, PATH] / 2
        azimuths, sigma = self._azimuths(rows, convention)
        limits = self._elevation_limits(rows)
        if own := network.elevations[i]:
            stated = np.radians(abs(convention.factor) * rows[:, ELEVATION]) - own.offset
            measured = stated + SIGMAS * own.sigma * np.array([[-1], [1]])
            limits = np.where(np.isnan(measured), limits, measured)
        far_m = ranges_m * np.cos(np.clip(0.0, *limits))
        near_m, (low_m, high_m) = ranges_m * np.cos(limits).min(axis=0), ranges_m * np.sin(limits)
        level_m, ways_m = (far_m + near_m) / 2, self._ways_m(rows)
        offsets = [level_m * np.sin(azimuths), level_m * np.cos(azimuths), (low_m + high_m) / 2]
        axes = axes_at(network.world, rows[0, SITE])
        noise_m = SIGMAS * np.hypot(network.sigmas_m[i] / 2, sigma * level_m)
        return Places(
            rows[:, SITE] + np.transpose(offsets) @ axes,
            (far_m - near_m) / 2 + noise_m + ways_m,
            (high_m - low_m) / 2 + self._climb * ways_m,
        )

    def _rays(self, rows: Floats, convention: Convention) -> tuple[Floats, Floats, float]:
        """On the plane of the detection's own sensor, as complex numbers whose phase is the azimuth:
        where one sensor's bearings begin, and their directions. With their sigma."""
        azimuths, sigma = self._azimuths(rows, convention)
        east, north, _ = self._axes @ (rows[0, SITE] - self._own[SITE])
        turn = self._axes[:2] @ axes_at(self._network.world, rows[0, SITE])[1]
        return north + 1j * east, np.exp(1j * (azimuths + math.atan2(*turn))), sigma

    def _lie_on(
        self, rows: Floats, convention: Convention, points: Floats, radii_m: Floats
    ) -> Floats:
        """By point and bearing, whether they meet."""
        start, directions, sigma = self._rays(rows, convention)
        lines = (points - start)[:, None]
        slack = (radii_m[:, None] + self._ways_m(rows)) / (abs(lines) + 1e-9)
        return np.asarray(abs(np.angle(lines / directions)) < np.hypot(SIGMAS * sigma, slack))

    def _crossings(self, convention: Convention) -> Places:
        """Of two sensors' bearings. Any third one must agree, which leaves few ghosts."""
        first, second, *others = self._bearings
        (a, us, a_sigma), (b, vs, b_sigma) = (self._rays(r, convention) for r in (first, second))
        sines = (us[:, None].conj() * vs).imag
        sines = np.where(abs(sines) < 1e-9, 1e-9, sines)
        along_a, along_b = ((np.conj(b - a) * w).imag / sines for w in (vs, us[:, None]))
        is_real = (along_a > 0) & (along_b > 0) & may_be_one_target(first[:, None], second)
        points = (a + along_a * us[:, None])[is_real]
        # A circle stands for an ellipse, and few points are at its far ends, so it is drawn smaller.
        errors_m = (SIGMAS - 1) * np.hypot(a_sigma * along_a, b_sigma * along_b) / math.sqrt(2)
        ways_m = max(self._ways_m(first)[0], self._ways_m(second)[0])
        radii_m = ((errors_m + ways_m) / abs(sines))[is_real]
        if others:
            agrees = self._lie_on(others[0], convention, points, radii_m).any(axis=1)
            points, radii_m = points[agrees], radii_m[agrees]
        points_m = self._own[SITE] + np.column_stack([points.imag, points.real]) @ self._axes[:2]
        return Places(points_m, radii_m, np.full(len(points), math.inf))

    def _on_ring(self, convention: Convention) -> Gates:
        """The azimuths at which the detection's range fits a bearing, or else several delays."""
        if not (self._range_m > 0 and (self._bearings or self._delays)):
            return _NO_GATES
        low, high = self._elevation_limits(self._own[None])[:, 0].tolist()
        elevations = np.linspace(low, high, 3)
        rings = self._range_m * np.outer(np.cos(elevations), np.exp(1j * np.radians(_RING_DEG)))
        noise_m = SIGMAS * self._network.sigmas_m[self._sensor] / 2
        if self._bearings:
            radii_m = np.full(len(_RING_DEG), noise_m + np.ptp(abs(rings[:, 0])) / 2)
            middle = rings[0] / abs(rings[0]) * (abs(rings).max() + abs(rings).min()) / 2
            fits = self._lie_on(self._bearings[0], convention, middle, radii_m).any(axis=1)
        else:
            ups_m = np.broadcast_to(self._range_m * np.sin(elevations)[:, None], rings.shape)
            points_m = self._own[SITE] + np.stack([rings.imag, rings.real, ups_m], -1) @ self._axes
            votes = np.sum([self._fit_delays(rows, points_m, noise_m) for rows in self._delays], 0)
            fits = votes >= min(len(self._delays), 2)
        return chosen(_arcs(fits), is_paired=self._is_paired)

    def _fit_delays(self, rows: Floats, points_m: Floats, noise_m: float) -> Floats:
        """For points by height and azimuth, the azimuths at which one of a sensor's paths may end."""
        network, i = self._network, int(rows[0, SENSOR])
        source_m = {i: rows[0, SITE], self._sensor: self._own[SITE]}.get(
            network.transmitter_of[i], network.sources_m[i]
        )
        paths_m = sum(np.linalg.norm(points_m - end, axis=-1) for end in (rows[0, SITE], source_m))
        paths_m = np.vstack([paths_m, np.roll(paths_m, 1, axis=1)])
        slack_m = SIGMAS * network.sigmas_m[i] + 2 * (noise_m + self._ways_m(rows))
        is_inside = (paths_m.min(axis=0)[:, None] < rows[:, PATH] + slack_m) & (
            paths_m.max(axis=0)[:, None] > rows[:, PATH] - slack_m
        )
        return np.asarray(is_inside.any(axis=1))


def _arcs(is_inside: ArrayLike) -> Gates:
    """The runs of a mask over the ring. One that crosses north is given as two."""
    edges = np.flatnonzero(np.diff(is_inside, prepend=False, append=False))
    starts, ends = edges[::2], edges[1::2]
    return Gates((starts + ends - 1) / 2, (ends - starts) / 2)


def _turns(angles: Floats) -> Floats:
    return np.asarray(abs((angles + math.pi) % math.tau - math.pi))
