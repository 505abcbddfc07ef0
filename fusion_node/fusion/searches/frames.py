"""Find the targets in frames: of passive pairs, monostatic radars and ranging anchors.

The pipeline shows the tracker each of a frame's reports first, at its own time. The echoes that a track
has taken are one target's with no search, and only what is left is searched. So the estimates depend on
the tracks. The tracker then reviews the frame with its fixes.
"""

import math
from collections import defaultdict
from typing import NamedTuple

from fusion_node.filtering.velocity import USUAL_ACCELERATION
from fusion_node.fusion.searches.doubts import without_doubtful
from fusion_node.fusion.searches.search import Context, EchoSet, Search
from fusion_node.initiation.beam import fix_in_beam
from fusion_node.initiation.unaided.search import Found, UnaidedSearch
from fusion_node.model.assignments import Followed
from fusion_node.model.dwell import Dwell, Frame, Picks, Solved
from fusion_node.model.estimates import NO_DETECTION, Results
from fusion_node.model.fixes import gaussian_fix
from fusion_node.model.links import Detection
from fusion_node.model.records import MISS
from fusion_node.model.scan import EVERYWHERE, Scan, view_of
from fusion_node.model.tones import Tones
from fusion_node.solver.batch_engine import BatchEngine, echo_row
from fusion_node.wire.messages import Estimate, Report

MAX_WORK = 1_500_000
# An echo that the tracks have reserved with this probability is not searched.
_TAKEN = 0.9
# The deviation of a rate that is not measured, as a share of the greatest speed.
_UNKNOWN_RATE_SHARE = 0.7

Heard = dict[int, list[Detection]]  # by sensor


class _Taken(NamedTuple):
    """What the tracks have made of a frame. A track is named by its slot."""

    free: Heard  # the echoes that are left to search
    owners: dict[tuple[int, int], int]  # the track of an echo, by its sensor and its index
    targets: dict[int, Found]  # by each track that has echoes enough for a fix
    confirmed: set[int]


class FrameSearch(Search):
    def __init__(self, context: Context) -> None:
        network = context.links.network
        super().__init__(context, network.config.node.kind)
        solver, unknowns = network.config.solver, 2 if self._knows_height else 3
        self._fewest = max(solver.min_receivers, min(3, len(network.ids)), unknowns)
        self._engine = BatchEngine(
            network.world, reject_outliers=solver.reject_outliers, min_receivers=self._fewest
        )
        self._search = UnaidedSearch(network, MAX_WORK, min(self._fewest, 3))
        self._tones = defaultdict[int, Tones](Tones)

    def parts_of(self, frame: Frame) -> list[Scan]:
        """A scan of each report. This gives the frame its `detections`, so it must come before `find`."""
        self.has_rates |= any(report.rates_mps for report in frame.reports.values())
        if frame.is_one_target:
            for i, report in frame.reports.items():
                frame.detections[i] = self._links.detections(i, report, self._source(frame, i))
            return []
        self._counters["looks_out_of_time"] += len(frame.out_of_time)
        return [self._part_of(frame, i, report) for i, report in frame.in_order]

    def find(self, dwells: list[Dwell], followed: Followed | None) -> list[EchoSet]:
        (frame,) = dwells
        assert isinstance(frame, Frame)
        return self._find_one(frame) if frame.is_one_target else self._find_all(frame, followed)

    def solve_queued(self) -> Results:
        return Results(*self._engine.solve_queued())

    def label(self, echoes: EchoSet, estimate: Estimate, offset_m: float) -> None:
        ids, reports = self._network.ids, echoes.dwell.reports
        for (i, index), echo in zip(echoes.picks.items(), estimate.measurements, strict=True):
            echo.sensor, echo.index, echo.time_us = ids[i], index, reports[i].time_us
        estimate.detection = NO_DETECTION

    def trusted(self, solved: Solved) -> Solved:
        checked = [each for each in solved if each.is_tracked or "unchecked" not in each.flags]
        if self._network.config.targets.speed_min_mps:
            return without_doubtful(checked, self._links)
        return checked

    def scan_of(self, dwell: Dwell, picks: Picks | None = None) -> Scan:
        scan = Scan(self._links, dwell.time_us)
        for i in picks or dwell.reports:
            own = [each for each in dwell.detections[i] if not picks or each.index == picks[i]]
            report = dwell.reports[i]
            scan.add(i, own, report, self._source(dwell, i), (report.time_us - dwell.time_us) / 1e6)
        return scan

    def scan_for_tracker(self, dwell: Dwell) -> Scan | None:
        """Any other frame goes to the tracker as its parts and its review."""
        assert isinstance(dwell, Frame)
        return super().scan_for_tracker(dwell) if dwell.is_one_target else None

    def review_of(self, frame: Frame) -> Scan:
        """The whole of a located frame with its fixes, which comes in turn after its last part."""
        scan = self.scan_of(frame)
        scan.time_us = frame.in_order[-1][1].time_us
        scan.is_review, scan.lag_s = True, (frame.time_us - scan.time_us) / 1e6
        for fix, picks in frame.fixes:
            scan.add_fix(fix, picks)
        return scan

    def _source(self, frame: Dwell, sensor: int) -> Report | None:
        return frame.reports.get(self._network.transmitter_of[sensor])

    def _find_one(self, frame: Frame) -> list[EchoSet]:
        """The search only says where to start: the solver judges which echoes are wrong."""
        picks = {i: 0 for i, own in frame.detections.items() if own}
        self._counters["detections"] += 1
        if len(picks) < self._fewest:
            self.drop(frame, "too_few_receivers")
            return []
        found = self._search.targets(
            Scan(self._links, frame.time_us), frame.detections, frame.reports
        )
        target = Found(picks, found[0].point_m if found else self._network.centre_m)
        return self._queue(frame, frame.detections, [target])

    def _find_all(self, frame: Frame, followed: Followed | None) -> list[EchoSet]:
        frame.failure = "no_detection"
        heard = {i: self._at_one_time(frame, i) for i in frame.reports}
        taken = self._taken(frame, heard, followed) if followed else _Taken(heard, {}, {}, set())
        found = self._search.targets(Scan(self._links, frame.time_us), taken.free, frame.reports)
        self._counters["dwells_associated"] += sum(map(bool, taken.free.values())) >= self._fewest
        self._counters["dwells_cut_down"] += self._search.was_cut

        # A set that borrows a track's echoes is only a rival for the tracker to weigh, unless it has
        # all of them and more. Then the track may have settled on the wrong place that they allow.
        new, rivals = [], []
        for target in (each for each in found if len(each.picks) >= self._fewest):
            lenders = [taken.owners[pick] for pick in target.picks.items() if pick in taken.owners]
            if not lenders:
                new.append(target)
            elif len(lenders) < len(target.picks):
                own = taken.targets.get(lenders[0])
                if own and own.picks.items() < target.picks.items():
                    taken.targets[lenders[0]] = target
                else:
                    rivals.append(target)
        published = [*taken.targets.values(), *new]
        self._counters["detections"] += len(published)
        sets = self._queue(frame, heard, published + rivals)
        for slot, echoes in zip(taken.targets, sets, strict=False):
            echoes.is_tracked = slot in taken.confirmed
        for echoes in sets[len(published) :]:
            echoes.is_published = False
        return sets

    def _part_of(self, frame: Frame, sensor: int, report: Report) -> Scan:
        """One report, less its tones. Its own narrow beam makes a fix of each echo of a transmitter."""
        network, source = self._network, self._source(frame, sensor)
        transmitter = network.transmitter_of[sensor]
        source = report if transmitter == sensor else source
        detections = self._links.detections(sensor, report, source)
        if report.rates_mps is not None and not network.folds_mps[sensor]:
            detections = self._tones[sensor].others(report.time_us, detections)
            self._counters["echoes_of_tones"] += len(report.delays_s) - len(detections)
        frame.detections[sensor], beam = detections, None
        if source and source.time_us == report.time_us:
            beam = network.beam_of(transmitter, source.beam)
        origin_m = self._links.ends_m(sensor, report, source)[0]
        scan = Scan(self._links, report.time_us, view_of(beam, origin_m) if beam else EVERYWHERE)
        scan.is_part = True
        scan.add(sensor, detections, report, source)
        if beam and transmitter == sensor:
            for echo in detections:
                if fix := fix_in_beam(
                    network.world, beam, origin_m, echo.path_m / 2, echo.sigma_m / 2
                ):
                    scan.add_fix(gaussian_fix(*fix), {sensor: echo.index})
        return scan

    def _at_one_time(self, frame: Frame, sensor: int) -> list[Detection]:
        """Each path moved by its rate to the frame's time, and its noise widened by what may have
        happened in between."""
        motion, lag_s = self._network.motion, (frame.reports[sensor].time_us - frame.time_us) / 1e6
        drift_mps, moved = 2 * USUAL_ACCELERATION * motion.acceleration_mps2 * lag_s, []
        is_folded = self._network.folds_mps[sensor] > 0
        for path_m, sigma_m, rate, rate_sigma, index in frame.detections[sensor]:
            if is_folded or math.isnan(rate):
                rate, unknown_mps = math.nan, _UNKNOWN_RATE_SHARE * motion.speed_mps
            else:
                path_m, unknown_mps = path_m - rate * lag_s, math.hypot(rate_sigma, drift_mps / 2)
            sigma_m = math.hypot(sigma_m, unknown_mps * lag_s)
            moved.append(Detection(path_m, sigma_m, rate, math.hypot(rate_sigma, drift_mps), index))
        return moved

    def _taken(self, frame: Frame, heard: Heard, followed: Followed) -> _Taken:
        # Of a sensor that has reported twice in the frame, only the latest report is located.
        times_us = {i: report.time_us for i, report in frame.reports.items()}
        assignments = {
            (each.sensor, each.detection): each
            for each in followed.assignments
            if each.time_us == times_us.get(each.sensor) and not each.starts_track
        }
        taken, picks = _Taken({}, {}, {}, set()), defaultdict[int, dict[int, int]](dict)
        for i, echoes in heard.items():
            taken.free[i] = []
            for echo in echoes:
                own = assignments.get((i, echo.index))
                if own is None or own.reserved < _TAKEN:
                    taken.free[i].append(echo)
                if own and own.slot != MISS:
                    taken.owners[i, echo.index] = own.slot
                    picks[own.slot].setdefault(i, echo.index)
                    if own.number:
                        taken.confirmed.add(own.slot)
        for slot in sorted(picks):
            if len(picks[slot]) >= self._fewest:
                taken.targets[slot] = Found(picks[slot], followed.positions_m[slot].tolist())
        return taken

    def _queue(self, frame: Frame, heard: Heard, targets: list[Found]) -> list[EchoSet]:
        rows = {}
        for i, echoes in heard.items():
            source_m, site_m = self._links.ends_m(i, frame.reports[i], self._source(frame, i))
            for echo in echoes:
                rows[i, echo.index] = echo_row(site_m, source_m, echo.path_m, echo.sigma_m)
        for picks, point_m in targets:
            self._engine.add([rows[pick] for pick in picks.items()], point_m)
        return [EchoSet(frame, target.picks) for target in targets]
