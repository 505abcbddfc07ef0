"""The dwells of a table of echoes: its radars' own, and the frames that the node's join cuts."""

import math
from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator, Sequence

from fusion_node.config.network import Network, Radar
from fusion_node.fusion.intake import Intake
from fusion_node.model.dwell import Dwell, Frame, as_stated
from fusion_node.offline.account import detections_of
from fusion_node.offline.tables.emissions import Case, repeated_row, round_of
from fusion_node.offline.tables.sheet import Instant
from fusion_node.wire.messages import Estimate

_LONGEST_WAIT_S = 60.0  # a report that no frame has taken by then was dropped as out of time
_SAME_TARGET = 2.0  # times the way that the fastest covers between two reports


def _dwell_of(radar: Radar, instant: Instant, finders: Sequence[int] = ()) -> Case:
    reports = {i: instant.reports[i] for i in (*radar.sensors, *finders) if i in instant.reports}
    time_us = next((report.time_us for report in reports.values()), instant.time_us)
    dwell = Dwell(time_us or 0, reports, transmitter=radar.sensors[0])
    return Case(dwell, time_us, instant.truths_m, (), instant.kept)


def row_dwells(network: Network, instants: Iterable[Instant]) -> Iterator[Case]:
    """Each is one radar's dwell, or else one target's detections."""
    everyone = list(range(len(network.ids)))
    is_whole = [list(radar.sensors) for radar in network.radars] == [everyone]
    for instant in instants:
        if instant.is_repeat:
            yield repeated_row(instant)
            continue
        if (
            is_whole and list(instant.reports) == everyone
        ):  # the usual row, which needs no sorting out
            dwell = Dwell(time_us := instant.reports[0].time_us, instant.reports.copy())
            yield Case(dwell, time_us, instant.truths_m, instant.errors, instant.kept)
            continue
        timed = {i for i, report in instant.reports.items() if report.delays_s}
        finders = [i for i in network.finders if i in instant.reports and instant.reports[i].count]
        radar = next((r for r in network.radars if timed.issubset(r.sensors)), None)
        if radar and (timed or not finders):
            yield _dwell_of(radar, instant, finders)._replace(errors=instant.errors)
            continue
        if network.has_angles or any(report.emitters for report in instant.reports.values()):
            dwell = round_of(instant)
        else:
            reports = {i: instant.reports[i] for i in sorted(timed)} or instant.reports
            dwell = Frame(instant.time_us or 0, reports, is_one_target=True)
        yield Case(dwell, instant.time_us, instant.truths_m, instant.errors, instant.kept)


class _Joining:
    """The rows of the reports that are in the join, and the count of those that it has lost."""

    def __init__(self) -> None:
        self.lost = Counter[str]()
        # By the report's identity. One with several names is in several rounds, so it stays for a while.
        self._instants: OrderedDict[int, tuple[int, Instant]] = OrderedDict()
        self._unseen: set[int] = set()

    def add(self, sensor: int, instant: Instant) -> None:
        key = id(instant.reports[sensor])
        self._instants[key] = sensor, instant
        if sensor not in instant.arrivals:  # The join counts the arrivals that it loses.
            self._unseen.add(key)

    def case_of(self, dwell: Dwell) -> Case:
        truths, kept = (
            dict[tuple[int, int], list[float]](),
            dict[tuple[int, int], tuple[str, ...]](),
        )
        for i, report in dwell.joined_reports():
            self._unseen.discard(id(report))
            if own := self._instants.get(id(as_stated(report))):
                truths |= {key: at for key, at in own[1].truths_m.items() if key[0] == i}
                kept |= {key: cells for key, cells in own[1].kept.items() if key[0] == i}
        return Case(dwell, dwell.time_us, truths, (), kept)

    def forget_before(self, time_s: float) -> None:
        while self._instants:
            key, (i, instant) = next(iter(self._instants.items()))
            if (instant.time_us or 0) >= 1e6 * time_s:
                return
            del self._instants[key]
            if key in self._unseen:
                self._unseen.remove(key)
                self.lost["out_of_time"] += instant.reports[i].count


def joined_dwells(intake: Intake, instants: Iterable[Instant]) -> Iterator[Case]:
    network, join, now, joining = intake.network, intake.join, 0.0, _Joining()
    in_radars = {i for radar in network.radars for i in radar.sensors}
    patience_s = _LONGEST_WAIT_S + 2 * network.config.input.join_timeout_s

    def closed() -> Iterator[Case]:
        return map(joining.case_of, join.backlog.take(-math.inf, 1 << 60))

    for instant in instants:
        if instant.time_us is not None:
            now = instant.time_us / 1e6
            join.expire(now)
        yield from closed()
        joining.forget_before(now - patience_s)
        for radar in network.radars:
            if radar.sensors[0] in instant.reports:
                dwell = _dwell_of(radar, instant).dwell
                dwell.opened_at = dwell.closed_at = now
                for i in dwell.reports:
                    joining.add(i, instant)
                join.add_dwell(dwell)
        for i, report in instant.reports.items():
            if i in in_radars:
                continue
            if reason := join.add(intake.sensors[i], report, now):
                joining.lost[reason] += report.count
            else:
                joining.add(i, instant)
            intake.sensors[i].last_heard = now
            intake.sensors[i].reports += network.shares_offset[i]
        yield from closed()
        if instant.errors:
            yield Case(Dwell(0, {}), instant.time_us, {}, instant.errors)
    join.close_all(now)
    yield from closed()
    joining.forget_before(math.inf)
    if +joining.lost:
        yield Case(Dwell(0, {}), None, {}, lost=joining.lost)


def truth_of(network: Network, case: Case, estimate: Estimate) -> list[float] | None:
    """At the estimate's own time; None unless all its echoes are one known target's."""
    points, velocity, longest_s = [], estimate.velocity_mps or (0.0, 0.0, 0.0), 0.0
    for echo in detections_of(estimate):
        if not (truth_m := case.truths_m.get((network.ids.index(echo.sensor), echo.index))):
            return None
        lag_s = (estimate.time_us - (echo.time_us or 0)) / 1e6
        points.append([x + lag_s * v for x, v in zip(truth_m, velocity, strict=True)])
        longest_s = max(longest_s, abs(lag_s))
    reach_m = _SAME_TARGET * network.motion.speed_mps * longest_s + max(network.sigmas_m)
    if any(math.dist(points[0], point) > reach_m for point in points):
        return None
    return [sum(axis) / len(points) for axis in zip(*points, strict=True)]
