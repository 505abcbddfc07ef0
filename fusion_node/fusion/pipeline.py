"""What every kind's pipeline shares: batches, the sensor watch, velocities, tracks and counts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence

from fusion_node.calibration.sensors import SensorWatch
from fusion_node.config.network import Network
from fusion_node.filtering.engine import VelocityEngine
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.estimates import EstimateMaker
from fusion_node.initiation.dwell.alternatives import blended
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.model.rows import MOST_CHANNELS
from fusion_node.model.scans import Echoes
from fusion_node.solver.engine import Solution
from fusion_node.tracking.tracker import Look, Tracker
from fusion_node.wire.messages import Estimate, Track

# What the watch finds takes effect after each so many dwells, or so much of their time. Batches end
# there, so that the estimates do not depend on how the dwells came batched.
_EPOCH_DWELLS, _EPOCH_US = 32, 1_000_000


class Stage(ABC):
    def __init__(self, network: Network, counters: Counters, run: int) -> None:
        self.watch = SensorWatch(network)
        self._network, self._counters = network, counters
        self._estimates = EstimateMaker(network, run)
        self._alternatives = self.watch.alternatives
        self._epoch_left = self._epoch_us = 0
        self._index = {name: i for i, name in enumerate(network.ids)}
        self._velocities, self._has_rates = VelocityEngine(network), False  # in this batch
        self._has_floor = network.world.height_min_m > -math.inf
        self._looks: list[Look] = []
        self.tracker = Tracker(network, counters, run) if network.config.tracking else None

    def solve(self, dwells: list[Dwell]) -> Solved:
        """The estimates, in the dwells' order. A dwell that yields none gets its `failure`."""
        solved: Solved = []
        start = 0
        for k, dwell in enumerate(dwells):
            if self._epoch_left == 0 or abs(dwell.time_us - self._epoch_us) >= _EPOCH_US:
                solved += self._solve_and_count(dwells[start:k]) if k else ()
                start, self._epoch_left, self._epoch_us = k, _EPOCH_DWELLS, dwell.time_us
                self.watch.review(dwell.time_us)
                self._begin_epoch()
            self._epoch_left -= 1
        solved += self._solve_and_count(dwells[start:])
        return solved

    def take_tracks(self, is_last: bool = False) -> list[Track]:
        """Follow what was solved since the last call. After the last, every track has ended.

        It is a step of its own, so that the estimates need not wait for it.
        """
        if self.tracker is None:
            return []
        looks, self._looks = self._looks, []
        self.tracker.follow(looks)
        if is_last:
            self.tracker.finish()
        messages, self.tracker.messages = self.tracker.messages, []
        return messages

    @abstractmethod
    def _echoes_of(self, dwell: Dwell, picks: Mapping[int, int]) -> Echoes:
        """One for each of these sensors, by its index in that sensor's report."""

    @abstractmethod
    def _look_of(self, dwell: Dwell, estimates: list[Estimate]) -> Look | None:
        """What the tracker is to see of a solved dwell."""

    @abstractmethod
    def _solve_batch(self, dwells: list[Dwell]) -> Solved:
        """There are at most an epoch's."""

    def _trusted(self, solved: Solved) -> Solved:
        """Those by which the sensors may be judged."""
        return solved

    def _begin_epoch(self) -> None:
        self._alternatives = self.watch.alternatives

    def _solve_and_count(self, dwells: list[Dwell]) -> Solved:
        solved, counters = self._solve_batch(dwells), self._counters
        for dwell in dwells:
            if dwell.estimates:
                dwell.failure = None
                counters["dwells_solved"] += 1
            elif dwell.failure == "no_detection":
                counters["dwells_empty"] += 1
            else:
                count_loss(counters, "dwells_dropped", dwell.failure or "degenerate")
        counters["estimates_published"] += len(solved)
        self.watch.offer(self._trusted(solved))
        if self._has_rates:
            self._add_velocities(solved)
        if self.tracker:
            pairs = iter(solved)
            for dwell in dwells:
                if look := self._look_of(dwell, [next(pairs)[1] for _ in range(dwell.estimates)]):
                    self._looks += self.tracker.in_order(look, dwell.waits_for_us)
        return solved

    def _add_velocities(self, solved: Solved) -> None:
        pairs, self._has_rates = [], False
        for dwell, estimate in solved:
            used = (
                (self._index[e.sensor], e.index) for e in estimate.measurements if not e.outlier
            )
            rated = [
                (i, k)
                for i, k in used
                if (rates := dwell.reports[i].rates_mps) and rates[k] is not None
            ]
            if rated:
                pairs.append((estimate, self._echoes_of(dwell, dict(rated[:MOST_CHANNELS]))))
        if pairs:
            self._velocities.add_velocities(pairs)

    def _next_solution(
        self, dwell: Dwell, solutions: Iterator[Solution | str], odds: Sequence[float]
    ) -> Solution | None:
        """A detection's solution, blended with those of its alternatives, which follow it."""
        solution = next(solutions)
        others = [(each, next(solutions)) for each in odds] if odds else ()
        if isinstance(solution, str):
            self._drop(dwell, solution)
            return None
        dwell.estimates += 1
        if others:
            return blended(solution, [(k, s) for k, s in others if not isinstance(s, str)])
        return solution

    def _drop(self, dwell: Dwell, reason: str, detections: int = 1) -> None:
        dwell.failure, dwell.dropped = dwell.failure or reason, dwell.dropped + detections
        count_loss(self._counters, "detections_dropped", reason, detections)
