"""The Python side of the kernel that solves emissions, and the targets of a passive radar."""

from collections.abc import Iterable, Sequence

import numpy as np

from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.solver import rows
from fusion_node.solver.batch import solve_batch
from fusion_node.solver.engine import scratch_space
from fusion_node.solver.model.paths import Path
from fusion_node.solver.model.scene import Scene, local_scene
from fusion_node.solver.model.world import World

Arrival = tuple[float, float, float, float, float]  # east, north, up, path and sigma


class EmissionEngine:
    """An emission costs in proportion to its own arrivals. Each thread needs its own engine."""

    _COLUMNS = rows.ARRIVAL_COLUMNS

    def __init__(
        self,
        world: World,
        most_arrivals: int,
        *,
        reject_outliers: bool,
        min_receivers: int = 3,
        drops_outside: bool = False,
    ) -> None:
        space = Scene.zeros(1), Path.zeros(most_arrivals + 1), *scratch_space()
        choices = int(reject_outliers), min_receivers, int(drops_outside)
        self._arguments = (local_scene(world), *space, choices)
        self._arrivals: list[Sequence[float]] = []
        self._ends: list[int] = []
        self._hints: list[Sequence[float]] = []

    def add(self, arrivals: Iterable[Sequence[float]], *hint: float) -> None:
        """Queue one emission. Its paths count from any time. The hint is its height, or NaN, and a sigma."""
        self._arrivals += arrivals
        self._ends.append(len(self._arrivals))
        self._hints.append(hint)

    def solve_queued(self) -> tuple[Floats, Floats, Integers]:
        """A result row for each queued emission; each arrival's columns, in one row; and how many
        arrivals there are up to the end of each emission."""
        arrivals = np.array(self._arrivals, np.float64).reshape(-1, self._COLUMNS)
        ends, hints = np.array(self._ends, np.int64), np.array(self._hints, np.float64)
        self._arrivals, self._ends, self._hints = [], [], []
        results, details = self.solve_arrays(arrivals, ends, hints)
        return results, details.ravel(), ends

    def solve_arrays(
        self, arrivals: Floats, ends: Integers, hints: Floats
    ) -> tuple[Floats, Floats]:
        """A result row for each emission, and a row of a sensor's columns for each arrival."""
        results = np.empty((len(ends), rows.PER_SENSOR))
        details = np.full((len(arrivals), rows.SENSOR_COLUMNS), np.nan)
        solve_batch(arrivals, ends, hints, results, details, *self._arguments)  # type: ignore[arg-type]
        return results, details


class PairEngine(EmissionEngine):
    """Each row also has its transmitter, and the hint is a start. It needs room for twice its rows."""

    _COLUMNS = rows.PAIR_COLUMNS
