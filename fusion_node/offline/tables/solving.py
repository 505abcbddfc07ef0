"""Run a table's looks through the node's own pipeline."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from fusion_node.config.network import Network
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.dwell import Dwell
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.offline.tables.sheet import Look
from fusion_node.solver.options import FAILURES
from fusion_node.wire.messages import Estimate

_BATCH = 256
_WORDS = dict(FAILURES.values())


class Outcome(NamedTuple):
    """One dwell: its estimates, each with its truth where that is known, or why it has none."""

    time_us: int | None
    estimates: list[tuple[Estimate, list[float] | None]]
    reason: str = ""
    errors: tuple[str, ...] = ()


def solve_looks(network: Network, looks: Iterable[Look]) -> Iterator[Outcome]:
    pipeline, remaining = Pipeline(network, new_counters()), iter(looks)
    index = {name: i for i, name in enumerate(network.ids)}
    while batch := list(islice(remaining, _BATCH)):
        dwells = [Dwell(look.time_us or 0, look.reports, key=k) for k, look in enumerate(batch)]
        found: list[list[tuple[Estimate, list[float] | None]]] = [[] for _ in batch]
        for dwell, estimate in pipeline.solve([dwell for dwell in dwells if dwell.reports]):
            first = estimate.measurements[0]
            truth_m = batch[dwell.key].truths_m.get((index[first.sensor], first.index))
            found[dwell.key].append((estimate, truth_m))
        for look, dwell, estimates in zip(batch, dwells, found, strict=True):
            reason = look.errors[0] if look.errors else _WORDS.get(dwell.failure or "", "")
            yield Outcome(look.time_us, estimates, reason, look.errors)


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
