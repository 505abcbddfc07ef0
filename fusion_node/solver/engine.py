"""The Python side of the kernels: the memory that they work in, and their one way in."""

import numpy as np
from numpy.typing import ArrayLike

from fusion_node.solver.detection import solve_rows
from fusion_node.solver.edmar.bounds import place_sites
from fusion_node.solver.model.beam import Beam, beam_axes, beam_tangents
from fusion_node.solver.options import ARCE, Estimator
from fusion_node.solver.records import (
    CELL,
    FRAME,
    MAX_CELLS,
    NODES,
    PATHS,
    PER_SENSOR,
    SENSOR,
    SITE,
    Floats,
    Settings,
)


class Geometries:
    """Numbered slots, each for one arrangement of the sensors and the beam."""

    def __init__(self, slots: int, sensor_count: int) -> None:
        self.frames = np.zeros(slots, FRAME)
        self.sites = np.zeros((slots, sensor_count), SITE)

    def fill(self, slot: int, positions_m: ArrayLike, beam: Beam | None) -> None:
        """Run Algorithm 1 for sensors at these local positions, (m, 3), the transmitter first."""
        # Another layout would compile a second kernel, and evict the first from the disk cache.
        positions = np.array(positions_m, np.float64, order="C")
        self.frames[slot] = (positions[0], beam_axes(beam), *beam_tangents(beam))
        place_sites(self.frames, self.sites, slot, positions)


class Engine:
    """Solves rows of paths against a table of geometries. Each thread needs its own."""

    def __init__(
        self,
        geometries: Geometries,
        estimator: Estimator,
        *,
        refine: bool,
        reject_outliers: bool,
        min_receivers: int = 2,
        needs_support: bool = False,
    ) -> None:
        sensor_count = geometries.sites.shape[1]
        self.row_width = PATHS + 2 * sensor_count
        self.result_width = PER_SENSOR + 3 * sensor_count
        # ARCE's fix is by definition the optimum for all the delays.
        reject_outliers &= estimator.method != ARCE
        settings = Settings(*estimator, refine, reject_outliers, min_receivers, needs_support)
        self._arguments = (
            geometries.frames,
            geometries.sites,
            np.empty(sensor_count, SENSOR),
            np.empty(MAX_CELLS, CELL),
            np.empty(1, NODES),
            tuple(int(value) for value in settings),
        )

    def solve(self, rows: Floats, results: Floats) -> None:
        """Both arrays are C-contiguous; `records` has their columns."""
        solve_rows(rows, results, *self._arguments)  # type: ignore[arg-type]
