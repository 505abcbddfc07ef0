"""The frames of a passive radar's table, as the node's own join cuts them."""

import math
from collections.abc import Iterable, Iterator

from fusion_node.config.network import Network
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.model.dwell import Dwell, Frame
from fusion_node.offline.tables.emissions import Case
from fusion_node.offline.tables.sheet import Look
from fusion_node.wire.messages import Estimate

_SAME_TARGET = 2.0  # times the way that the fastest covers between two reports


def joined_frames(network: Network, looks: Iterable[Look]) -> Iterator[Case]:
    intake, now = Intake(network, new_counters()), 0.0
    waiting: dict[tuple[int, int], Look] = {}  # by pair and time

    def closed() -> Iterator[Case]:
        for frame in intake.join.backlog.take(-math.inf, 1 << 60):
            assert isinstance(frame, Frame)
            own = {i: waiting.pop((i, report.time_us)) for i, report in frame.in_order}
            truths = {
                key: at
                for i, look in own.items()
                for key, at in look.truths_m.items()
                if key[0] == i
            }
            yield Case(frame, frame.time_us, truths)

    for look in looks:
        errors = list(look.errors)
        if look.time_us is not None:
            now = look.time_us / 1e6
            intake.join.expire(now)
        for i, report in look.reports.items():
            sensor, waiting[i, report.time_us] = intake.sensors[i], look
            if intake.join.add(sensor, report, now):
                del waiting[i, report.time_us]
                errors.append(f"line {look.line}: too many reports of {report.sensor} wait at once")
            sensor.last_heard = now
        yield from closed()
        if errors:
            yield Case(Dwell(0, {}), look.time_us, {}, tuple(errors))
    intake.join.close_all(now)
    yield from closed()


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
