"""Put the links' reports in order of their time, and cut them into frames.

A frame closes as soon as every link has a report waiting, since none can then bring an earlier one.
So the frames do not depend on how the links' streams interleave. Timeouts run on the node's clock.
"""

import math
import statistics
from collections import deque
from typing import NamedTuple

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.backlog import Backlog, Waiting
from fusion_node.fusion.joins.dwells import REPORT_OVERHEAD, SENSOR_QUOTA
from fusion_node.fusion.sensors import SensorLog
from fusion_node.model.dwell import Frame
from fusion_node.tracking.clock import LATE_US, LONGEST_FRAME_US
from fusion_node.wire.messages import Report

# A frame spans the slowest link's interval, within these limits.
_FIRST_SPAN_US, _MOST_INTERVALS = 1_000_000, 4
# Links may differ by this much in how long their reports take to come.
_LEAST_PATIENCE_S = 1.0
_ABSENT_FRAMES, _REMEMBERED = 3, 64


class _Queued(NamedTuple):
    report: Report
    since: float


class _Link:
    """One link's reports that wait for a frame, and its usual interval between reports."""

    def __init__(self, log: SensorLog) -> None:
        self.log, self.missed, self.interval_us = log, 0, 0
        self.queue: deque[_Queued] = deque()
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
        self.queue.append(_Queued(report, now))
        self.log.held += REPORT_OVERHEAD + report.count

    def pop(self) -> Report:
        report = self.queue.popleft().report
        self.log.held -= REPORT_OVERHEAD + report.count
        return report


class FrameJoin:
    arrivals_waiting = 0

    def __init__(
        self, network: Network, sensors: list[SensorLog], backlog: Backlog, counters: Counters
    ) -> None:
        settings = network.config.input
        self._backlog, self._quota = backlog, network.effort * SENSOR_QUOTA
        self.expected, self._key = 0, network.frames_key
        self._links, self._counters = [_Link(sensor) for sensor in sensors], counters
        self._by_sensor = {link.log.index: link for link in self._links}
        self._pause_s, self._heard_at = settings.replay_pause_s, -math.inf
        self._slack_s = max(settings.join_timeout_s, _LEAST_PATIENCE_S)
        self._span_us = _FIRST_SPAN_US
        self._end_us: int | None = None  # of the last frame
        self._is_open = False  # whether any report waits, which counts as one open dwell

    @property
    def dwells_open(self) -> int:
        return int(self._is_open)

    def add(self, sensor: SensorLog, report: Report, now: float) -> str | None:
        """Take a report, or return the reason not to."""
        if now - self._heard_at >= self._pause_s:
            for link in self._links:
                link.times_us = deque(list(link.times_us)[-1:], _REMEMBERED)
        self._heard_at, link = now, self._by_sensor[sensor.index]
        if report.time_us in link.times_us:
            return "duplicate"
        if sensor.held >= self._quota:
            return "over_quota"
        link.put(report, now)
        self._note_open()
        while self._is_open and all(p.queue or p.missed >= _ABSENT_FRAMES for p in self._links):
            self._close(self._earliest(), now)
        return None

    def next_deadline(self) -> float:
        """Return the node's time at which the longest-waiting report times out."""
        since = min((link.queue[0].since for link in self._links if link.queue), default=math.inf)
        return since + self._span_us / 1e6 + self._slack_s

    def expire(self, now: float) -> None:
        """Close what has waited too long for the other links, which may be down or behind."""
        while self.next_deadline() <= now:
            self._counters["dwells_timed_out"] += 1
            overdue = now - self._span_us / 1e6 - self._slack_s + 1e-9
            first = min(
                (p for p in self._links if p.queue and p.queue[0].since <= overdue),
                key=lambda link: link.next_us,
                default=self._earliest(),
            )
            self._close(first, now)

    def close_all(self, now: float) -> None:
        while self._is_open:
            self._close(self._earliest(), now)

    def shed_open(self) -> None:
        count_loss(self._counters, "dwells_dropped", "overload", self.dwells_open)
        self._is_open = False
        for link in self._links:
            while link.queue:
                link.pop()

    def release(self) -> list[Waiting]:
        count_loss(self._counters, "dwells_dropped", "merged", self.dwells_open)
        return [(link.log.index, own.report, None) for link in self._links for own in link.queue]

    def _note_open(self) -> None:
        if not self._is_open and any(link.queue for link in self._links):
            self._is_open = True
            self._counters["dwells_opened"] += 1

    def _earliest(self) -> _Link:
        return min((link for link in self._links if link.queue), key=lambda link: link.next_us)

    def _close(self, first: _Link, now: float) -> None:
        """Close the frame that begins with this link's next report."""
        start_us, opened_at = first.next_us, first.queue[0].since
        members = [p for p in self._links if p.queue and 0 <= p.next_us - start_us < self._span_us]
        end_us, in_order = max(link.next_us for link in members), []
        for link in members:
            while link.queue and start_us <= link.next_us <= end_us:
                in_order.append((link.log.index, link.pop()))
        self._is_open = False
        self._note_open()
        if self._is_out_of_time(members, start_us, opened_at):
            count_loss(self._counters, "dwells_dropped", "out_of_time")
            for link in members:
                link.missed, link.log.unmatched = _ABSENT_FRAMES, link.log.unmatched + 1
                link.log.clock_gap_s = (link.times_us[-1] - (self._end_us or 0)) / 1e6
            return
        in_order.sort(key=lambda entry: entry[1].time_us)
        reports = dict(sorted(dict(in_order).items()))
        time_us = sum(report.time_us for report in reports.values()) // len(reports)
        size = sum(REPORT_OVERHEAD + report.count for _, report in in_order)
        frame = Frame(time_us, reports, opened_at, now, size=size, in_order=in_order)
        frame.transmitter = self._key
        self._backlog.add(frame)
        self._end_us, self.expected = end_us, self.expected + 1
        self._note_members(members, now)

    def _is_out_of_time(self, members: list[_Link], start_us: int, opened_at: float) -> bool:
        """Say whether these few links' time is far from that of the others, which go on as before."""
        if self._end_us is None or -LATE_US <= start_us - self._end_us <= 2 * self._span_us:
            return False
        lately = opened_at - self._span_us / 1e6
        others = sum(
            link not in members
            and link.log.last_heard >= lately
            and bool(link.times_us)
            and abs(link.times_us[-1] - start_us) > LATE_US
            for link in self._links
        )
        return others > len(members)

    def _note_members(self, members: list[_Link], now: float) -> None:
        """Note which links were in a frame, and set the span of the next from the links' intervals."""
        for link in self._links:
            if not link.queue:
                link.missed += 1
        for link in members:
            link.missed, link.log.joined, link.log.joined_at = 0, link.log.joined + 1, now
        # A link that has closed a frame alone must not make each of its reports a frame.
        if len(members) == 1 and sum(p.missed < _ABSENT_FRAMES for p in self._links) < 3:
            for link in self._links:
                link.missed = 0
        if intervals := [link.interval_us for link in self._links if link.interval_us]:
            longest = min(max(intervals), _MOST_INTERVALS * statistics.median_high(intervals))
            self._span_us = min(longest, LONGEST_FRAME_US)
