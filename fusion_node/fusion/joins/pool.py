"""Hold the arrivals that have no names until all of an emission's must have come, and then search them
for emissions."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from collections.abc import Iterable
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

from fusion_node.calibration.sampling import GUESS_SIGMAS
from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.backlog import Backlog
from fusion_node.fusion.sensors import SensorLog
from fusion_node.model.dwell import Emission, Synchronised
from fusion_node.wire.messages import Arrivals

if TYPE_CHECKING:
    from fusion_node.initiation.emissions.search import EmissionSearch, Heard, Source

# A search waits this much longer than the timeout, so that it serves many arrivals and not one.
_WAIT_FACTOR = 1.25
# The most arrivals in one search, and the most trials in one turn of the node's loop.
_LARGEST_BLOCK, _MOST_WORK = 600, 100_000
_FEWEST = 4  # receivers that a search can use
_REMEMBERED = 256  # the latest emissions, whose echoes must not pass for emissions that few heard


class _Arrival(NamedTuple):
    time_us: int
    rest_s: float
    sensor: int
    k: int
    came_at: float
    report: Arrivals

    @property
    def emitter(self) -> str | None:
        return self.report.emitters[self.k] if self.report.emitters else None

    @property
    def states_height(self) -> bool:
        heights_m = self.report.stated_heights_m
        return heights_m is not None and heights_m[self.k] is not None


def _near_misses(heard: list["Heard"], source: "Source") -> list[int]:
    """Those that a bias could have kept out of an emission, of receivers that it lacks; the nearest last."""
    has, gaps = {heard[k].sensor for k in source.heard}, {}
    for k, own in enumerate(heard):
        if own.sensor not in has:
            expected_m = source.offset_m + math.dist(own.site_m, source.point_m)
            gaps[k] = abs(own.path_m - expected_m) / own.sigma_m
    return sorted((k for k in gaps if gaps[k] < GUESS_SIGMAS), key=lambda k: -gaps[k])


class Pool:
    def __init__(
        self, network: Network, sensors: list[SensorLog], backlog: Backlog, counters: Counters
    ) -> None:
        self.waiting: list[_Arrival] = []
        self._network = network
        self._sensors = {sensor.index: sensor for sensor in sensors}
        self._backlog = backlog
        self._counters = counters
        self._timeout_s, self._due = network.config.input.join_timeout_s, math.inf
        # The arrivals of one emission lie within this of each other.
        self._window_us = math.ceil(1.1e6 * network.span_m / network.speed_mps)
        self._search: EmissionSearch | None = None
        self._zero_us, self._most_work = 0, network.effort * _MOST_WORK
        self._closed: deque[_Arrival] = deque(maxlen=_REMEMBERED)  # the first of each emission

    def add(self, sensor: SensorLog, report: Arrivals, k: int, now: float) -> None:
        whole_us = round(1e6 * report.delays_s[k])
        rest_s = report.delays_s[k] - 1e-6 * whole_us
        self.waiting.append(
            _Arrival(report.time_us + whole_us, rest_s, sensor.index, k, now, report)
        )
        self._due = min(self._due, now + _WAIT_FACTOR * self._timeout_s)
        sensor.held += 1

    def next_deadline(self) -> float:
        return self._due

    def expire(self, now: float, closed_at: float) -> None:
        """Join or drop each arrival that has waited for the timeout. Later arrivals take part in the
        search, but stay."""
        if not (self.waiting and now >= self._due):
            return
        if self._search is None:
            from fusion_node.initiation.emissions.search import (
                EmissionSearch,  # it loads the solver
            )

            self._search = EmissionSearch(self._network)
        arrivals, timed_out_at = self._without_repeats(), now - self._timeout_s
        times, settled = [arrival.time_us for arrival in arrivals], [False] * len(arrivals)
        self._search.work = 0
        for first, arrival in enumerate(arrivals):
            if not settled[first] and arrival.came_at <= timed_out_at:
                end = bisect_right(times, arrival.time_us + 2 * self._window_us)
                start = bisect_left(times, arrival.time_us - self._window_us)
                block = (
                    [k for k in range(start, end) if not settled[k]]
                    if self._search.work < self._most_work
                    else [first]
                )
                for k in self._settle(
                    [arrivals[k] for k in block], arrival.time_us, timed_out_at, closed_at
                ):
                    settled[block[k]] = True
                    self._sensors[arrivals[block[k]].sensor].held -= 1
        self.waiting = [
            arrival for arrival, done in zip(arrivals, settled, strict=True) if not done
        ]
        oldest = min((arrival.came_at for arrival in self.waiting), default=math.inf)
        self._due = oldest + _WAIT_FACTOR * self._timeout_s

    def shed(self) -> None:
        count_loss(self._counters, "arrivals_dropped", "overload", len(self.waiting))
        for arrival in self.waiting:
            self._sensors[arrival.sensor].held -= 1
        self.waiting, self._due = [], math.inf

    def _without_repeats(self) -> list[_Arrival]:
        """Return the waiting arrivals in the order of time, less any copies, which would pass for a
        second emission."""
        distinct: dict[tuple[int, float, int, str | None], _Arrival] = {}
        for arrival in self.waiting:
            # The rest is rounded to a picosecond, since a copy may count from another time_us.
            key = arrival.time_us, round(arrival.rest_s, 12), arrival.sensor, arrival.emitter
            if distinct.setdefault(key, arrival) is not arrival:
                count_loss(self._counters, "arrivals_dropped", "duplicate")
                self._sensors[arrival.sensor].held -= 1
        return sorted(distinct.values(), key=lambda arrival: arrival[:4])

    def _settle(
        self, block: list[_Arrival], zero_us: int, timed_out_at: float, now: float
    ) -> set[int]:
        """Search a block of arrivals, and return the indices of those that are now joined or dropped.

        Every arrival of its first window that has timed out is among them, since its whole emission
        lies in the block.
        """
        network, search, speed = self._network, self._search, self._network.speed_mps
        assert search
        if isinstance(block[0].report, Synchronised):
            speed *= block[0].report.speed_share
        due = {
            k
            for k, a in enumerate(block)
            if a.came_at <= timed_out_at and a.time_us <= zero_us + self._window_us
        }
        done: set[int] = set()
        is_too_costly = (
            len(block) > network.effort * _LARGEST_BLOCK or search.work >= self._most_work
        )
        if not is_too_costly:
            search.shift(1e-6 * (zero_us - self._zero_us) * speed)
            self._zero_us = zero_us
            heard = [self._heard(arrival, zero_us, speed) for arrival in block]
            emissions, echoes = search.sources(heard, self._most_work)
            is_too_costly = search.work >= self._most_work
            for source in sorted(emissions, key=lambda source: source.offset_m):
                if not due.isdisjoint(source.heard):
                    search.remember(source)
                    missed = {block[k].sensor: block[k] for k in _near_misses(heard, source)}
                    self._close([block[k] for k in source.heard], now, missed.values())
                    done.update(source.heard)
            for source in echoes:
                if not due.isdisjoint(source.heard):
                    count_loss(self._counters, "arrivals_dropped", "echo", len(source.heard))
                    done.update(source.heard)
            done |= self._settle_seldom_heard(block, due - done, done, now)
        count_loss(
            self._counters,
            "arrivals_dropped",
            "too_costly" if is_too_costly else "unmatched",
            len(due - done),
        )
        return due | done

    def _settle_seldom_heard(
        self, block: list[_Arrival], left: set[int], done: set[int], now: float
    ) -> set[int]:
        """Take as one emission the arrivals of a known emitter that too few receivers have for a
        search, and return their indices.

        With the emitter's height, three give a fix. Otherwise the emission is counted as lost.
        """
        network, by_emitter = self._network, defaultdict[str | None, list[int]](list)
        if not left:
            return set()
        for k, arrival in enumerate(block):
            by_emitter[arrival.emitter].append(k)
        settled: set[int] = set()
        for name, own in by_emitter.items():
            if left.isdisjoint(own) or not done.isdisjoint(own):
                continue
            own = [k for k in own if block[k].time_us <= block[own[0]].time_us + self._window_us]
            earliest = {block[k].sensor: block[k] for k in reversed(own)}
            if len(earliest) >= max(_FEWEST, network.config.solver.min_receivers):
                continue
            # With no name, three arrivals are one emission only if they are all that there can be.
            is_one_emitter = name is not None or len(own) == len(self._sensors)
            heard = sorted(earliest.values(), key=lambda arrival: arrival[:4])
            if is_one_emitter and self._gives_fix(heard):
                self._close(heard, now)
                count_loss(self._counters, "arrivals_dropped", "duplicate", len(own) - len(heard))
                settled.update(own)
            elif name is not None:
                self._counters["dwells_opened"] += 1
                count_loss(self._counters, "dwells_dropped", "too_few_receivers")
                count_loss(self._counters, "arrivals_dropped", "too_few_receivers", len(own))
                settled.update(own)
        return settled

    def _gives_fix(self, heard: list[_Arrival]) -> bool:
        """Say whether three arrivals and a height may be solved. Nothing checks such a fix, so whatever
        may be something else is refused."""
        network, first = self._network, heard[0]
        if len(heard) < max(_FEWEST - 1, network.config.solver.min_receivers):
            return False
        if not (network.world.is_level or any(arrival.states_height for arrival in heard)):
            return False
        # Times that were rounded to seconds would fit some place too, far from the true one.
        if all(arrival.time_us % 1_000_000 == 0 for arrival in heard):
            return False
        # So would the echoes of an emission that has just closed.
        if any(
            earlier.emitter == first.emitter
            and 0 < first.time_us - earlier.time_us <= 2 * self._window_us
            for earlier in self._closed
        ):
            return False
        return all(self._can_share(a, b) for a, b in combinations(heard, 2))

    def _can_share(self, a: _Arrival, b: _Arrival) -> bool:
        """Whether two arrivals are no farther apart in time than their receivers are in space."""
        from fusion_node.initiation.emissions.consensus import GATE_SIGMAS

        one, other = (self._heard(each, a.time_us, self._network.speed_mps) for each in (a, b))
        noise_m = GATE_SIGMAS * (one.sigma_m + other.sigma_m)
        return abs(one.path_m - other.path_m) <= math.dist(one.site_m, other.site_m) + noise_m

    def _heard(self, arrival: _Arrival, zero_us: int, speed_mps: float) -> "Heard":
        """Return an arrival as the search takes it: as a path in metres from `zero_us`."""
        from fusion_node.initiation.emissions.search import Heard

        network, (time_us, rest_s, i, k, _, report) = self._network, arrival
        path_m = speed_mps * (1e-6 * (time_us - zero_us) + rest_s)
        path_m += network.path_offset_m(i, network.positions_m)
        sigma_m = speed_mps * report.sigma_s[k] if report.sigma_s else network.sigmas_m[i]
        return Heard(i, report.position_m or network.positions_m[i], path_m, sigma_m)

    def _close(self, arrivals: list[_Arrival], now: float, missed: Iterable[_Arrival] = ()) -> None:
        emission = Emission(
            arrivals[0].time_us, {}, arrivals[0].came_at, now, size=16 * len(arrivals)
        )
        for arrival in arrivals:
            emission.reports[arrival.sensor] = arrival.report
            emission.picks[arrival.sensor] = arrival.k
            self._sensors[arrival.sensor].joined += 1
        emission.near_misses = [(each.sensor, each.report, each.k) for each in missed]
        self._counters["dwells_opened"] += 1
        self._counters["arrivals_joined"] += len(arrivals)
        self._closed.append(min(arrivals, key=lambda arrival: arrival.time_us))
        self._backlog.add(emission)
