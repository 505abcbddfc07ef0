"""Closed dwells that wait to be solved. Under overload the oldest are shed, whole."""

from collections import deque

from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.model.dwell import Dwell
from fusion_node.wire.messages import Report

# A sensor's index, its report, and which arrival of that; None for a report as a whole.
Waiting = tuple[int, Report, int | None]

MAX_SIZE = 1 << 20  # in the units of the join's quota: about 13,000 dwells of five plain reports


class Backlog:
    def __init__(self, max_lag_s: float, counters: Counters, effort: int = 1) -> None:
        self.dwells: deque[Dwell] = deque()
        self._max_lag_s, self._counters = max_lag_s, counters
        self._size, self._most = 0, effort * MAX_SIZE

    def add(self, dwell: Dwell) -> None:
        self.dwells.append(dwell)
        self._size += dwell.size
        while self._size > self._most and len(self.dwells) > 1:
            self._shed_oldest()

    def take(self, now: float, max_size: int, most: int = 1 << 60) -> list[Dwell]:
        """Remove and return the oldest dwells, up to this total size, after shedding those that have
        waited too long. It returns at least one if any is left."""
        dwells, batch, size = self.dwells, [], 0
        while dwells and now - dwells[0].closed_at > self._max_lag_s:
            self._shed_oldest()
        for _ in range(min(most, len(dwells))):
            batch.append(dwell := dwells.popleft())
            if (size := size + dwell.size) >= max_size:
                break
        self._size -= size
        return batch

    def shed_all(self) -> None:
        while self.dwells:
            self._shed_oldest()

    def _shed_oldest(self) -> None:
        self._size -= self.dwells.popleft().size
        count_loss(self._counters, "dwells_dropped", "overload")
