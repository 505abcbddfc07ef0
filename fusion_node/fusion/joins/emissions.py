"""Join the arrivals of reports into emissions: by name where they have one, and else by search."""

import math
from collections.abc import Sequence

from fusion_node.calibration.clocks.synchroniser import Synchroniser
from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.backlog import Backlog, Waiting
from fusion_node.fusion.joins.named import NamedJoin
from fusion_node.fusion.joins.pool import Pool
from fusion_node.fusion.sensors import SensorLog
from fusion_node.wire.messages import Arrivals, Report

# The arrivals of one receiver that may wait.
SENSOR_QUOTA = 8192


class EmissionJoin:
    expected = 0  # no receiver is expected to hear any one emission

    def __init__(
        self, network: Network, sensors: list[SensorLog], backlog: Backlog, counters: Counters
    ) -> None:
        self._named = NamedJoin(network, sensors, backlog, counters)
        self._pool = Pool(network, sensors, backlog, counters)
        self._counters, self._pause_s = counters, network.config.input.replay_pause_s
        self._heard_at, self.synchroniser = -math.inf, Synchroniser(network, counters)
        self._quota = network.effort * SENSOR_QUOTA
        self._has_clocks = network.has_free_clocks or bool(network.beacons_m)

    @property
    def dwells_open(self) -> int:
        return len(self._named.open)

    @property
    def arrivals_waiting(self) -> int:
        return len(self._pool.waiting)

    def add(self, sensor: SensorLog, report: Report, now: float) -> str | None:
        """Take a report, or return the reason not to."""
        assert isinstance(report, Arrivals)
        count, counters = len(report.delays_s), self._counters
        if not count:
            return None
        if sensor.held + count > self._quota:
            return "over_quota"
        if now - self._heard_at >= self._pause_s:
            self._named.forget()
        self._heard_at = now
        counters["arrivals_received"] += count
        if report.stated_heights_m and not sensor.states_heights:
            sensor.states_heights = any(height is not None for height in report.stated_heights_m)
        targets: Sequence[int] = range(count)
        if self._has_clocks or report.beacon_positions_m:
            corrected, targets = self.synchroniser.split(sensor.index, report, now)
            count_loss(counters, "arrivals_dropped", "beacon", count - len(targets))
            if corrected is None:
                count_loss(counters, "arrivals_dropped", "unsynchronised", len(targets))
                return None
            report = corrected
        sensor.recent_us.append(report.time_us + 1e6 * report.delays_s[0])
        if (signals := report.signals) is None:
            sensor.recent_us += (report.time_us + 1e6 * delay for delay in report.delays_s[1:])
            for k in targets:
                self._pool.add(sensor, report, k, now)
            return None
        for k in targets:
            if reason := self._named.add(sensor, report, k, signals[k], now):
                count_loss(counters, "arrivals_dropped", reason)
                sensor.late += reason == "late"
            else:
                counters["arrivals_joined"] += 1
        return None

    def release(self) -> list[Waiting]:
        """Give up the arrivals that wait, for the join of a new config."""
        emissions = self._named.open.values()
        count_loss(self._counters, "dwells_dropped", "merged", len(emissions))
        named: list[Waiting] = [
            (i, own.reports[i], k) for own in emissions for i, k in own.picks.items()
        ]
        return named + [
            (arrival.sensor, arrival.report, arrival.k) for arrival in self._pool.waiting
        ]

    def adopt(self, sensor: SensorLog, report: Report, k: int, now: float) -> str | None:
        """Take an arrival that another join has already counted and corrected, or return the reason not
        to."""
        assert isinstance(report, Arrivals)
        if report.signals is None:
            self._pool.add(sensor, report, k, now)
            return None
        return self._named.add(sensor, report, k, report.signals[k], now)

    def next_deadline(self) -> float:
        return min(self._named.next_deadline(), self._pool.next_deadline())

    def expire(self, now: float) -> None:
        self._named.expire(now, now)
        self._pool.expire(now, now)

    def close_all(self, now: float) -> None:
        self._named.expire(math.inf, now)
        self._pool.expire(math.inf, now)

    def shed_open(self) -> None:
        """Drop all that waits. Unlike a radar's dwells, the emissions of the discarded reports cannot
        be counted."""
        self._named.shed_open()
        self._pool.shed()
