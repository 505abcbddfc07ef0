"""What every locator shares: numbered estimates, the count of what is dropped, and scans."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

from fusion_node.calibration.sensors import SensorWatch
from fusion_node.config.air import heights_and_ups
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.initiation.dwell.alternatives import blended
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.model.links import Links
from fusion_node.model.scan import Scan
from fusion_node.model.solutions import Outcome, Solution
from fusion_node.solver.options import FAILURES, FLAGS_OF_MASK
from fusion_node.tracking.tracker import Tracker
from fusion_node.wire.messages import VERSION, Estimate

NO_DETECTION = -1
_LEAST_RISE = 0.3
_CROWD, _CROWD_SIGMAS = 6, 500.0  # more echoes than this, so near to one, are taken for clutter


@dataclass
class Context:
    """What a pipeline's locators have in common."""

    links: Links
    counters: Counters
    watch: SensorWatch
    tracker: Tracker | None
    run: int
    numbers: Iterator[int] = field(default_factory=count)
    track_seq: Iterator[int] = field(default_factory=count)


class Locator(ABC):
    def __init__(self, context: Context, estimator: str) -> None:
        self._context, self._estimator = context, estimator
        self._links, self._counters, self._network = (
            context.links,
            context.counters,
            context.links.network,
        )
        self._has_floor = self._network.world.height_min_m > -math.inf
        self._is_level = not math.isnan(self._network.known_height_m)
        self.has_rates = False  # whether any report has had them

    @abstractmethod
    def locate(self, dwells: list[Dwell]) -> Solved:
        """The estimates of an epoch's dwells at most. One that yields none gets its `failure`."""

    @abstractmethod
    def scan_of(self, dwell: Dwell, picks: Mapping[int, int] | None = None) -> Scan:
        """All of a located dwell's echoes, or one for each of these sensors."""

    def show(self, dwell: Dwell, estimates: list[Estimate]) -> Scan | None:
        """What the tracker is to see of a located dwell."""
        scan = self.scan_of(dwell)
        for estimate in estimates:
            self._add_fix(scan, estimate)
        return scan

    def trusted(self, solved: Solved) -> Solved:
        """Those by which the sensors may be judged: not what may be clutter, or a late copy."""
        least = self._network.config.targets.speed_min_mps
        return [
            (dwell, fix)
            for dwell, fix in solved
            if not (least and fix.velocity_mps and math.hypot(*fix.velocity_mps[:2]) < least)
            and not (
                dwell.detections
                and max(map(len, dwell.detections.values())) > 1
                and self._is_in_crowd(dwell, fix)
            )
        ]

    def _is_in_crowd(self, dwell: Dwell, fix: Estimate) -> bool:
        late = 0
        for echo in fix.measurements:
            own = dwell.detections.get(self._links.index[echo.sensor], ())
            for path_m, sigma_m, rate, rate_sigma, _ in (e for e in own if e[4] == echo.index):
                near = [e for e in own if abs(e[0] - path_m) < _CROWD_SIGMAS * sigma_m]
                if len(near) > _CROWD:
                    return True
                late += any(e[0] < path_m and abs(e[2] - rate) < 6 * rate_sigma for e in near)
        return late > 0

    def _add_fix(self, scan: Scan, fix: Estimate, more_picks: Sequence[int] = ()) -> None:
        index, picks = self._links.index, [*more_picks]
        for echo in fix.measurements:
            if not echo.outlier:
                picks += index[echo.sensor], echo.index
        peak, mean, spread = fix.position_m, fix.posterior_mean_m, fix.posterior_covariance_m2
        if not self._has_floor and "ambiguous" in fix.flags:
            mean, spread = _upper_image(fix)
            peak = peak if mean is fix.posterior_mean_m else mean
        scan.add_fix(peak, mean, spread, picks, fix.flags)

    def _next_solution(
        self, dwell: Dwell, solutions: Iterator[Outcome], odds: Sequence[float]
    ) -> Solution | None:
        """A detection's solution, blended with those of its alternatives, which follow it."""
        solution = next(solutions)
        others = [(each, next(solutions)) for each in odds] if odds else ()
        if isinstance(solution, int):
            self._drop(dwell, FAILURES[solution][0])
            return None
        dwell.estimates += 1
        if others:
            return blended(solution, [(k, s) for k, s in others if not isinstance(s, int)])
        return solution

    def _drop(self, dwell: Dwell, reason: str, detections: int = 1) -> None:
        dwell.failure, dwell.dropped = dwell.failure or reason, dwell.dropped + detections
        count_loss(self._counters, "detections_dropped", reason, detections)

    def _estimate(
        self,
        dwell: Dwell,
        detection: int,
        solution: Solution,
        seq: int | None = None,
    ) -> Estimate:
        network = self._network
        if self._is_level:
            for point_m in (solution.position_m, solution.posterior_mean_m):
                height_m, up = heights_and_ups(network.world, point_m)
                point_m[:] = (point_m - height_m * up + network.known_height_m * up).tolist()
        return Estimate(
            VERSION,
            network.config.node.id,
            next(self._context.numbers) if seq is None else seq,
            dwell.time_us,
            detection,
            dwell.estimates,
            self._estimator,
            solution.position_m,
            solution.covariance_m2,
            solution.posterior_mean_m,
            solution.posterior_covariance_m2,
            solution.measurements,
            FLAGS_OF_MASK[solution.flags],
            solution.iterations,
            solution.eigenratio,
            self._context.run,
            network.frame.geodetic(solution.position_m) if network.frame else None,
        )


def _upper_image(fix: Estimate) -> tuple[list[float], list[list[float]]]:
    """A Gaussian cannot hold two mirror images, so with no floor a track takes the upper."""
    mean, spread = fix.posterior_mean_m, fix.posterior_covariance_m2
    if spread[2][2] <= spread[0][0] + spread[1][1]:
        return mean, spread
    sigma = math.sqrt(spread[2][2])
    axis, rise = [x / sigma for x in spread[2]], (fix.position_m[2] - mean[2]) / sigma
    # Two points with unit variance lie at deviations whose product is −1.
    rise = rise if rise > 0 else 1 / max(-rise, _LEAST_RISE)
    return (
        [x + rise * a for x, a in zip(mean, axis, strict=True)],
        [[spread[i][j] - 0.9 * axis[i] * axis[j] for j in range(3)] for i in range(3)],
    )
