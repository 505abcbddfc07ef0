"""Run a table's dwells through the node's own pipeline."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.fusion.counters import REASONS
from fusion_node.model.dwell import Dwell
from fusion_node.offline.account import REPEATED, UNREADABLE, USED, detections_of, fates_of_echoes
from fusion_node.offline.run import BATCH, Run
from fusion_node.offline.tables.emissions import Case
from fusion_node.offline.tables.frames import truth_of
from fusion_node.offline.tables.reader import Table
from fusion_node.solver.options import FAILURES
from fusion_node.wire.messages import Estimate

_WORDS = dict(FAILURES.values()) | {REPEATED: "it repeats an earlier row"}


class Found(NamedTuple):
    estimate: Estimate
    truth_m: list[float] | None = None
    kept: tuple[str, ...] = ()  # the user's own cells


class Outcome(NamedTuple):
    """One dwell: its estimates, or why it has none."""

    time_us: int | None
    estimates: list[Found]
    reason: str = ""
    errors: tuple[str, ...] = ()
    kept: tuple[str, ...] = ()  # of a wide table's row


def solve_table(run: Run, table: Table) -> Iterator[Outcome]:
    """At its end, the run has the fate of every row."""
    run.intake = table.new_intake(run.counters)
    yield from solve_cases(run, table.cases(intake=run.intake), table.keeps_rows)
    run.fates.update(table.passed_over)
    count_lost_arrivals(run)


def count_lost_arrivals(run: Run) -> None:
    run.fates.update(
        {why: run.counters[f"arrivals_dropped_{why}"] for why in REASONS["arrivals_dropped"]}
    )


def solve_cases(run: Run, cases: Iterable[Case], counts_rows: bool = False) -> Iterator[Outcome]:
    remaining, index = iter(cases), {name: i for i, name in enumerate(run.network.ids)}
    while batch := list(islice(remaining, BATCH)):
        # Copies, because solving writes to a dwell and a caller may solve the same cases again.
        dwells = [replace(case.dwell, key=k, detections={}) for k, case in enumerate(batch)]
        found: list[list[Found]] = [[] for _ in batch]
        for each in run.solve([dwell for dwell in dwells if dwell.reports]):
            dwell, estimate = each.dwell, each.estimate
            found[dwell.key].append(_found(run.network, batch[dwell.key], dwell, estimate, index))
        for case, dwell, own in zip(batch, dwells, found, strict=True):
            failure = dwell.failure or ("" if dwell.reports else "too_few_receivers")
            if case.is_repeat:
                failure = REPEATED
            if counts_rows:
                run.fates[UNREADABLE if case.errors else USED if own else failure] += 1
            else:
                run.fates.update(fates_of_echoes(dwell, [each.estimate for each in own]))
                run.fates.update(case.lost, **{UNREADABLE: len(case.errors)})
            reason = case.errors[0] if case.errors else _WORDS.get(failure, "")
            kept = next(iter(case.kept.values())) if case.kept else ()
            yield Outcome(case.time_us, own, reason, case.errors, kept)
    run.finish()


def _found(
    network: Network, case: Case, dwell: Dwell, estimate: Estimate, index: dict[str, int]
) -> Found:
    if not (case.truths_m or case.kept):
        return Found(estimate)
    first = detections_of(estimate)[0]
    truth_m = case.truths_m.get((index[first.sensor], first.index))
    if truth_m and dwell.is_staggered:
        truth_m = truth_of(network, case, estimate)
    if not case.kept:
        return Found(estimate, truth_m)
    rows = [case.kept[index[echo.sensor], echo.index] for echo in detections_of(estimate)]
    # The rows of one estimate may differ in a column, and then each of its values is given once.
    return Found(
        estimate,
        truth_m,
        tuple("; ".join(filter(None, dict.fromkeys(cells))) for cells in zip(*rows, strict=True)),
    )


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
    flags: Counter[str] = field(default_factory=Counter)  # how many estimates have each

    def add(self, outcome: Outcome) -> None:
        self.dwells += 1
        self.solved += bool(outcome.estimates)
        self.estimates += len(outcome.estimates)
        for estimate, truth_m, _ in outcome.estimates:
            for flag in estimate.flags:
                self.flags[flag] += 1
            if truth_m:
                error_m = math.dist(estimate.position_m, truth_m)
                self.compared += 1
                self.squared_error_m2 += error_m * error_m

    @property
    def rmse_m(self) -> float:
        return math.sqrt(self.squared_error_m2 / self.compared) if self.compared else math.nan
