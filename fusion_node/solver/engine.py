"""The Python side of the kernels: the memory that they work in, and what goes in and comes out."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import msgspec
import numpy as np

from fusion_node.numerics.arrays import Floats, Records
from fusion_node.solver import rows
from fusion_node.solver.active import Settings, solve_rows
from fusion_node.solver.edmar.problem import ANCHOR
from fusion_node.solver.fit.faults import FAULT, MAX_FAULTS
from fusion_node.solver.fit.modes import MAX_MODES, MODE
from fusion_node.solver.geometries import Geometries
from fusion_node.solver.model.paths import PATH
from fusion_node.solver.model.scene import SCENE
from fusion_node.solver.options import ARCE, FAILURES, SOLVED, Estimator
from fusion_node.solver.paper import replace_fixes
from fusion_node.solver.posterior.quadrature import NODES
from fusion_node.solver.posterior.sphere import CELL, MAX_CELLS

Matrix = list[list[float]]
Echo = TypeVar("Echo")
_SENSOR_STARTS = range(rows.PER_SENSOR, 1 << 30, rows.SENSOR_COLUMNS)


class Solution(msgspec.Struct, gc=False):
    """One solved detection, in local coordinates."""

    position_m: list[float]
    covariance_m2: Matrix
    posterior_mean_m: list[float]
    posterior_covariance_m2: Matrix
    flags: int
    iterations: int | None  # of the EDM stage, if there was one
    eigenratio: float | None
    offset_m: float
    _row: list[float]

    def echoes(
        self, make: Callable[..., Echo], names: Sequence[str], indices: Sequence[int]
    ) -> list[Echo]:
        """For each sensor with a delay, `make` of its name, its index, δ, the residual, whether it
        is an outlier, and the corrected path with its sigma."""
        row = self._row
        return [
            make(name, index, row[k], row[k + 1], row[k + 2] != 0, row[k + 3], row[k + 4])
            for name, index, k in zip(names, indices, _SENSOR_STARTS, strict=False)
            if row[k] == row[k]  # NaN marks a miss
        ]


def scratch_space() -> tuple[Records, ...]:
    return (
        np.zeros(MAX_MODES, MODE),
        np.zeros(MAX_FAULTS, FAULT),
        np.empty(MAX_CELLS, CELL),
        np.empty(1, NODES),
    )


_POSITION, _MEAN = (slice(start, start + 3) for start in (rows.POSITION, rows.POSTERIOR_MEAN))
_C0, _C1, _C2, _P0, _P1, _P2 = (
    slice(start + k, start + k + 3)
    for start in (rows.COVARIANCE, rows.POSTERIOR_COVARIANCE)
    for k in (0, 3, 6)
)


def solution_of(row: list[float]) -> Solution | str:
    """A result row as a solution, or the name of the reason why it holds none."""
    if row[rows.OUTCOME] != SOLVED:
        return FAILURES[int(row[rows.OUTCOME])][0]
    eigenratio = row[rows.EIGENRATIO]
    has_edm_stage = math.isfinite(eigenratio)
    return Solution(
        row[_POSITION],
        [row[_C0], row[_C1], row[_C2]],
        row[_MEAN],
        [row[_P0], row[_P1], row[_P2]],
        int(row[rows.FLAGS]),
        int(row[rows.ITERATIONS]) if has_edm_stage else None,
        eigenratio if has_edm_stage else None,
        row[rows.OFFSET],
        row,
    )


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
        m = geometries.sites.shape[1]
        self._queued: list[list[float]] = []
        self._row_width = rows.PATHS + 2 * m
        self.result_width = rows.PER_SENSOR + rows.SENSOR_COLUMNS * m
        # ARCE's fix is by definition the optimum for all the delays.
        rejects = reject_outliers and estimator.method != ARCE
        settings = Settings(
            estimator.uses_beam, rejects, min_receivers, needs_transmitter, needs_support
        )
        tables = geometries.scenes, geometries.sites, np.zeros(1, SCENE)
        edm_space = np.empty(m, ANCHOR), np.empty(m)
        choices = tuple(map(int, settings))
        self._arguments = (*tables, np.empty(m, PATH), *edm_space, *scratch_space(), choices)
        self._paper_arguments = None
        if not (refine and estimator.power == 1):
            self._paper_arguments = (
                *tables,
                *edm_space,
                tuple(map(int, (*estimator, refine, rejects))),
            )

    def add(
        self,
        slot: int,
        range_limits_m: tuple[float, float],
        paths_m: Sequence[float],
        sigmas_m: Sequence[float],
    ) -> None:
        """Queue one detection: for each sensor its path, or NaN for a miss, and that path's sigma."""
        self._queued.append([slot, *range_limits_m, *paths_m, *sigmas_m])

    def solve_queued(self) -> list[Solution | str]:
        """For each queued detection its solution, or the name of the reason why it has none."""
        queued, self._queued = np.array(self._queued, np.float64), []
        results = np.empty((len(queued), self.result_width))
        self._run(queued, results)
        return list(map(solution_of, results.tolist()))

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
        self._run(inputs, results)

    def _run(self, inputs: Floats, results: Floats) -> None:
        solve_rows(inputs, results, *self._arguments)  # type: ignore[arg-type]
        if self._paper_arguments:
            replace_fixes(inputs, results, *self._paper_arguments)  # type: ignore[arg-type]
