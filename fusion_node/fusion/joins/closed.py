"""The latest closed dwells, remembered so that a duplicate never yields a second estimate."""

from collections import deque

REMEMBERED_DWELLS = 65_536
# A dict in constant turnover reallocates its table now and then. One of this size would leave 5 MB
# holes in the heap, so it is split; by a prime, because times come in round steps.
_SHARDS = 61

Closed = tuple[float, int, int]  # when it opened, a bit for each sensor that reported, and its time


class ClosedDwells:
    def __init__(self) -> None:
        self._shards: list[dict[int, Closed]] = [{} for _ in range(_SHARDS)]
        self.highest = -(2**63)  # key. Times mostly rise, so most need not be looked up
        self._order: deque[int] = deque()

    def get(self, key: int) -> Closed | None:
        return self._shards[key % _SHARDS].get(key)

    def add(self, key: int, closed: Closed) -> None:
        shard = self._shards[key % _SHARDS]
        if key > self.highest:
            self.highest = key
        elif key in shard:
            shard[key] = closed
            return
        shard[key] = closed
        self._order.append(key)
        if len(self._order) > REMEMBERED_DWELLS:
            oldest = self._order.popleft()
            del self._shards[oldest % _SHARDS][oldest]
