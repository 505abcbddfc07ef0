"""The Python side of the kernels: the memory that they work in, and what goes in and comes out."""

import struct
from collections.abc import Callable, Sequence

import numpy as np

from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import bound
from fusion_node.solver import rows
from fusion_node.solver.active import Settings, solve_rows
from fusion_node.solver.edmar.problem import Anchor
from fusion_node.solver.geometries import Geometries
from fusion_node.solver.model.paths import Path
from fusion_node.solver.options import ARCE, Estimator
from fusion_node.solver.paper import replace_fixes

_FIRST_ROWS = 4


class Engine:
    """Solves a radar's detections against a table of geometries. Each thread needs its own."""

    def __init__(
        self,
        geometries: Geometries,
        estimator: Estimator,
        *,
        refine: bool,
        reject_outliers: bool,
        min_receivers: int = 2,
        needs_transmitter: bool = False,
        needs_support: bool = False,
    ) -> None:
        m = geometries.sensor_count
        self._row_width = rows.PATHS + 2 * m
        self.result_width = rows.PER_SENSOR + rows.SENSOR_COLUMNS * m
        self._row, self._queued = struct.Struct(f"{self._row_width}d"), 0
        self._queue, self._results = (
            np.empty((0, self._row_width)),
            np.empty((0, self.result_width)),
        )
        # ARCE's fix is by definition the optimum for all the delays.
        rejects = reject_outliers and estimator.method != ARCE
        settings = Settings(
            estimator.uses_beam, rejects, min_receivers, needs_transmitter, needs_support
        )
        tables = geometries.scenes, geometries.sites
        edm_arrays = Anchor.zeros(m), np.empty(m), np.empty(m)
        choices = tuple(map(int, settings))
        self._arguments = (*tables, Path.zeros(m), *edm_arrays, choices)
        self._solve_queue: Callable[..., None] | None = None
        self._paper_arguments = None
        if not (refine and estimator.power == 1):
            self._paper_arguments = (
                *tables,
                *edm_arrays,
                tuple(map(int, (*estimator, refine, rejects))),
            )

    def add(
        self, geometry: tuple[int, float, float], paths: tuple[Sequence[float], Sequence[float]]
    ) -> None:
        """Queue one detection, by its slot and limits on range. Each sensor has a path, or NaN for a
        miss, and that path's sigma."""
        k, row = self._queued, self._row
        if k == len(self._queue):
            self._queue = np.resize(self._queue, (2 * k or _FIRST_ROWS, self._row_width))
            self._results = np.empty((len(self._queue), self.result_width))
            self._memory = self._queue.data
        row.pack_into(self._memory, k * row.size, *geometry, *paths[0], *paths[1])
        self._queued = k + 1

    def solve_queued(self) -> Floats:
        """A result row for each queued detection. They hold until the next call."""
        count, self._queued = self._queued, 0
        queue, results = self._queue[:count], self._results[:count]
        if self._solve_queue is None:
            self._solve_queue = bound(solve_rows, queue, results, *self._arguments)
        self._run(self._solve_queue, queue, results)
        return results

    def solve_arrays(
        self,
        slot: int,
        range_limits_m: tuple[float, float],
        paths_m: Floats,
        sigmas_m: Floats,
        results: Floats,
    ) -> None:
        """Solve (N, m) paths of one geometry into C-contiguous result rows."""
        inputs = np.empty((len(paths_m), self._row_width))
        inputs[:, : rows.PATHS] = (slot, *range_limits_m)
        np.concatenate([paths_m, sigmas_m], axis=1, out=inputs[:, rows.PATHS :])
        self._run(solve_rows, inputs, results)

    def _run(self, solve: Callable[..., None], inputs: Floats, results: Floats) -> None:
        solve(inputs, results, *self._arguments)
        if self._paper_arguments:
            replace_fixes(inputs, results, *self._paper_arguments)  # type: ignore[arg-type]
