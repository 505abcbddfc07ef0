"""Weak points of a network's layout, which need no simulation to see."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Floats
from fusion_node.solver.model.beam import beam_axes, beam_tangents

_MOST_PAIRS = 5
_THIN = 0.05  # A layout that is so much narrower than long is a line.


def _principal_axes(network: Network) -> tuple[Floats, Floats]:
    sensors = np.array(network.sites_m)
    _, extents, axes = np.linalg.svd(
        np.vstack([sensors - sensors.mean(axis=0), np.zeros((2, 3))]), False
    )
    return extents, axes


def flat_axes(network: Network) -> int:
    """1 if the sensors lie in a plane, 2 on a line, as far as their noise can tell."""
    extents, _ = _principal_axes(network)
    noise_m = network.speed_mps * float(np.median(network.sigmas_s))
    return int(np.sum(extents <= max(min(noise_m, 0.05 * extents[0]), 1e-6 * extents[0])))


def geometry_warnings(network: Network) -> Iterator[str]:
    if any(network.azimuths):
        yield from _warnings_with_azimuths(network)
        return
    # Two links are coincident only if both their ends are.
    places = np.hstack([network.positions_m, network.sources_m])
    distances, nearest = KDTree(places).query(places, k=2)
    close = np.flatnonzero(distances[:, 1] <= 1e-3 * network.reach_m)
    pairs = sorted({(min(pair), max(pair)) for pair in nearest[close].tolist()})
    for first, second in ((network.ids[i], network.ids[k]) for i, k in pairs[:_MOST_PAIRS]):
        yield f"{first} and {second} are coincident: they share a site, and add no baseline."
    if len(pairs) > _MOST_PAIRS:
        yield f"So are {len(pairs) - _MOST_PAIRS} more pairs."
    flat = flat_axes(network)
    if flat >= 2 and not any(network.beams[1:]) and not network.has_angles:
        yield (
            "The sites are collinear, so the delays cannot tell where around their line a target is. "
            "Move a receiver off the line."
        )
    elif (
        flat == 1
        and not network.has_angles
        and _beam_spans_plane(network)
        and network.world.height_min_m == -math.inf
    ):
        yield (
            "Mirror ambiguity: the sites are coplanar, and a target and its image in their plane can "
            "both be in view. " + floor_advice(network)
        )
    if (
        network.is_one_radar
        and network.frame
        and (distance := math.hypot(*network.positions_m[0])) > 10_000
    ):
        yield (
            f"The transmitter is {distance / 1e3:.0f} km from node.origin, and beam angles are read "
            f"in the origin's frame, about {distance / 111_000:.2f}° off its own. Move the origin to it."
        )


def _warnings_with_azimuths(network: Network) -> Iterator[str]:
    """Such sensors may share a site, or lie in a plane, and lose nothing by it."""
    world, targets = network.world, network.config.targets
    if len(network.finders) == len(network.ids):
        level_m = np.array(network.positions_m)[:, :2]
        extents = np.linalg.svd(np.vstack([level_m - level_m.mean(axis=0), (0, 0)]), False)[1]
        if not extents[0]:
            yield "Bearings from one place give no position, unless the direction finder moves."
        elif extents[1] < _THIN * extents[0]:
            yield (
                "The direction finders are collinear, so their bearings do not cross near their line. "
                "Add one off the line."
            )
        if len(network.ids) == 2 and not all(network.elevations):
            yield "Any two bearings cross, so expect ghosts among targets with no names."
    is_told = any(network.elevations) or network.config.receivers
    if not is_told and None in (targets.height_min_m, targets.height_max_m):
        yield (
            f"No sensor measures elevation, so targets are taken to be {world.height_min_m:,.0f} to "
            f"{world.height_max_m:,.0f} m high. Give [targets] height_min_m and height_max_m, equal "
            "for boats or vehicles."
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
