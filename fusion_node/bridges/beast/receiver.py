"""One receiver's bytes as reports."""

from collections import Counter
from collections.abc import Iterator
from itertools import count

from fusion_node.bridges.beast.aircraft import Reply, Sky
from fusion_node.bridges.beast.clock_status import ClockStatus
from fusion_node.bridges.beast.stream import STATUS, Parser
from fusion_node.bridges.beast.timestamps import Timestamps
from fusion_node.wire.messages import MAX_DELAYS, VERSION, Arrivals

MOST_FRAMES_HZ, _BURST_S = 5000, 4.0
NEEDS_GPS, UNSYNCHRONISED = "no_gps_time", "gps_unsynchronised"
# A Radarcape announces its mode within this, and no counter keeps pace with the time of day for so long.
_PATIENCE_S = 10.0


class Receiver:
    def __init__(self, name: str, is_free: bool, sky: Sky, is_stated_gps: bool = False) -> None:
        self.name, self.counts = name, Counter[str]()
        self._is_free, self._sky, self._seq = is_free, sky, count()
        self._parser, self._timestamps = Parser(self.counts), Timestamps()
        self._allowance, self._fed_at = 0.0, -_BURST_S
        self._clock, self._is_first_frame = ClockStatus(is_stated_gps), True
        self._fault: str | None = None  # of its clock, as the last Mode S frame showed it
        self._fault_from = 0.0

    @property
    def lasting_fault(self) -> str | None:
        """What has been wrong with its clock for some time, and the mend."""
        return self._fault if self._fed_at - self._fault_from >= _PATIENCE_S else None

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
        self._clock.advance(now)
        heard: list[tuple[float, Reply]] = []
        (refusal, gps_ahead_ns), last_stamp = self._timing(), None
        for kind, stamp, payload in self._parser.feed(data):
            is_first, self._is_first_frame = self._is_first_frame, False
            if kind == STATUS:
                self._clock.note(payload, is_expected=is_first and not self._is_free)
                refusal, gps_ahead_ns = self._timing()
                continue
            last_stamp = stamp
            if allowance < 1:
                counts["over_the_rate"] += 1
            elif refusal:
                counts[refusal] += 1
            elif isinstance(time_ns := stamps.time_ns(stamp, len(payload) > 7, gps_ahead_ns), str):
                counts[time_ns] += 1
            elif isinstance(reply := read(payload), str):
                counts[reply], allowance = counts[reply] + 1, allowance - 1
            else:
                heard.append((time_ns, reply))
                allowance -= 1
        self._allowance, self._fed_at = allowance, now
        if last_stamp is not None and (fault := self._fault_at(last_stamp)) != self._fault:
            self._fault, self._fault_from = fault, now
        counts["sent"] += len(heard)
        for start in range(0, len(heard), MAX_DELAYS):
            yield self._report(heard[start : start + MAX_DELAYS], stamps.zero_us)

    def _timing(self) -> tuple[str | None, int | None]:
        """Why its stamps are of no use, if so; and how far ahead they are, if they are times of day.
        The node sets a free clock itself, so that one need not be synchronised."""
        if not self._clock.is_gps:
            return None if self._is_free else NEEDS_GPS, None
        is_usable = self._is_free or self._clock.is_synchronised
        return None if is_usable else UNSYNCHRONISED, self._clock.ahead_ns

    def _fault_at(self, stamp: int) -> str | None:
        refusal, gps_ahead_ns = self._timing()
        if refusal == UNSYNCHRONISED:
            return "it says that it is not synchronised to GPS; check its GPS antenna"
        if gps_ahead_ns is None and self._timestamps.is_time_of_day(stamp):
            return (
                f"its timestamps look like GPS times, but no status says so; add --gps {self.name}"
            )
        if refusal == NEEDS_GPS:
            return (
                'its timestamps are not GPS times; give it clock = "free" in the config, or if it is '
                f"a Radarcape behind readsb, add --gps {self.name}"
            )
        return None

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
