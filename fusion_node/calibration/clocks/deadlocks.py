"""Detect two failures of the ensemble in which no single clock is seen to miss a ping's gate."""

from collections import OrderedDict
from dataclasses import dataclass, field

from fusion_node.calibration.clocks.attendance import ReportRun

_STALLED_REPORTS, _STALLED_S = 6, 4.0
# Where good clocks hear a beacon at random, a ping is of another group than the one before, and of
# that group alone, one time in six at most. So this many in a row come once in a million.
_SPLITTING_CHANGES = 8
_MOST_BEACONS, _MOST_GROUPS = 4096, 16


class Stall:
    """Detects that members go on hearing the same beacons, and yet no ping updates the ensemble."""

    def __init__(self, clock_of: list[int]) -> None:
        self._clock_of = clock_of
        # By receiver: its reports with beacons since a ping was last of use, and those beacons.
        self._unused: dict[int, tuple[ReportRun, set[str | None]]] = {}

    def clear(self) -> None:
        self._unused.clear()

    def excuse(self, sensor: int) -> None:
        """Forget a receiver's unused arrivals, since no other receiver has heard those pings."""
        self._unused.pop(sensor, None)

    def note(
        self, sensor: int, time_us: int, beacons: set[str | None], wait_s: float
    ) -> set[str | None]:
        """Note a report, and return the beacons that this receiver and one on another clock have both
        long heard with no update."""
        run, heard = self._unused.setdefault(sensor, (ReportRun(), set()))
        run.add(time_us)
        if len(heard) < _MOST_BEACONS:
            heard |= beacons
        if not _has_stalled(run, wait_s):
            return set()
        heard_by_others: set[str | None] = set()
        for other, (other_run, other_heard) in self._unused.items():
            if self._clock_of[other] != self._clock_of[sensor] and _has_stalled(other_run, wait_s):
                heard_by_others |= other_heard
        return heard & heard_by_others


def _has_stalled(run: ReportRun, wait_s: float) -> bool:
    return run.reports >= _STALLED_REPORTS and run.span_s > _STALLED_S + wait_s


@dataclass(slots=True)
class _ReceiverGroups:
    """The groups of receivers that have heard one beacon apart. The latest to hear it is the last."""

    groups: list[set[int]] = field(default_factory=list)
    changes: int = 0


class Splits:
    """Detects that a group of clocks has stepped together.

    Those still agree with each other, so each emission makes two pings, which both pass the gate. What
    shows is that the two groups never hear a beacon together.
    """

    def __init__(self) -> None:
        self._groups_by_beacon: OrderedDict[str | None, _ReceiverGroups] = OrderedDict()

    def clear(self) -> None:
        self._groups_by_beacon.clear()

    def note(self, beacon: str | None, sensors: set[int]) -> list[set[int]]:
        """Note that these receivers heard one ping, and return the groups once they are known to have
        split."""
        known = self._groups_by_beacon.pop(beacon, None) or _ReceiverGroups()
        self._groups_by_beacon[beacon] = known
        if len(self._groups_by_beacon) > _MOST_BEACONS:
            self._groups_by_beacon.popitem(last=False)
        groups = known.groups
        met = [group for group in groups if not group.isdisjoint(sensors)]
        if len(met) > 1 or len(met) == len(groups) or len(groups) > _MOST_GROUPS:
            known.groups, known.changes = [sensors], 0
        elif not met:
            groups.append(sensors)
        else:
            (group,) = met
            if group is not groups[-1] and len(group & sensors) > 1:
                known.changes += 1
            groups.remove(group)
            groups.append(group | sensors)
        return known.groups if known.changes >= _SPLITTING_CHANGES else []
