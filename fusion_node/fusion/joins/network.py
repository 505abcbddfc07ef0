"""The join of a whole network: one for each radar's dwells, and one for the links that are left."""

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.backlog import Backlog, Waiting
from fusion_node.fusion.joins.dwells import DwellJoin
from fusion_node.fusion.joins.emissions import EmissionJoin
from fusion_node.fusion.joins.frames import FrameJoin
from fusion_node.fusion.sensors import SensorLog
from fusion_node.wire.messages import Arrivals, Report


class NetworkJoin:
    def __init__(self, network: Network, sensors: list[SensorLog], counters: Counters) -> None:
        self.backlog = backlog = Backlog(network.config.input.max_lag_s, counters, network.effort)
        self._counters = counters
        groups = [(DwellJoin, radar.sensors) for radar in network.radars]
        others = (
            (EmissionJoin, range(len(sensors))) if network.is_tdoa else (FrameJoin, network.loose)
        )
        self._joins: list[DwellJoin | EmissionJoin | FrameJoin] = []
        self._join_of = {}  # by sensor
        for join, members in (*groups, others):
            if members:
                self._joins.append(join(network, [sensors[i] for i in members], backlog, counters))
                self._join_of.update(dict.fromkeys(members, self._joins[-1]))
        first = self._joins[0]
        self.synchroniser = first.synchroniser if isinstance(first, EmissionJoin) else None
        self._radars = [join for join in self._joins if isinstance(join, DwellJoin)]
        if len(self._joins) == 1:  # they are called for every report
            self.add = self._joins[0].add  # type: ignore[method-assign]
            self.next_deadline = self._joins[0].next_deadline  # type: ignore[method-assign]

    @property
    def dwells_waiting(self) -> int:
        return sum(join.dwells_open for join in self._joins) + len(self.backlog.dwells)

    @property
    def arrivals_waiting(self) -> int:
        return sum(join.arrivals_waiting for join in self._joins)

    def settle(self) -> None:
        """After a batch of reports, before the sensors' logs are read."""
        for join in self._radars:
            join.settle()

    def missed_by(self, sensor: SensorLog) -> int:
        """How many dwells closed without its report."""
        return self._join_of[sensor.index].expected - sensor.joined

    def add(self, sensor: SensorLog, report: Report, now: float) -> str | None:
        """Take a report, or return the reason not to."""
        return self._join_of[sensor.index].add(sensor, report, now)

    def next_deadline(self) -> float:
        return min([join.next_deadline() for join in self._joins])

    def expire(self, now: float) -> None:
        """Close what has waited long enough, with the reports that it has."""
        for join in self._joins:
            join.expire(now)

    def close_all(self, now: float) -> None:
        for join in self._joins:
            join.close_all(now)

    def radar_of(self, sensor: SensorLog) -> DwellJoin | None:
        join = self._join_of[sensor.index]
        return join if isinstance(join, DwellJoin) else None

    def shed_open(self) -> None:
        for join in self._joins:
            join.shed_open()

    def release(self) -> list[Waiting]:
        """Give up all that waits, for another join to adopt. Its dwells count as merged into that one's."""
        return [waiting for join in self._joins for waiting in join.release()]

    def adopt(self, sensor: SensorLog, report: Report, k: int | None, now: float) -> str | None:
        """Take what another join has released, or return the reason not to."""
        join = self._join_of[sensor.index]
        if isinstance(join, EmissionJoin) and k is not None:
            return join.adopt(sensor, report, k, now)
        return join.add(sensor, report, now)

    def abandon(self, report: Report, k: int | None) -> None:
        """Count what another join has released, and whose sensor is gone.

        A named arrival was counted as joined when it came. One with no name is not counted yet.
        """
        if k is not None and isinstance(report, Arrivals) and report.signals is None:
            count_loss(self._counters, "arrivals_dropped", "unmatched")
