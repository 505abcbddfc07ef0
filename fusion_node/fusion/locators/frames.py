"""A passive radar's frames in, estimates out.

The tracks see each report first. The echoes that a confirmed track takes are one target's with no
search, and only what is left can start a new one. So the estimates depend on the tracks.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from fusion_node.config.network import Network
from fusion_node.filtering.engine import advanced, at_one_time, raised, seed_row
from fusion_node.fusion.counters import Counters
from fusion_node.fusion.estimates import NO_DETECTION
from fusion_node.fusion.pipeline import Stage
from fusion_node.initiation.unaided.search import Found, UnaidedSearch
from fusion_node.initiation.unaided.sweep import FEWEST
from fusion_node.model import rows
from fusion_node.model.dwell import Dwell, Frame, Solved
from fusion_node.model.scans import Echoes, tables_of
from fusion_node.model.tones import Tones
from fusion_node.solver.batch_engine import PairEngine
from fusion_node.tracking.tracker import NO_BEAM, Look
from fusion_node.wire.messages import Estimate, Measurement, Report, Track

MAX_WORK = 1_500_000
# A settled track knows a path to about this share of one echo's noise.
_TRACK_SIGMAS = 0.1
_DOUBTED_FRAMES = 2

Owners = dict[int, dict[int, int]]  # by sensor, then by echo: as the tracker gives them


class FramePipeline(Stage):
    def __init__(self, network: Network, counters: Counters, run: int = 0) -> None:
        super().__init__(network, counters, run)
        solver = network.config.solver
        self._fewest = max(solver.min_receivers, FEWEST)
        self._engine = PairEngine(
            network.world,
            2 * len(network.ids),
            reject_outliers=solver.reject_outliers,
            min_receivers=self._fewest,
        )
        self._search, self._tones = UnaidedSearch(network, MAX_WORK), defaultdict[int, Tones](Tones)
        self._offsets_m = network.path_offsets_m(network.positions_m)
        self._corrections_m: dict[int, float] = {}
        self._unchecked_frames: dict[int, int] = {}  # in a row, by track
        self._tracked: set[int] = set()  # the seq of each estimate of a track, in this batch

    def _begin_epoch(self) -> None:
        """The tracks have followed paths that have since been corrected."""
        before, self._corrections_m = self._corrections_m, self.watch.corrections_m
        if self.tracker and before != self._corrections_m:
            step = max(
                abs(self._corrections_m.get(i, 0.0) - before.get(i, 0.0)) / sigma_m
                for i, sigma_m in enumerate(self._network.sigmas_m)
            )
            self.tracker.widen(1 + (step / _TRACK_SIGMAS) ** 2)

    def _trusted(self, solved: Solved) -> Solved:
        return [(f, e) for f, e in solved if e.seq in self._tracked or "unchecked" not in e.flags]

    def _solve_batch(self, dwells: list[Dwell]) -> Solved:
        solved: Solved = []
        self._tracked.clear()
        for frame in dwells:
            assert isinstance(frame, Frame)
            solved += self._solve_frame(frame)
        return solved

    def _solve_frame(self, frame: Frame) -> Solved:
        messages = self.tracker.messages if self.tracker else []
        earlier = len(messages)
        owners, frame.failure = self._follow(frame), "no_detection"
        known = self._of_tracks(owners, messages[earlier:])
        new = self._searched(frame, owners, self._in_doubt(known))
        followers = [self._follower_of(target, owners) for target in new]
        known = {track: target for track, target in known.items() if track not in followers}
        estimates = self._solve(frame, [*known.values(), *new])
        solved: Solved = [(frame, estimate) for estimate in estimates if estimate]
        self._tracked.update(estimate.seq for estimate in estimates[: len(known)] if estimate)
        self._add_velocities(solved)
        if self.tracker:
            if (look := self._seeds_of(frame, estimates, [*known, *followers])).seeds:
                self.tracker.follow([look])
            self._add_doubt(messages[earlier:])
        return solved

    def _seeds_of(
        self, frame: Frame, estimates: list[Estimate | None], followers: list[int]
    ) -> Look:
        """An estimate starts a track, or checks the one that has its echoes."""
        end_us, seeds = frame.in_order[-1][1].time_us, []
        for owner, estimate in zip(followers, estimates, strict=True):
            if estimate and not (owner and "unchecked" in estimate.flags):
                seed = seed_row(estimate, -1, self._has_floor, owner)
                seed = seed if owner else raised(seed, self._network.world)
                seeds += advanced(seed, (end_us - frame.time_us) / 1e6)
        return Look(end_us, Echoes(self._network), seeds)

    def _add_doubt(self, tracks: list[Track]) -> None:
        if tracks and self.watch.joint and self.watch.settled_m:
            spreads = np.array([track.state_covariance for track in tracks])
            points_m = np.array([track.position_m for track in tracks])
            spreads[:, :3, :3] += self.watch.joint.doubt_at(points_m, self.watch.corrections_m)
            for track, whole in zip(tracks, spreads.tolist(), strict=True):
                track.state_covariance, track.covariance_m2 = whole, [row[:3] for row in whole[:3]]

    def _follow(self, frame: Frame) -> Owners:
        """Show the tracks each report. Returns the owners of the echoes that are no tones."""
        looks, kept = [], []
        for i, report in frame.in_order:
            echoes, indices = (
                self._echoes_at(report.time_us, {i: report}),
                list(range(len(report.delays_s))),
            )
            if report.rates_mps is not None:
                indices = self._tones[i].others(report.time_us, tables_of([echoes])[1])
            if tones := len(report.delays_s) - len(indices):
                self._counters["echoes_of_tones"] += tones
                echoes = self._echoes_at(report.time_us, {i: report}, {i: indices})
            looks.append(Look(report.time_us, echoes))
            kept.append((i, indices))
        owners = iter(self.tracker.follow(looks).tolist() if self.tracker else ())
        return {i: {k: next(owners, 0) for k in indices} for i, indices in kept}

    def _of_tracks(self, owners: Owners, messages: list[Track]) -> dict[int, Found]:
        picks: defaultdict[int, dict[int, int]] = defaultdict(dict)
        for i in sorted(owners):
            for k, owner in owners[i].items():
                if owner > 0:
                    picks[owner][i] = k
        points = {message.track: message.position_m for message in messages}
        return {
            track: Found(own, points[track])
            for track, own in sorted(picks.items())
            if len(own) >= self._fewest and track in points
        }

    def _in_doubt(self, known: dict[int, Found]) -> set[int]:
        """The tracks that no fourth pair has borne out for a while. Each may have settled on the
        wrong one of the places that its three pairs allow."""
        self._unchecked_frames = {
            track: self._unchecked_frames.get(track, 0) + 1
            for track, target in known.items()
            if len(target.picks) == FEWEST < len(self._network.ids)
        }
        return {track for track, n in self._unchecked_frames.items() if n >= _DOUBTED_FRAMES}

    def _searched(self, frame: Frame, owners: Owners, doubted: set[int]) -> list[Found]:
        """A doubted track's echoes are searched too, but only for a larger set that has them all."""
        free = {
            i: [k for k, owner in own.items() if owner <= 0 or owner in doubted]
            for i, own in owners.items()
        }
        reports = {i: frame.reports[i] for i in self._search.order(free)}
        found = self._search.targets(free, self._echoes_at(frame.time_us, reports, free), NO_BEAM)
        self._counters["dwells_associated"] += len(reports) >= FEWEST
        self._counters["dwells_cut_down"] += self._search.was_cut

        def is_wanted(target: Found) -> bool:
            tracks = [owners[i][k] for i, k in target.picks.items() if owners[i][k] > 0]
            if tracks:
                return len(target.picks) > FEWEST and tracks == tracks[:1] * FEWEST
            return len(target.picks) >= self._fewest

        return list(filter(is_wanted, found))

    @staticmethod
    def _follower_of(target: Found, owners: Owners) -> int:
        """A track that has taken three of its echoes, or zero."""
        counts = Counter(owners[i][k] for i, k in target.picks.items() if owners[i][k])
        return next((owner for owner, count in counts.items() if count >= FEWEST), 0)

    def _solve(self, frame: Frame, targets: list[Found]) -> list[Estimate | None]:
        if not targets:
            return []
        self._counters["detections"] += len(targets)
        channels, echoes = tables_of(self._echoes_of(frame, target.picks) for target in targets)
        at_one_time(channels, echoes, self._network.motion)
        sites, sources = (channels[:, k : k + 3] for k in (rows.SITE, rows.TRANSMITTER))
        table = iter(np.hstack([sites, echoes[:, : rows.RATE], sources]).tolist())
        for target in targets:
            self._engine.add([next(table) for _ in target.picks], *target.point_m)
        results = iter(self._engine.solve_queued())
        solutions, ids = (
            [self._next_solution(frame, results, ()) for _ in targets],
            self._network.ids,
        )
        estimates: list[Estimate | None] = [None] * len(targets)
        for n, ((picks, _), solution) in enumerate(zip(targets, solutions, strict=True)):
            if solution:
                used = solution.echoes(Measurement, [ids[i] for i in picks], list(picks.values()))
                for i, echo in zip(picks, used, strict=True):
                    echo.time_us = frame.reports[i].time_us
                estimates[n] = self._estimates.make(
                    frame, frame.time_us, NO_DETECTION, used, solution
                )
        return estimates

    def _echoes_at(
        self,
        time_us: int,
        reports: Mapping[int, Report],
        indices: Mapping[int, list[int]] | None = None,
    ) -> Echoes:
        network, echoes = self._network, Echoes(self._network)
        for i, report in reports.items():
            offset_m = self._offsets_m[i]
            if report.position_m:
                offset_m = network.pair_offset_m(i, network.sources_m[i], report.position_m)
            offset_m -= self.watch.corrections_m.get(i, 0.0)
            lag_s = (report.time_us - time_us) / 1e6
            echoes.add(i, report, offset_m, indices[i] if indices else None, None, lag_s)
        return echoes

    def _echoes_of(self, dwell: Dwell, picks: Mapping[int, int]) -> Echoes:
        reports = {i: dwell.reports[i] for i in picks}
        return self._echoes_at(dwell.time_us, reports, {i: [k] for i, k in picks.items()})

    def _look_of(self, dwell: Dwell, estimates: list[Estimate]) -> None:
        """The tracker has seen the frame already."""
