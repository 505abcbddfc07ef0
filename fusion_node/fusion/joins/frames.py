"""Put the pairs' reports in order of their time, and cut them into frames.

A frame closes as soon as every pair has a report waiting, since none can then bring an earlier one.
So the frames do not depend on how the pairs' streams interleave. Timeouts run on the node's clock.
"""

import math
import statistics
from collections import deque
from typing import NamedTuple

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.backlog import Backlog
from fusion_node.fusion.joins.dwells import REPORT_OVERHEAD, SENSOR_QUOTA
from fusion_node.fusion.sensors import SensorLog
from fusion_node.model.dwell import Frame
from fusion_node.tracking.clock import LATE_US
from fusion_node.wire.messages import Report

# A frame spans the slowest pair's interval, within these limits.
_FIRST_SPAN_US, _LONGEST_SPAN_US, _MOST_INTERVALS = 1_000_000, 5_000_000, 4
# Pairs may differ by this much in how long their reports take to come.
_LEAST_PATIENCE_S = 1.0
_ABSENT_FRAMES, _REMEMBERED = 3, 64


class _Waiting(NamedTuple):
    report: Report
    since: float


class _Pair:
    def __init__(self, log: SensorLog) -> None:
        self.log, self.missed, self.interval_us = log, 0, 0
        self.queue: deque[_Waiting] = deque()
        self.times_us: deque[int] = deque(maxlen=_REMEMBERED)
        self._steps_us: deque[int] = deque(maxlen=5)

    @property
    def next_us(self) -> int:
        return self.queue[0].report.time_us

    def put(self, report: Report, now: float) -> None:
        if self.times_us and (step_us := report.time_us - self.times_us[-1]) > 0:
            self._steps_us.append(step_us)
            self.interval_us = statistics.median_low(self._steps_us)
        self.times_us.append(report.time_us)
        self.queue.append(_Waiting(report, now))
        self.log.held += REPORT_OVERHEAD + len(report.delays_s)

    def pop(self) -> Report:
        report = self.queue.popleft().report
        self.log.held -= REPORT_OVERHEAD + len(report.delays_s)
        return report


class FrameJoin:
    arrivals_waiting = 0

    def __init__(self, network: Network, sensors: list[SensorLog], counters: Counters) -> None:
        settings = network.config.input
        self.backlog = Backlog(settings.max_lag_s, counters)
        self.looks = 0
        self._pairs, self._counters = [_Pair(sensor) for sensor in sensors], counters
        self._pause_s, self._heard_at = settings.replay_pause_s, -math.inf
        self._slack_s = max(settings.join_timeout_s, _LEAST_PATIENCE_S)
        self._span_us = _FIRST_SPAN_US
        self._end_us: int | None = None  # of the last frame
        self._is_open = False  # whether any report waits, which counts as one open dwell

    @property
    def dwells_waiting(self) -> int:
        return self._is_open + len(self.backlog.dwells)

    def add(self, sensor: SensorLog, report: Report, now: float) -> str | None:
        """Take a report, or return the reason not to."""
        if now - self._heard_at >= self._pause_s:
            for pair in self._pairs:
                pair.times_us = deque(list(pair.times_us)[-1:], _REMEMBERED)
        self._heard_at, pair = now, self._pairs[sensor.index]
        if report.time_us in pair.times_us:
            return "duplicate"
        if sensor.held >= SENSOR_QUOTA:
            return "over_quota"
        pair.put(report, now)
        self._note_open()
        while self._is_open and all(p.queue or p.missed >= _ABSENT_FRAMES for p in self._pairs):
            self._close(self._earliest(), now)
        return None

    def next_deadline(self) -> float:
        since = min((pair.queue[0].since for pair in self._pairs if pair.queue), default=math.inf)
        return since + self._span_us / 1e6 + self._slack_s

    def expire(self, now: float) -> None:
        """Close what has waited too long for the other pairs, which may be down or behind."""
        while self.next_deadline() <= now:
            self._counters["dwells_timed_out"] += 1
            overdue = now - self._span_us / 1e6 - self._slack_s + 1e-9
            first = min(
                (p for p in self._pairs if p.queue and p.queue[0].since <= overdue),
                key=lambda pair: pair.next_us,
                default=self._earliest(),
            )
            self._close(first, now)

    def close_all(self, now: float) -> None:
        while self._is_open:
            self._close(self._earliest(), now)

    def shed_open(self, unopened: int) -> None:
        count_loss(self._counters, "dwells_dropped", "overload", self._is_open)
        self._is_open = False
        for pair in self._pairs:
            pair.queue.clear()
            pair.log.held = 0

    def _note_open(self) -> None:
        if not self._is_open and any(pair.queue for pair in self._pairs):
            self._is_open = True
            self._counters["dwells_opened"] += 1

    def _earliest(self) -> _Pair:
        return min((pair for pair in self._pairs if pair.queue), key=lambda pair: pair.next_us)

    def _close(self, first: _Pair, now: float) -> None:
        """Close the frame that begins with this pair's next report."""
        start_us, opened_at = first.next_us, first.queue[0].since
        members = [p for p in self._pairs if p.queue and 0 <= p.next_us - start_us < self._span_us]
        end_us, in_order = max(pair.next_us for pair in members), []
        for pair in members:
            while pair.queue and start_us <= pair.next_us <= end_us:
                in_order.append((pair.log.index, pair.pop()))
        self._is_open = False
        self._note_open()
        if self._is_stray(members, start_us, opened_at):
            count_loss(self._counters, "dwells_dropped", "out_of_time")
            for pair in members:
                pair.missed, pair.log.unmatched = _ABSENT_FRAMES, pair.log.unmatched + 1
                pair.log.clock_gap_s = (pair.times_us[-1] - (self._end_us or 0)) / 1e6
            return
        in_order.sort(key=lambda entry: entry[1].time_us)
        reports = dict(sorted(dict(in_order).items()))
        time_us = sum(report.time_us for report in reports.values()) // len(reports)
        size = sum(REPORT_OVERHEAD + len(report.delays_s) for _, report in in_order)
        self.backlog.add(Frame(time_us, reports, opened_at, now, size=size, in_order=in_order))
        self._end_us, self.looks = end_us, self.looks + 1
        self._note_members(members, now)

    def _is_stray(self, members: list[_Pair], start_us: int, opened_at: float) -> bool:
        """Whether a few pairs' time is far from that of the others, who go on as before."""
        if self._end_us is None or -LATE_US <= start_us - self._end_us <= 2 * self._span_us:
            return False
        lately = opened_at - self._span_us / 1e6
        others = sum(
            pair not in members
            and pair.log.last_heard >= lately
            and bool(pair.times_us)
            and abs(pair.times_us[-1] - start_us) > LATE_US
            for pair in self._pairs
        )
        return others > len(members)

    def _note_members(self, members: list[_Pair], now: float) -> None:
        for pair in self._pairs:
            pair.missed += not pair.queue
        for pair in members:
            pair.missed, pair.log.joined, pair.log.joined_at = 0, pair.log.joined + 1, now
        # A pair that has closed a frame alone must not make each of its reports a frame.
        if len(members) == 1 and sum(p.missed < _ABSENT_FRAMES for p in self._pairs) < 3:
            for pair in self._pairs:
                pair.missed = 0
        if intervals := [pair.interval_us for pair in self._pairs if pair.interval_us]:
            longest = min(max(intervals), _MOST_INTERVALS * statistics.median_high(intervals))
            self._span_us = min(longest, _LONGEST_SPAN_US)
