"""Find the targets in frames: of passive pairs, monostatic radars and ranging anchors.

The pipeline shows the tracker each of a frame's reports first, at its own time. The echoes that a track
has taken are one target's with no search, and only what is left is searched. So the estimates depend on
the tracks. The tracker then reviews the frame with its fixes.
"""

import math
from collections import defaultdict
from typing import NamedTuple

from fusion_node.config.network import Network
from fusion_node.fusion.searches.angles import AngleSearch
from fusion_node.fusion.searches.doubts import without_doubtful
from fusion_node.fusion.searches.search import Context, EchoSet, Search
from fusion_node.fusion.searches.sets import SetEngine, has_position, label_paths
from fusion_node.fusion.searches.staggered import at_one_time
from fusion_node.initiation.unaided.search import Found, UnaidedSearch
from fusion_node.model.assignments import Followed
from fusion_node.model.dwell import Dwell, Frame, Picks, Solved, nameless
from fusion_node.model.estimates import NO_DETECTION, Results
from fusion_node.model.links import Detection
from fusion_node.model.records import MISS
from fusion_node.model.scan import EVERYWHERE, Scan, view_of
from fusion_node.model.tones import Tones
from fusion_node.wire.messages import Estimate, Report

MAX_WORK = 1_500_000
# An echo that the tracks have reserved with this probability is not searched.
_TAKEN = 0.9

Heard = dict[int, list[Detection]]  # by sensor


class _Taken(NamedTuple):
    """What the tracks have made of a frame. A track is named by its slot."""

    free: Heard  # the echoes that are left to search
    owners: dict[tuple[int, int], int]  # the track of an echo, by its sensor and its index
    targets: dict[int, Found]  # by each track that has echoes enough for a fix
    confirmed: set[int]


def fewest_paths(network: Network) -> int:
    """That give a fix with no azimuth."""
    unknowns = 3 if math.isnan(network.known_height_m) else 2
    return max(network.config.solver.min_receivers, min(3, network.finders.start), unknowns)


class FrameSearch(Search):
    def __init__(self, context: Context) -> None:
        network = context.links.network
        super().__init__(context, network.config.node.kind)
        self._fewest, self.overtakes_frames = fewest_paths(network), False
        self._engine = SetEngine(self._links, 2 if network.has_angles else self._fewest)
        self._search = UnaidedSearch(network, MAX_WORK, min(self._fewest, 3), context.clutter)
        self._angles = AngleSearch(self._links, self._fewest) if network.has_angles else None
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
        return self._engine.solve_queued()

    def label(self, echoes: EchoSet, estimate: Estimate, offset_m: float) -> None:
        label_paths(self._network, echoes, estimate)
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
        heard = {
            i: at_one_time(
                self._network, i, frame.detections[i], (own.time_us - frame.time_us) / 1e6
            )
            for i, own in frame.reports.items()
        }
        taken = self._taken(frame, heard, followed) if followed else _Taken(heard, {}, {}, set())
        found = self._targets_among(frame, taken.free)
        # A set that borrows a track's echoes is only a rival for the tracker to weigh, unless it has
        # all of them and more. Then the track may have settled on the wrong place that they allow.
        new, rivals = [], []
        for target in found:
            lenders = [taken.owners[pick] for pick in target.picks.items() if pick in taken.owners]
            if not lenders:
                new.append(target)
                continue
            own = taken.targets.get(lenders[0])
            if own and len(set(lenders)) == 1 and own.picks.items() < target.picks.items():
                taken.targets[lenders[0]] = target
            elif not (own and own.picks.items() >= target.picks.items()):
                rivals.append(target)
        published = [*taken.targets.values(), *new]
        self._counters["detections"] += len(published)
        sets = self._queue(frame, heard, published + rivals)
        for slot, echoes in zip(taken.targets, sets, strict=False):
            echoes.is_tracked = slot in taken.confirmed
        for echoes in sets[len(published) :]:
            echoes.is_published = False
        return sets

    def _targets_among(self, frame: Frame, free: Heard) -> list[Found]:
        paths = {i: own for i, own in free.items() if i not in self._network.finders}
        found = self._search.targets(Scan(self._links, frame.time_us), paths, frame.reports)
        was_cut, fewest_links = self._search.was_cut, self._fewest
        if self._angles:
            found, fewest_links = self._angles.targets(frame, free, found), 2
            was_cut |= self._angles.was_cut
        else:
            found = [each for each in found if len(each.picks) >= self._fewest]
        self._counters["dwells_associated"] += sum(map(bool, free.values())) >= fewest_links
        self._counters["dwells_cut_down"] += was_cut
        return found

    def _part_of(self, frame: Frame, sensor: int, report: Report) -> Scan:
        """One report, less its tones and the named echoes that rounds have taken."""
        network, source = self._network, self._source(frame, sensor)
        transmitter = network.transmitter_of[sensor]
        source = report if transmitter == sensor else source
        detections = self._links.detections(sensor, report, source, nameless(report))
        if report.rates_mps is not None and not network.folds_mps[sensor]:
            count, detections = (
                len(detections),
                self._tones[sensor].others(report.time_us, detections),
            )
            self._counters["echoes_of_tones"] += count - len(detections)
        frame.detections[sensor], beam = detections, None
        if source and source.time_us == report.time_us:
            beam = network.beam_of(transmitter, source.beam)
        origin_m = self._links.ends_m(sensor, report, source)[0]
        scan = Scan(self._links, report.time_us, view_of(beam, origin_m) if beam else EVERYWHERE)
        scan.is_part = True
        # Where a turning beam pointed is not known here; and a named target's echo is not in the scan.
        scan.counts_silence = transmitter not in network.scan_periods_s and not any(
            report.emitters or ()
        )
        scan.add(sensor, detections, report, source)
        return scan

    def _taken(self, frame: Frame, heard: Heard, followed: Followed) -> _Taken:
        # Of a sensor that has reported twice in the frame, only the latest report is located.
        times_us = {i: report.time_us for i, report in frame.reports.items()}
        assignments = {
            (each.sensor, each.detection): each
            for each in followed.assignments
            if each.time_us == times_us.get(each.sensor) and not each.starts_track
        }
        taken, picks = _Taken({}, {}, {}, set()), defaultdict[int, dict[int, Detection]](dict)
        for i, echoes in heard.items():
            taken.free[i] = []
            for echo in echoes:
                own = assignments.get((i, echo.index))
                if own is None or own.reserved < _TAKEN:
                    taken.free[i].append(echo)
                if own and own.slot != MISS:
                    taken.owners[i, echo.index] = own.slot
                    picks[own.slot].setdefault(i, echo)
                    if own.number:
                        taken.confirmed.add(own.slot)
        for slot in sorted(picks):
            if has_position(list(picks[slot].values()), self._fewest):
                indices = {i: echo.index for i, echo in picks[slot].items()}
                taken.targets[slot] = Found(indices, followed.positions_m[slot].tolist())
        return taken

    def _queue(self, frame: Frame, heard: Heard, targets: list[Found]) -> list[EchoSet]:
        by_index = {(i, echo.index): echo for i, echoes in heard.items() for echo in echoes}
        sets = [EchoSet(frame, target.picks) for target in targets]
        for echoes, (picks, point_m) in zip(sets, targets, strict=True):
            self._engine.add(echoes, {i: by_index[i, k] for i, k in picks.items()}, point_m)
        return sets
