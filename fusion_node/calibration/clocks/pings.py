"""Gather the arrivals of each ping, which is one emission of a beacon, and remember when the recent
ones were sent.

Only the arrivals' own times are used, so a table and a live node give the same pings.
"""

import math
from collections import OrderedDict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fusion_node.numerics.arrays import Integers
from fusion_node.solver.model.beam import Vector

_MOST_OPEN, _MOST_NAMES, _OF_ONE_NAME = 4096, 8192, 256
# How long a ping waits for arrivals is learnt from those that come after later ones.
_FIRST_LATENESS_S, _MOST_LATENCY_S, _LATENESS_KEPT = 0.3, 1.0, 0.99
# A clock learns from so many pings a second, after a burst of this long. More would only cost time.
ENOUGH_HZ, _BURST_S = 50.0, 1.0

Name = tuple[str | None, str | None]  # the emitter and the signal


class BeaconArrival(NamedTuple):
    """A beacon's arrival. It came `delay_s` after `time_us` on its receiver's clock."""

    sensor: int
    name: Name
    time_us: int
    delay_s: float
    sigma_s: float
    site_m: Vector
    beacon_m: Vector
    is_moving: bool


@dataclass(slots=True, eq=False)
class Ping:
    name: Name
    time_s: float  # about when it was sent
    received_s: float = 0.0  # the ensemble's time when its latest arrival came
    arrivals: dict[int, BeaconArrival] = field(default_factory=dict)


class PingTime(NamedTuple):
    """When a ping was sent, in the ensemble's time, and which clocks said so."""

    time_us: int
    rest_s: float
    variance: float
    clocks: frozenset[int]


class Pings:
    def __init__(self, flight_s: float, offset_max_s: float) -> None:
        self.history: OrderedDict[Name, deque[PingTime]] = OrderedDict()
        self._open: dict[Name, list[Ping]] = {}
        self._flight_s, self._most_lateness_s = flight_s, offset_max_s + _MOST_LATENCY_S
        self._lateness_s, self._looked_s = _FIRST_LATENESS_S, -math.inf
        self._disorder_s = 0.0

    @property
    def wait_s(self) -> float:
        """How long after its emission a ping stays open for more arrivals."""
        return 1.2 * self._lateness_s + 2 * self._flight_s

    def note_lateness(self, late_s: float) -> None:
        """Note that an arrival came, or may come, this long after later ones."""
        if late_s > self._lateness_s:
            self._lateness_s = min(late_s, self._most_lateness_s)

    def expect_disorder(self, disorder_s: float) -> None:
        """Note that some clock's arrivals came this much before or after the others' when it was
        acquired."""
        self._disorder_s = disorder_s

    def limit_lateness(self, most_s: float) -> None:
        """Note that no arrival comes later than this any more."""
        self._lateness_s = min(self._lateness_s, max(most_s, _FIRST_LATENESS_S))

    def add(self, heard: BeaconArrival, sent_s: float, slack_s: float, now_s: float) -> None:
        """Put an arrival into the open ping of its name that is nearest to `sent_s`, or else open one."""
        own = self._open.setdefault(heard.name, [])
        ping = None
        least_s = self._flight_s + slack_s
        for other in own:
            if (gap_s := abs(other.time_s - sent_s)) < least_s:
                ping, least_s = other, gap_s
        if ping is None:
            own.append(ping := Ping(heard.name, sent_s))
            del own[:-_OF_ONE_NAME]
        ping.arrivals.setdefault(heard.sensor, heard)  # a second is a reflection
        ping.received_s = now_s

    def close(self, now_s: float) -> list[Ping]:
        """Remove and return the pings that can gain no more arrivals, the oldest first."""
        wait_s = self.wait_s
        if abs(now_s - self._looked_s) < wait_s / 8 and len(self._open) < _MOST_OPEN:
            return []
        self._looked_s, is_full = now_s, len(self._open) >= _MOST_OPEN
        # One that lies far ahead comes from a clock that has stepped.
        lead_s = min(self._disorder_s + _MOST_LATENCY_S, self._most_lateness_s)
        ahead_s = now_s + 2 * lead_s + wait_s
        pings = [ping for own in self._open.values() for ping in own]
        self._open, closed = {}, []
        for ping in pings:
            if now_s - wait_s < ping.time_s < ahead_s and not is_full:
                self._open.setdefault(ping.name, []).append(ping)
            else:
                closed.append(ping)
        if closed:
            self._lateness_s *= _LATENESS_KEPT
        return sorted(closed, key=lambda ping: ping.time_s)

    def remember(self, name: Name, sent: PingTime) -> None:
        self.history.setdefault(name, deque(maxlen=_OF_ONE_NAME)).append(sent)
        self.history.move_to_end(name)
        if len(self.history) > _MOST_NAMES:
            self.history.popitem(last=False)

    def forget(self) -> None:
        self._looked_s = -math.inf
        self._open.clear()
        self.history.clear()


class RateLimiter:
    """Limits the pings that update each clock, by a leaky bucket."""

    def __init__(self, clocks: int) -> None:
        self._empty_at_s = np.full(clocks, -np.inf)

    def take(self, clocks: Integers, time_s: float) -> bool:
        """Count a ping that these clocks heard, and return True, unless all their buckets are full."""
        levels_s = self._empty_at_s[clocks] - time_s
        if _BURST_S < levels_s.min() < 2 * _BURST_S:  # a higher one is from before time went back
            return False
        self._empty_at_s[clocks] = time_s + levels_s.clip(0.0, _BURST_S) + 1 / ENOUGH_HZ
        return True
