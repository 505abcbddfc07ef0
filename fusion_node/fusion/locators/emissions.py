"""Emissions in, estimates out."""

import math
from collections.abc import Mapping

from fusion_node.fusion.locators.locator import Context, Locator
from fusion_node.model.dwell import Dwell, Emission, Located, Solved, Synchronised, as_stated
from fusion_node.model.estimates import NO_DETECTION
from fusion_node.model.links import Detection
from fusion_node.model.records import MOST_LINKS
from fusion_node.model.scan import Scan
from fusion_node.solver.batch_engine import EmissionEngine
from fusion_node.solver.options import UNCHECKED, with_flags
from fusion_node.solver.rows import OFFSET
from fusion_node.solver.tdoa import UNKNOWNS
from fusion_node.wire.messages import Estimate


def _put_on_reference(emission: Emission) -> None:
    if isinstance(first := emission.reports[min(emission.picks)], Synchronised):
        emission.reference_us, emission.speed_share = first.reference_us, first.speed_share
        emission.time_us += first.reference_us
        emission.waits_for_us += first.reference_us


class EmissionLocator(Locator):
    def __init__(self, context: Context) -> None:
        super().__init__(context, "tdoa")
        network, solver = self._network, self._network.config.solver
        self._engine = EmissionEngine(
            network.world,
            len(network.ids),
            reject_outliers=solver.reject_outliers,
            min_receivers=solver.min_receivers,
            drops_outside=True,
        )
        # With no fix, an emission's time is known only to within the signal's flight.
        travel_m = network.motion.speed_mps * network.span_m / network.speed_mps
        self._is_instant = travel_m < min(network.sigmas_m)

    def locate(self, dwells: list[Dwell]) -> Solved:
        self._counters["detections"] += len(dwells)
        network, jobs, solved = self._network, [], Solved()
        for emission in dwells:
            assert isinstance(emission, Emission)
            emitter, height_m = emission.stated()
            if network.has_free_clocks:
                _put_on_reference(emission)
            height = math.nan if height_m is None else height_m, network.stated_height_sigma_m
            if self._is_level:
                height = network.known_height_m, network.world.height_max_m - network.known_height_m
            if len(emission.picks) + (not math.isnan(height[0])) < UNKNOWNS:
                self._drop(emission, "too_few_receivers")
                continue
            sensors = sorted(emission.picks)
            first, k = emission.reports[sensors[0]], emission.picks[sensors[0]]
            # The same zero, whichever arrival came first.
            emission.time_us = (
                first.time_us + round(1e6 * first.delays_s[k]) + emission.reference_us
            )
            jobs.append((emission, sensors, emitter, self._add(emission, sensors, height)))
        if not jobs:
            return solved
        results, details, ends = self._engine.solve_queued()
        drafts, row = iter(self._packer.drafts(results, details, ends)), 0
        for emission, sensors, emitter, odds in jobs:
            if draft := self._next_draft(emission, drafts, odds):
                draft.signal, draft.emitter = emission.signal, emitter
                self._set_time(emission, sensors, draft, results.item(row, OFFSET))
                solved.append(Located.of(emission, draft))
            row += 1 + len(odds)
        return solved

    def _detect(self, emission: Emission) -> dict[int, list[Detection]]:
        """Each receiver's arrival, as a path from the emission's `zero_us`."""
        if not emission.detections:
            detections, stretch = self._links.detections, emission.speed_share - 1.0
            emission.zero_us, zero_us = emission.time_us, emission.time_us - emission.reference_us
            for i, k in emission.picks.items():
                report = emission.reports[i]
                since_s = 1e-6 * (report.time_us - zero_us)
                since_s += stretch * (since_s + report.delays_s[k])
                emission.detections[i] = detections(i, report, None, (k,), since_s)
        return emission.detections

    def _add(
        self, emission: Emission, sensors: list[int], height: tuple[float, float]
    ) -> list[float]:
        """Queue an emission, and the same under each other suspect of a bias; return their odds."""
        arrivals, alternatives = [], self._context.watch.alternatives
        detections = self._detect(emission)
        for i in sensors:
            report = emission.reports[i]
            self.has_rates |= report.rates_mps is not None
            site_m = report.position_m or self._network.positions_m[i]
            arrivals.append((*site_m, *detections[i][0][:2]))
        self._engine.add(arrivals, *height)
        for shifts_m in alternatives:
            pairs = zip(sensors, arrivals, strict=True)
            self._engine.add(
                [(*a[:3], a[3] + shifts_m.get(i, 0.0), a[4]) for i, a in pairs], *height
            )
        return [1.0] * len(alternatives)

    def scan_of(self, dwell: Dwell, picks: Mapping[int, int] | None = None) -> Scan:
        """What an unknown carrier adds to all the rates is taken off, as far as they show it."""
        assert isinstance(dwell, Emission)
        own, detections = sorted(picks or dwell.picks)[: MOST_LINKS - 1], self._detect(dwell)
        scan, arrivals = Scan(self._links, dwell.time_us), [detections[i][0] for i in own]
        rates = sorted(rate for _, _, rate, _, _ in arrivals if rate == rate) or [0.0]
        carrier_mps = rates[len(rates) // 2]
        later_m = (
            1e-6 * (dwell.time_us - dwell.zero_us) * self._network.speed_mps * dwell.speed_share
        )
        for i, (path_m, sigma_m, rate, rate_sigma, k) in zip(own, arrivals, strict=True):
            scan.add(
                i,
                [(path_m - later_m, sigma_m, rate - carrier_mps, rate_sigma, k)],
                dwell.reports[i],
            )
        return scan

    def trusted(self, solved: Solved) -> Solved:
        """An emission has no clutter to be lost in."""
        return super().trusted(solved) if self._network.config.targets.speed_min_mps else solved

    def show(self, dwell: Dwell, estimates: list[Estimate]) -> Scan | None:
        assert isinstance(dwell, Emission)
        if not (estimates or (self._is_instant and len(dwell.picks) > 1)):
            return None
        scan, of_height = self.scan_of(dwell), len(self._network.ids)
        scan.is_emission, (scan.emitter, height_m) = True, dwell.stated()
        if height_m is not None and not self._is_level:
            scan.add(of_height, [(height_m, self._network.stated_height_sigma_m, math.nan, 1.0, 0)])
        for estimate in estimates:
            self._add_fix(
                scan, estimate, () if "height_outlier" in estimate.flags else (of_height, 0)
            )
        return scan

    def _set_time(
        self, emission: Emission, sensors: list[int], draft: Estimate, offset_m: float
    ) -> None:
        """Its time is that of the emission, to the microsecond, and its paths count from there."""
        ids, speed = self._network.ids, self._network.speed_mps * emission.speed_share
        since_us = round(1e6 * offset_m / speed)
        has_free_clocks, used = self._network.has_free_clocks, 0
        for i, echo in zip(sensors, draft.measurements, strict=True):
            echo.sensor, echo.index, used = ids[i], emission.picks[i], used + (not echo.outlier)
            echo.path_m = (echo.path_m or 0.0) - 1e-6 * since_us * speed
            report = emission.reports[i]
            echo.time_us = (as_stated(report) if has_free_clocks else report).time_us
        emission.time_us = min(max(emission.time_us + since_us, -(2**63)), 2**63 - 1)
        if used < UNKNOWNS:  # it leans on the height
            draft.flags = with_flags(draft.flags, UNCHECKED)
        self._complete(emission, draft, NO_DETECTION)
