"""Where the links of several transmitters can see, and the Cramér-Rao bound there."""

import math
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.paths import VACUUM, predict_paths
from fusion_node.config.air import heights_and_ups, horizons_m
from fusion_node.config.network import Network
from fusion_node.config.view import Mask
from fusion_node.numerics.arrays import Floats
from fusion_node.solver.model.beam import range_limits

# An echo this close behind the direct signal, in its own deviations, is lost under it.
_BLIND_SIGMAS = 10.0
# A ship's radar and a boat may both be said to lie on the sea, and still see each other.
_MAST_M = 5.0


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


def covers_m(network: Network) -> Floats:
    """For each sensor, the least and the greatest range at which it hears a target."""
    covers = np.array([(s.range_min_m, s.range_max_m or math.inf) for s in network.config.sensors])
    for k, beam in enumerate(network.beams if network.has_angles else ()):
        low_m, high_m = range_limits(beam)
        covers[k] = max(covers[k, 0], low_m), min(covers[k, 1], high_m)
    return np.asarray(np.minimum(covers, network.world.reach_m))


def seen_by(network: Network, targets_m: Floats) -> Mask:
    """By target and pair: in range and its windows, clear of the direct signal, above both horizons."""
    world, ends = network.world, _ends(network)
    is_listener = np.array(network.legs_of) == 1  # It has no transmitter, and no direct signal.
    ends[1, is_listener] = ends[0, is_listener]
    legs = predict_paths(VACUUM, targets_m[:, None, None], ends).value
    excess_m = legs.sum(axis=1) - np.linalg.norm(ends[0] - ends[1], axis=1)
    seen: Mask = is_listener | (excess_m > _BLIND_SIGMAS * np.array(network.sigmas_m))
    nearest_m, farthest_m = covers_m(network).T
    seen &= (nearest_m <= legs[:, 0]) & (legs[:, 0] <= farthest_m)
    if network.config.all_transmitters:  # A receiver hears only what its transmitter covers.
        lit_from_m, lit_to_m = covers_m(network)[list(network.transmitter_of)].T
        lit_to_m = np.where(lit_to_m < world.reach_m, lit_to_m, np.inf)
        seen &= is_listener | ((lit_from_m <= legs[:, 1]) & (legs[:, 1] <= lit_to_m))
    seen &= _within_windows(network, targets_m, excess_m)
    if network.frame and not (network.is_sound and network.has_angles):
        sites, heights = heights_and_ups(world, ends)[0], heights_and_ups(world, targets_m)[0]
        ground_m = min(sites.min(), max(world.height_min_m, sites.min() - 100))
        ground_m -= _MAST_M * network.has_angles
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
