"""Emissions in, estimates out."""

import math
from collections.abc import Mapping

from fusion_node.config.network import Network
from fusion_node.filtering.engine import seed_row
from fusion_node.fusion.counters import Counters
from fusion_node.fusion.estimates import NO_DETECTION
from fusion_node.fusion.pipeline import Stage
from fusion_node.model.dwell import Dwell, Emission, Solved
from fusion_node.model.rows import MOST_CHANNELS
from fusion_node.model.scans import Echoes
from fusion_node.solver.batch_engine import Arrival, EmissionEngine
from fusion_node.solver.engine import Solution
from fusion_node.solver.tdoa import UNKNOWNS
from fusion_node.tracking.tracker import Look
from fusion_node.wire.messages import Estimate, Measurement


class EmissionPipeline(Stage):
    def __init__(self, network: Network, counters: Counters, run: int = 0) -> None:
        super().__init__(network, counters, run)
        solver = network.config.solver
        self._engine = EmissionEngine(
            network.world,
            len(network.ids),
            reject_outliers=solver.reject_outliers,
            min_receivers=solver.min_receivers,
            drops_outside=True,
        )
        self._offsets_m = network.path_offsets_m(network.positions_m)
        # With no fix, an emission's time is known only to within the signal's flight.
        travel_m = network.motion.speed_mps * network.span_m / network.speed_mps
        self._is_instant = travel_m < min(network.sigmas_m)

    def _solve_batch(self, dwells: list[Dwell]) -> Solved:
        self._counters["detections"] += len(dwells)
        jobs = []
        for emission in dwells:
            assert isinstance(emission, Emission)
            emitter, height_m = emission.stated()
            if len(emission.picks) + (height_m is not None) < UNKNOWNS:
                self._drop(emission, "too_few_receivers")
                continue
            sensors = sorted(emission.picks)
            first = emission.reports[sensors[0]]
            # The same zero, whichever arrival came first.
            emission.time_us = first.time_us + round(
                1e6 * first.delays_s[emission.picks[sensors[0]]]
            )
            jobs.append((emission, sensors, emitter, self._add(emission, sensors, height_m)))

        solved: Solved = []
        solutions = iter(self._engine.solve_queued() if jobs else ())
        for emission, sensors, emitter, odds in jobs:
            if solution := self._next_solution(emission, solutions, odds):
                solved.append((emission, self._estimate(emission, sensors, emitter, solution)))
        return solved

    def _add(self, emission: Emission, sensors: list[int], height_m: float | None) -> list[float]:
        """Queue an emission, and the same under each other suspect of a bias; return their odds."""
        network, speed, corrections = (
            self._network,
            self._network.speed_mps,
            self.watch.corrections_m,
        )
        arrivals: list[Arrival] = []
        for i in sensors:
            report, k = emission.reports[i], emission.picks[i]
            self._has_rates |= report.rates_mps is not None
            x, y, z = report.position_m or network.positions_m[i]
            path_m = speed * (1e-6 * (report.time_us - emission.time_us) + report.delays_s[k])
            path_m += self._offsets_m[i] - corrections.get(i, 0.0)
            arrivals.append(
                (
                    x,
                    y,
                    z,
                    path_m,
                    speed * report.sigma_s[k] if report.sigma_s else network.sigmas_m[i],
                )
            )
        height = math.nan if height_m is None else height_m, network.stated_height_sigma_m
        self._engine.add(arrivals, *height)
        for assumed, other in self._alternatives:
            shifts = {assumed.sensor: assumed.path_m, other.sensor: -other.path_m}
            pairs = zip(sensors, arrivals, strict=True)
            self._engine.add([(*a[:3], a[3] + shifts.get(i, 0.0), a[4]) for i, a in pairs], *height)
        return [1.0] * len(self._alternatives)

    def _echoes_of(self, dwell: Dwell, picks: Mapping[int, int]) -> Echoes:
        echoes, speed = Echoes(self._network), self._network.speed_mps
        for i, k in picks.items():
            report = dwell.reports[i]
            offset_m = self._offsets_m[i] - self.watch.corrections_m.get(i, 0.0)
            echoes.add(i, report, offset_m + 1e-6 * speed * (report.time_us - dwell.time_us), (k,))
        echoes.centre_rates()
        return echoes

    def _look_of(self, dwell: Dwell, estimates: list[Estimate]) -> Look | None:
        assert isinstance(dwell, Emission)
        if not (estimates or (self._is_instant and len(dwell.picks) > 1)):
            return None
        echoes = self._echoes_of(dwell, dict(sorted(dwell.picks.items())[: MOST_CHANNELS - 1]))
        emitter, height_m = dwell.stated()
        if height_m is not None:
            echoes.add_height(height_m)
        seeds = seed_row(estimates[0], -1, self._has_floor) if estimates else ()
        return Look(dwell.time_us, echoes, seeds, is_emission=True, emitter=emitter)

    def _estimate(
        self, emission: Emission, sensors: list[int], emitter: str | None, solution: Solution
    ) -> Estimate:
        """Its time is that of the emission, to the microsecond, and its paths count from there."""
        ids, speed, picks, reports = (
            self._network.ids,
            self._network.speed_mps,
            emission.picks,
            emission.reports,
        )
        since_us = round(1e6 * solution.offset_m / speed)
        zero_m = 1e-6 * since_us * speed
        measurements = solution.echoes(
            Measurement, [ids[i] for i in sensors], [picks[i] for i in sensors]
        )
        for i, echo in zip(sensors, measurements, strict=True):
            echo.path_m, echo.time_us = (echo.path_m or 0.0) - zero_m, reports[i].time_us
        time_us = min(max(emission.time_us + since_us, -(2**63)), 2**63 - 1)
        emission.time_us = time_us
        estimate = self._estimates.make(emission, time_us, NO_DETECTION, measurements, solution)
        estimate.signal, estimate.emitter = emission.signal, emitter
        return estimate
