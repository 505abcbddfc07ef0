"""Associate the echoes of one radar's dwells, and queue each set for EDMAR₁.

The solver and the echo search number a radar's sensors from its transmitter, which is 0. Such a number
is called a place here, and `sensor` is an index into the whole network.
"""

import math
from collections.abc import Sequence

from fusion_node.config.network import Radar
from fusion_node.fusion.searches.angles import AngleSearch
from fusion_node.fusion.searches.doubts import without_doubtful
from fusion_node.fusion.searches.geometry import Geometry, GeometryCache
from fusion_node.fusion.searches.refits import Refits
from fusion_node.fusion.searches.search import Context, EchoSet, Search
from fusion_node.initiation.dwell.assignment import associate
from fusion_node.initiation.dwell.search import EchoSearch
from fusion_node.initiation.unaided.search import UnaidedSearch
from fusion_node.model.assignments import Followed
from fusion_node.model.dwell import Dwell, Picks, Solved
from fusion_node.model.estimates import NO_DETECTION, Results
from fusion_node.model.links import Detection, Paths
from fusion_node.model.records import MOST_LINKS
from fusion_node.model.scan import Scan, view_of
from fusion_node.model.sweeps import Sweep
from fusion_node.solver.edmar.bounds import GATE_SIGMAS
from fusion_node.solver.engine import Engine
from fusion_node.solver.model.beam import Beam
from fusion_node.solver.options import UNCHECKED, estimator_named
from fusion_node.wire.messages import Estimate, Report

# The search for targets that the transmitter missed stops after this much work, and needs so many receivers.
_MISSED_WORK, _FEWEST_UNAIDED = 200_000, 3


class DwellSearch(Search):
    def __init__(self, context: Context, radar: Radar) -> None:
        own, solver = radar.network, radar.network.config.solver
        super().__init__(context, solver.estimator, own.ids)
        self._radar, self._solver, self._transmitter = own, solver, radar.sensors[0]
        self._sensors = radar.sensors
        self._place = {sensor: k for k, sensor in enumerate(radar.sensors)}
        self._cache = GeometryCache(own, context.counters)
        self._search = EchoSearch(own, self._cache.geometries)
        self._unaided = UnaidedSearch(self._network, _MISSED_WORK, _FEWEST_UNAIDED, context.clutter)
        self._clutter = context.clutter
        self._engine = Engine(
            self._cache.geometries,
            estimator_named(solver.estimator),
            refine=solver.refine,
            reject_outliers=solver.reject_outliers,
            min_receivers=solver.min_receivers,
            needs_transmitter=solver.require_transmitter,
            needs_support=True,
        )
        self._misses = [math.nan] * len(own.ids)
        self._is_enough = len(own.ids) > solver.min_receivers  # if all receivers hear
        self._first_echoes = dict.fromkeys(self._sensors, 0)
        self._is_in_order = list(self._sensors) == sorted(self._sensors)[:MOST_LINKS]
        self._beam_moves = False
        self._refits, self._queued = Refits(self._links, self._place), 0
        self._has_details = False  # whether the dwell in hand has angles, names or heights
        measures_azimuths = self._network.azimuths[self._transmitter]
        self._angles = AngleSearch(self._links, 3) if measures_azimuths else None
        period_s = self._network.scan_periods_s.get(self._transmitter)
        self._sweep = Sweep(period_s) if period_s else None

    def find(self, dwells: list[Dwell], followed: Followed | None) -> list[EchoSet]:
        """Queue each dwell's sets, by a shortcut where every sensor has one echo.

        A batch has fewer dwells than the geometry cache has slots, so it evicts none of its own.
        """
        self.is_plain = True
        sets, lone_paths, usual = list[EchoSet](), self._links.lone_paths, 0
        for dwell in dwells:
            if self._is_enough and (paths := lone_paths(self._sensors, dwell.reports)):
                dwell.view = view = self._beam_of(dwell.reports[self._transmitter])
                dwell.lone_paths, usual, self._has_details = paths, usual + 1, False
                geometry = self._cache.geometry(view, None)
                sets.append(self._queue(dwell, self._first_echoes, geometry, paths))
            else:
                sets += self._find_in(dwell)
        self._counters["detections"] += usual
        return sets

    def solve_queued(self) -> Results:
        rows, self._queued = self._engine.solve_queued(), 0
        if not self.is_plain:
            self._refits.revise(rows)
        return Results(rows)

    def label(self, echoes: EchoSet, estimate: Estimate, offset_m: float) -> None:
        for echo, index in zip(estimate.measurements, echoes.picks.values(), strict=False):
            echo.index = index
        estimate.detection = echoes.picks.get(self._transmitter, NO_DETECTION)

    def trusted(self, solved: Solved) -> Solved:
        return without_doubtful(solved, self._links)

    def scan_of(self, dwell: Dwell, picks: Picks | None = None) -> Scan:
        scan = self._empty_scan(dwell)
        if dwell.lone_paths and self._is_in_order and not picks:
            scan.add_lone(self._sensors, dwell.lone_paths)
            return scan
        reports, heard = dwell.reports, self._detect(dwell)
        if picks:
            heard = {i: heard[i][k : k + 1] for i, k in picks.items()}
        elif len(heard) > MOST_LINKS:
            heard = {i: detections for i, detections in heard.items() if detections}
        for i in sorted(heard):
            scan.add(i, heard[i], reports[i], reports.get(self._transmitter))
        return scan

    def scan_for_tracker(self, dwell: Dwell) -> Scan | None:
        """A plot alone needs no fix, since the tracker starts from its echo."""
        scan = self.scan_of(dwell)
        for fix, picks in dwell.fixes:
            if len(picks) > 1:
                scan.add_fix(fix, picks)
        if self._sweep:
            plots = dwell.detections.get(self._transmitter, ())
            seen = [
                (dwell.time_us, e.azimuth, e.azimuth_sigma)
                for e in plots
                if not math.isnan(e.azimuth)
            ]
            scan.sweep(*self._sweep.sector_past(dwell.time_us, seen))
        return scan

    def _detect(self, dwell: Dwell) -> dict[int, list[Detection]]:
        if not dwell.detections:
            own = dwell.reports.get(self._transmitter)
            for i, report in dwell.reports.items():
                dwell.detections[i] = self._links.detections(i, report, own)
        return dwell.detections

    def _empty_scan(self, dwell: Dwell) -> Scan:
        scan = Scan(self._links, dwell.time_us, view_of(dwell.view, self.beam_origin(dwell)))
        scan.counts_silence = self._transmitter in dwell.reports
        # A time that no receiver shares is the word of one sensor alone.
        scan.source = self._transmitter, len(dwell.reports) > 1
        return scan

    def _beam_of(self, own: Report | None) -> Beam | None:
        """With no report of a transmitter that steers its beam, nobody knows where that pointed."""
        if own is None:
            return None if self._beam_moves else self._radar.beam
        self._beam_moves = own.beam is not None
        return self._radar.beam_of(0, own.beam)

    def _find_in(self, dwell: Dwell) -> list[EchoSet]:
        """For a dwell that has misses, rates, moving sensors or several echoes."""
        solver, own = self._solver, dwell.reports.get(self._transmitter)
        heard = {sensor: echoes for sensor, echoes in self._detect(dwell).items() if echoes}
        is_crowded = any(len(echoes) > 1 for echoes in heard.values())
        self.has_rates = self.has_rates or any(
            dwell.reports[i].rates_mps is not None for i in heard
        )
        dwell.view, count = self._beam_of(own), len(own.delays_s) if own else 0
        receivers = sum(sensor != self._transmitter and sensor in self._place for sensor in heard)
        self._has_details = any(self._links.has_details(i, dwell.reports[i]) for i in heard)
        self.is_plain &= not self._has_details
        if count and self._has_details and (sets := self._find_by_angles(dwell, heard, is_crowded)):
            return sets
        if not count:
            dwell.failure = "no_detection"  # unless the receivers alone find one
            if solver.require_transmitter or receivers < max(solver.min_receivers, _FEWEST_UNAIDED):
                return []
            if not is_crowded:
                dwell.failure, count = None, 1
        self._counters["detections"] += count
        if receivers < solver.min_receivers:
            self.drop(dwell, "too_few_receivers", count)
            return []

        geometry = self._geometry_of(dwell)
        if not is_crowded:
            picks = dict.fromkeys(sorted(heard), 0)
            return [self._queue(dwell, picks, geometry, self._paths_of(dwell, picks))]
        self.is_plain = False
        reports = {
            self._place[i]: (r, dwell.detections[i])
            for i, r in dwell.reports.items()
            if i in self._place
        }
        self._search.load(reports, geometry[0], geometry[1:])
        view = view_of(dwell.view, self.beam_origin(dwell))
        self._search.allow_for(self._clutter, self._sensors, view)
        sets = self._find_in_crowd(dwell, count, geometry)
        if not solver.require_transmitter:
            sets += self._find_missed(dwell, sets, geometry)
        return sets

    def _geometry_of(self, dwell: Dwell) -> Geometry:
        moved = None
        if any(report.position_m for report in dwell.reports.values()):
            positions_m = dwell.positions_m(self._network.positions_m)
            moved = tuple(positions_m[sensor] for sensor in self._sensors)
        return self._cache.geometry(dwell.view, moved)

    def _find_by_angles(
        self, dwell: Dwell, heard: dict[int, list[Detection]], is_crowded: bool
    ) -> list[EchoSet]:
        """An azimuth makes a fix of the transmitter's echo with any number of receivers, and among
        several echoes says which are whose. There are no sets where the paths must do without."""
        found: list[Picks] = []
        if not is_crowded:
            if any(not math.isnan(own[0].azimuth) for own in heard.values()):
                found = [dict.fromkeys(sorted(heard), 0)]
        elif self._angles and not any(math.isnan(e.azimuth) for e in heard[self._transmitter]):
            needs_own = self._solver.require_transmitter
            targets = self._angles.targets(dwell, heard)
            found = [picks for picks, _ in targets if self._transmitter in picks or not needs_own]
            self._counters["dwells_associated"] += 1
            self._counters["dwells_cut_down"] += self._angles.was_cut
        if not found:
            return []
        self._counters["detections"] += len(found)
        geometry = self._geometry_of(dwell)
        return [
            self._queue(dwell, picks, geometry, self._paths_of(dwell, picks)) for picks in found
        ]

    def _find_in_crowd(self, dwell: Dwell, detections: int, geometry: Geometry) -> list[EchoSet]:
        """A set for each of the transmitter's detections that the receivers' echoes support."""
        search, (_, nearest_m, farthest_m), sets = self._search, geometry, []
        self._counters["dwells_associated"] += 1
        hypotheses = associate(search, detections)
        if len(hypotheses) < detections:
            self._counters["dwells_cut_down"] += 1
            self.drop(dwell, "too_costly", detections - len(hypotheses))
        for detection, (best, others) in enumerate(hypotheses):
            if not best.echoes:
                own = search.detections[detection]
                slack_m = GATE_SIGMAS * own.sigma_m
                is_in_range = 2 * nearest_m - slack_m <= own.path_m <= 2 * farthest_m + slack_m
                self.drop(dwell, "no_support" if is_in_range else "outside_limits")
                continue
            picks = self._picks_of((detection, *best.echoes))
            echoes = self._queue(dwell, picks, geometry, self._paths_of(dwell, picks))
            for _, other in others:
                other_picks = self._picks_of((detection, *other.echoes))
                self._add_row(
                    EchoSet(dwell, other_picks), geometry, self._paths_of(dwell, other_picks)
                )
            echoes.odds = [odds for odds, _ in others]
            sets.append(echoes)
        return sets

    def _find_missed(self, dwell: Dwell, found: list[EchoSet], geometry: Geometry) -> list[EchoSet]:
        """The targets that only the receivers heard, among the echoes that are left."""
        taken, sets = {pick for each in found for pick in each.picks.items()}, []
        free = {
            sensor: [echo for echo in echoes if (sensor, echo.index) not in taken]
            for sensor, echoes in dwell.detections.items()
            if sensor != self._transmitter and sensor in self._place
        }
        for own, _ in self._unaided.targets(self._empty_scan(dwell), free, dwell.reports):
            if len(own) >= self._solver.min_receivers:
                self._counters["detections"] += 1
                picks = {sensor: own[sensor] for sensor in self._sensors if sensor in own}
                sets.append(self._queue(dwell, picks, geometry, self._paths_of(dwell, picks)))
                if len(picks) == _FEWEST_UNAIDED:
                    sets[-1].flags = UNCHECKED
        self._counters["dwells_cut_down"] += self._unaided.was_cut
        return sets

    def _picks_of(self, echoes: Sequence[int]) -> Picks:
        """From the numbers that the echo search has given them."""
        sources = sorted(self._search.sources[echo] for echo in echoes)
        return {self._sensors[place]: index for place, index in sources}

    def _paths_of(self, dwell: Dwell, picks: Picks) -> Paths:
        paths, sigmas = self._misses.copy(), list(self._radar.sigmas_m)
        for sensor, index in picks.items():
            if (place := self._place.get(sensor)) is not None:  # or it is a bearing
                paths[place], sigmas[place] = dwell.detections[sensor][index][:2]
        return paths, sigmas

    def _queue(self, dwell: Dwell, picks: Picks, geometry: Geometry, paths: Paths) -> EchoSet:
        if dwell.view and dwell.view.pattern != "hard":
            self.is_plain = False
        self._add_row(echoes := EchoSet(dwell, picks), geometry, paths)
        return echoes

    def _add_row(self, echoes: EchoSet, geometry: Geometry, paths: Paths) -> None:
        self._engine.add(geometry, paths)
        if self._has_details:
            picked = {i: echoes.dwell.detections[i][k] for i, k in echoes.picks.items()}
            self._refits.add(self._queued, echoes, picked)
        self._queued += 1
