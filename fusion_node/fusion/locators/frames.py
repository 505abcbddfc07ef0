"""Frames in, estimates out: of passive pairs, monostatic radars and ranging anchors.

The tracks see each report first, at its own time. The echoes that a track takes are one target's
with no search, and only what is left is searched. So the estimates depend on the tracks. The tracker
then reviews the frame with its fixes.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from fusion_node.filtering.velocity import USUAL_ACCELERATION
from fusion_node.fusion.locators.locator import Context, Locator
from fusion_node.initiation.beam import fix_in_beam
from fusion_node.initiation.unaided.search import Found, UnaidedSearch
from fusion_node.model.dwell import Dwell, Frame, Located, Solved
from fusion_node.model.estimates import NO_DETECTION, Draft
from fusion_node.model.links import Detection
from fusion_node.model.records import MISS
from fusion_node.model.scan import EVERYWHERE, Scan, view_of
from fusion_node.model.tones import Tones
from fusion_node.numerics.covariance import is_covariance
from fusion_node.solver.batch_engine import PairEngine
from fusion_node.tracking.tracker import UNCLAIMED, Tracker
from fusion_node.wire.messages import Estimate, Report

MAX_WORK = 1_500_000
# An echo that the tracks claim with this probability is not searched.
_TAKEN = 0.9

Heard = dict[int, list[Detection]]  # by sensor


class FrameLocator(Locator):
    def __init__(self, context: Context) -> None:
        network = context.links.network
        super().__init__(context, network.config.node.kind)
        solver, self._unknowns = network.config.solver, 3 - self._is_level
        self._fewest = max(solver.min_receivers, min(3, len(network.ids)), self._unknowns)
        self._engine = PairEngine(
            network.world,
            2 * len(network.ids),
            reject_outliers=solver.reject_outliers,
            min_receivers=self._fewest,
        )
        self._search = UnaidedSearch(network, MAX_WORK, min(self._fewest, 3))
        self._tones = defaultdict[int, Tones](Tones)
        self._tracked = set[int]()  # the seq of each estimate of a confirmed track, in this batch

    def locate(self, dwells: list[Dwell]) -> Solved:
        solved: Solved = []
        self._tracked.clear()
        for frame in dwells:
            assert isinstance(frame, Frame)
            self.has_rates |= any(report.rates_mps for report in frame.reports.values())
            own = self._of_one_target(frame) if frame.is_one_target else self._of_frame(frame)
            solved += [Located.of(frame, estimate) for estimate in own]
        return solved

    def trusted(self, solved: Solved) -> Solved:
        own = [e for e in solved if e.estimate.seq in self._tracked or "unchecked" not in e.flags]
        return super().trusted(own) if self._network.config.targets.speed_min_mps else own

    def scan_of(self, dwell: Dwell, picks: Mapping[int, int] | None = None) -> Scan:
        scan = Scan(self._links, dwell.time_us)
        for i in picks or dwell.reports:
            own = [each for each in dwell.detections[i] if not picks or each[4] == picks[i]]
            report = dwell.reports[i]
            scan.add(i, own, report, self._source(dwell, i), (report.time_us - dwell.time_us) / 1e6)
        return scan

    def show(self, dwell: Dwell, estimates: list[Estimate]) -> Scan | None:
        """The tracker has seen any other frame already."""
        assert isinstance(dwell, Frame)
        return super().show(dwell, estimates) if dwell.is_one_target else None

    def _source(self, frame: Dwell, sensor: int) -> Report | None:
        return frame.reports.get(self._network.transmitter_of[sensor])

    def _of_one_target(self, frame: Frame) -> list[Estimate]:
        """The search only says where to start: the solver judges which echoes are wrong."""
        for i, report in frame.reports.items():
            frame.detections[i] = self._links.detections(i, report, self._source(frame, i))
        picks = {i: 0 for i, own in frame.detections.items() if own}
        self._counters["detections"] += 1
        if len(picks) < self._fewest:
            self._drop(frame, "too_few_receivers")
            return []
        found = self._search.targets(
            Scan(self._links, frame.time_us), frame.detections, frame.reports
        )
        target = Found(picks, found[0].point_m if found else self._network.centre_m)
        draft = self._next_draft(frame, iter(self._solve(frame, frame.detections, [target])), ())
        return [self._estimate_of(frame, target, draft)] if draft else []

    def _of_frame(self, frame: Frame) -> list[Estimate]:
        tracker = None if frame.is_out_of_time else self._context.tracker
        frame.failure = "no_detection"
        self._counters["looks_out_of_time"] += len(frame.out_of_time)
        parts = [self._part_of(frame, i, report) for i, report in frame.in_order]
        heard = free = {i: self._at_one_time(frame, i) for i in frame.reports}
        owners, known = dict[tuple[int, int], int](), dict[int, Found]()
        if tracker:
            for i, report in frame.reports.items():
                tracker.claims[i, : len(report.delays_s)] = UNCLAIMED
            tracker.follow(*parts)
            free, owners, known = self._after_tracks(tracker, heard)
        new = self._search.targets(Scan(self._links, frame.time_us), free, frame.reports)
        self._counters["dwells_associated"] += sum(map(bool, free.values())) >= self._fewest
        self._counters["dwells_cut_down"] += self._search.was_cut

        # A set that borrows a track's echoes is only a rival for the tracker to weigh, unless it has
        # all of them and more. Then the track may have settled on the wrong place that they allow.
        fresh, rivals = [], []
        for target in (each for each in new if len(each.picks) >= self._fewest):
            lenders = [owners[pick] for pick in target.picks.items() if pick in owners]
            if not lenders:
                fresh.append(target)
            elif len(lenders) < len(target.picks):
                own = known.get(lenders[0])
                if own and own.picks.items() < target.picks.items():
                    known[lenders[0]] = target
                else:
                    rivals.append(target)
        targets = [*known.values(), *fresh]
        results = iter(self._solve(frame, heard, targets + rivals))
        self._counters["detections"] += len(targets)
        drafts = [self._next_draft(frame, results, ()) for _ in targets]
        estimates = [
            self._estimate_of(frame, t, s) if s else None
            for t, s in zip(targets, drafts, strict=True)
        ]
        if tracker:
            for owner, estimate in zip(known, estimates, strict=False):
                if estimate and tracker.tracks["number"][owner]:
                    self._tracked.add(estimate.seq)
            pairs = zip(rivals, results, strict=True)
            others = [
                self._estimate_of(frame, t, s, False) for t, s in pairs if not isinstance(s, int)
            ]
            self._review(tracker, frame, [*filter(None, estimates), *others])
        return list(filter(None, estimates))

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
        for path_m, sigma_m, _, _, k in detections if beam and transmitter == sensor else ():
            if beam and (
                fix := fix_in_beam(network.world, beam, origin_m, path_m / 2, sigma_m / 2)
            ):
                scan.add_fix(fix[0], *fix, (sensor, k))
        return scan

    def _at_one_time(self, frame: Frame, sensor: int) -> list[Detection]:
        """Each path moved by its rate to the frame's time, and its noise widened by what may have
        happened in between."""
        motion, lag_s = self._network.motion, (frame.reports[sensor].time_us - frame.time_us) / 1e6
        drift, moved = 2 * USUAL_ACCELERATION * motion.acceleration_mps2 * lag_s, []
        is_folded = self._network.folds_mps[sensor] > 0
        for path_m, sigma_m, rate, rate_sigma, k in frame.detections[sensor]:
            unknown, rate = 0.7 * motion.speed_mps, math.nan if is_folded else rate
            if rate == rate:
                path_m, unknown = path_m - rate * lag_s, math.hypot(rate_sigma, drift / 2)
            moved.append(
                (
                    path_m,
                    math.hypot(sigma_m, unknown * lag_s),
                    rate,
                    math.hypot(rate_sigma, drift),
                    k,
                )
            )
        return moved

    def _after_tracks(
        self, tracker: Tracker, heard: Heard
    ) -> tuple[Heard, dict[tuple[int, int], int], dict[int, Found]]:
        """The echoes to search; each echo's track; and the echoes of each track that has enough."""
        free, owners, picks = Heard(), {}, defaultdict[int, dict[int, int]](dict)
        for i, own in heard.items():
            claims = tracker.claims[i, : own[-1][4] + 1 if own else 0].tolist()
            free[i] = [each for each in own if claims[each[4]][2] < _TAKEN]
            for *_, k in own:
                if (owner := claims[k][3]) != MISS:
                    owners[i, k] = owner
                    picks[owner].setdefault(i, k)
        known = {
            owner: Found(own, tracker.tracks["position"][owner].tolist())
            for owner, own in sorted(picks.items())
            if len(own) >= self._fewest
        }
        return free, owners, known

    def _solve(self, frame: Frame, heard: Heard, targets: list[Found]) -> list[Draft]:
        rows = {}
        for i, own in heard.items():
            source_m, site_m = self._links.ends_m(i, frame.reports[i], self._source(frame, i))
            rows.update(
                {(i, k): (*site_m, path_m, sigma_m, *source_m) for path_m, sigma_m, _, _, k in own}
            )
        for picks, point_m in targets:
            self._engine.add([rows[pick] for pick in picks.items()], *point_m)
        return self._packer.drafts(*self._engine.solve_queued()) if targets else []

    def _estimate_of(
        self, frame: Frame, target: Found, draft: Estimate, is_published: bool = True
    ) -> Estimate:
        ids = self._network.ids
        for (i, k), echo in zip(target.picks.items(), draft.measurements, strict=True):
            echo.sensor, echo.index, echo.time_us = ids[i], k, frame.reports[i].time_us
        self._complete(frame, draft, NO_DETECTION, is_published)
        return draft

    def _review(self, tracker: Tracker, frame: Frame, fixes: list[Estimate]) -> None:
        scan, earlier, joint = self.scan_of(frame), len(tracker.messages), self._context.watch.joint
        scan.time_us = frame.in_order[-1][1].time_us
        scan.is_review, scan.lag_s = True, (frame.time_us - scan.time_us) / 1e6
        for fix in fixes:
            self._add_fix(scan, fix)
        tracker.follow(scan)
        if joint and (tracks := tracker.messages[earlier:]):
            spreads = np.array([track.state_covariance for track in tracks])
            points_m = np.array([track.position_m for track in tracks])
            spreads[:, :3, :3] += joint.covariance_at(points_m, self._links.biases_m)
            for track, whole in zip(tracks, spreads.tolist(), strict=True):
                if is_covariance(whole):
                    track.state_covariance = whole
                    track.covariance_m2 = [row[:3] for row in whole[:3]]
