"""Dwells in, estimates out: what the live node and `fusion-node solve` both run."""

import math
from collections.abc import Sequence

import numpy as np

from fusion_node.association.alternatives import blend
from fusion_node.association.associate import associate
from fusion_node.association.echoes import EchoSearch
from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.dwell import Dwell, Solved
from fusion_node.fusion.estimates import EstimateMaker
from fusion_node.fusion.geometry import GeometryCache
from fusion_node.solver.engine import Engine
from fusion_node.solver.model.beam import range_limits
from fusion_node.solver.options import FAILURES, SOLVED, estimator_named
from fusion_node.solver.records import OUTCOME, PATHS

Row = list[float]
# A detection on its way through the solver: its dwell, which delay of each sensor it uses, and the
# odds of its alternatives, whose rows follow its own.
Job = tuple[Dwell, Sequence[int], Sequence[float]]


class Pipeline:
    def __init__(self, network: Network, counters: Counters, run: int = 0) -> None:
        solver, m = network.config.solver, len(network.ids)
        self._network, self._counters = network, counters
        self._cache = GeometryCache(network, counters)
        self._search = EchoSearch(network, self._cache.geometries)
        self._engine = Engine(
            self._cache.geometries,
            estimator_named(solver.estimator),
            refine=solver.refine,
            reject_outliers=solver.reject_outliers,
            min_receivers=solver.min_receivers,
            needs_support=True,
        )
        self._make_estimate = EstimateMaker(network, run).make
        self._offsets_m = network.path_offsets_m(network.positions_m)
        self._misses = [math.nan] * m + [network.speed_mps * sigma for sigma in network.sigmas_s]
        self._first_delays = (0,) * m

    def solve(self, dwells: list[Dwell]) -> Solved:
        """The estimates, in the dwells' order. A dwell that yields none gets its `failure`."""
        capacity = self._cache.capacity
        if len(dwells) > capacity:  # a batch must not evict its own geometries
            return self.solve(dwells[:capacity]) + self.solve(dwells[capacity:])
        rows: list[Row] = []
        jobs: list[Job] = []
        for dwell in dwells:
            self._prepare(dwell, rows, jobs)
        solved = self._run(rows, jobs) if rows else []

        counters = self._counters
        for dwell in dwells:
            if dwell.estimates:
                dwell.failure = None
                counters["dwells_solved"] += 1
            elif dwell.failure == "no_detection":
                counters["dwells_empty"] += 1
            else:
                count_loss(counters, "dwells_dropped", dwell.failure or "degenerate")
        counters["estimates_published"] += len(solved)
        return [(dwell, self._make_estimate(dwell, used, result)) for dwell, used, result in solved]

    def _prepare(self, dwell: Dwell, rows: list[Row], jobs: list[Job]) -> None:
        """Add a row for each detection of the dwell that is worth solving."""
        network, reports = self._network, dwell.reports
        detections = len(reports[0].delays_s)
        if detections == 0:
            dwell.failure = "no_detection"
            return
        self._counters["detections"] += detections
        heard, crowded, moved = 0, False, None
        for report in reports.values():
            count = len(report.delays_s)
            if count:
                heard += 1
                crowded |= count > 1
            if report.position_m is not None and moved is None:
                moved = dwell.positions_m(network.positions_m)
        if heard <= network.config.solver.min_receivers:
            self._drop(dwell, "too_few_receivers", detections)
            return

        beam = reports[0].beam or network.beam
        slot = self._cache.slot(beam, moved)
        offsets_m = self._offsets_m if moved is None else network.path_offsets_m(moved)
        row = [slot, *range_limits(beam), *self._misses]
        if crowded:
            self._search.load(dwell, slot, offsets_m)
            self._prepare_crowded(dwell, row, rows, jobs)
            return
        speed, sigmas = network.speed_mps, PATHS + len(offsets_m)
        for i, report in reports.items():
            if report.delays_s:
                row[PATHS + i] = speed * report.delays_s[0] + offsets_m[i]
                if report.sigma_s:
                    row[sigmas + i] = speed * report.sigma_s[0]
        rows.append(row)
        jobs.append((dwell, self._first_delays, ()))

    def _prepare_crowded(self, dwell: Dwell, blank: Row, rows: list[Row], jobs: list[Job]) -> None:
        search, m = self._search, len(self._first_delays)
        detections = len(dwell.reports[0].delays_s)
        self._counters["dwells_associated"] += 1
        hypotheses = associate(search, detections)
        if len(hypotheses) < detections:
            self._counters["dwells_cut_down"] += 1
            self._drop(dwell, "too_costly", detections - len(hypotheses))
        for detection, (own, others) in enumerate(hypotheses):
            if not own.echoes:
                self._drop(dwell, "no_support")
                continue
            for hypothesis in (own, *(other for _, other in others)):
                row = blank.copy()
                for echo in (detection, *hypothesis.echoes):
                    column = PATHS + search.sources[echo][0]
                    row[column], row[column + m] = search.paths[echo], search.sigmas[echo]
                rows.append(row)
            used = dict(search.sources[echo] for echo in (detection, *own.echoes))
            jobs.append((dwell, [used.get(i, 0) for i in range(m)], [odds for odds, _ in others]))

    def _run(self, rows: list[Row], jobs: list[Job]) -> list[tuple[Dwell, Sequence[int], Row]]:
        array = np.empty((len(rows), self._engine.result_width))
        self._engine.solve(np.array(rows, np.float64), array)
        solved, results = [], iter(array.tolist())
        for dwell, used, odds in jobs:
            result = next(results)
            others = [next(results) for _ in odds] if odds else ()
            if result[OUTCOME] != SOLVED:
                self._drop(dwell, FAILURES[int(result[OUTCOME])][0])
                continue
            if odds:
                blend(result, others, odds)
            dwell.estimates += 1
            solved.append((dwell, used, result))
        return solved

    def _drop(self, dwell: Dwell, reason: str, detections: int = 1) -> None:
        dwell.failure = dwell.failure or reason
        count_loss(self._counters, "detections_dropped", reason, detections)
