"""The dwells of a table of echoes: its radars' own, and the frames that the node's join cuts."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

from fusion_node.config.network import Network, Radar
from fusion_node.fusion.intake import Intake
from fusion_node.model.dwell import Dwell, Frame
from fusion_node.offline.tables.emissions import Case, repeated_row
from fusion_node.offline.tables.sheet import Instant
from fusion_node.wire.messages import Estimate

_LONGEST_WAIT_S = 60.0  # a report that no frame has taken by then was dropped as out of time
_SAME_TARGET = 2.0  # times the way that the fastest covers between two reports


def _dwell_of(radar: Radar, instant: Instant) -> Case:
    reports = {i: instant.reports[i] for i in radar.sensors if i in instant.reports}
    time_us = next((report.time_us for report in reports.values()), instant.time_us)
    dwell = Dwell(time_us or 0, reports, transmitter=radar.sensors[0])
    return Case(dwell, time_us, instant.truths_m, (), instant.kept)


def row_dwells(network: Network, instants: Iterable[Instant]) -> Iterator[Case]:
    """Each is one radar's dwell, or else one target's echoes."""
    for instant in instants:
        if instant.is_repeat:
            yield repeated_row(instant)
            continue
        heard = {i for i, report in instant.reports.items() if report.delays_s}
        if radar := next((r for r in network.radars if heard.issubset(r.sensors)), None):
            yield _dwell_of(radar, instant)._replace(errors=instant.errors)
        else:
            reports = {i: instant.reports[i] for i in sorted(heard)} or instant.reports
            frame = Frame(instant.time_us or 0, reports, is_one_target=True)
            yield Case(frame, instant.time_us, instant.truths_m, instant.errors, instant.kept)


def joined_dwells(intake: Intake, instants: Iterable[Instant]) -> Iterator[Case]:
    network, now, lost = intake.network, 0.0, Counter[str]()
    in_radars = {i for radar in network.radars for i in radar.sensors}
    waiting: dict[tuple[int, int], Instant] = {}  # by sensor and time

    def closed(before_s: float) -> Iterator[Case]:
        for frame in intake.join.backlog.take(-math.inf, 1 << 60):
            own = {i: waiting.pop((i, report.time_us)) for i, report in frame.joined_reports()}
            truths = {
                key: at for i, one in own.items() for key, at in one.truths_m.items() if key[0] == i
            }
            kept = {
                key: cells
                for i, one in own.items()
                for key, cells in one.kept.items()
                if key[0] == i
            }
            yield Case(frame, frame.time_us, truths, (), kept)
        while waiting and (oldest := next(iter(waiting)))[1] < 1e6 * before_s:
            lost["out_of_time"] += len(waiting.pop(oldest).reports[oldest[0]].delays_s)

    for instant in instants:
        if instant.time_us is not None:
            now = instant.time_us / 1e6
            intake.join.expire(now)
        yield from closed(now - _LONGEST_WAIT_S - 2 * network.config.input.join_timeout_s)
        for radar in network.radars:
            if radar.sensors[0] in instant.reports:
                yield _dwell_of(radar, instant)
        for i, report in instant.reports.items():
            if i in in_radars:
                continue
            if reason := intake.join.add(intake.sensors[i], report, now):
                lost[reason] += len(report.delays_s)
            else:
                waiting[i, report.time_us] = instant
            intake.sensors[i].last_heard = now
        yield from closed(-math.inf)
        if instant.errors:
            yield Case(Dwell(0, {}), instant.time_us, {}, instant.errors)
    intake.join.close_all(now)
    yield from closed(math.inf)
    if +lost:
        yield Case(Dwell(0, {}), None, {}, lost=lost)


def truth_of(network: Network, case: Case, estimate: Estimate) -> list[float] | None:
    """At the estimate's own time; None unless all its echoes are one known target's."""
    points, velocity, longest_s = [], estimate.velocity_mps or (0.0, 0.0, 0.0), 0.0
    for echo in estimate.measurements:
        if not (truth_m := case.truths_m.get((network.ids.index(echo.sensor), echo.index))):
            return None
        lag_s = (estimate.time_us - (echo.time_us or 0)) / 1e6
        points.append([x + lag_s * v for x, v in zip(truth_m, velocity, strict=True)])
        longest_s = max(longest_s, abs(lag_s))
    reach_m = _SAME_TARGET * network.motion.speed_mps * longest_s + max(network.sigmas_m)
    if any(math.dist(points[0], point) > reach_m for point in points):
        return None
    return [sum(axis) / len(points) for axis in zip(*points, strict=True)]
