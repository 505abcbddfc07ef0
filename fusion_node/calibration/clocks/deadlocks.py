"""Two ways in which clocks can be wrong though no one of them is seen to miss a ping."""

from collections import OrderedDict
from dataclasses import dataclass, field

from fusion_node.calibration.clocks.attendance import Stint

_STALLED_REPORTS, _STALLED_S = 6, 4.0
# Where sound clocks hear a beacon at random, a ping is of another group than the one before, and of
# that group alone, one time in six at most. So this many in a row come once in a million.
_SPLITTING_CHANGES = 8
_MOST_BEACONS, _MOST_GROUPS = 4096, 16


class Stall:
    """Members go on hearing the same beacons, and yet no ping comes of it."""

    def __init__(self, clock_of: list[int]) -> None:
        self._clock_of = clock_of
        # By receiver: its reports with beacons since a ping was last of use, and those beacons.
        self._fruitless: dict[int, tuple[Stint, set[str | None]]] = {}

    def clear(self) -> None:
        self._fruitless.clear()

    def excuse(self, sensor: int) -> None:
        self._fruitless.pop(sensor, None)

    def note(
        self, sensor: int, time_us: int, beacons: set[str | None], wait_s: float
    ) -> set[str | None]:
        """Returns the beacons that this receiver and one on another clock have long heard in vain."""
        stint, heard = self._fruitless.setdefault(sensor, (Stint(), set()))
        stint.add(time_us)
        if len(heard) < _MOST_BEACONS:
            heard |= beacons
        if not _has_stalled(stint, wait_s):
            return set()
        heard_by_others: set[str | None] = set()
        for other, (other_stint, other_heard) in self._fruitless.items():
            if self._clock_of[other] != self._clock_of[sensor] and _has_stalled(
                other_stint, wait_s
            ):
                heard_by_others |= other_heard
        return heard & heard_by_others


def _has_stalled(stint: Stint, wait_s: float) -> bool:
    return stint.reports >= _STALLED_REPORTS and stint.span_s > _STALLED_S + wait_s


@dataclass(slots=True)
class _Audience:
    """The groups of receivers that have heard one beacon apart. The latest to hear it is the last."""

    groups: list[set[int]] = field(default_factory=list)
    changes: int = 0


class Splits:
    """Clocks that step together still agree with each other. Each emission then makes two pings, and
    both pass every test, so what shows is that the two groups never hear a beacon together."""

    def __init__(self) -> None:
        self._audiences: OrderedDict[str | None, _Audience] = OrderedDict()

    def clear(self) -> None:
        self._audiences.clear()

    def note(self, beacon: str | None, sensors: set[int]) -> list[set[int]]:
        """These receivers heard one ping. Returns the groups, once they are known to have split."""
        audience = self._audiences.pop(beacon, None) or _Audience()
        self._audiences[beacon] = audience
        if len(self._audiences) > _MOST_BEACONS:
            self._audiences.popitem(last=False)
        groups = audience.groups
        met = [group for group in groups if not group.isdisjoint(sensors)]
        if len(met) > 1 or len(met) == len(groups) or len(groups) > _MOST_GROUPS:
            audience.groups, audience.changes = [sensors], 0
        elif not met:
            groups.append(sensors)
        else:
            (group,) = met
            if group is not groups[-1] and len(group & sensors) > 1:
                audience.changes += 1
            groups.remove(group)
            groups.append(group | sensors)
        return audience.groups if audience.changes >= _SPLITTING_CHANGES else []
