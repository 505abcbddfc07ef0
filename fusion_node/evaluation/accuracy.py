"""Pair fixes and the updates of tracks with the truth, and sum up their errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.evaluation.results import Points
from fusion_node.evaluation.truth import Truth
from fusion_node.numerics.arrays import Floats, Integers

NO_TARGET = -1
# A point beyond the cutoff is still of a target within this χ² of its own covariance, or an honest
# network with large errors would have them left out.
_GATE_CHI2 = 25.0


class Compared(NamedTuple):
    """Points, each with its target's true position."""

    points: Points
    targets: Integers
    errors_m: Floats
    level_m: Floats  # the size of each error's horizontal part
    rises_m: Floats  # its vertical part
    ranges_m: Floats  # from the network's middle to the target

    @classmethod
    def of(
        cls, network: Network, points: Points, targets: Integers, truths: Sequence[Truth]
    ) -> Self:
        """Those that have no target, or whose target's log has no say then, are left out."""
        true_m = np.full(points.positions_m.shape, np.nan)
        for j, truth in enumerate(truths):
            true_m[targets == j] = truth.at(points.times_s[targets == j])
        is_known = np.isfinite(true_m[:, 0])
        points, true_m = points.chosen(is_known), true_m[is_known]
        errors_m, ups = points.positions_m - true_m, heights_and_ups(network.world, true_m)[1]
        rises_m = (errors_m * ups).sum(axis=1)
        level_m = np.linalg.norm(errors_m - rises_m[:, None] * ups, axis=1)
        ranges_m = np.linalg.norm(true_m - network.coverage_centre_m, axis=1)
        return cls(points, targets[is_known], errors_m, level_m, rises_m, ranges_m)

    def nees(self, axes: int) -> float:
        return _mean(chi2_of(self.errors_m[:, :axes], self.points.covariances_m2))

    @property
    def rmse_m(self) -> float:
        return math.sqrt(_mean(np.square(self.errors_m).sum(axis=1)))

    @property
    def horizontal_rmse_m(self) -> float:
        return math.sqrt(_mean(np.square(self.level_m)))


def _mean(values: Floats) -> float:
    return float(values.mean()) if len(values) else math.nan


def chi2_of(errors_m: Floats, covariances_m2: Floats) -> Floats:
    """On as many axes as the errors have."""
    axes = errors_m.shape[1]
    weighted = np.linalg.solve(covariances_m2[:, :axes, :axes], errors_m[..., None])[..., 0]
    return np.asarray((errors_m * weighted).sum(axis=1))


def nearest_targets(
    points: Points, truths: Sequence[Truth], cutoff_m: float, axes: int
) -> tuple[Integers, Floats]:
    """For each point, the nearest target that it may be of, or NO_TARGET; and how far that is."""
    targets, least_m = (
        np.full(len(points.times_s), NO_TARGET),
        np.full(len(points.times_s), math.inf),
    )
    for j, truth in enumerate(truths):
        errors_m = (points.positions_m - truth.at(points.times_s))[:, :axes]
        distances_m = np.linalg.norm(errors_m, axis=1)
        is_near: NDArray[np.bool_] = (distances_m <= cutoff_m) | (
            chi2_of(errors_m, points.covariances_m2) <= _GATE_CHI2
        )
        is_nearest = is_near & (distances_m < least_m)
        targets[is_nearest], least_m[is_nearest] = j, distances_m[is_nearest]
    return targets, least_m


def targets_of_fixes(
    fixes: Points, truths: Sequence[Truth], cutoff_m: float, axes: int
) -> Integers:
    """Of several fixes of one time that lie near one target, only the nearest is of it."""
    targets, distances_m = nearest_targets(fixes, truths, cutoff_m, axes)
    order = np.lexsort((distances_m, targets, fixes.times_s))
    is_second = (np.diff(fixes.times_s[order]) == 0) & (np.diff(targets[order]) == 0)
    targets[order[1:][is_second]] = NO_TARGET
    return targets


def steady_rise_m(compared: Compared) -> float | None:
    """The height by which the points lie above the truth throughout, if that is beyond both their
    scatter and their stated error."""
    if not len(rises_m := compared.rises_m):
        return None
    rise_m = float(np.median(rises_m))
    scatter_m = 1.4826 * np.median(abs(rises_m - rise_m))
    stated_m = math.sqrt(np.median(compared.points.covariances_m2[:, 2, 2]))
    return rise_m if abs(rise_m) > 2 * max(scatter_m, stated_m) else None
