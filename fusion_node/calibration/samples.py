"""The measurements that calibration rests on. A sample is those of one target at one time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusion_node.numerics.arrays import Floats, Integers

# In the place of a sensor's index: a height or a limit is of no sensor, and a site that a report states is
# not the config's.
NOBODY = -1
# A stated sigma counts as no less than this share of the config's, or one fix could outweigh all.
FINEST_SHARE = 0.01

# The columns of a row. A row is one quantity of one detection, as the config alone would read it.
SENSOR, QUANTITY, MEASURED, SIGMA = range(4)
# What the fix made of it: it was kept, or rejected, or is only the nearest echo of a sensor that it lacks.
ROLE, (KEPT, OUTLIER, GUESS) = 4, range(3)
# Whose configured site each end is, and where the two ends are.
SITE_OWNER, SOURCE_OWNER, SITE, SOURCE = 5, 6, slice(7, 10), slice(10, 13)
# A row may also be a limit on where the target is. It may then be missed by this much at no cost.
SLACK, COLUMNS = 13, 14


class Sample(NamedTuple):
    time_us: int
    target_m: Sequence[float]
    values: list[float]  # its rows, end to end
    is_known: bool = False  # whether `target_m` is the truth, and not a first guess


class Samples(NamedTuple):
    """Many samples as arrays."""

    rows: Floats
    sizes: Integers  # how many rows each has
    times_s: Floats
    targets_m: Floats
    is_known: NDArray[np.bool_]

    def chosen(self, which: NDArray[np.bool_] | slice) -> "Samples":
        is_chosen = np.zeros(len(self.sizes), bool)
        is_chosen[which] = True
        rows = self.rows[np.repeat(is_chosen, self.sizes)]
        return Samples._make((rows, *(own[is_chosen] for own in self[1:])))

    def without_rows(self, is_dropped: NDArray[np.bool_]) -> "Samples":
        """Each sample must keep a row."""
        dropped = np.add.reduceat(is_dropped.astype(int), np.cumsum(self.sizes) - self.sizes)
        return self._replace(rows=self.rows[~is_dropped], sizes=self.sizes - dropped)

    def followed_by(self, later: "Samples") -> "Samples":
        return Samples._make(map(np.concatenate, zip(self, later, strict=True)))


def as_arrays(samples: Sequence[Sample]) -> Samples:
    values = [value for sample in samples for value in sample.values]
    return Samples(
        np.fromiter(values, np.float64, len(values)).reshape(-1, COLUMNS),
        np.array([len(sample.values) // COLUMNS for sample in samples], np.int64),
        np.array([sample.time_us / 1e6 for sample in samples]),
        np.array([sample.target_m for sample in samples], np.float64).reshape(-1, 3),
        np.array([sample.is_known for sample in samples], bool),
    )


NO_SAMPLES = as_arrays([])
