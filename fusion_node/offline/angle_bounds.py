"""The Cramér-Rao bound of a network that measures angles, from one look of each sensor."""

import math
from typing import NamedTuple

import numpy as np

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.offline.coverage import seen_by
from fusion_node.solver.model.predictions import predict_arrays
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION, PATH


class AngleBounds(NamedTuple):
    """For each target. The errors are NaN where what is measured gives no position."""

    level_m: Floats
    height_m: Floats
    sensors: Integers  # that see it


def _outer(slopes: Floats) -> Floats:
    return np.asarray(slopes.transpose(0, 2, 1) @ slopes)


def _of_paths(network: Network, targets_m: Floats, seen: Floats) -> Floats:
    """Their Fisher information, less what an offset that they share takes of it."""
    ends_m = network.positions_m, network.sources_m
    paths = predict_arrays(network.world, PATH, targets_m[:, None], *ends_m, legs=network.legs_of)
    roots = seen * (np.arange(len(network.ids)) < network.finders.start) / network.sigmas_m
    weights = (roots**2 * network.shares_offset)[..., None]
    means = (weights * paths.by_position).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-300)
    return _outer((paths.by_position - (weights > 0) * means[:, None]) * roots[..., None])


def angle_bounds_at(network: Network, targets_m: Floats) -> AngleBounds:
    """The limits on height count as a Gaussian of the same variance as a height anywhere between."""
    world, seen = network.world, seen_by(network, targets_m)
    information = _of_paths(network, targets_m, seen.astype(float))
    for quantity, measures in ((AZIMUTH, network.azimuths), (ELEVATION, network.elevations)):
        slopes = predict_arrays(
            world, quantity, targets_m[:, None], network.positions_m
        ).by_position
        roots = seen / np.array([own.sigma if own else math.inf for own in measures])
        information += _outer(slopes * roots[..., None])
    ups = heights_and_ups(world, targets_m)[1]
    information += _outer(ups[:, None]) * 12 / (world.height_max_m - world.height_min_m) ** 2
    values, axes = np.linalg.eigh(information)
    variances = 1 / np.maximum(values, 1e-15 * values[:, 2:] + 1e-300)
    upward = np.einsum("ki,kij->kj", ups, axes) ** 2
    level_m, height_m = (
        np.sqrt((share * variances).sum(axis=1)) for share in (np.maximum(1 - upward, 0), upward)
    )
    # An error as large as the range itself is no position. But a plot is always within its range,
    # even overhead, where the linear model does not hold.
    ranges_m = np.linalg.norm(targets_m[:, None] - np.array(network.positions_m), axis=2)
    farthest_m = (ranges_m * seen).max(axis=1)
    is_fixed = (level_m < farthest_m) | seen[:, network.plot_radars].any(axis=1)
    level_m = np.minimum(level_m, farthest_m)
    level_m, height_m = np.where(is_fixed, [level_m, height_m], np.nan)
    return AngleBounds(level_m, height_m, seen.sum(axis=1))
