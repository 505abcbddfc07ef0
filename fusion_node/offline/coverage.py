"""Where the links of several transmitters can see, and the Cramér-Rao bound there."""

import math
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.paths import VACUUM, predict_paths
from fusion_node.config.air import heights_and_ups, horizons_m
from fusion_node.config.network import Network
from fusion_node.config.view import Mask
from fusion_node.numerics.arrays import Floats

# An echo this close behind the direct signal, in its own deviations, is lost under it.
_BLIND_SIGMAS = 10.0


class Bounds(NamedTuple):
    """One frame's least errors, for each target. NaN where too few pairs see it."""

    level_m: Floats
    height_m: Floats
    velocity_mps: Floats


def _ends(network: Network) -> Floats:
    """The pairs' receivers, and their illuminators."""
    return np.array([network.positions_m, network.sources_m])


def _gradients(network: Network, targets_m: Floats) -> Floats:
    """By target and pair, the gradient of the path by the target's position."""
    return predict_paths(
        VACUUM, targets_m[:, None], network.positions_m, network.sources_m
    ).by_position


def _within_windows(network: Network, targets_m: Floats, excess_m: Floats) -> Mask:
    """Each flies level, on a seeded heading, at a quarter to two thirds of the greatest speed."""
    rng, sensors = np.random.default_rng(1), network.config.sensors
    speeds = network.motion.speed_mps * rng.uniform(1 / 4, 2 / 3, (len(targets_m), 1))
    headings = rng.uniform(0, math.tau, speeds.shape)
    slopes = _gradients(network, targets_m)
    rates = speeds * abs(slopes[..., 0] * np.sin(headings) + slopes[..., 1] * np.cos(headings))
    windows = [
        (s.rate_notch_mps, s.rate_max_mps or math.inf, s.excess_path_max_m or math.inf)
        for s in sensors
    ]
    least, most, farthest_m = np.array(windows).T
    return np.asarray((rates >= least) & (rates <= most) & (excess_m <= farthest_m))


def seen_by(network: Network, targets_m: Floats) -> Mask:
    """By target and pair: in range and its windows, clear of the direct signal, above both horizons."""
    world, ends = network.world, _ends(network)
    legs = predict_paths(VACUUM, targets_m[:, None, None], ends).value
    excess_m = legs.sum(axis=1) - np.linalg.norm(ends[0] - ends[1], axis=1)
    seen: Mask = (legs[:, 0] <= world.reach_m) & (
        excess_m > _BLIND_SIGMAS * np.array(network.sigmas_m)
    )
    seen &= _within_windows(network, targets_m, excess_m)
    if network.frame:
        sites, heights = heights_and_ups(world, ends)[0], heights_and_ups(world, targets_m)[0]
        ground_m = min(sites.min(), max(world.height_min_m, sites.min() - 100))
        own, theirs = horizons_m(sites - ground_m), horizons_m(heights - ground_m)
        seen &= (legs <= own + theirs[:, None, None]).all(axis=1)
    return seen


def bounds_at(
    network: Network, targets_m: Floats, fewest: int = 3, most: float = math.inf
) -> Bounds:
    """With the pairs that see each target; of more than `most`, a seeded choice."""
    seen = seen_by(network, targets_m)
    draws = np.where(seen, np.random.default_rng(0).random(seen.shape), 2.0)
    used = seen & (draws.argsort(axis=1).argsort(axis=1) < most)
    slopes = _gradients(network, targets_m) * used[..., None]

    def variances(sigmas: tuple[float, ...]) -> Floats:
        scaled = slopes / np.array(sigmas)[:, None]
        information = scaled.transpose(0, 2, 1) @ scaled
        if network.world.is_level:
            information[:, 2, 2] += 1e12 / min(sigmas) ** 2
        values, axes = np.linalg.eigh(information)
        values = np.maximum(values, 1e-14 * values[:, 2:] + 1e-300)
        return np.where(
            seen.sum(axis=1, keepdims=True) < fewest - network.world.is_level,
            np.nan,
            (axes**2 / values[:, None]).sum(2),
        )

    place, speed = variances(network.sigmas_m), variances(network.rate_sigmas_mps)
    return Bounds(
        np.sqrt(place[:, :2].sum(axis=1)), np.sqrt(place[:, 2]), np.sqrt(speed.sum(axis=1))
    )


def median(values: Floats) -> float:
    """NaN unless half of the targets are seen. A mean would say only how bad the worst place is."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) and 2 * len(finite) >= len(values) else math.nan
