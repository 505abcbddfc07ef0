"""Gather the plots of radars that turn into sectors, so that the tracker weighs neighbours together.

Each report stays a look of its own. A sector closes when any of these radars reports a later time, or
when it has lasted as long by the node's clock.
"""

import math
from dataclasses import dataclass, field

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.backlog import Backlog, Waiting
from fusion_node.fusion.joins.dwells import REPORT_OVERHEAD
from fusion_node.fusion.joins.repeats import Repeats
from fusion_node.fusion.sensors import SensorLog
from fusion_node.model.dwell import Look
from fusion_node.wire.messages import MAX_DELAYS, Report

# A sector is this share of a turn; but it must stay well short of how late the tracker takes a scan.
_SECTOR_TURNS, _LONGEST_SECTOR_S = 1 / 16, 0.4


@dataclass(slots=True)
class _Sector:
    start_us: int
    end_us: int
    deadline: float
    plots: int = 0  # and empty reports
    looks: list[Look] = field(default_factory=list)


class SectorJoin:
    arrivals_waiting = expected = 0

    def __init__(
        self, network: Network, sensors: list[SensorLog], backlog: Backlog, counters: Counters
    ) -> None:
        settings = network.config.input
        self._backlog, self._counters, self._slack_s = backlog, counters, settings.join_timeout_s
        self._lengths_s = {
            each.index: min(_SECTOR_TURNS * network.scan_periods_s[each.index], _LONGEST_SECTOR_S)
            for each in sensors
        }
        self._open: dict[int, _Sector] = {}  # by radar
        self._first_end_us: float = math.inf
        self._repeats = Repeats(settings.replay_pause_s)

    @property
    def dwells_open(self) -> int:
        return sum(len(sector.looks) for sector in self._open.values())

    def add(self, sensor: SensorLog, report: Report, now: float) -> str | None:
        """Take a report, or return the reason not to."""
        i, time_us, plots = sensor.index, report.time_us, len(report.delays_s) or 1
        # Two plots can have one time, where that is coarse.
        if self._repeats.is_repeat((i, time_us, *report.delays_s[:1]), now):
            return "duplicate"
        if time_us > self._first_end_us:
            self._close([k for k, own in self._open.items() if own.end_us < time_us], now)
        sector = self._open.get(i)
        if sector and (
            sector.plots + plots > MAX_DELAYS
            or sector.start_us - time_us > 1e6 * self._lengths_s[i]  # time has stepped back
            or report.position_m != sector.looks[0].reports[i].position_m  # a scan has one site
        ):
            sector.end_us, sector = sector.looks[-1].time_us, None
            self._close([i], now)
        if sector is None:
            length_s = self._lengths_s[i]
            end_us = time_us + round(1e6 * length_s)
            sector = self._open[i] = _Sector(time_us, end_us, now + length_s + self._slack_s)
            self._first_end_us = min(self._first_end_us, end_us)
        sector.plots += plots
        sector.looks.append(Look(time_us, {i: report}, now, size=REPORT_OVERHEAD + plots))
        sensor.joined, sensor.joined_at = sensor.joined + 1, now
        self._counters["dwells_opened"] += 1
        return None

    def next_deadline(self) -> float:
        return min([sector.deadline for sector in self._open.values()], default=math.inf)

    def expire(self, now: float) -> None:
        if overdue := [k for k, own in self._open.items() if own.deadline <= now]:
            self._close(overdue, now)

    def close_all(self, now: float) -> None:
        self._close(list(self._open), now)

    def shed_open(self) -> None:
        count_loss(self._counters, "dwells_dropped", "overload", self.dwells_open)
        self._open, self._first_end_us = {}, math.inf

    def release(self) -> list[Waiting]:
        count_loss(self._counters, "dwells_dropped", "merged", self.dwells_open)
        return [(i, look.reports[i], None) for i, own in self._open.items() for look in own.looks]

    def _close(self, radars: list[int], now: float) -> None:
        for sector in sorted(map(self._open.pop, radars), key=lambda own: own.end_us):
            sector.looks[-1].sector_end_us = sector.end_us
            for look in sector.looks:
                look.closed_at = now
                self._backlog.add(look)
        self._first_end_us = min([own.end_us for own in self._open.values()], default=math.inf)
