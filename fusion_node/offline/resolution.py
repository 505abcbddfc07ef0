"""What a network's geometry can resolve, found by solving simulated dwells."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.solver.locate import locate
from fusion_node.solver.model.beam import beam_axes, beam_tangents, range_limits
from fusion_node.solver.model.sampling import directions_in
from fusion_node.solver.numerics.arrays import Floats

_TRIALS = 1000


class Resolution(NamedTuple):
    """Root mean square errors at one range, for targets anywhere in the beam."""

    range_m: float
    range_error_m: float
    azimuth_error_deg: float
    height_error_m: float
    fix_error_m: float
    posterior_error_m: float
    beam_error_m: float  # of the beam's centre at the measured range, which needs no receiver
    ambiguous: float  # the share of fixes with that flag


def typical_ranges_m(network: Network) -> list[float]:
    low, high = range_limits(network.beam)
    if high < math.inf:
        return [low + share * (high - low) for share in (0.1, 0.5, 0.9)]
    size = float(f"{network.reach_m:.0e}") or 1000.0
    return [
        low + factor * size
        for factor in ((2, 5, 10, 20, 50) if network.beam else (0.5, 1, 2, 5, 10))
    ]


def resolution_at(network: Network, range_m: float) -> Resolution:
    rng, sensors, solver = (
        np.random.default_rng(0),
        np.array(network.positions_m),
        network.config.solver,
    )
    targets = range_m * directions_in(network.beam, _TRIALS, rng)
    if network.beam is None and flat_axes(network):
        targets[:, 2] = np.abs(targets[:, 2])  # a flat network's targets are above it
    distances = np.linalg.norm(targets[:, None] + sensors[0] - sensors, axis=2)
    delays = rng.normal((distances + distances[:, :1]) / network.speed_mps, network.sigmas_s)
    fix = locate(
        sensors - sensors[0],
        delays,
        network.sigmas_s,
        network.beam,
        solver.estimator,
        solver.refine,
        propagation_speed_mps=network.speed_mps,
    )
    found = fix.position_m
    turn = np.arctan2(found[:, 0], found[:, 1]) - np.arctan2(targets[:, 0], targets[:, 1])
    centre = fix.ranges_m[:, :1] * beam_axes(network.beam)[0] if network.beam else 0.0
    return Resolution(
        range_m,
        _rms(np.linalg.norm(found, axis=1) - range_m),
        math.degrees(_rms((turn + math.pi) % math.tau - math.pi)),
        _rms(found[:, 2] - targets[:, 2]),
        _rms(np.linalg.norm(found - targets, axis=1)),
        _rms(np.linalg.norm(fix.posterior_mean_m - targets, axis=1)),
        _rms(np.linalg.norm(centre - targets, axis=1)),
        float(np.mean(["ambiguous" in flags and "beam_edge" not in flags for flags in fix.flags])),
    )


def _rms(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return math.sqrt(float(np.mean(finite**2))) if len(finite) else math.nan


def _principal_axes(network: Network) -> tuple[Floats, Floats]:
    sensors = np.array(network.positions_m)
    _, extents, axes = np.linalg.svd(sensors - sensors.mean(axis=0), full_matrices=False)
    return extents, axes


def flat_axes(network: Network) -> int:
    """1 if the sensors lie in a plane, 2 on a line, as far as their noise can tell."""
    extents, _ = _principal_axes(network)
    noise_m = network.speed_mps * float(np.median(network.sigmas_s))
    return int(np.sum(extents <= max(min(noise_m, 0.05 * extents[0]), 1e-6 * extents[0])))


def geometry_warnings(network: Network) -> Iterator[str]:
    named = list(zip(network.ids, network.positions_m, strict=True))
    for (first, here), (second, there) in combinations(named, 2):
        if math.dist(here, there) <= 1e-3 * network.reach_m:
            yield f"{first} and {second} are coincident: they share a site, and add no baseline."
    flat = flat_axes(network)
    if flat >= 2:
        yield (
            "The sites are collinear, so the delays cannot tell where around their line a target is. "
            "Move a receiver off the line."
        )
    elif flat == 1 and _beam_spans_plane(network) and network.config.targets.height_min_m is None:
        yield (
            "Mirror ambiguity: the sites are coplanar, and a target and its image in their plane can "
            "both be in view. " + floor_advice(network)
        )
    if network.frame and (distance := math.hypot(*network.positions_m[0])) > 10_000:
        yield (
            f"The transmitter is {distance / 1e3:.0f} km from node.origin, and beam angles are read "
            f"in the origin's frame, about {distance / 111_000:.2f}° off its own. Move the origin to it."
        )


def floor_advice(network: Network) -> str:
    if network.config.targets.height_min_m is not None:
        return "A receiver well above or below the others would tell them apart."
    lowest_m = math.floor(heights_and_ups(network.world, network.positions_m)[0].min())
    return (
        f"Give [targets] a height_min_m at the ground (the lowest sensor is at {lowest_m} m), "
        "point the beam clear of the sites' plane, or raise a receiver out of it."
    )


def _beam_spans_plane(network: Network) -> bool:
    if network.beam is None:
        return True
    forward, left, up = np.abs(np.array(beam_axes(network.beam)) @ _principal_axes(network)[1][2])
    tan_a, tan_e = beam_tangents(network.beam)
    return bool(forward < (left * tan_a + up * tan_e) * (1 - 1e-6))
