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
from fusion_node.model.dwell import Dwell, Located, Solved
from fusion_node.model.estimates import Draft, EstimatePacker
from fusion_node.model.links import Links
from fusion_node.model.scan import Scan
from fusion_node.solver.options import FAILURES
from fusion_node.tracking.tracker import Tracker
from fusion_node.wire.messages import Estimate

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
    next_seq: int = 0  # of the estimates
    track_seq: Iterator[int] = field(default_factory=count)


class Locator(ABC):
    def __init__(self, context: Context, estimator: str, radar: Sequence[str] = ()) -> None:
        self._context, self._links, self._counters = context, context.links, context.counters
        self._network = context.links.network
        self._packer = EstimatePacker(self._network, context.run, estimator, radar)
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
        return [each for each in solved if not (each.dwell.detections and self._is_doubtful(each))]

    def _is_doubtful(self, located: Located) -> bool:
        least, dwell, fix = (
            self._network.config.targets.speed_min_mps,
            located.dwell,
            located.estimate,
        )
        if least and fix.velocity_mps and math.hypot(*fix.velocity_mps[:2]) < least:
            return True
        return max(map(len, dwell.detections.values())) > 1 and self._is_in_crowd(dwell, fix)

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

    def _next_draft(
        self, dwell: Dwell, drafts: Iterator[Draft], odds: Sequence[float]
    ) -> Estimate | None:
        """A detection's estimate, blended with those of its alternatives, which follow it."""
        draft = next(drafts)
        others = [(each, next(drafts)) for each in odds] if odds else ()
        if isinstance(draft, int):
            self._drop(dwell, FAILURES[draft][0])
            return None
        dwell.estimates += 1
        if others:
            return blended(draft, [(k, other) for k, other in others if not isinstance(other, int)])
        return draft

    def _drop(self, dwell: Dwell, reason: str, detections: int = 1) -> None:
        dwell.failure, dwell.dropped = dwell.failure or reason, dwell.dropped + detections
        count_loss(self._counters, "detections_dropped", reason, detections)

    def _complete(
        self, dwell: Dwell, draft: Estimate, detection: int, is_published: bool = True
    ) -> None:
        network = self._network
        if self._is_level:
            for point_m in (draft.position_m, draft.posterior_mean_m):
                height_m, up = heights_and_ups(network.world, point_m)
                point_m[:] = (point_m - height_m * up + network.known_height_m * up).tolist()
            draft.geodetic = network.frame.geodetic(draft.position_m) if network.frame else None
            # A known height is no limit that holds the fix back.
            draft.flags = tuple(flag for flag in draft.flags if flag != "height_clamped")
        draft.time_us, draft.detection, draft.dwell_estimates = (
            dwell.time_us,
            detection,
            dwell.estimates,
        )
        if is_published:
            draft.seq = self._context.next_seq
            self._context.next_seq += 1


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
