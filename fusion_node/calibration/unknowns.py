"""All that is not a target, as one vector. Each entry is an error of the config, and zero if it is right.

The entries that belong to the whole network come first, and then a block for each sensor.
"""

import math

import numpy as np

from fusion_node.config.network import Network
from fusion_node.model.links import Corrections
from fusion_node.numerics.arrays import Floats, Integers

# The stretch is the share by which flights take longer than the config's speed says, at the latest
# sample. It is piecewise linear in time, and DRIFTS has its change over each piece, going back.
SHARED_OFFSET, WIND, STRETCH, DRIFTS, COMMON = 0, range(1, 3), 3, range(4, 10), 10
# A sensor's block has the offsets of its paths, azimuths and elevations, and then the move of its site.
PATH_OFFSET, AZIMUTH_OFFSET, ELEVATION_OFFSET, MOVE, BLOCK = 0, 1, 2, 3, 6


def blank_values(network: Network) -> Floats:
    return np.zeros(COMMON + BLOCK * len(network.ids))


def blocks_of(values: Floats) -> Floats:
    """A view with a row for each sensor."""
    return values[COMMON:].reshape(-1, BLOCK)


def entry_of(sensor: int, place: int) -> int:
    return COMMON + BLOCK * sensor + place


def sensor_and_place(entry: int) -> tuple[int, int]:
    return divmod(entry - COMMON, BLOCK)


def move_entries(sensors: Integers) -> Integers:
    """A row of three for each sensor."""
    return np.asarray(COMMON + BLOCK * sensors[:, None] + MOVE + np.arange(3))


def common_slopes(network: Network) -> Floats:
    """For each sensor, what its paths gain from a unit of the shared offset and of each wind."""
    slopes = np.zeros((len(network.ids), STRETCH))
    for i in range(network.finders.start):
        slopes[i, SHARED_OFFSET] = not network.shares_offset[i]
        wind_slopes_s = network.wind_slopes_s(i, network.sources_m[i], network.positions_m[i])
        slopes[i, WIND] = wind_slopes_s[: len(WIND)]
    return slopes


def corrections_for(network: Network, values: Floats) -> Corrections:
    def by_sensor(amounts: Floats) -> dict[int, float]:
        return {i: amounts.item(i) for i in np.flatnonzero(amounts).tolist()}

    blocks = blocks_of(values)
    paths_m = blocks[:, PATH_OFFSET].copy()
    if values[:STRETCH].any():
        paths_m += common_slopes(network) @ values[:STRETCH]
    moved = np.flatnonzero(blocks[:, MOVE:].any(axis=1)).tolist()
    return Corrections(
        by_sensor(paths_m),
        by_sensor(blocks[:, AZIMUTH_OFFSET]),
        by_sensor(blocks[:, ELEVATION_OFFSET]),
        values.item(STRETCH),
        {i: tuple((network.positions_m[i] + blocks[i, MOVE:]).tolist()) for i in moved},
    )


def changes_in_sigmas(network: Network, old: Corrections, new: Corrections) -> dict[int, float]:
    """About how far new corrections move each sensor's measurements, for those that they move."""
    changes, stretched_m = {}, abs(new.stretch - old.stretch) * network.span_m
    for i, site_m in enumerate(network.positions_m):
        moved_m = math.dist(new.sites_m.get(i, site_m), old.sites_m.get(i, site_m))
        path_m = abs(new.paths_m.get(i, 0.0) - old.paths_m.get(i, 0.0))
        change = (path_m + moved_m + stretched_m) / network.sigmas_m[i]
        if angle := network.azimuths[i]:
            change += abs(new.azimuths.get(i, 0.0) - old.azimuths.get(i, 0.0)) / angle.sigma
        if angle := network.elevations[i]:
            change += abs(new.elevations.get(i, 0.0) - old.elevations.get(i, 0.0)) / angle.sigma
        if change:
            changes[i] = change
    return changes
