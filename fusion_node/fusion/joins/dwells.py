"""Join reports into dwells by their time, in any order of arrival and in bounded memory.

A report's time is only a key. Every timeout runs on the node's own clock, so no sensor's clock can
stall or rush the others. With a tolerance, the key is the time in steps just longer than that, and a
report is also sought in the steps beside its own.
"""

import math
from collections import OrderedDict
from collections.abc import Callable
from itertools import islice

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.backlog import Waiting
from fusion_node.fusion.joins.closed import Closed, ClosedDwells
from fusion_node.fusion.sensors import SensorLog
from fusion_node.model.dwell import Dwell
from fusion_node.wire.messages import Report

# A report's size is its number of delays plus this, in proportion to the memory that it takes.
REPORT_OVERHEAD = 15
_USUAL_SIZE = REPORT_OVERHEAD + 1
# What one sensor may hold before it can open no more dwells; it can join others' up to twice this.
SENSOR_QUOTA = 4096 * _USUAL_SIZE
# A receiver that has missed this many dwells in a row, over this long, is no longer waited for.
_ABSENT_DWELLS, _ABSENT_S = 3, 1.0
# How many open dwells are searched for one that the tracker must wait for.
_ORDER_DEPTH = 64
_SHED = -math.inf  # in place of the opening time of a dwell shed with its transmitter's report


class DwellJoin:
    """The join of one radar, whose transmitter is the first of its sensors."""

    arrivals_waiting = 0

    def __init__(
        self,
        network: Network,
        sensors: list[SensorLog],
        pass_on: Callable[[Dwell], None],
        counters: Counters,
    ) -> None:
        config = network.config
        self.open: OrderedDict[int, Dwell] = OrderedDict()
        self.expected = 0  # closed dwells that were solvable, and that each sensor should be in
        self.absent = 0  # one bit for each receiver that is not waited for
        self._settings, self._min_receivers = config.input, config.solver.min_receivers
        self._needs_transmitter = config.solver.require_transmitter
        self._keeps_order = config.tracking is not None
        self._tolerance_us = config.input.time_tolerance_us
        self._sensors, self.transmitter = {s.index: s for s in sensors}, sensors[0]
        self._pass_on, self._counters, self._transmitter_bit = pass_on, counters, sensors[0].bit
        self._all_bits = self._awaited_bits = sum(sensor.bit for sensor in sensors)
        self._closed, self._quota = ClosedDwells(), network.effort * SENSOR_QUOTA
        self._unlogged, self._usual_size = 0, _USUAL_SIZE * len(sensors)
        self._first_solvable_at, self._last_solvable_at = math.inf, -math.inf

    @property
    def dwells_open(self) -> int:
        return len(self.open)

    def add(self, sensor: SensorLog, report: Report, now: float) -> str | None:
        """Take a report, or return the reason not to."""
        key, bit = report.time_us, sensor.bit
        if self._tolerance_us:
            key = self._key_near(sensor, key)
        dwell = self.open.get(key)
        if dwell is None:
            closed = self._closed.get(key) if key <= self._closed.highest else None
            if closed and (reason := self._refusal_after_close(sensor, key, closed, now)):
                return reason
            if sensor.held >= self._quota and self._holds(sensor, self._quota):
                return "over_quota"
            dwell = self.open[key] = Dwell(
                report.time_us, {}, now, 0.0, key, self.transmitter.index
            )
            self._counters["dwells_opened"] += 1
        elif dwell.present & bit:
            return "duplicate"
        elif sensor.held >= self._quota and self._holds(sensor, 2 * self._quota):
            return "over_quota"
        dwell.reports[sensor.index] = report
        dwell.present = present = dwell.present | bit
        if len(report.delays_s) == 1:
            sensor.held += _USUAL_SIZE
        else:
            sensor.held += REPORT_OVERHEAD + len(report.delays_s)
            dwell.is_uneven = True
        if present & self._awaited_bits == self._awaited_bits:
            self._close(dwell, now)
        return None

    def settle(self) -> None:
        """Bring the sensors' logs up to date.

        For speed, the usual dwell, which has one delay from each sensor, is only counted as it closes.
        """
        if count := self._unlogged:
            self._unlogged = 0
            for sensor in self._sensors.values():
                sensor.held -= count * _USUAL_SIZE
                sensor.joined += count
                sensor.joined_number, sensor.joined_at = self.expected, self._last_solvable_at

    def _holds(self, sensor: SensorLog, size: int) -> bool:
        """Say whether a sensor's reports in the open dwells have reached this size."""
        self.settle()
        return sensor.held >= size

    def _key_near(self, sensor: SensorLog, time_us: int) -> int:
        """Return the key of the dwell that a time belongs to, within the tolerance.

        The transmitter's time becomes the dwell's, and merges the dwells that receivers have opened on
        both sides of it.
        """
        tolerance, own = self._tolerance_us, time_us // (self._tolerance_us + 1)
        keys = (own, own - 1, own + 1, own - 2, own + 2)
        near = [d for d in map(self.open.get, keys) if d and abs(d.time_us - time_us) <= tolerance]
        if not near:
            for key in keys:
                if (closed := self._closed.get(key)) and abs(closed[2] - time_us) <= tolerance:
                    return key
            return own
        dwell = max(near, key=lambda dwell: dwell.present & self._transmitter_bit)
        if sensor is self.transmitter and not dwell.present & self._transmitter_bit:
            dwell.time_us = time_us
            for other in near:
                if not other.present & dwell.present:
                    dwell.reports |= other.reports
                    dwell.present |= other.present
                    dwell.is_uneven |= other.is_uneven
                    del self.open[other.key]
                    count_loss(self._counters, "dwells_dropped", "merged")
        return dwell.key

    def next_deadline(self) -> float:
        """Return the node's time at which the oldest open dwell times out."""
        if not self.open:
            return math.inf
        return next(iter(self.open.values())).opened_at + self._settings.join_timeout_s

    def expire(self, now: float) -> None:
        """Close the dwells whose time is up, with the reports that they have."""
        while self.next_deadline() <= now:
            dwell = next(iter(self.open.values()))
            self._counters["dwells_timed_out"] += 1
            self._close(dwell, now)
            if self._is_solvable(dwell):
                self._notice_absences(dwell, now)

    def close_all(self, now: float) -> None:
        for dwell in list(self.open.values()):
            self._close(dwell, now)

    def shed_unread(self, sensor: SensorLog, time_us: int, now: float) -> bool:
        """Note a report that was discarded after `shed_open`, and return whether its dwell is yet to be
        counted.

        The dwell is remembered as closed, so that sensors whose reports lag do not open one that would
        wait in vain.
        """
        closed, own = self._closed, sensor.bit & self._transmitter_bit
        key = self._key_near(sensor, time_us) if self._tolerance_us else time_us
        known = closed.get(key) if key <= closed.highest else None
        if known is None or own & ~known[1]:
            closed.add(key, (_SHED if own else now, own, time_us))
        return known is None

    def shed_open(self) -> None:
        """Drop the open dwells, whose other reports were discarded."""
        count_loss(self._counters, "dwells_dropped", "overload", len(self.open))
        for key, dwell in self.open.items():
            own = dwell.present & self._transmitter_bit
            self._closed.add(key, (_SHED if own else dwell.opened_at, own, dwell.time_us))
        self.open.clear()
        self.settle()
        for sensor in self._sensors.values():
            sensor.held = 0

    def release(self) -> list[Waiting]:
        """Give up the reports of the open dwells, for the join of a new config."""
        count_loss(self._counters, "dwells_dropped", "merged", len(self.open))
        return [
            (i, report, None) for dwell in self.open.values() for i, report in dwell.reports.items()
        ]

    def _is_solvable(self, dwell: Dwell) -> bool:
        """Say whether the transmitter has reported, or need not and enough receivers have."""
        return bool(dwell.present & self._transmitter_bit) or (
            not self._needs_transmitter and len(dwell.reports) >= 3
        )

    def _close(self, dwell: Dwell, now: float) -> None:
        del self.open[dwell.key]
        if dwell.present == self._all_bits and not dwell.is_uneven:
            self.expected += 1
            self._unlogged += 1
            dwell.size = self._usual_size
        elif not self._log_reports(dwell, now):
            # It is not remembered, or a receiver's wild time would block the transmitter's later one.
            count_loss(self._counters, "dwells_dropped", "no_transmitter")
            return
        if dwell.present & self.absent:
            self._set_absent(self.absent & ~dwell.present)
        self._closed.add(dwell.key, (dwell.opened_at, dwell.present, dwell.time_us))
        dwell.closed_at = self._last_solvable_at = now
        if self._keeps_order and self.open:
            earliest = islice(self.open.values(), _ORDER_DEPTH)
            dwell.waits_for_us = next(
                (d.time_us for d in earliest if d.present & self._transmitter_bit), math.inf
            )
        self._pass_on(dwell)

    def _log_reports(self, dwell: Dwell, now: float) -> bool:
        """Enter a closing dwell in its sensors' logs, and say whether it is solvable."""
        self.settle()
        if is_solvable := self._is_solvable(dwell):
            self.expected += 1
        for index, report in dwell.reports.items():
            sensor, size = self._sensors[index], REPORT_OVERHEAD + len(report.delays_s)
            sensor.held -= size
            dwell.size += size
            if is_solvable:
                sensor.joined += 1
                sensor.joined_number, sensor.joined_at = self.expected, now
            else:
                sensor.unmatched += 1
        return is_solvable

    def _refusal_after_close(
        self, sensor: SensorLog, key: int, closed: Closed, now: float
    ) -> str | None:
        """Return why a report for a closed dwell is refused, or None if it opens the dwell afresh, as
        in a replay."""
        opened_at, present, time_us = closed
        settings, is_transmitter = self._settings, sensor is self.transmitter
        if not present:  # shed on the word of receivers, whose times may be wild
            if now - opened_at > settings.join_timeout_s + settings.replay_pause_s:
                return None
            if is_transmitter:
                self._closed.add(key, (_SHED, self._transmitter_bit, time_us))
            return "late"
        quiet_s = now - max(self.transmitter.last_heard, self._last_solvable_at)
        # The receivers of a dwell that was shed may be far behind, and prove no replay.
        if quiet_s >= settings.replay_pause_s and (opened_at > _SHED or is_transmitter):
            self._closed = ClosedDwells()
            self._set_absent(0)
            return None
        if present & sensor.bit:
            return "duplicate"
        if now - opened_at <= settings.join_timeout_s:  # in time, had the dwell waited
            sensor.joined_number, sensor.joined_at = self.expected, now
            self._set_absent(self.absent & ~sensor.bit)
        return "late"

    def _notice_absences(self, dwell: Dwell, now: float) -> None:
        """Stop waiting for the receivers that have missed several dwells, and close the dwells that
        waited only for them."""
        self.settle()
        self._first_solvable_at = min(self._first_solvable_at, dwell.opened_at)
        absent = self.absent
        for sensor in self._sensors.values():
            missed_for_s = now - max(sensor.joined_at, self._first_solvable_at)
            if self.expected - sensor.joined_number >= _ABSENT_DWELLS and missed_for_s >= _ABSENT_S:
                absent |= sensor.bit
        if absent != self.absent:
            self._set_absent(absent)
            for waiting in list(self.open.values()):
                if waiting.present & self._awaited_bits == self._awaited_bits:
                    self._close(waiting, now)

    def _set_absent(self, absent: int) -> None:
        self.absent, self._awaited_bits = absent, self._all_bits & ~absent
        if self._awaited_bits.bit_count() <= self._min_receivers:
            self._awaited_bits = self._all_bits  # too few to solve with, so waiting costs nothing
