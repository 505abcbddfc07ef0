"""The Python side of the batch solver, whose targets each have links of their own."""

import struct
from collections.abc import Callable, Sequence
from itertools import starmap

import numpy as np

from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.jit import bound
from fusion_node.numerics.linalg import ZERO
from fusion_node.numerics.records import Records
from fusion_node.solver.batch import MeasuredPath, solve_batch
from fusion_node.solver.fit.steps import NOWHERE
from fusion_node.solver.model.paths import Path
from fusion_node.solver.model.quantities import HEIGHT, PATH
from fusion_node.solver.model.scene import Placed, Scene, local_scene
from fusion_node.solver.model.world import World
from fusion_node.solver.rows import PER_SENSOR, SENSOR_COLUMNS

# The fields of a `MeasuredPath`, in their order. A tuple costs far less to make than a record.
Row = tuple[float, float, float, float, float, float, float, float, int, int, bool]
Choices = tuple[int, int, int]  # a `Policy`, as plain integers
_pack = struct.Struct("8dqq?7x").pack


def arrival_row(
    site_m: Sequence[float], path_m: float, sigma_m: float, shares_offset: bool = True
) -> Row:
    """A path of one leg. Those that share the offset may count from any one time."""
    x, y, z = site_m
    return x, y, z, 0.0, 0.0, 0.0, path_m, sigma_m, 1, PATH, shares_offset


def echo_row(
    site_m: Sequence[float],
    transmitter_m: Sequence[float],
    path_m: float,
    sigma_m: float,
    shares_offset: bool = False,
) -> Row:
    """A path of two legs: from a transmitter to the target, and on to a receiver's site."""
    (x, y, z), (east, north, up) = site_m, transmitter_m
    return x, y, z, east, north, up, path_m, sigma_m, 2, PATH, shares_offset


def height_row(height_m: float, sigma_m: float) -> Row:
    """A height that the target states, or that is known."""
    return *ZERO, *ZERO, height_m, sigma_m, 0, HEIGHT, False


def angle_row(site_m: Sequence[float], quantity: int, angle: float, sigma: float) -> Row:
    """An azimuth or an elevation from a site, in radians."""
    x, y, z = site_m
    return x, y, z, 0.0, 0.0, 0.0, angle, sigma, 0, quantity, False


class BatchEngine:
    """A target costs in proportion to its own rows. Each thread needs its own engine."""

    def __init__(
        self,
        world: World,
        *,
        reject_outliers: bool,
        min_receivers: int = 3,
        drops_outside: bool = False,
    ) -> None:
        self._scenes = local_scene(world)
        self._choices = int(reject_outliers), min_receivers, int(drops_outside)
        self._paths, self._sites = Path.zeros(0), Placed.zeros(0)
        # For each row of the latest batch that is an angle: its residual, and whether it is an outlier.
        self.angles: Floats = np.empty((0, 2))
        self._rows: list[Row] = []
        self._ends: list[int] = []
        self._starts: list[Sequence[float]] = []
        self._solve_queue: Callable[..., None] | None = None

    def add(self, rows: Sequence[Row], start_m: Sequence[float] = NOWHERE) -> int:
        """Queue one target, and return the place of its first row in the batch.

        It needs a start near it, unless it has an azimuth, or its arrivals and height alone would fix
        it: no closed form holds for several transmitters.
        """
        self._make_room(len(rows))
        self._rows += rows
        self._ends.append(len(self._rows))
        self._starts.append(start_m)
        return len(self._rows) - len(rows)

    def solve_queued(self) -> tuple[Floats, Floats, Integers]:
        """A result row for each queued target; the sensor's columns of each row that has legs, end
        to end; and how many such rows there are up to the end of each target."""
        rows = MeasuredPath.from_bytes(bytearray().join(starmap(_pack, self._rows)))
        ends = np.array(self._ends, np.int64)
        starts = np.array(self._starts, np.float64).reshape(len(ends), 3)
        self._rows, self._ends, self._starts = [], [], []
        results, details, detail_ends = _blank_outputs(len(ends), len(rows))
        if len(ends):
            own = self._own_arguments(len(rows))
            arguments = rows, ends, starts, results, details, detail_ends, *own
            solve: Callable[..., None] = self._solve_queue or bound(solve_batch, *arguments)
            self._solve_queue = solve
            solve(*arguments)
            details = details[: detail_ends.item(-1)]
        return results, details.ravel(), detail_ends

    def solve_arrays(
        self, rows: Records[MeasuredPath], ends: Integers, starts_m: Floats
    ) -> tuple[Floats, Floats, Integers]:
        """As `solve_queued`, for one target or more that own the rows up to their ends. The details
        come as rows."""
        self._make_room(np.diff(ends, prepend=0).max())
        results, details, detail_ends = _blank_outputs(len(ends), len(rows))
        own = self._own_arguments(len(rows))
        solve_batch(rows, ends, starts_m, results, details, detail_ends, *own)
        return results, details[: detail_ends.item(-1)], detail_ends

    def _make_room(self, rows: int) -> None:
        if rows > len(self._paths):
            self._paths, self._sites = Path.zeros(rows), Placed.zeros(2 * rows)

    def _own_arguments(
        self, rows: int
    ) -> tuple[Floats, Records[Scene], Records[Path], Records[Placed], Choices]:
        if rows > len(self.angles):
            self.angles = np.zeros((rows, 2))
        return self.angles, self._scenes, self._paths, self._sites, self._choices


def _blank_outputs(targets: int, rows: int) -> tuple[Floats, Floats, Integers]:
    details = np.empty((rows, SENSOR_COLUMNS))
    details.fill(np.nan)  # a target that fails writes none
    return np.empty((targets, PER_SENSOR)), details, np.empty(targets, np.int64)
