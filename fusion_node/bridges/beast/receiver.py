"""One receiver's bytes as reports."""

from collections import Counter
from collections.abc import Iterator
from itertools import count

from fusion_node.bridges.beast.aircraft import Reply, Sky
from fusion_node.bridges.beast.stream import STATUS, Parser
from fusion_node.bridges.beast.timestamps import Timestamps
from fusion_node.wire.messages import MAX_DELAYS, VERSION, Arrivals

MOST_FRAMES_HZ, _BURST_S = 5000, 4.0
NEEDS_GPS = "no_gps_time"


class Receiver:
    def __init__(self, name: str, is_free: bool, sky: Sky) -> None:
        self.name, self.counts = name, Counter[str]()
        self._is_free, self._sky, self._seq = is_free, sky, count()
        self._parser, self._timestamps = Parser(self.counts), Timestamps()
        self._allowance, self._fed_at = 0.0, -_BURST_S

    def reconnected(self) -> None:
        self._parser = Parser(self.counts)

    def reports(self, data: bytes, now: float, unix_us: int) -> Iterator[Arrivals]:
        """`now` is a steady clock's seconds. Each Mode S frame is counted as `sent`, or by why it is not."""
        counts, stamps, read = self.counts, self._timestamps, self._sky.read
        allowance = min(
            self._allowance + MOST_FRAMES_HZ * (now - self._fed_at), MOST_FRAMES_HZ * _BURST_S
        )
        self._sky.advance(now)
        stamps.start_batch(unix_us)
        heard: list[tuple[float, Reply]] = []
        for kind, stamp, payload in self._parser.feed(data):
            if kind == STATUS:
                stamps.note_status(payload)
            elif allowance < 1:
                counts["over_the_rate"] += 1
            elif not (self._is_free or stamps.is_gps):
                counts[NEEDS_GPS] += 1
            elif isinstance(time_ns := stamps.time_ns(stamp, len(payload) > 7), str):
                counts[time_ns] += 1
            elif isinstance(reply := read(payload), str):
                counts[reply], allowance = counts[reply] + 1, allowance - 1
            else:
                heard.append((time_ns, reply))
                allowance -= 1
        self._allowance, self._fed_at = allowance, now
        counts["sent"] += len(heard)
        for start in range(0, len(heard), MAX_DELAYS):
            yield self._report(heard[start : start + MAX_DELAYS], stamps.zero_us)

    def _report(self, heard: list[tuple[float, Reply]], zero_us: int) -> Arrivals:
        times_ns, replies = zip(*heard, strict=True)
        signals, addresses, heights_m, places_m = map(list, zip(*replies, strict=True))
        first_us = round(times_ns[0] / 1e3)
        return Arrivals(
            VERSION,
            self.name,
            zero_us + first_us,
            [1e-9 * (time_ns - 1e3 * first_us) for time_ns in times_ns],
            next(self._seq),
            signals=signals,
            emitters=addresses,
            stated_heights_m=heights_m,
            beacon_positions_m=places_m if any(places_m) else None,
        )
