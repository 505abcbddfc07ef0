"""Put the tracker's scans in order of time, and hold those that leap until it is known whether time has."""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import count

from fusion_node.model.scan import Scan
from fusion_node.tracking.clock import LATE_US, Clock

_MOST_HELD = 8192


class Restart:
    """Time has jumped to where no track can follow. The clock still shows the time before that."""


class ScanOrder:
    def __init__(self, coast_s: float, counters: dict[str, int]) -> None:
        self.clock, self._coast_us, self._counters = (
            Clock(coast_s),
            1e6 * coast_s,
            counters,
        )
        self._held: list[
            tuple[int, int, Scan]
        ] = []  # a heap of those that wait for an earlier dwell
        self._arrivals = count()
        self._due: list[Scan] = []
        self._leaps: list[Scan] = []

    def add(self, scan: Scan, waits_for_us: float) -> None:
        """Queue a scan, behind any dwell of that time which is still to come."""
        held = self._held
        if not held and scan.time_us <= waits_for_us:
            self._due.append(scan)
            return
        heapq.heappush(held, (scan.time_us, next(self._arrivals), scan))
        while held and (held[0][0] <= waits_for_us or len(held) > _MOST_HELD):
            self._due.append(heapq.heappop(held)[2])

    def stop_waiting(self) -> None:
        """Let the scans that wait for an earlier dwell go on without it."""
        self._due += [scan for _, _, scan in sorted(self._held)]
        self._held = []

    def take(
        self, more: Iterable[Scan] = (), is_last: bool = False
    ) -> Iterator[list[Scan] | Restart]:
        """The scans that are due and then these, in runs that the clock has already moved past."""
        scans, self._due = deque((*self._due, *more)), []
        run, clock = list[Scan](), self.clock
        while scans:
            scan = scans.popleft()
            if clock.is_in_turn(scan.time_us):
                if self._leaps:
                    self._drop_leaps()
                clock.advance(scan)
                run.append(scan)
                continue
            if self._leaps and scan.time_us < self._leaps[0].time_us - LATE_US:
                self._drop_leaps()
            self._leaps.append(scan)
            if clock.has_jumped(self._leaps):
                scans.extendleft(reversed(self._leaps[2:]))
                yield run
                yield from self._jump()
                run = []
        yield run
        if is_last:
            if len(self._leaps) > 1:  # nothing has come that speaks against them
                self._counters["looks_out_of_time"] += len(self._leaps[2:])
                yield from self._jump()
            self._drop_leaps()

    def _drop_leaps(self) -> None:
        self._counters["looks_out_of_time"] += len(self._leaps)
        self._leaps = []

    def _jump(self) -> Iterator[list[Scan] | Restart]:
        """Move the clock to the first two scans that leapt, and give those that can be followed."""
        leaps, self._leaps, clock = self._leaps[:2], [], self.clock
        if clock.starts_again_at(time_us := leaps[-1].time_us):
            yield Restart()
            clock.start_again(time_us)
        clock.advance(leaps[-1])
        kept = [scan for scan in leaps if scan.time_us >= clock.zero_us - self._coast_us]
        self._counters["looks_out_of_time"] += len(leaps) - len(kept)
        yield kept
