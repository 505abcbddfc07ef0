"""Join what different sorts of sensor saw at one and the same time, so that one fix can have it all.

Radars that send plots and do not turn make a look of each report. A link that would go into a frame goes
into a look of its own time instead, and a direction finder into a radar's dwell. Sensors that keep their
own schedules are soon no longer waited for.
"""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.backlog import Backlog, Waiting
from fusion_node.fusion.joins.dwells import REPORT_OVERHEAD, SENSOR_QUOTA
from fusion_node.fusion.joins.repeats import Repeats
from fusion_node.fusion.sensors import SensorLog
from fusion_node.model.dwell import Dwell, Look
from fusion_node.wire.messages import Report

# A source that has been alone, or awaited in vain, so many times in a row keeps its own schedule.
_SOLITARY = 3
_REMEMBERED = 64

Add = Callable[[SensorLog, Report, float], str | None]


@dataclass(slots=True)
class _Moment:
    time_us: int
    opened_at: float
    reports: dict[int, Report] = field(default_factory=dict)
    dwells: dict[int, Dwell] = field(default_factory=dict)  # of radars, by their transmitters

    @property
    def sources(self) -> list[int]:
        return [*self.reports, *self.dwells]


class LookJoin:
    """A source is one of its sensors, or a radar whose closed dwells it is given."""

    arrivals_waiting = expected = 0

    def __init__(
        self,
        network: Network,
        sensors: list[SensorLog],
        backlog: Backlog,
        counters: Counters,
        add_to_frames: Add,
    ) -> None:
        settings, self._network = network.config.input, network
        self._sensors, self._plot_radars = {s.index: s for s in sensors}, set(network.plot_radars)
        self._backlog, self._counters, self._add_to_frames = backlog, counters, add_to_frames
        self._timeout_s, self._tolerance_us = settings.join_timeout_s, settings.time_tolerance_us
        self._quota, self._repeats = network.effort * SENSOR_QUOTA, Repeats(settings.replay_pause_s)
        radars = [radar.sensors[0] for radar in network.radars if network.finders]
        self._latest_us = dict.fromkeys((*self._sensors, *radars), -math.inf)
        # For each source, how often in a row it has shared its time with no other.
        self._alone = dict.fromkeys(self._latest_us, 0)
        self._open: OrderedDict[int, _Moment] = OrderedDict()
        self._closed: OrderedDict[int, list[int]] = OrderedDict()  # the sources of the latest

    @property
    def dwells_open(self) -> int:
        """A look counts as opened only once it is known to be one."""
        return sum(len(moment.dwells) for moment in self._open.values())

    def add(self, sensor: SensorLog, report: Report, now: float) -> str | None:
        """Take a report, or return the reason not to."""
        if self._repeats.is_repeat((sensor.index, report.time_us), now):
            return "duplicate"
        if sensor.held >= self._quota:
            return "over_quota"
        moment = self._moment_of(sensor.index, report.time_us, now)
        if sensor.index in moment.reports:
            return "duplicate"
        moment.reports[sensor.index] = report
        sensor.held += REPORT_OVERHEAD + report.count
        self._close_complete(now)
        return None

    def add_dwell(self, dwell: Dwell) -> None:
        moment = self._moment_of(dwell.transmitter, dwell.time_us, dwell.closed_at)
        if dwell.transmitter in moment.dwells or len(self._open) > self._quota // REPORT_OVERHEAD:
            self._backlog.add(dwell)
        else:
            moment.dwells[dwell.transmitter] = dwell
        self._close_complete(dwell.closed_at)

    def next_deadline(self) -> float:
        if not self._open:
            return math.inf
        return next(iter(self._open.values())).opened_at + self._timeout_s

    def expire(self, now: float) -> None:
        while self.next_deadline() <= now:
            for source in self._awaited(next(iter(self._open.values()))):
                self._alone[source] += 1
            self._close_oldest(now)
        self._close_complete(now)

    def close_all(self, now: float) -> None:
        while self._open:
            self._close_oldest(now)

    def shed_open(self) -> None:
        count_loss(self._counters, "dwells_dropped", "overload", self.dwells_open)
        while self._open:
            self._remove_oldest()

    def release(self) -> list[Waiting]:
        count_loss(self._counters, "dwells_dropped", "merged", self.dwells_open)
        return [
            (i, report, None)
            for moment in self._open.values()
            for reports in (moment.reports, *(dwell.reports for dwell in moment.dwells.values()))
            for i, report in reports.items()
        ]

    def _moment_of(self, source: int, time_us: int, now: float) -> _Moment:
        self._latest_us[source], key = time_us, time_us // (self._tolerance_us + 1)
        for near in (key, key - 1, key + 1) if self._tolerance_us else (key,):
            if (own := self._open.get(near)) and abs(own.time_us - time_us) <= self._tolerance_us:
                return own
            if missed := self._closed.get(near):  # they share a schedule after all
                self._alone.update(dict.fromkeys((source, *missed), 0))
        return self._open.setdefault(key, _Moment(time_us, now))

    def _awaited(self, moment: _Moment) -> list[int]:
        """The sources that may yet report its time. A file is in no hurry, and so waits for all."""
        alone, is_patient = self._alone, self._network.effort > 1
        if not is_patient and all(alone[source] >= _SOLITARY for source in moment.sources):
            return []
        return [
            source
            for source, latest_us in self._latest_us.items()
            if latest_us < moment.time_us - self._tolerance_us
            and (is_patient or alone[source] < _SOLITARY)
        ]

    def _close_complete(self, now: float) -> None:
        while self._open and not self._awaited(next(iter(self._open.values()))):
            self._close_oldest(now)

    def _remove_oldest(self) -> _Moment:
        key, moment = self._open.popitem(last=False)
        for i, report in moment.reports.items():
            self._sensors[i].held -= REPORT_OVERHEAD + report.count
        self._closed[key] = moment.sources
        if len(self._closed) > _REMEMBERED:
            self._closed.popitem(last=False)
        return moment

    def _close_oldest(self, now: float) -> None:
        moment = self._remove_oldest()
        sources, reports = moment.sources, dict(sorted(moment.reports.items()))
        for source in sources:
            self._alone[source] = 0 if len(sources) > 1 else self._alone[source] + 1
        for dwell in moment.dwells.values():
            if self._can_use_bearings(dwell, reports):
                bearings = {i: reports.pop(i) for i in self._network.finders if i in reports}
                dwell.reports |= self._joined(bearings, now)
            dwell.closed_at = now
            self._backlog.add(dwell)
        if self._plot_radars.isdisjoint(reports):
            for i, report in reports.items():
                if self._add_to_frames(self._sensors[i], report, now):
                    self._counters["dwells_opened"] += 1
                    count_loss(self._counters, "dwells_dropped", "overload")
            return
        size = sum(REPORT_OVERHEAD + report.count for report in reports.values())
        self._counters["dwells_opened"] += 1
        self._backlog.add(
            Look(moment.time_us, self._joined(reports, now), moment.opened_at, now, size=size)
        )

    def _can_use_bearings(self, dwell: Dwell, reports: dict[int, Report]) -> bool:
        """Among several echoes, only a radar's own azimuths can tell whose a bearing is."""
        own = dwell.reports.get(dwell.transmitter)
        if own is None or not own.delays_s:
            return False
        counts = (report.count for report in (*dwell.reports.values(), *reports.values()))
        return bool(own.azimuths_deg) or max(counts) == 1

    def _joined(self, reports: dict[int, Report], now: float) -> dict[int, Report]:
        for i in reports:
            self._sensors[i].joined, self._sensors[i].joined_at = self._sensors[i].joined + 1, now
        return reports
