"""Places at which there are targets, and the angles at which a sensor should see them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.diagnosis.angles.conventions import SIGMAS, Channel, Gates
from fusion_node.numerics.arrays import Floats
from fusion_node.solver.model.world import World
from fusion_node.wire.messages import Estimate, Report

# A place that is known no better than this says nothing of a convention.
_WIDEST_DEG = 30.0
_TINY_M = 1e-9


class Places(NamedTuple):
    """Each target is within an upright cylinder round its point."""

    points_m: Floats
    radii_m: Floats
    half_heights_m: Floats


class Sight(NamedTuple):
    """Of places from a site: their angles, with the half widths, and their least and most ranges."""

    azimuths: Gates
    elevations: Gates
    nearest_m: Floats
    farthest_m: Floats


def channels_of(network: Network) -> list[Channel]:
    return [
        Channel(i, angle, math.degrees(own.sigma), math.degrees(own.offset))
        for angle, measures in (("azimuth", network.azimuths), ("elevation", network.elevations))
        for i, own in enumerate(measures)
        if own
    ]


def stated_angle(report: Report, index: int, angle: str) -> float | None:
    angles = report.azimuths_deg if angle == "azimuth" else report.elevations_deg
    return angles[index] if angles else None


def axes_at(world: World, sites_m: ArrayLike) -> Floats:
    """For (..., 3) sites, their own east, north and up, as the rows of (..., 3, 3)."""
    ups = heights_and_ups(world, sites_m)[1]
    if world.earth is None:
        return np.broadcast_to(np.eye(3), (*ups.shape, 3))
    easts = np.cross(world.earth[1], ups)
    easts /= np.linalg.norm(easts, axis=-1, keepdims=True) + 1e-300
    return np.stack([easts, np.cross(ups, easts), ups], axis=-2)


def exact_place(point_m: ArrayLike) -> Places:
    return Places(np.array([point_m], float), np.zeros(1), np.zeros(1))


def place_of(estimate: Estimate) -> Places:
    x, y, z = np.abs(np.diagonal(estimate.covariance_m2))
    return Places(np.array([estimate.position_m]), *SIGMAS * np.sqrt([[x + y], [z]]))


def sight_of(places: Places, site_m: ArrayLike, axes: Floats) -> Sight:
    east, north, up = axes @ (places.points_m - np.asarray(site_m, float)).T
    radii, half_heights, level = places.radii_m, places.half_heights_m, np.hypot(east, north)
    nearest = np.hypot(np.maximum(level - radii, 0), np.maximum(abs(up) - half_heights, 0))
    slant = np.hypot(level, up) + _TINY_M
    across = np.arcsin(np.minimum(radii / (level + _TINY_M), 1))
    upward = np.arcsin(np.minimum((half_heights + radii * abs(up) / slant) / slant, 1))
    return Sight(
        Gates(np.degrees(np.arctan2(east, north)), np.degrees(across)),
        Gates(np.degrees(np.arctan2(up, level)), np.degrees(upward)),
        nearest,
        np.hypot(level + radii, abs(up) + half_heights),
    )


def chosen(gates: Gates, is_chosen: ArrayLike = True, is_paired: bool = False) -> Gates:
    kept = (gates.half_widths_deg < _WIDEST_DEG) & np.asarray(is_chosen)
    return Gates(gates.centres_deg[kept], gates.half_widths_deg[kept], is_paired)


def paired_gate(network: Network, channel: Channel, report: Report, place: Places) -> Gates:
    """For a detection whose own target is known to be at this place."""
    site_m = report.position_m or network.positions_m[channel.sensor]
    sight = sight_of(place, site_m, axes_at(network.world, site_m))
    return chosen(sight.azimuths if channel.angle == "azimuth" else sight.elevations, True, True)
