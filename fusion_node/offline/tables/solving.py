"""Run a table's rows through the node's own pipeline."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from fusion_node.config.network import Network
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.dwell import Dwell
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.offline.tables.reader import Row
from fusion_node.solver.options import FAILURES
from fusion_node.wire.messages import Estimate

_BATCH_ROWS = 256
_WORDS = dict(FAILURES.values())


def solve_rows(network: Network, rows: Iterable[Row]) -> Iterator[tuple[Row, Estimate | None, str]]:
    """Each row in turn, with its estimate or the reason why it has none."""
    pipeline, remaining = Pipeline(network, new_counters()), iter(rows)
    while batch := list(islice(remaining, _BATCH_ROWS)):
        # Here a dwell's key is its line, so that rows may share a time.
        dwells = {
            row.line: Dwell(row.line, dict(enumerate(row.reports(network.ids))))
            for row in batch
            if not row.error
        }
        estimates = {dwell.time_us: found for dwell, found in pipeline.solve(list(dwells.values()))}
        for row in batch:
            yield (
                row,
                estimates.get(row.line),
                row.error or _WORDS.get(dwells[row.line].failure or "", ""),
            )


@dataclass
class Score:
    rows: int = 0
    solved: int = 0
    compared: int = 0
    squared_error_m2: float = 0.0

    def add(self, row: Row, estimate: Estimate | None) -> None:
        self.rows += 1
        self.solved += estimate is not None
        if estimate and row.truth_m:
            error_m = math.dist(estimate.position_m, row.truth_m)
            self.compared += 1
            self.squared_error_m2 += error_m * error_m

    @property
    def rmse_m(self) -> float:
        return math.sqrt(self.squared_error_m2 / self.compared) if self.compared else math.nan
