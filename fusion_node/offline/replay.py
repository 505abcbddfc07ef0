"""Run recorded messages through the node's own stages, on the clock of their arrival."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from pathlib import Path

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters
from fusion_node.fusion.decode import Refusal
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.offline.tables.solving import Outcome
from fusion_node.wire.messages import Track
from fusion_node.wire.recording import Message, read_recording

_BATCH = 64


def has_rates(recordings: Iterable[Path]) -> bool:
    messages = (message for path in recordings for message in read_recording(path, lambda _: None))
    return any(b"rates_mps" in frame for _, frames in messages for frame in frames)


def solve_messages(
    network: Network,
    messages: Iterable[Message],
    counters: Counters,
    take_tracks: Callable[[list[Track]], object] = len,
) -> Iterator[Outcome]:
    """The outcome of each dwell that gives an estimate. Nothing is shed."""
    intake, pipeline = Intake(network, counters), Pipeline(network, counters)
    join, now, previous_us = intake.join, 0.0, None

    def solve_waiting() -> Iterator[Outcome]:
        solved = pipeline.solve(join.backlog.take(-1.0, 1 << 60))
        take_tracks(pipeline.take_tracks())
        for _, pairs in groupby(solved, key=lambda pair: id(pair[0])):
            estimates = [estimate for _, estimate in pairs]
            yield Outcome(estimates[0].time_us, [(estimate, None) for estimate in estimates])

    for arrival_us, frames in messages:
        now += max(arrival_us - (previous_us or arrival_us), 0) / 1e6  # that clock can step back
        previous_us = arrival_us
        join.expire(now)
        if len(frames) == 2:
            intake.take(frames[0], frames[1], now)
        else:
            intake.refuse(Refusal("bad_frames", f"{len(frames)} frames"))
        if len(join.backlog.dwells) >= _BATCH:
            yield from solve_waiting()
    join.close_all(now)
    yield from solve_waiting()
    take_tracks(pipeline.take_tracks(is_last=True))
