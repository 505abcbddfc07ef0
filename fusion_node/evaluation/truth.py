"""Where a target truly was, by its own log."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pymap3d
from numpy.typing import ArrayLike

from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.numerics.arrays import Floats

# A log says nothing of a gap that is longer than this, and than so many of its usual steps.
_GAP_S, _GAP_STEPS = 5.0, 10.0


class Truth(NamedTuple):
    """Between its points it goes straight. One with a single point stands there at all times."""

    name: str
    path: Path
    times_s: Floats
    positions_m: Floats
    swapped_m: Floats  # the middle of its points, had its first two coordinates been swapped
    has_heights: bool
    longest_step_s: float

    def at(self, times_s: ArrayLike) -> Floats:
        """Of shape (n, 3), and NaN where the log has no say."""
        times_s, own_s = np.atleast_1d(np.asarray(times_s, float)), self.times_s
        positions_m = np.column_stack(
            [np.interp(times_s, own_s, axis) for axis in self.positions_m.T]
        )
        if len(own_s) > 1:
            after = np.searchsorted(own_s, times_s).clip(1, len(own_s) - 1)
            before_s, after_s = own_s[after - 1], own_s[after]
            # The slack is for the rounding of a Unix time.
            is_known = np.minimum(abs(times_s - before_s), abs(times_s - after_s)) < 1e-5
            is_between = (before_s <= times_s) & (times_s <= after_s)
            is_known |= is_between & (after_s - before_s <= self.longest_step_s)
            positions_m[~is_known] = np.nan
        return positions_m

    @property
    def is_still(self) -> bool:
        return len(self.times_s) == 1

    def earlier_by(self, offset_s: float) -> Self:
        return self._replace(times_s=self.times_s - offset_s)


def truth_of(
    name: str, path: Path, rows: Sequence[Sequence[float]], network: Network, is_geodetic: bool
) -> Truth:
    """Each row is a time and three coordinates. Missing heights come from the points beside them."""
    table = np.array(rows, float)
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    times_s, places = table[:, 0].copy(), table[:, 1:]
    if has_heights := bool((is_stated := np.isfinite(places[:, 2])).any()):
        places[:, 2] = np.interp(times_s, times_s[is_stated], places[is_stated, 2])
    swapped = np.median(places, axis=0)[[1, 0, 2]]
    places = np.vstack([places, swapped])
    if is_geodetic:
        places = _local_m(path, places, network)
    places[np.isnan(places)] = 0.0
    usual_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else 0.0
    longest_s = max(_GAP_S, _GAP_STEPS * usual_s)
    return Truth(name, path, times_s, places[:-1], places[-1], has_heights, longest_s)


def _local_m(path: Path, places: Floats, network: Network) -> Floats:
    if network.frame is None:
        raise InputError(
            f"{path}: is in latitude and longitude, but {network.path} has no origin or sites; "
            "add node.origin there"
        )
    origin = network.frame.origin
    heights_m = np.nan_to_num(places[:, 2], nan=origin.height_m)
    start = origin.latitude_deg, origin.longitude_deg, origin.height_m
    return np.column_stack(
        pymap3d.geodetic2enu(places[:, 0].clip(-90, 90), places[:, 1], heights_m, *start)
    )
