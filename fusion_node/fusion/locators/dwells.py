"""A radar's dwells in, estimates out: what the live node and `fusion-node solve` both run."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence

from fusion_node.config.network import Network
from fusion_node.filtering.engine import seed_row
from fusion_node.fusion.counters import Counters
from fusion_node.fusion.estimates import NO_DETECTION
from fusion_node.fusion.locators.geometry import GeometryCache
from fusion_node.fusion.pipeline import Stage
from fusion_node.initiation.dwell.assignment import associate
from fusion_node.initiation.dwell.search import EchoSearch
from fusion_node.initiation.unaided.search import UnaidedSearch
from fusion_node.initiation.unaided.sweep import FEWEST
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.model.rows import MOST_CHANNELS
from fusion_node.model.scans import Echoes, beam_row
from fusion_node.solver.edmar.bounds import GATE_SIGMAS
from fusion_node.solver.engine import Engine
from fusion_node.solver.model.beam import Beam, range_limits
from fusion_node.solver.options import UNCHECKED, estimator_named
from fusion_node.tracking.tracker import Look
from fusion_node.wire.messages import Estimate, Measurement, Report

# A detection on its way through the solver: its dwell, which delay of each sensor it uses, the
# odds of its alternatives, which are queued after it, and any flags of its own.
Job = tuple[Dwell, Sequence[int], Sequence[float], int]
_MISSED_WORK = 200_000


class Pipeline(Stage):
    def __init__(self, network: Network, counters: Counters, run: int = 0) -> None:
        super().__init__(network, counters, run)
        solver, m = network.config.solver, len(network.ids)
        self._cache = GeometryCache(network, counters)
        self._search = EchoSearch(network, self._cache.geometries)
        self._unaided = UnaidedSearch(network, _MISSED_WORK)
        self._engine = Engine(
            self._cache.geometries,
            estimator_named(solver.estimator),
            refine=solver.refine,
            reject_outliers=solver.reject_outliers,
            min_receivers=solver.min_receivers,
            needs_transmitter=solver.require_transmitter,
            needs_support=True,
        )
        self._offsets_m = self._fixed_offsets_m = network.path_offsets_m(network.positions_m)
        self._misses = [math.nan] * m
        self._beam_moves = False
        self._first_delays = (0,) * m

    def _begin_epoch(self) -> None:
        super()._begin_epoch()
        self._offsets_m = self._corrected(self._fixed_offsets_m)

    def _corrected(self, offsets_m: list[float]) -> list[float]:
        if corrections := self.watch.corrections_m:
            return [offset - corrections.get(i, 0.0) for i, offset in enumerate(offsets_m)]
        return offsets_m

    def _solve_batch(self, dwells: list[Dwell]) -> Solved:
        """It has fewer dwells than the cache has slots, so it evicts none of its own geometries."""
        jobs: list[Job] = []
        for dwell in dwells:
            self._prepare(dwell, jobs)
        if not jobs:
            return []
        solutions, ids, make = (
            iter(self._engine.solve_queued()),
            self._network.ids,
            self._estimates.make,
        )
        # An estimate says how many its dwell has, so all are counted before any is made.
        found = [self._next_solution(dwell, solutions, odds) for dwell, _, odds, _ in jobs]
        solved = []
        for (dwell, used, _, flags), solution in zip(jobs, found, strict=True):
            if solution:
                solution.flags |= flags
                echoes = solution.echoes(Measurement, ids, used)
                detection = used[0] if echoes[0].sensor == ids[0] else NO_DETECTION
                solved.append((dwell, make(dwell, dwell.time_us, detection, echoes, solution)))
        return solved

    def _offsets_of(self, dwell: Dwell) -> list[float]:
        for report in dwell.reports.values():
            if report.position_m:
                network = self._network
                return self._corrected(
                    network.path_offsets_m(dwell.positions_m(network.positions_m))
                )
        return self._offsets_m

    def _echoes_of(self, dwell: Dwell, picks: Mapping[int, int]) -> Echoes:
        echoes, offsets_m = Echoes(self._network), self._offsets_of(dwell)
        for i, k in picks.items():
            echoes.add(i, dwell.reports[i], offsets_m[i], (k,), dwell.reports.get(0))
        return echoes

    def _look_of(self, dwell: Dwell, estimates: list[Estimate]) -> Look:
        network, reports, own = self._network, dwell.reports, dwell.reports.get(0)
        echoes, offsets_m, sensors = Echoes(network), self._offsets_of(dwell), sorted(reports)
        if len(sensors) > MOST_CHANNELS:
            sensors = [i for i in sensors if reports[i].delays_s][:MOST_CHANNELS]
        for i in sensors:
            echoes.add(i, reports[i], offsets_m[i], None, own)
        seeds: list[float] = []
        for estimate in estimates:
            if (anchor := estimate.detection) == NO_DETECTION:
                first = estimate.measurements[0]
                before = sensors[: bisect_left(sensors, self._index[first.sensor])]
                anchor = first.index + sum(len(reports[i].delays_s) for i in before)
            seeds += seed_row(estimate, anchor, self._has_floor)
        return Look(dwell.time_us, echoes, seeds, self._beam_row(own), own is not None)

    def _beam_row(self, own: Report | None) -> Sequence[float]:
        return beam_row(
            self._beam_of(own), (own and own.position_m) or self._network.positions_m[0]
        )

    def _beam_of(self, own: Report | None) -> Beam | None:
        """With no report of a transmitter that steers its beam, nobody knows where that pointed."""
        if own is None:
            return None if self._beam_moves else self._network.beam
        return own.beam or self._network.beam

    def _prepare(self, dwell: Dwell, jobs: list[Job]) -> None:
        """Queue each detection of the dwell that is worth solving."""
        network, reports, solver = self._network, dwell.reports, self._network.config.solver
        heard, crowded, moved, has_rates = 0, False, None, False
        for report in reports.values():
            count = len(report.delays_s)
            if count:
                heard += 1
                crowded |= count > 1
                if report.rates_mps:
                    has_rates = self._has_rates = True
            if report.position_m is not None and moved is None:
                moved = dwell.positions_m(network.positions_m)
        detections = 0
        if own := reports.get(0):
            detections, self._beam_moves = len(own.delays_s), own.beam is not None
        receivers = heard - (detections > 0)
        if not detections:
            if solver.require_transmitter or receivers < max(solver.min_receivers, FEWEST):
                dwell.failure = "no_detection"
                return
            if crowded:
                dwell.failure = "no_detection"  # unless the search finds one
            else:
                detections = 1
        self._counters["detections"] += detections
        if receivers < solver.min_receivers:
            self._drop(dwell, "too_few_receivers", detections)
            return

        beam = self._beam_of(own)
        slot, limits = self._cache.slot(beam, moved), range_limits(beam)
        offsets_m = (
            self._offsets_m if moved is None else self._corrected(network.path_offsets_m(moved))
        )
        if crowded:
            self._search.load(reports, slot, limits, offsets_m, has_rates)
            taken = self._prepare_crowded(dwell, detections, slot, limits, jobs)
            if not solver.require_transmitter:
                self._prepare_missed(dwell, taken, offsets_m, slot, limits, jobs)
            return
        speed, paths, sigmas = network.speed_mps, self._misses.copy(), list(network.sigmas_m)
        for i, report in reports.items():
            if report.delays_s:
                paths[i] = speed * report.delays_s[0] + offsets_m[i]
                if report.sigma_s:
                    sigmas[i] = speed * report.sigma_s[0]
        self._engine.add(slot, limits, paths, sigmas)
        odds = self._add_other_biases(slot, limits, paths, sigmas) if self._alternatives else ()
        jobs.append((dwell, self._first_delays, odds, 0))

    def _add_other_biases(
        self, slot: int, limits: tuple[float, float], paths: list[float], sigmas: list[float]
    ) -> list[float]:
        """Queue the paths as each other suspect of a bias would have them; return their odds."""
        for assumed, other in self._alternatives:
            changed = paths.copy()
            changed[assumed.sensor] += assumed.path_m
            changed[other.sensor] -= other.path_m
            self._engine.add(slot, limits, changed, sigmas)
        return [1.0] * len(self._alternatives)

    def _prepare_crowded(
        self, dwell: Dwell, detections: int, slot: int, limits: tuple[float, float], jobs: list[Job]
    ) -> set[int]:
        """Returns the echoes that the transmitter's detections have taken."""
        search, m = self._search, len(self._first_delays)
        self._counters["dwells_associated"] += 1
        hypotheses = associate(search, detections)
        if len(hypotheses) < detections:
            self._counters["dwells_cut_down"] += 1
            self._drop(dwell, "too_costly", detections - len(hypotheses))
        for detection, (own, others) in enumerate(hypotheses):
            if not own.echoes:
                range_m, slack_m = (
                    search.paths[detection] / 2,
                    GATE_SIGMAS * search.sigmas[detection] / 2,
                )
                is_in_range = limits[0] - slack_m <= range_m <= limits[1] + slack_m
                self._drop(dwell, "no_support" if is_in_range else "outside_limits")
                continue
            odds: list[float] = []
            for chance, hypothesis in ((None, own), *others):
                paths, sigmas = self._queue((detection, *hypothesis.echoes), slot, limits)
                odds += [chance] if chance else self._add_other_biases(slot, limits, paths, sigmas)
            used = dict(search.sources[echo] for echo in (detection, *own.echoes))
            jobs.append((dwell, [used.get(i, 0) for i in range(m)], odds, 0))
        return {echo for own, _ in hypotheses for echo in own.echoes}

    def _prepare_missed(
        self,
        dwell: Dwell,
        taken: set[int],
        offsets_m: list[float],
        slot: int,
        limits: tuple[float, float],
        jobs: list[Job],
    ) -> None:
        """Queue the targets that only the receivers heard."""
        network, own = self._network, dwell.reports.get(0)
        numbers = {source: echo for echo, source in enumerate(self._search.sources)}
        free = {
            i: [k for k in range(len(report.delays_s)) if numbers[i, k] not in taken]
            for i, report in dwell.reports.items()
            if i
        }
        echoes = Echoes(network)
        for i in self._unaided.order(free):
            echoes.add(i, dwell.reports[i], offsets_m[i], free[i], own)
        for picks, _ in self._unaided.targets(free, echoes, self._beam_row(own)):
            if len(picks) >= network.config.solver.min_receivers:
                self._counters["detections"] += 1
                paths, sigmas = self._queue([numbers[pick] for pick in picks.items()], slot, limits)
                odds = self._add_other_biases(slot, limits, paths, sigmas)
                used = [picks.get(i, 0) for i in range(len(paths))]
                jobs.append((dwell, used, odds, UNCHECKED if len(picks) == FEWEST else 0))
        self._counters["dwells_cut_down"] += self._unaided.was_cut

    def _queue(
        self, echoes: Sequence[int], slot: int, limits: tuple[float, float]
    ) -> tuple[list[float], list[float]]:
        """Queue these of a crowded dwell's echoes as one target. Returns their paths and sigmas."""
        search, paths, sigmas = self._search, self._misses.copy(), list(self._network.sigmas_m)
        for echo in echoes:
            sensor = search.sources[echo][0]
            paths[sensor], sigmas[sensor] = search.paths[echo], search.sigmas[echo]
        self._engine.add(slot, limits, paths, sigmas)
        return paths, sigmas
