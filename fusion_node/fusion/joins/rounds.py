"""Gather the named detections of links that measure a target in turn, as anchors range a tag.

A name's round ends when every link is in it, when one comes again, or at a gap that is much longer than
those within rounds usually are.
"""

import math
from collections import OrderedDict, deque

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.backlog import Backlog, Waiting
from fusion_node.fusion.joins.dwells import REPORT_OVERHEAD, SENSOR_QUOTA
from fusion_node.fusion.joins.repeats import Repeats
from fusion_node.fusion.sensors import SensorLog
from fusion_node.model.dwell import Round
from fusion_node.tracking.clock import LONGEST_FRAME_US
from fusion_node.wire.messages import Report

# A gap of up to so many usual steps is one of missed links, and does not end a round.
_GAP_STEPS = 4
_FEWEST_STEPS, _MOST_STEPS = 3, 32
_SIZE = REPORT_OVERHEAD + 1


class RoundJoin:
    arrivals_waiting = expected = 0

    def __init__(
        self, network: Network, sensors: list[SensorLog], backlog: Backlog, counters: Counters
    ) -> None:
        settings, self._sensors = network.config.input, {each.index: each for each in sensors}
        self._backlog, self._counters, self._slack_s = backlog, counters, settings.join_timeout_s
        self._quota = network.effort * SENSOR_QUOTA
        self._open: OrderedDict[str, Round] = OrderedDict()  # the longest untouched first
        self._repeats = Repeats(settings.replay_pause_s)
        self._steps_us: deque[int] = deque(maxlen=_MOST_STEPS)
        self._longest_gap_us: float = LONGEST_FRAME_US
        # In this time no target moves by more than the noise.
        self._instant_us = 1e6 * min(network.sigmas_m) / network.motion.speed_mps

    @property
    def dwells_open(self) -> int:
        return len(self._open)

    def add(self, sensor: SensorLog, report: Report, now: float) -> str | None:
        """Take a report's named detections, or return the reason not to."""
        names = report.emitters or []
        if self._repeats.is_repeat((sensor.index, report.time_us, *names[:1]), now):
            return "duplicate"
        if sensor.held >= self._quota:
            return "over_quota"
        for k, name in enumerate(names):
            if name is not None:
                self._add(sensor, report, k, name, now)
        return None

    def _add(self, sensor: SensorLog, report: Report, k: int, name: str, now: float) -> None:
        own = self._open.get(name)
        if own and (sensor.index in own.picks or self._is_gap(abs(report.time_us - own.time_us))):
            self._close(name, now)
            own = None
        if own is None:
            own = self._open[name] = Round(report.time_us, {}, now, emitter=name)
            self._counters["dwells_opened"] += 1
        self._open.move_to_end(name)
        own.reports[sensor.index], own.picks[sensor.index] = report, k
        # While it is open, these are of its latest detection.
        own.time_us, own.closed_at = report.time_us, now
        sensor.held += _SIZE
        if len(own.picks) == len(self._sensors):
            self._close(name, now)

    def _is_gap(self, step_us: int) -> bool:
        is_gap = step_us > self._longest_gap_us
        self._steps_us.append(step_us)
        if len(self._steps_us) >= _FEWEST_STEPS:
            usual_us = sorted(self._steps_us)[(len(self._steps_us) - 1) // 2]
            longest_us = max(_GAP_STEPS * usual_us, self._instant_us)
            self._longest_gap_us = min(longest_us, LONGEST_FRAME_US)
        return is_gap

    def next_deadline(self) -> float:
        if not self._open:
            return math.inf
        oldest = next(iter(self._open.values()))
        return oldest.closed_at + 1e-6 * self._longest_gap_us + self._slack_s

    def expire(self, now: float) -> None:
        while self.next_deadline() <= now:
            self._counters["dwells_timed_out"] += 1
            self._close(next(iter(self._open)), now)

    def close_all(self, now: float) -> None:
        for name in list(self._open):
            self._close(name, now)

    def shed_open(self) -> None:
        count_loss(self._counters, "dwells_dropped", "overload", len(self._open))
        for name in list(self._open):
            self._remove(name)

    def release(self) -> list[Waiting]:
        count_loss(self._counters, "dwells_dropped", "merged", len(self._open))
        rounds = self._open.values()
        return [(i, own.reports[i], k) for own in rounds for i, k in own.picks.items()]

    def adopt(self, sensor: SensorLog, report: Report, k: int, now: float) -> None:
        """Take one detection that another join has released."""
        self._add(sensor, report, k, (report.emitters or [])[k] or "", now)

    def _remove(self, name: str) -> Round:
        own = self._open.pop(name)
        for i in own.picks:
            self._sensors[i].held -= _SIZE
        return own

    def _close(self, name: str, now: float) -> None:
        own = self._remove(name)
        own.picks, own.closed_at, own.size = (
            dict(sorted(own.picks.items())),
            now,
            _SIZE * len(own.picks),
        )
        own.time_us = sum(report.time_us for report in own.reports.values()) // len(own.reports)
        for i in own.picks:
            self._sensors[i].joined, self._sensors[i].joined_at = self._sensors[i].joined + 1, now
        self._backlog.add(own)
