"""What every kind's pipeline shares: batches, the sensor watch, and the counts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from fusion_node.association.alternatives import blended
from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.dwell import Dwell, Solved
from fusion_node.fusion.estimates import EstimateMaker
from fusion_node.fusion.watch.sensors import SensorWatch
from fusion_node.solver.engine import Solution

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

    @abstractmethod
    def _solve_batch(self, dwells: list[Dwell]) -> Solved:
        """There are at most an epoch's."""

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
        self.watch.offer(solved)
        return solved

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
