"""Queue each emission's arrivals for the solver. The join has found which belong together."""

import math

from fusion_node.fusion.searches.doubts import without_doubtful
from fusion_node.fusion.searches.search import Context, EchoSet, Search
from fusion_node.fusion.searches.sets import SetEngine, label_paths
from fusion_node.model.assignments import Followed
from fusion_node.model.dwell import Dwell, Emission, Picks, Solved, Synchronised
from fusion_node.model.estimates import NO_DETECTION, Results
from fusion_node.model.fixes import flags_of
from fusion_node.model.links import Detection
from fusion_node.model.records import MOST_LINKS
from fusion_node.model.scan import Scan
from fusion_node.solver.batch_engine import Row, height_row
from fusion_node.solver.options import HEIGHT_OUTLIER, UNCHECKED, with_flags
from fusion_node.solver.tdoa import UNKNOWNS
from fusion_node.wire.messages import Estimate


def _put_on_reference(emission: Emission) -> None:
    if isinstance(first := emission.reports[min(emission.picks)], Synchronised):
        emission.reference_us, emission.speed_share = first.reference_us, first.speed_share
        emission.time_us += first.reference_us
        emission.waits_for_us += first.reference_us


class ArrivalSearch(Search):
    def __init__(self, context: Context) -> None:
        super().__init__(context, "tdoa")
        network = self._network
        self._engine = SetEngine(
            self._links, network.config.solver.min_receivers, drops_outside=True
        )
        # With no fix, an emission's time is known only to within the signal's flight.
        travel_m = network.motion.speed_mps * network.span_m / network.speed_mps
        self._is_instant = travel_m < min(network.sigmas_m)

    def find(self, dwells: list[Dwell], followed: Followed | None) -> list[EchoSet]:
        self._counters["detections"] += len(dwells)
        sets = []
        for emission in dwells:
            assert isinstance(emission, Emission)
            if self._network.has_free_clocks:
                _put_on_reference(emission)
            heights = self._height_rows(emission)
            if self._measurements_in(emission) + len(heights) < UNKNOWNS:
                self.drop(emission, "too_few_receivers")
            else:
                sets.append(self._queue(emission, heights))
        return sets

    def solve_queued(self) -> Results:
        return self._engine.solve_queued()

    def label(self, echoes: EchoSet, estimate: Estimate, offset_m: float) -> None:
        """Its time is that of the emission, to the microsecond, and its paths count from there."""
        emission, network = echoes.dwell, self._network
        assert isinstance(emission, Emission)
        speed_mps, used = self._links.speed_mps * emission.speed_share, 0
        since_us = round(1e6 * offset_m / speed_mps)
        label_paths(network, echoes, estimate)
        for echo in estimate.measurements:
            echo.path_m = (echo.path_m or 0.0) - 1e-6 * since_us * speed_mps
            used += not echo.outlier
        used += sum(not angle.outlier for angle in echoes.angles)
        emission.time_us = min(max(emission.time_us + since_us, -(2**63)), 2**63 - 1)
        estimate.signal, estimate.emitter = emission.signal, emission.stated()[0]
        estimate.detection = NO_DETECTION
        if used < UNKNOWNS:  # it leans on the height
            estimate.flags = with_flags(estimate.flags, UNCHECKED)

    def trusted(self, solved: Solved) -> Solved:
        """An emission has no clutter to be lost in, so only its speed can put it in doubt."""
        if self._network.config.targets.speed_min_mps:
            return without_doubtful(solved, self._links)
        return solved

    def scan_of(self, dwell: Dwell, picks: Picks | None = None) -> Scan:
        """What an unknown carrier adds to all the rates is taken off, as far as they show it."""
        assert isinstance(dwell, Emission)
        sensors, detections = sorted(picks or dwell.picks)[: MOST_LINKS - 1], self._detect(dwell)
        scan, arrivals = Scan(self._links, dwell.time_us), [detections[i][0] for i in sensors]
        rates = sorted(each.rate_mps for each in arrivals if not math.isnan(each.rate_mps)) or [0.0]
        carrier_mps = rates[len(rates) // 2]
        later_m = 1e-6 * (dwell.time_us - dwell.zero_us) * self._links.speed_mps * dwell.speed_share
        for i, own in zip(sensors, arrivals, strict=True):
            arrival = Detection._make(
                (own.path_m - later_m, own.sigma_m, own.rate_mps - carrier_mps, *own[3:])
            )
            scan.add(i, [arrival], dwell.reports[i])
        return scan

    def scan_for_tracker(self, dwell: Dwell) -> Scan | None:
        """A stated height is the echo of one more sensor, after the network's own."""
        assert isinstance(dwell, Emission)
        if not (dwell.fixes or (self._is_instant and len(dwell.picks) > 1)):
            return None
        scan, height_sensor = self.scan_of(dwell), len(self._network.ids)
        scan.is_emission, (scan.emitter, height_m) = True, dwell.stated()
        if height_m is not None and not self._knows_height:
            height = Detection(height_m, self._network.stated_height_sigma_m, math.nan, 1.0, 0)
            scan.add(height_sensor, [height])
        for fix, picks in dwell.fixes:
            scan.add_fix(
                fix, picks if flags_of(fix) & HEIGHT_OUTLIER else {**picks, height_sensor: 0}
            )
        return scan

    def _measurements_in(self, emission: Emission) -> int:
        """Its arrivals and their angles."""
        if not self._network.has_angles:
            return len(emission.picks)
        count = 0
        for i, k in emission.picks.items():
            report = emission.reports[i]
            lists = report.delays_s, report.azimuths_deg, report.elevations_deg
            count += sum(own[k] is not None for own in lists if own)
        return count

    def _height_rows(self, emission: Emission) -> list[Row]:
        """One for a height that is known or stated, or none."""
        network, stated_m = self._network, emission.stated()[1]
        if self._knows_height:
            sigma_m = network.world.height_max_m - network.known_height_m
            return [height_row(network.known_height_m, sigma_m)]
        return [] if stated_m is None else [height_row(stated_m, network.stated_height_sigma_m)]

    def _queue(self, emission: Emission, heights: list[Row]) -> EchoSet:
        picks, reports = dict(sorted(emission.picks.items())), emission.reports
        # The paths count from the lowest sensor's arrival, whichever report came first.
        sensor, index = next(iter(picks.items()))
        delay_us = round(1e6 * reports[sensor].delays_s[index])
        emission.time_us = reports[sensor].time_us + delay_us + emission.reference_us
        detections, echoes = self._detect(emission), EchoSet(emission, picks)
        self.has_rates = self.has_rates or any(reports[i].rates_mps is not None for i in picks)
        self._engine.add(echoes, {i: detections[i][0] for i in picks}, more=heights)
        return echoes

    def _detect(self, emission: Emission) -> dict[int, list[Detection]]:
        """Each receiver's arrival, as a path from the emission's `zero_us`."""
        if not emission.detections:
            detections, stretch = self._links.detections, emission.speed_share - 1.0
            emission.zero_us, zero_us = emission.time_us, emission.time_us - emission.reference_us
            for i, k in emission.picks.items():
                report = emission.reports[i]
                since_s = 1e-6 * (report.time_us - zero_us)
                since_s += stretch * (since_s + report.delays_s[k]) if stretch else 0.0
                emission.detections[i] = detections(i, report, None, (k,), since_s)
        return emission.detections
