"""One radar's dwells in, estimates out: associate the echoes, and solve each set by EDMAR₁.

The solver and the searches number a radar's sensors from its transmitter, which is 0.
"""

import math
from collections.abc import Mapping, Sequence

from fusion_node.config.network import Radar
from fusion_node.fusion.locators.geometry import Geometry, GeometryCache
from fusion_node.fusion.locators.locator import Context, Locator
from fusion_node.initiation.beam import weigh_by_pattern
from fusion_node.initiation.dwell.assignment import associate
from fusion_node.initiation.dwell.search import EchoSearch
from fusion_node.initiation.unaided.search import UnaidedSearch
from fusion_node.model.dwell import Dwell, Located, Solved
from fusion_node.model.estimates import NO_DETECTION
from fusion_node.model.links import Detection, Paths
from fusion_node.model.records import MOST_LINKS
from fusion_node.model.scan import Scan, view_of
from fusion_node.solver.edmar.bounds import GATE_SIGMAS
from fusion_node.solver.engine import Engine
from fusion_node.solver.model.beam import Beam, Vector
from fusion_node.solver.options import (
    FAILURES,
    FLAGS_OF_MASK,
    UNCHECKED,
    estimator_named,
    with_flags,
)
from fusion_node.wire.messages import Report

# A detection on its way through the solver: its dwell, which delay of each sensor it uses if not
# the first, the odds of its alternatives, which are queued after it, and any flags of its own.
Job = tuple[Dwell, Mapping[str, int] | None, Sequence[float], int]
_MISSED_WORK = 200_000
_FEWEST_UNAIDED = 3


class DwellLocator(Locator):
    def __init__(self, context: Context, radar: Radar) -> None:
        own, solver = radar.network, radar.network.config.solver
        super().__init__(context, solver.estimator, own.ids)
        self._radar, self._solver, self._transmitter = own, solver, radar.sensors[0]
        self._sensors = radar.sensors
        self._place = {sensor: k for k, sensor in enumerate(radar.sensors)}
        self._cache = GeometryCache(own, context.counters)
        self._search = EchoSearch(own, self._cache.geometries)
        self._unaided = UnaidedSearch(self._network, _MISSED_WORK, _FEWEST_UNAIDED)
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
        self._needs_drafts = False  # whether any estimate of the batch is more than its fix
        self._beam_moves, self._alternatives = False, context.watch.alternatives

    def locate(self, dwells: list[Dwell]) -> Solved:
        """An epoch has fewer dwells than the cache has slots, so it evicts none of its own."""
        self._alternatives = self._context.watch.alternatives
        jobs: list[Job] = []
        self._needs_drafts = self._is_level or bool(self._alternatives)
        lone_paths, sensors, usual = self._links.lone_paths, self._sensors, 0
        for dwell in dwells:
            if self._is_enough and (row := lone_paths(sensors, dwell.reports)):
                dwell.view = view = self._beam_of(dwell.reports[self._transmitter])
                usual += 1
                jobs.append(self._queue_lone(dwell, self._cache.geometry(view, None), row))
            else:
                self._prepare(dwell, jobs)
        self._counters["detections"] += usual
        if not jobs:
            return []
        return self._completed(jobs) if self._needs_drafts else self._as_packed(jobs)

    def _as_packed(self, jobs: list[Job]) -> Solved:
        times_us, context, solved = [job[0].time_us for job in jobs], self._context, Solved()
        each = self._packer.final(self._engine.solve_queued(), times_us, context.next_seq)
        for (dwell, _, _, _), (code, message) in zip(jobs, each, strict=True):
            if message:
                dwell.estimates = 1
                solved.append(Located(dwell, FLAGS_OF_MASK[code], message))
            else:
                self._drop(dwell, FAILURES[code][0])
        context.next_seq += len(solved)
        return solved

    def _completed(self, jobs: list[Job]) -> Solved:
        drafts, solved = iter(self._packer.drafts(self._engine.solve_queued())), Solved()
        # An estimate says how many its dwell has, so all are counted before any is completed.
        found = [self._next_draft(dwell, drafts, odds) for dwell, _, odds, _ in jobs]
        for (dwell, used, _, flags), draft in zip(jobs, found, strict=True):
            if draft:
                draft.flags = with_flags(draft.flags, flags)
                if dwell.view and dwell.view.pattern != "hard":
                    weigh_by_pattern(draft, dwell.view, self._origin_of(dwell))
                if used:
                    for echo in draft.measurements:
                        echo.index = used[echo.sensor]
                is_own = draft.detection != NO_DETECTION
                self._complete(
                    dwell, draft, draft.measurements[0].index if is_own else NO_DETECTION
                )
                solved.append(Located.of(dwell, draft))
        return solved

    def scan_of(self, dwell: Dwell, picks: Mapping[int, int] | None = None) -> Scan:
        reports, heard = dwell.reports, self._detect(dwell)
        scan, own = self._empty_scan(dwell), reports.get(self._transmitter)
        if picks:
            heard = {i: heard[i][k : k + 1] for i, k in picks.items()}
        elif len(heard) > MOST_LINKS:
            heard = {i: detections for i, detections in heard.items() if detections}
        for i in sorted(heard):
            scan.add(i, heard[i], reports[i], own)
        return scan

    def _detect(self, dwell: Dwell) -> dict[int, list[Detection]]:
        if not dwell.detections:
            own = dwell.reports.get(self._transmitter)
            for i, report in dwell.reports.items():
                dwell.detections[i] = self._links.detections(i, report, own)
        return dwell.detections

    def _empty_scan(self, dwell: Dwell) -> Scan:
        scan = Scan(self._links, dwell.time_us, view_of(dwell.view, self._origin_of(dwell)))
        scan.counts_silence = self._transmitter in dwell.reports
        # A time that no receiver shares is the word of one sensor alone.
        scan.source = self._transmitter, len(dwell.reports) > 1
        return scan

    def _origin_of(self, dwell: Dwell) -> Vector:
        own = dwell.reports.get(self._transmitter)
        return (own and own.position_m) or self._radar.positions_m[0]

    def _beam_of(self, own: Report | None) -> Beam | None:
        """With no report of a transmitter that steers its beam, nobody knows where that pointed."""
        if own is None:
            return None if self._beam_moves else self._radar.beam
        self._beam_moves = own.beam is not None
        return self._radar.beam_of(0, own.beam)

    def _prepare(self, dwell: Dwell, jobs: list[Job]) -> None:
        """Queue each detection of the dwell that is worth solving."""
        solver, own = self._solver, dwell.reports.get(self._transmitter)
        paths, sigmas = self._misses.copy(), list(self._radar.sigmas_m)
        crowded, has_moved, heard = False, False, 0
        for i, detections in self._detect(dwell).items():
            report = dwell.reports[i]
            has_moved |= report.position_m is not None
            if detections:
                heard, k = heard + 1, self._place[i]
                paths[k], sigmas[k], _, _, _ = detections[0]
                crowded |= len(detections) > 1
                self.has_rates |= report.rates_mps is not None
        dwell.view, count = self._beam_of(own), len(own.delays_s) if own else 0
        receivers = heard - (count > 0)
        if not count:
            dwell.failure = "no_detection"  # unless the receivers alone find one
            if solver.require_transmitter or receivers < max(solver.min_receivers, _FEWEST_UNAIDED):
                return
            if not crowded:
                dwell.failure, count = None, 1
        self._counters["detections"] += count
        if receivers < solver.min_receivers:
            self._drop(dwell, "too_few_receivers", count)
            return

        moved = None
        if has_moved:
            moved = tuple(
                map(dwell.positions_m(self._network.positions_m).__getitem__, self._place)
            )
        geometry = self._cache.geometry(dwell.view, moved)
        if crowded:
            self._needs_drafts = True
            reports = {self._place[i]: (r, dwell.detections[i]) for i, r in dwell.reports.items()}
            self._search.load(reports, geometry[0], geometry[1:])
            taken = self._prepare_crowded(dwell, count, geometry, jobs)
            if not solver.require_transmitter:
                self._prepare_missed(dwell, taken, geometry, jobs)
        else:
            jobs.append(self._queue_lone(dwell, geometry, (paths, sigmas)))

    def _queue_lone(self, dwell: Dwell, geometry: Geometry, row: Paths) -> Job:
        if dwell.view and dwell.view.pattern != "hard":
            self._needs_drafts = True
        self._engine.add(geometry, row)
        return dwell, None, self._add_other_biases(geometry, row) if self._alternatives else (), 0

    def _add_other_biases(self, geometry: Geometry, row: Paths) -> list[float]:
        """Queue the paths as each other suspect of a bias would have them; return their odds."""
        for shifts_m in self._alternatives:
            changed = [
                path + shifts_m.get(i, 0.0) for i, path in zip(self._place, row[0], strict=True)
            ]
            self._engine.add(geometry, (changed, row[1]))
        return [1.0] * len(self._alternatives)

    def _prepare_crowded(
        self, dwell: Dwell, detections: int, geometry: Geometry, jobs: list[Job]
    ) -> set[int]:
        """Returns the echoes that the transmitter's detections have taken."""
        search, (_, nearest_m, farthest_m) = self._search, geometry
        self._counters["dwells_associated"] += 1
        hypotheses = associate(search, detections)
        if len(hypotheses) < detections:
            self._counters["dwells_cut_down"] += 1
            self._drop(dwell, "too_costly", detections - len(hypotheses))
        for detection, (own, others) in enumerate(hypotheses):
            if not own.echoes:
                path_m, sigma_m, *_ = search.detections[detection]
                slack_m = GATE_SIGMAS * sigma_m
                is_in_range = 2 * nearest_m - slack_m <= path_m <= 2 * farthest_m + slack_m
                self._drop(dwell, "no_support" if is_in_range else "outside_limits")
                continue
            job = self._queue(dwell, (detection, *own.echoes), geometry, 0)
            for _, hypothesis in others:
                self._engine.add(geometry, self._row((detection, *hypothesis.echoes)))
            jobs.append((*job[:2], [*job[2], *(odds for odds, _ in others)], 0))
        return {echo for own, _ in hypotheses for echo in own.echoes}

    def _prepare_missed(
        self, dwell: Dwell, taken: set[int], geometry: Geometry, jobs: list[Job]
    ) -> None:
        """Queue the targets that only the receivers heard."""
        numbers = {source: echo for echo, source in enumerate(self._search.sources)}
        free = {
            i: [
                self._search.detections[numbers[self._place[i], k]]
                for k in range(len(own))
                if numbers[self._place[i], k] not in taken
            ]
            for i, own in dwell.detections.items()
            if i != self._transmitter
        }
        for picks, _ in self._unaided.targets(self._empty_scan(dwell), free, dwell.reports):
            if len(picks) >= self._solver.min_receivers:
                self._counters["detections"] += 1
                echoes = [numbers[self._place[i], k] for i, k in picks.items()]
                jobs.append(
                    self._queue(
                        dwell, echoes, geometry, UNCHECKED * (len(picks) == _FEWEST_UNAIDED)
                    )
                )
        self._counters["dwells_cut_down"] += self._unaided.was_cut

    def _queue(self, dwell: Dwell, echoes: Sequence[int], geometry: Geometry, flags: int) -> Job:
        """Queue these of a crowded dwell's echoes as one target."""
        row, used = self._row(echoes), dict(self._search.sources[echo] for echo in echoes)
        self._engine.add(geometry, row)
        indices = {self._radar.ids[k]: index for k, index in used.items()}
        return dwell, indices, self._add_other_biases(geometry, row), flags

    def _row(self, echoes: Sequence[int]) -> Paths:
        search, paths, sigmas = self._search, self._misses.copy(), list(self._radar.sigmas_m)
        for echo in echoes:
            k = search.sources[echo][0]
            paths[k], sigmas[k], _, _, _ = search.detections[echo]
        return paths, sigmas
