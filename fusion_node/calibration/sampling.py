"""Make samples of fixes and detections, with any corrections that were in force undone."""

import math
from collections.abc import Iterable, Mapping, Sequence

from fusion_node.calibration.causes import BIAS_SIGMAS
from fusion_node.calibration.samples import FINEST_SHARE, GUESS, KEPT, NOBODY, OUTLIER, Sample
from fusion_node.model.dwell import Dwell, Located
from fusion_node.model.links import Detection, Links
from fusion_node.solver.model.beam import Beam, Vector, beam_axes
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION, HEIGHT, PATH

GUESS_SIGMAS = 4 * BIAS_SIGMAS
_BEAM_WIDTHS, _POINTING_ERROR = 2.0, math.radians(1.0)
_STEEPEST = math.radians(60.0)  # Above this a beam has no steady width in azimuth.
_ZERO = 0.0, 0.0, 0.0
# Whose sites a link's receiver and source stand at, the two places, and no slack.
_Ends = tuple[float, ...]


class Sampler:
    def __init__(self, links: Links) -> None:
        self._links, self._network = links, links.network
        self._usual_ends = [self._ends(i, None, None) for i in range(len(links.network.ids))]

    def of_fix(self, located: Located, left_out: Iterable[int] = ()) -> Sample:
        """Each sensor of `left_out` that the fix lacks adds its nearest echo, as a guess. A badly biased
        sensor's echoes are never associated, and would otherwise not be seen."""
        dwell, estimate, index = located.dwell, located.estimate, self._links.index
        target_m, values, used = estimate.posterior_mean_m, list[float](), set[int]()
        for echo in estimate.measurements:
            used.add(i := index[echo.sensor])
            role = OUTLIER if echo.outlier else KEPT
            values += self._path_row(dwell, i, echo.path_m or 0.0, echo.sigma_m or 0.0, role)
        for angle in estimate.angles:
            quantity = AZIMUTH if angle.quantity == "azimuth" else ELEVATION
            radians = math.radians(angle.angle_deg), math.radians(angle.sigma_deg)
            values += self._angle_row(dwell, index[angle.sensor], quantity, *radians)
        for i in left_out:
            if i not in used and i in dwell.reports and dwell.reports[i].delays_s:
                values += self._guess(dwell, i, target_m)
        for i, report, k in () if self._network.has_free_clocks else dwell.near_misses:
            since_s = 1e-6 * (report.time_us - estimate.time_us)
            (own,) = self._links.detections(i, report, None, (k,), since_s)
            values += self._path_row(Dwell(0, {i: report}), i, own.path_m, own.sigma_m, GUESS)
        if "height_outlier" not in estimate.flags:
            values += self._height_row(dwell, located.fix[1])
        if dwell.view:
            values += self._beam_rows(dwell, dwell.view)
        return Sample(estimate.time_us, target_m, values)

    def of_detections(
        self, dwell: Dwell, picked: Mapping[int, Detection], target_m: Sequence[float]
    ) -> Sample:
        """For one target's detections that have no fix."""
        values = self._height_row(dwell, {i: own.index for i, own in picked.items()})
        for i, own in picked.items():
            if not math.isnan(own.path_m):
                values += self._path_row(dwell, i, own.path_m, own.sigma_m)
            if not math.isnan(own.azimuth):
                values += self._angle_row(dwell, i, AZIMUTH, own.azimuth, own.azimuth_sigma)
            if not math.isnan(own.elevation):
                values += self._angle_row(dwell, i, ELEVATION, own.elevation, own.elevation_sigma)
        return Sample(dwell.time_us, target_m, values)

    def of_track(self, position_m: Sequence[float], sensors: Iterable[str]) -> Sample:
        """What these sensors would measure of a target there. Only its geometry has a meaning."""
        network, values = self._network, list[float]()
        for i in map(self._links.index.__getitem__, sensors):
            if i not in network.finders:
                values += i, PATH, 0.0, network.sigmas_m[i], KEPT, *self._usual_ends[i]
            for quantity, own in ((AZIMUTH, network.azimuths), (ELEVATION, network.elevations)):
                if angle := own[i]:
                    values += i, quantity, 0.0, angle.sigma, KEPT, *self._usual_ends[i]
        return Sample(0, position_m, values)

    def _ends(self, i: int, site_m: Vector | None, source_m: Vector | None) -> _Ends:
        """The places are those that the reports state. Calibration's own corrections are not stated."""
        network, corrected_m = self._network, self._links.corrections.sites_m
        owner, source_owner = i, max(network.transmitter_of[i], NOBODY)
        if site_m and site_m is not corrected_m.get(i):
            owner = NOBODY
        else:
            site_m = network.positions_m[i]
        if source_m and source_m is not corrected_m.get(source_owner):
            source_owner = NOBODY
        else:
            source_m = network.sources_m[i]
        return owner, source_owner, *site_m, *source_m, 0.0

    def _stated_m(self, dwell: Dwell, i: int) -> tuple[Vector | None, Vector | None]:
        source = dwell.reports.get(self._network.transmitter_of[i])
        return dwell.reports[i].position_m, source.position_m if source else None

    def _ends_in(self, dwell: Dwell, i: int) -> _Ends:
        site_m, source_m = self._stated_m(dwell, i)
        return self._ends(i, site_m, source_m) if site_m or source_m else self._usual_ends[i]

    def _path_row(
        self, dwell: Dwell, i: int, path_m: float, sigma_m: float, role: int = KEPT
    ) -> tuple[float, ...]:
        network, corrections = self._network, self._links.corrections
        ends, baseline_m = self._ends_in(dwell, i), 0.0
        if network.is_from_direct_path[i]:
            source = dwell.reports.get(network.transmitter_of[i])
            path_m -= math.dist(*self._links.ends_m(i, dwell.reports[i], source))
            baseline_m = math.dist(ends[2:5], ends[5:8])
        path_m = (1 + corrections.stretch) * path_m + baseline_m + corrections.paths_m.get(i, 0.0)
        return i, PATH, path_m, max(sigma_m, FINEST_SHARE * network.sigmas_m[i]), role, *ends

    def _angle_row(
        self, dwell: Dwell, i: int, quantity: int, angle: float, sigma: float
    ) -> tuple[float, ...]:
        corrections = self._links.corrections
        offsets = corrections.azimuths if quantity == AZIMUTH else corrections.elevations
        return i, quantity, angle + offsets.get(i, 0.0), sigma, KEPT, *self._ends_in(dwell, i)

    def _guess(self, dwell: Dwell, i: int, target_m: Sequence[float]) -> tuple[float, ...]:
        """A row or none. The echo of a report with a time of its own must be near enough for a bias."""
        network, report = self._network, dwell.reports[i]
        if network.shares_offset[i]:
            return ()
        source = dwell.reports.get(network.transmitter_of[i])
        source_m, site_m = self._links.ends_m(i, report, source)
        expected_m = network.path_m(source_m, target_m, site_m)
        air_m = expected_m - math.dist(source_m, target_m) - math.dist(target_m, site_m)
        echoes = self._links.detections(i, report, source)
        nearest = min(echoes, key=lambda echo: abs(echo.path_m - expected_m))
        path_m, sigma_m = nearest[:2]
        if not dwell.simultaneous_report(i):
            lag_s = (report.time_us - dwell.time_us) / 1e6
            if math.isnan(nearest.rate_mps) or network.folds_mps[i]:
                sigma_m = math.hypot(sigma_m, network.motion.speed_mps * lag_s)
            else:
                path_m -= nearest.rate_mps * lag_s
            if abs(path_m - expected_m) > GUESS_SIGMAS * sigma_m:
                return ()
        return self._path_row(dwell, i, path_m - air_m, sigma_m, GUESS)

    def _beam_rows(self, dwell: Dwell, beam: Beam) -> list[float]:
        """Limits that lie well beyond its edges, so that a beam which points wrongly is no evidence."""
        east, north, up = beam_axes(beam)[0]
        elevation, values = math.asin(max(min(up, 1.0), -1.0)), list[float]()
        across, along = math.radians(beam.half_azimuth_deg), math.radians(beam.half_elevation_deg)
        if abs(elevation) + _BEAM_WIDTHS * along > _STEEPEST:
            return values
        origin_m = dwell.positions_m(self._network.positions_m)[dwell.transmitter]
        for quantity, middle, half in (
            (AZIMUTH, math.atan2(east, north), across / math.cos(elevation)),
            (ELEVATION, elevation, along),
        ):
            slack = _BEAM_WIDTHS * half + _POINTING_ERROR
            values += NOBODY, quantity, middle, slack / 8, KEPT, NOBODY, NOBODY
            values += *origin_m, *origin_m, slack
        return values

    def _height_row(self, dwell: Dwell, picks: Mapping[int, int]) -> list[float]:
        """One for the height that the target has stated, or none."""
        for i, k in picks.items():
            heights_m = dwell.reports[i].stated_heights_m
            if heights_m and (height_m := heights_m[k]) is not None:
                sigma_m = self._network.stated_height_sigma_m
                return [
                    NOBODY,
                    HEIGHT,
                    height_m,
                    sigma_m,
                    False,
                    NOBODY,
                    NOBODY,
                    *_ZERO,
                    *_ZERO,
                    0.0,
                ]
        return []
