"""The order in which a table's arrivals really came, where each free clock gives its own time.

In the order of their own times, a clock that is half a minute behind gives its targets half a minute
before the others give the beacons that set it. It is then used that far beyond its last ping, and
is stale. So the rows are put in the order in which a live node would have had them, as far as the
names of their signals show it, and counters that wrap are carried on.
"""

import statistics
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fusion_node.calibration.clocks.wraps import Unwrapper, WrapWatch
from fusion_node.config.network import Network
from fusion_node.diagnosis.clock_faults import wrap_faults
from fusion_node.diagnosis.problems import Problem
from fusion_node.errors import InputError
from fusion_node.offline.tables.sheet import Instant
from fusion_node.offline.tables.times import Time

_MOST_NAMES, _FEWEST_SHARED = 4096, 3
_NEAR_S = 1.0  # Arrivals that are out of order by less than this do no harm.

Name = tuple[str, ...]  # the cells that name an emission, or none


class Stamp(NamedTuple):
    """What a row of a long table says of when it was heard."""

    sensor: int
    time_us: int
    name: Name


class Timeline:
    def __init__(self, network: Network, stamps: Iterable[Stamp]) -> None:
        """`stamps` are the whole table's, in the order of its rows."""
        self._network, self._unwrapper, watch = network, Unwrapper(network), WrapWatch()
        heard_us: dict[Name, dict[int, int]] = {}  # by clock
        for sensor, time_us, name in stamps:
            watch.note(sensor, time_us)
            time_us = self._unwrapped_us(sensor, time_us)
            if name in heard_us or (name and len(heard_us) < _MOST_NAMES):
                heard_us.setdefault(name, {}).setdefault(network.clock_of[sensor], time_us)
        self.problems = list(wrap_faults(network, watch, self._unwrapper))
        _refuse_wrong_periods(network, self.problems)
        offsets_us = _rough_offsets_us(network, list(heard_us.values()))
        if max(map(abs, offsets_us.values()), default=0) < 1e6 * _NEAR_S:
            offsets_us = {}
        self.offsets_us = [offsets_us.get(clock, 0) for clock in network.clock_of]
        self.moves_rows = any(self.offsets_us) or any(network.counter_periods_s)

    def rewind(self) -> None:
        self._unwrapper = Unwrapper(self._network)

    def order_us(self, stamp: Stamp) -> int:
        """The next row's time on the table's one clock."""
        return self._unwrapped_us(stamp.sensor, stamp.time_us) - self.offsets_us[stamp.sensor]

    def placed(self, sensor: int, time: Time, order_us: int) -> Time:
        """The same to the last digit, of a row that is known to lie near `order_us`."""
        time_us, wraps = time[0] - self.offsets_us[sensor], 0
        if period_s := self._network.counter_periods_s[sensor]:
            wraps = round(1e-6 * (order_us - time_us) / period_s)
        whole_us, rest_s = self._unwrapper.shift(sensor, wraps)
        return time_us + whole_us, time[1] + rest_s

    def _unwrapped_us(self, sensor: int, time_us: int) -> int:
        return time_us + self._unwrapper.shift(sensor, self._unwrapper.wraps(sensor, time_us))[0]


def _rough_offsets_us(network: Network, emissions: list[dict[int, int]]) -> dict[int, int]:
    """Each clock's median difference from those that are placed already, if most agree with it."""
    gate_us = 1e6 * (_NEAR_S + network.span_m / network.speed_mps)
    # Names may come round again, so a greater offset is believed only of counters that wrap.
    most_us = 1e6 * network.config.clocks.offset_max_s + gate_us
    shared = [times_us for times_us in emissions if len(times_us) > 1]
    offsets_us = {min(shared[0]): 0} if shared else {}
    while True:
        gaps_us: dict[int, list[int]] = {}
        for times_us in shared:
            if placed := times_us.keys() & offsets_us.keys():
                sent_us = times_us[min(placed)] - offsets_us[min(placed)]
                for clock in times_us.keys() - placed:
                    gaps_us.setdefault(clock, []).append(times_us[clock] - sent_us)
        found_us = {}
        for clock, own in gaps_us.items():
            median_us = statistics.median_low(own)
            agreeing = sum(abs(gap_us - median_us) < gate_us for gap_us in own)
            is_possible = abs(median_us) <= most_us or any(network.counter_periods_s)
            if is_possible and agreeing >= _FEWEST_SHARED and 2 * agreeing > len(own):
                found_us[clock] = median_us
        if not found_us:
            return offsets_us
        offsets_us |= found_us


def unwrapped_rows(network: Network, instants: Iterable[Instant]) -> Iterator[Instant]:
    """Those of a wide table, which are in their true order already."""
    unwrapper, watch = Unwrapper(network), WrapWatch()
    for instant in instants:
        reports, times_us = dict(instant.reports), []
        for i, stated in instant.arrivals.items():
            watch.note(i, stated.time_us + round(1e6 * stated.delays_s[0]))
            reports[i] = report = unwrapper.unwrapped(i, stated)
            times_us.append(report.time_us + round(1e6 * report.delays_s[0]))
        yield instant._replace(reports=reports, time_us=min(times_us, default=None))
    _refuse_wrong_periods(network, wrap_faults(network, watch, unwrapper))


def _refuse_wrong_periods(network: Network, problems: Iterable[Problem]) -> None:
    for problem in problems:
        if network.counter_periods_s[network.ids.index(problem.sensor or "")]:
            raise InputError(f"{network.path}: {problem.message}")
