"""Hold arrivals that have no names until their emissions must be whole, and then search them."""

import math
from bisect import bisect_left, bisect_right
from typing import TYPE_CHECKING, NamedTuple

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.backlog import Backlog
from fusion_node.fusion.sensors import SensorLog
from fusion_node.model.dwell import Emission, Synchronised
from fusion_node.wire.messages import Arrivals

if TYPE_CHECKING:
    from fusion_node.initiation.emissions.search import EmissionSearch

# A search waits this much longer than the timeout, so that it serves many arrivals and not one.
_GATHERING = 1.25
# The most arrivals in one search, and the most trials in one turn of the node's loop.
_LARGEST_BLOCK, _MOST_WORK = 600, 100_000
_FEWEST = 4  # receivers that a search can use


class _Arrival(NamedTuple):
    time_us: int
    rest_s: float
    sensor: int
    k: int
    came_at: float
    report: Arrivals


class Pool:
    def __init__(
        self, network: Network, sensors: list[SensorLog], backlog: Backlog, counters: Counters
    ) -> None:
        self.waiting: list[_Arrival] = []
        self._network, self._sensors, self._backlog, self._counters = (
            network,
            sensors,
            backlog,
            counters,
        )
        self._timeout_s, self._due = network.config.input.join_timeout_s, math.inf
        # The arrivals of one emission lie within this of each other.
        self._window_us = math.ceil(1.1e6 * network.span_m / network.speed_mps)
        self._search: EmissionSearch | None = None
        self._zero_us, self._most_work = 0, network.effort * _MOST_WORK

    def add(self, sensor: SensorLog, report: Arrivals, k: int, now: float) -> None:
        whole_us = round(1e6 * report.delays_s[k])
        rest_s = report.delays_s[k] - 1e-6 * whole_us
        self.waiting.append(
            _Arrival(report.time_us + whole_us, rest_s, sensor.index, k, now, report)
        )
        self._due = min(self._due, now + _GATHERING * self._timeout_s)
        sensor.held += 1

    def next_deadline(self) -> float:
        return self._due

    def expire(self, now: float, closed_at: float) -> None:
        """Settle each arrival that has waited for the timeout. Later ones compete, but stay."""
        if not (self.waiting and now >= self._due):
            return
        if self._search is None:
            from fusion_node.initiation.emissions.search import (
                EmissionSearch,  # it loads the solver
            )

            self._search = EmissionSearch(self._network)
        arrivals, ripe_at = (
            sorted(self.waiting, key=lambda arrival: arrival[:4]),
            now - self._timeout_s,
        )
        times, settled = [arrival.time_us for arrival in arrivals], [False] * len(arrivals)
        self._search.work = 0
        for first, arrival in enumerate(arrivals):
            if not settled[first] and arrival.came_at <= ripe_at:
                end = bisect_right(times, arrival.time_us + 2 * self._window_us)
                start = bisect_left(times, arrival.time_us - self._window_us)
                block = (
                    [k for k in range(start, end) if not settled[k]]
                    if self._search.work < self._most_work
                    else [first]
                )
                for k in self._settle(
                    [arrivals[k] for k in block], arrival.time_us, ripe_at, closed_at
                ):
                    settled[block[k]] = True
                    self._sensors[arrivals[block[k]].sensor].held -= 1
        self.waiting = [
            arrival for arrival, done in zip(arrivals, settled, strict=True) if not done
        ]
        oldest = min((arrival.came_at for arrival in self.waiting), default=math.inf)
        self._due = oldest + _GATHERING * self._timeout_s

    def shed(self) -> None:
        count_loss(self._counters, "arrivals_dropped", "overload", len(self.waiting))
        for arrival in self.waiting:
            self._sensors[arrival.sensor].held -= 1
        self.waiting, self._due = [], math.inf

    def _settle(self, block: list[_Arrival], zero_us: int, ripe_at: float, now: float) -> set[int]:
        """Search a block, and return which of its arrivals are done with.

        Those of its first window that are ripe are: their emissions lie in the block, whole.
        """
        from fusion_node.initiation.emissions.search import Heard

        network, search, speed = self._network, self._search, self._network.speed_mps
        assert search
        if isinstance(block[0].report, Synchronised):
            speed *= block[0].report.speed_share
        due = {
            k
            for k, a in enumerate(block)
            if a.came_at <= ripe_at and a.time_us <= zero_us + self._window_us
        }
        done: set[int] = set()
        is_cut = len(block) > network.effort * _LARGEST_BLOCK or search.work >= self._most_work
        if not is_cut:
            search.shift(1e-6 * (zero_us - self._zero_us) * speed)
            self._zero_us, heard = zero_us, []
            for time_us, rest_s, i, k, _, report in block:
                offset_m = network.path_offset_m(i, network.positions_m)
                path_m = speed * (1e-6 * (time_us - zero_us) + rest_s) + offset_m
                sigma_m = speed * report.sigma_s[k] if report.sigma_s else network.sigmas_m[i]
                heard.append(Heard(i, report.position_m or network.positions_m[i], path_m, sigma_m))
            emissions, echoes = search.sources(heard, self._most_work)
            is_cut = search.work >= self._most_work
            for source in sorted(emissions, key=lambda source: source.offset_m):
                if not due.isdisjoint(source.heard):
                    search.remember(source)
                    self._close([block[k] for k in source.heard], now)
                    done.update(source.heard)
            for source in echoes:
                if not due.isdisjoint(source.heard):
                    count_loss(self._counters, "arrivals_dropped", "echo", len(source.heard))
                    done.update(source.heard)
            done |= self._drop_faint(block, due - done, done)
        count_loss(
            self._counters,
            "arrivals_dropped",
            "too_costly" if is_cut else "unmatched",
            len(due - done),
        )
        return due | done

    def _drop_faint(self, block: list[_Arrival], left: set[int], done: set[int]) -> set[int]:
        """Count as emissions the arrivals of a known emitter that too few receivers have."""
        emitters = (
            [a.report.emitters[a.k] if a.report.emitters else None for a in block] if left else []
        )
        dropped: set[int] = set()
        for name in {emitters[k] for k in left} - {None, *(emitters[k] for k in done if left)}:
            own = [k for k, emitter in enumerate(emitters) if emitter == name]
            own = [k for k in own if block[k].time_us <= block[own[0]].time_us + self._window_us]
            if len({block[k].sensor for k in own}) < max(
                _FEWEST, self._network.config.solver.min_receivers
            ):
                self._counters["dwells_opened"] += 1
                count_loss(self._counters, "dwells_dropped", "too_few_receivers")
                count_loss(self._counters, "arrivals_dropped", "too_few_receivers", len(own))
                dropped.update(own)
        return dropped

    def _close(self, arrivals: list[_Arrival], now: float) -> None:
        emission = Emission(
            arrivals[0].time_us, {}, arrivals[0].came_at, now, size=16 * len(arrivals)
        )
        for arrival in arrivals:
            emission.reports[arrival.sensor], emission.picks[arrival.sensor] = (
                arrival.report,
                arrival.k,
            )
            self._sensors[arrival.sensor].joined += 1
        self._counters["dwells_opened"] += 1
        self._counters["arrivals_joined"] += len(arrivals)
        self._backlog.add(emission)
