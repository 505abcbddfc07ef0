"""The join of a whole network, which hands each report to the join of its sort of sensor."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, count_loss
from fusion_node.fusion.joins.backlog import Backlog, Waiting
from fusion_node.fusion.joins.dwells import DwellJoin
from fusion_node.fusion.joins.emissions import EmissionJoin
from fusion_node.fusion.joins.frames import FrameJoin
from fusion_node.fusion.joins.looks import LookJoin
from fusion_node.fusion.joins.rounds import RoundJoin
from fusion_node.fusion.joins.sectors import SectorJoin
from fusion_node.fusion.sensors import SensorLog
from fusion_node.wire.messages import Arrivals, Report

Join = DwellJoin | EmissionJoin | FrameJoin | LookJoin | RoundJoin | SectorJoin
Opened = TypeVar("Opened", bound=Join)


class NetworkJoin:
    def __init__(self, network: Network, sensors: list[SensorLog], counters: Counters) -> None:
        self.backlog = Backlog(network.config.input.max_lag_s, counters, network.effort)
        self._network, self._sensors, self._counters = network, sensors, counters
        self._joins: list[Join] = []  # one that hands on to another comes after it
        self._join_of: dict[int, Join] = {}  # by sensor
        self._frames = self._open(FrameJoin, network.loose)
        self._rounds = self._open(RoundJoin, network.loose, is_first=False)
        self._open(SectorJoin, [k for k in network.plot_radars if k in network.scan_periods_s])
        staring = [k for k in network.plot_radars if k not in network.scan_periods_s]
        # A look can take in any link of the frames, and a radar's dwell only bearings.
        guests: Sequence[int] = network.finders if network.radars else ()
        if staring:
            guests = network.loose
        looks = self._open(
            partial(LookJoin, add_to_frames=self._add_to_frames), [*staring, *guests]
        )
        # A radar's closed dwells go here. They wait for any bearings of their time.
        self.add_dwell = looks.add_dwell if looks and network.finders else self.backlog.add
        self._radars = [
            DwellJoin(network, [sensors[i] for i in radar.sensors], self.add_dwell, counters)
            for radar in network.radars
        ]
        for join, radar in zip(self._radars, network.radars, strict=True):
            self._joins.append(join)
            self._join_of.update(dict.fromkeys(radar.sensors, join))
        emissions = self._open(EmissionJoin, network.listeners)
        self.synchroniser = emissions.synchroniser if emissions else None
        self._loose = frozenset(network.loose)
        self._has_frames = False  # whether any of those links has sent more than named detections
        if len(self._joins) == 1:  # they are called for every report
            self.add = self._joins[0].add  # type: ignore[method-assign]
            self.next_deadline = self._joins[0].next_deadline  # type: ignore[method-assign]

    def _open(
        self,
        kind: Callable[[Network, list[SensorLog], Backlog, Counters], Opened],
        members: Sequence[int],
        is_first: bool = True,
    ) -> Opened | None:
        """A join of these sensors, if there are any. With `is_first` their reports now go to it."""
        if not members:
            return None
        join = kind(
            self._network, [self._sensors[i] for i in members], self.backlog, self._counters
        )
        self._joins.append(join)
        if is_first:
            self._join_of.update(dict.fromkeys(members, join))
        return join

    def _add_to_frames(self, sensor: SensorLog, report: Report, now: float) -> str | None:
        assert self._frames
        return self._frames.add(sensor, report, now)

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
        join = self._join_of[sensor.index]
        return max(join.expected - sensor.joined, 0) if join.expected else 0

    def add(self, sensor: SensorLog, report: Report, now: float) -> str | None:
        """Take a report, or return the reason not to."""
        join = self._join_of[sensor.index]
        if self._rounds is None or sensor.index not in self._loose:
            return join.add(sensor, report, now)
        if not report.emitters or None in report.emitters:
            self._has_frames = True
        if not report.emitters or report.emitters.count(None) == len(report.emitters):
            return join.add(sensor, report, now)
        reason = self._rounds.add(sensor, report, now)
        if self._has_frames and not reason:
            join.add(sensor, report, now)  # a frame waits for every link, whatever that has heard
        return reason

    def next_deadline(self) -> float:
        return min([join.next_deadline() for join in self._joins])

    def expire(self, now: float) -> None:
        """Close what has waited long enough, with the reports that it has."""
        for join in reversed(self._joins):
            join.expire(now)

    def close_all(self, now: float) -> None:
        for join in reversed(self._joins):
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
        if k is None:
            return join.add(sensor, report, now)
        if not (self._rounds and report.emitters and sensor.index in self._loose):
            return "invalid"
        self._rounds.adopt(sensor, report, k, now)
        return None

    def abandon(self, report: Report, k: int | None) -> None:
        """Count what another join has released, and whose sensor is gone.

        A named arrival was counted as joined when it came. One with no name is not counted yet.
        """
        if k is not None and isinstance(report, Arrivals) and report.signals is None:
            count_loss(self._counters, "arrivals_dropped", "unmatched")
