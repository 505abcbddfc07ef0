"""The emissions of a tdoa table: a wide one's rows, or what the node's own join finds in a long one."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.fusion.intake import Intake
from fusion_node.model.dwell import Dwell, Emission, Round, as_stated
from fusion_node.offline.tables.sheet import Instant, Kept

_LONGEST_FRAME_WAIT_S = 20.0  # for the bearings beside the arrivals


class Case(NamedTuple):
    """A dwell with what its table says of it. It has no reports if its row could not be read."""

    dwell: Dwell
    time_us: int | None
    truths_m: dict[tuple[int, int], list[float]]
    errors: tuple[str, ...] = ()
    kept: Kept = MappingProxyType({})
    lost: Mapping[str, int] = MappingProxyType({})  # echoes that the join dropped, by reason
    is_repeat: bool = False  # of an earlier row of a wide table


def repeated_row(instant: Instant) -> Case:
    return Case(Dwell(0, {}), instant.time_us, {}, kept=instant.kept, is_repeat=True)


def round_of(instant: Instant) -> Round:
    """A wide table's row as one target's detections."""
    reports = {i: report for i, report in sorted(instant.reports.items()) if report.count}
    names = [report.emitters[0] for report in reports.values() if report.emitters]
    own = Round(instant.time_us or 0, reports or instant.reports, picks=dict.fromkeys(reports, 0))
    own.emitter = next(filter(None, names), None)
    return own


def named_by_line(instant: Instant) -> Instant:
    """A wide table's row is one emission, whether or not it has a name."""
    for report in instant.arrivals.values():
        report.signals = report.signals or [f"line {instant.line}"]
    return instant


def row_emissions(instants: Iterable[Instant]) -> Iterator[Case]:
    for instant in instants:
        if instant.is_repeat:
            yield repeated_row(instant)
            continue
        heard = [report for report in instant.reports.values() if report.count]
        if heard and not any(report.delays_s for report in heard):  # it has only bearings
            case = Case(round_of(instant), instant.time_us, instant.truths_m, instant.errors)
            yield case._replace(kept=instant.kept)
            continue
        emission = Emission(
            instant.time_us or 0, instant.reports, picks=dict.fromkeys(instant.reports, 0)
        )
        for report in instant.arrivals.values():
            emission.signal = report.signals[0] if report.signals else None
        yield Case(emission, instant.time_us, instant.truths_m, instant.errors, instant.kept)


def patient(network: Network, longest_delay_s: float) -> Network:
    """Its join waits long enough for every arrival of a table."""
    patience_s = 2 * (longest_delay_s + network.span_m / network.speed_mps)
    patience_s += 2 * network.has_free_clocks * network.config.clocks.offset_max_s
    settings = replace(
        network.config.input, join_timeout_s=patience_s, replay_pause_s=4 * patience_s
    )
    # The table's reader has unwrapped the counters.
    receivers = tuple(replace(own, counter_period_s=None) for own in network.config.receivers)
    config = replace(network.config, input=settings, receivers=receivers)
    return Network(config, network.path, network.effort)


def joined_emissions(intake: Intake, instants: Iterable[Instant]) -> Iterator[Case]:
    join, first_us, now = intake.join, None, 0.0
    recent: deque[tuple[float, Instant]] = deque()
    by_report: dict[int, Instant] = {}
    memory_s = 3 * intake.network.config.input.join_timeout_s
    memory_s += _LONGEST_FRAME_WAIT_S if intake.network.finders else 0.0

    def closed() -> Iterator[Case]:
        for emission in join.backlog.take(-1.0, 1 << 60):
            picks = emission.echoes() if by_report else ()
            own = {
                (i, k): at
                for i, k in picks
                if (at := by_report.get(id(as_stated(emission.reports[i]))))
            }
            truths = {key: at.truths_m[key] for key, at in own.items() if key in at.truths_m}
            kept = {key: at.kept[key] for key, at in own.items() if at.kept}
            yield Case(emission, emission.time_us, truths, (), kept)

    for instant in instants:
        if instant.is_repeat:
            continue
        if instant.time_us is not None:
            first_us = instant.time_us if first_us is None else first_us
            now = (instant.time_us - first_us) / 1e6
            join.expire(now)
            yield from closed()
        while recent and recent[0][0] < now - memory_s:
            for report in recent.popleft()[1].reports.values():
                del by_report[id(report)]
        if instant.truths_m or instant.kept:
            recent.append((now, instant))
            by_report.update((id(report), instant) for report in instant.reports.values())
        lost = Counter[str]()
        for i, report in instant.reports.items():
            intake.sensors[i].reports += 1
            if reason := join.add(intake.sensors[i], report, now):
                lost[reason] += report.count
        if instant.errors or lost:
            yield Case(Dwell(0, {}), instant.time_us, {}, instant.errors, lost=lost)
    join.close_all(now)
    yield from closed()
