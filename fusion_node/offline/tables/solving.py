"""Run a table's dwells through the node's own pipeline."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters, new_counters
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.model.dwell import Frame
from fusion_node.offline.tables.emissions import Case
from fusion_node.offline.tables.frames import truth_of
from fusion_node.solver.options import FAILURES
from fusion_node.wire.messages import Estimate, Track

_BATCH = 256
_WORDS = dict(FAILURES.values())


class Outcome(NamedTuple):
    """One dwell: its estimates, each with its truth where that is known, or why it has none."""

    time_us: int | None
    estimates: list[tuple[Estimate, list[float] | None]]
    reason: str = ""
    errors: tuple[str, ...] = ()


def solve_cases(
    network: Network,
    cases: Iterable[Case],
    counters: Counters | None = None,
    take_tracks: Callable[[list[Track]], object] = len,
) -> Iterator[Outcome]:
    pipeline, remaining = Pipeline(network, counters or new_counters()), iter(cases)
    index = {name: i for i, name in enumerate(network.ids)}
    while batch := list(islice(remaining, _BATCH)):
        # Copies, because solving writes to a dwell and a caller may solve the same cases again.
        dwells = [replace(case.dwell, key=k, detections={}) for k, case in enumerate(batch)]
        found: list[list[tuple[Estimate, list[float] | None]]] = [[] for _ in batch]
        for dwell, estimate in pipeline.solve([dwell for dwell in dwells if dwell.reports]):
            first = estimate.measurements[0]
            truth_m = batch[dwell.key].truths_m.get((index[first.sensor], first.index))
            if truth_m and isinstance(dwell, Frame) and not dwell.is_one_target:
                truth_m = truth_of(network, batch[dwell.key], estimate)
            found[dwell.key].append((estimate, truth_m))
        for case, dwell, estimates in zip(batch, dwells, found, strict=True):
            failure = dwell.failure or ("" if dwell.reports else "too_few_receivers")
            reason = case.errors[0] if case.errors else _WORDS.get(failure, "")
            yield Outcome(case.time_us, estimates, reason, case.errors)
        take_tracks(pipeline.take_tracks())
    take_tracks(pipeline.take_tracks(is_last=True))


def level_error_m(network: Network, position_m: list[float], truth_m: list[float]) -> float:
    """The part of an error that is horizontal where the target is."""
    error, up = np.subtract(position_m, truth_m), heights_and_ups(network.world, truth_m)[1]
    return float(np.linalg.norm(error - (error @ up) * up))


@dataclass
class Score:
    dwells: int = 0
    solved: int = 0
    estimates: int = 0
    compared: int = 0
    squared_error_m2: float = 0.0

    def add(self, outcome: Outcome) -> None:
        self.dwells += 1
        self.solved += bool(outcome.estimates)
        self.estimates += len(outcome.estimates)
        for estimate, truth_m in outcome.estimates:
            if truth_m:
                error_m = math.dist(estimate.position_m, truth_m)
                self.compared += 1
                self.squared_error_m2 += error_m * error_m

    @property
    def rmse_m(self) -> float:
        return math.sqrt(self.squared_error_m2 / self.compared) if self.compared else math.nan
