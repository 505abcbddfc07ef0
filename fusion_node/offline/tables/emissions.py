"""The emissions of a tdoa table: a wide one's rows, or what the node's own join finds in a long one."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.model.dwell import Dwell, Emission
from fusion_node.offline.tables.sheet import Look
from fusion_node.wire.messages import Arrivals


class Case(NamedTuple):
    """A dwell with what its table says of it. It has no reports if its row could not be read."""

    dwell: Dwell
    time_us: int | None
    truths_m: dict[tuple[int, int], list[float]]
    errors: tuple[str, ...] = ()


def row_emissions(looks: Iterable[Look]) -> Iterator[Case]:
    for look in looks:
        emission = Emission(look.time_us or 0, look.reports, picks=dict.fromkeys(look.reports, 0))
        for report in look.reports.values():
            emission.signal = (
                report.signals[0] if isinstance(report, Arrivals) and report.signals else None
            )
        yield Case(emission, look.time_us, look.truths_m, look.errors)


def joined_emissions(
    network: Network, looks: Iterable[Look], longest_delay_s: float
) -> Iterator[Case]:
    """The join runs on the table's own time, and waits long enough for every arrival."""
    patience_s = 2 * (longest_delay_s + network.span_m / network.speed_mps)
    settings = replace(
        network.config.input, join_timeout_s=patience_s, replay_pause_s=4 * patience_s
    )
    intake = Intake(Network(replace(network.config, input=settings), network.path), new_counters())
    join, first_us, now = intake.join, None, 0.0
    recent: deque[tuple[float, Look]] = deque()
    by_report: dict[int, Look] = {}

    def closed() -> Iterator[Case]:
        for emission in join.backlog.take(-1.0, 1 << 60):
            assert isinstance(emission, Emission)
            truths = {
                (i, k): truth
                for i, k in emission.picks.items()
                if (look := by_report.get(id(emission.reports[i])))
                and (truth := look.truths_m.get((i, k)))
            }
            yield Case(emission, emission.time_us, truths)

    for look in looks:
        errors = list(look.errors)
        if look.time_us is not None:
            first_us = look.time_us if first_us is None else first_us
            now = (look.time_us - first_us) / 1e6
            join.expire(now)
            yield from closed()
        while recent and recent[0][0] < now - 2 * patience_s:
            for report in recent.popleft()[1].reports.values():
                del by_report[id(report)]
        if look.truths_m:
            recent.append((now, look))
            by_report.update((id(report), look) for report in look.reports.values())
        for i, report in look.reports.items():
            if join.add(intake.sensors[i], report, now):
                errors.append(
                    f"line {look.line}: too many arrivals of {report.sensor} wait at once"
                )
        if errors:
            yield Case(Dwell(0, {}), look.time_us, {}, tuple(errors))
    join.close_all(now)
    yield from closed()
