"""Blocks as records with whole times, without the repeats, and with a count of all that is passed over."""

import math
from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator

from fusion_node.bridges.asterix_in.framing import Block
from fusion_node.bridges.asterix_in.records import DAY_S, Mark, Plot, Source, mark_of, plot_of

_REMEMBERED_BLOCKS, _MOST_RADARS = 1024, 1024
IN_STEP_S = 60.0  # two times this close bear each other out

Timed = tuple[float, Plot | Mark]


def records_of(block: Block) -> Iterator[Plot | Mark]:
    for items in block.records:
        yield plot_of(block.category, items) if block.category in (1, 48) else mark_of(items)


class Feed:
    """A record has a time of day, or less. It gets the whole time that is nearest to its radar's last."""

    def __init__(self, counts: Counter[str], now_s: float) -> None:
        self.counts, self.now_s = counts, now_s  # that time serves a radar which has sent none yet
        self._seen: OrderedDict[bytes, None] = OrderedDict()
        # By radar: its latest time that another has borne out, and its very latest.
        self._times_s: dict[Source, tuple[float, float]] = {}

    def records(self, blocks: Iterable[Block], arrived_s: float | None = None) -> Iterator[Timed]:
        """`arrived_s` is the Unix time at which live blocks came."""
        for block in blocks:
            self.counts[f"CAT{block.category:03}" if block.records else "other_categories"] += 1
            if not block.records or self._is_repeat(block.data):
                continue
            for record in records_of(block):
                time_s = self._time_of(record, arrived_s)
                if isinstance(record, Plot) and record.fault:
                    self.counts[record.fault] += 1
                else:
                    yield time_s, record

    def _is_repeat(self, data: bytes) -> bool:
        if data in self._seen:
            self.counts["repeats"] += 1
            return True
        self._seen[data] = None
        if len(self._seen) > _REMEMBERED_BLOCKS:
            self._seen.popitem(last=False)
        return False

    def _time_of(self, record: Plot | Mark, arrived_s: float | None) -> float:
        near_s = arrived_s or self.now_s
        sure_s, last_s = self._times_s.get(record.source, (near_s, math.inf))
        # Live, a short time is completed from its radar's whole ones, and all else from this machine's.
        if arrived_s and (
            record.wrap_s == DAY_S or record.time_s is None or abs(sure_s - near_s) > DAY_S / 4
        ):
            sure_s = arrived_s
        if record.time_s is None:
            return sure_s
        time_s = sure_s + math.remainder(record.time_s - sure_s, record.wrap_s)
        # One damaged time must not turn the date for all that follow.
        if abs(time_s - last_s) < IN_STEP_S:
            sure_s = self.now_s = time_s
        elif last_s == math.inf:
            sure_s = time_s
        if record.source in self._times_s or len(self._times_s) < _MOST_RADARS:
            self._times_s[record.source] = sure_s, time_s
        return time_s
