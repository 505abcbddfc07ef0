"""Join arrivals by the name of their signal.

Arrivals of one name are one emission if the distance between their receivers allows their times. The
work for an arrival does not depend on how many receivers the network has.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections import OrderedDict, deque
from dataclasses import dataclass
from operator import attrgetter

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.backlog import Backlog
from fusion_node.fusion.sensors import SensorLog
from fusion_node.model.dwell import Emission
from fusion_node.solver.model.beam import Vector
from fusion_node.wire.messages import Arrivals

# What is remembered of closed emissions: how many in all, and how many of one name.
_REMEMBERED, _OF_ONE_NAME = 32_768, 256
# A late reflection or a poor clock should reach the solver, which can name it.
_SLACK_SHARE, _SLACK_SIGMAS = 1.2, 20.0
# One name twice at one receiver, within this many slacks, is a reflection and no second emission.
_REFLECTION_SLACKS = 10.0
# A transponder repeats its replies, so those are kept in order, and more than a few are bisected.
_AT_US, _FEW = attrgetter("at_us"), 4
_ARRIVAL_SIZE = 16  # in the units of the backlog, as a plain report


@dataclass(slots=True, eq=False)
class _Entry:
    """An emission's first arrival, against which the others are judged. It outlives the emission."""

    name: str
    sensor: int
    at_us: int
    time_us: int
    delay_s: float
    site_m: Vector
    emission: Emission | None
    heard: int = 0  # by so many receivers


class NamedJoin:
    def __init__(
        self, network: Network, sensors: list[SensorLog], backlog: Backlog, counters: Counters
    ) -> None:
        self.open: OrderedDict[_Entry, Emission] = OrderedDict()
        self._network = network
        self._sensors = {sensor.index: sensor for sensor in sensors}
        self._backlog = backlog
        self._counters = counters
        self._timeout_s = network.config.input.join_timeout_s
        self._by_name: dict[str, list[_Entry]] = {}
        self._closed: deque[_Entry] = deque()

    def add(self, sensor: SensorLog, report: Arrivals, k: int, name: str, now: float) -> str | None:
        """Take a report's arrival k, or return the reason not to."""
        network, i, delay_s = self._network, sensor.index, report.delays_s[k]
        site_m = report.position_m or network.positions_m[i]
        slack_m = _SLACK_SIGMAS * network.sigmas_m[i]
        entries, best, least, reason = self._by_name.get(name), None, math.inf, None
        at_us = report.time_us + round(1e6 * delay_s)
        if entries and len(entries) > _FEW and not report.position_m:
            reach_us = (
                1e6
                * (_SLACK_SHARE * (network.span_m + _REFLECTION_SLACKS * slack_m) + slack_m)
                / network.speed_mps
                + 2
            )
            first = bisect_left(entries, at_us - math.ceil(reach_us), key=_AT_US)
            near = entries[
                first : bisect_right(entries, at_us + math.ceil(reach_us), first, key=_AT_US)
            ]
        else:
            near = entries or []
        for entry in near:
            gap_m = network.speed_mps * abs(
                (report.time_us - entry.time_us) * 1e-6 + delay_s - entry.delay_s
            )
            apart_m = (
                math.dist(site_m, entry.site_m)
                if i != entry.sensor
                else _REFLECTION_SLACKS * slack_m
            )
            if gap_m <= _SLACK_SHARE * apart_m + slack_m:
                if entry.emission is None:
                    reason = "late"
                elif i in entry.emission.picks:
                    reason = self._keep_earlier(entry.emission, i, report, k)
                elif gap_m < least:
                    best, least = entry, gap_m
        if best is None:
            if reason:
                return reason
            emission = Emission(at_us, {}, now, signal=name)
            best = _Entry(name, i, at_us, report.time_us, delay_s, site_m, emission)
            self.open[best] = emission
            self._counters["dwells_opened"] += 1
            if entries is None:
                self._by_name[name] = [best]
            else:
                if len(entries) >= _OF_ONE_NAME:
                    del entries[0 if at_us >= entries[0].at_us else -1]
                insort(entries, best, key=_AT_US)
        assert best.emission
        best.emission.reports[i], best.emission.picks[i] = report, k
        best.heard += 1
        sensor.held += 1
        if best.heard == len(self._sensors):
            self._close(best, now)
        return None

    def next_deadline(self) -> float:
        if not self.open:
            return math.inf
        return next(iter(self.open.values())).opened_at + self._timeout_s

    def expire(self, now: float, closed_at: float) -> None:
        while self.open and self.next_deadline() <= now:
            self._close(next(iter(self.open)), closed_at)

    def forget(self) -> None:
        """Let the closed emissions be solved again, as in a replay."""
        while self._closed:
            self._forget_oldest()

    def shed_open(self) -> None:
        count_loss(self._counters, "dwells_dropped", "overload", len(self.open))
        for entry in list(self.open):
            self._retire(entry)

    def _keep_earlier(self, emission: Emission, i: int, report: Arrivals, k: int) -> str:
        """Keep the earlier of two arrivals at one receiver, since the later is a copy or a reflection,
        and return the reason for the loss."""
        held = emission.reports[i]
        if (report.time_us - held.time_us) * 1e-6 + report.delays_s[k] < held.delays_s[
            emission.picks[i]
        ]:
            emission.reports[i], emission.picks[i] = report, k
        return "duplicate"

    def _close(self, entry: _Entry, now: float) -> None:
        emission = self._retire(entry)
        if entry.heard == 1:
            self._note_lone_arrival(entry)
        else:
            for i in emission.picks:
                self._sensors[i].joined += 1
        emission.closed_at, emission.size = now, _ARRIVAL_SIZE * entry.heard
        if self.open and self._network.config.tracking:
            emission.waits_for_us = next(iter(self.open.values())).time_us
        self._backlog.add(emission)

    def _retire(self, entry: _Entry) -> Emission:
        """Take an emission out of the open ones, and remember its entry, so that its late arrivals open
        no other."""
        emission, entry.emission = self.open.pop(entry), None
        for i in emission.picks:
            self._sensors[i].held -= 1
        self._closed.append(entry)
        if len(self._closed) > _REMEMBERED:
            self._forget_oldest()
        return emission

    def _note_lone_arrival(self, lone: _Entry) -> None:
        """Note a sign of a wrong clock: that one receiver alone has a name at its time, while others
        share it at another."""
        if self._network.clock_of[lone.sensor] != self._network.shared_clock:
            return
        others = (entry for entry in self._by_name.get(lone.name, ()) if entry.heard > 2)
        gaps_s = [(lone.time_us - e.time_us) * 1e-6 + lone.delay_s - e.delay_s for e in others]
        if gaps_s:
            sensor = self._sensors[lone.sensor]
            sensor.unmatched, sensor.clock_gap_s = sensor.unmatched + 1, min(gaps_s, key=abs)

    def _forget_oldest(self) -> None:
        entry = self._closed.popleft()
        entries = self._by_name.get(entry.name, [])
        if entry in entries:
            entries.remove(entry)
            if not entries:
                del self._by_name[entry.name]
