"""Zones as the kernels hold them, and where a track stands to each."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated

import numpy as np

from fusion_node.config.network import Network
from fusion_node.config.schema import MAX_ZONES, Ring
from fusion_node.config.zones import MOST_CORNERS, MOST_POLYGONS
from fusion_node.numerics.arrays import Axes, Floats, Integers, Vector
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.linalg import TINY, clamp, form, matrix_of, moved, trace, vector_at
from fusion_node.numerics.records import Record, Records
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.scene import Scene, local_scene

# A Gaussian's error passes the first once in a hundred times, and the second once in 100,000. A track
# is judged afresh at each update, so to count as outside must take far more than a usual error.
_INSIDE_SIGMAS, _OUTSIDE_SIGMAS = 2.33, 4.26
_BITS = 32
_WORDS = MAX_ZONES // _BITS


class Edge(Record):
    start: Annotated[Floats, 2]
    end: Annotated[Floats, 2]


class Polygon(Record):
    low: Annotated[Floats, 3]  # of the box round it, in east, north and height
    high: Annotated[Floats, 3]
    margin: float
    most_depth: float  # A track that is so far inside has entered, however unsure it is.
    first_edge: int
    end_edge: int
    zone: int
    is_mask: bool


class Zones(Record):
    count: int  # of the polygons
    origin_height: float
    polygons: Annotated[Records[Polygon], MOST_POLYGONS]
    edges: Annotated[Records[Edge], MOST_CORNERS]


class Standing(Record):
    """One bit for each zone. In between the two, a track stays on the side that it was on."""

    inside: Annotated[Integers, _WORDS]  # plainly
    near: Annotated[Integers, _WORDS]  # not plainly outside, nor beyond the zone's margin
    is_masked: bool  # whether it may be in a mask


def _area_of(ring: Ring) -> float:
    """By the shoelace formula."""
    east, north = np.transpose(ring)
    return float(abs(east @ np.roll(north, -1) - north @ np.roll(east, -1)) / 2)


def write_zones(table: Zones, network: Network) -> None:
    table.origin_height = network.frame.origin.height_m if network.frame else 0.0
    first = 0
    for number, zone in enumerate(network.zones):
        for rings in zone.polygons_m:
            own = table.polygons[table.count]
            table.count += 1
            starts = np.concatenate([np.array(ring) for ring in rings])
            ends = np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])
            own.first_edge, own.end_edge = first, first + len(starts)
            first += len(starts)
            edges = table.edges[own.first_edge : own.end_edge]
            edges["start"], edges["end"] = starts, ends
            own.low[:] = *starts.min(axis=0), zone.height_min_m
            own.high[:] = *starts.max(axis=0), zone.height_max_m
            own.zone, own.is_mask, own.margin = number, zone.action == "mask", zone.margin_m
            # A strip's area over its outline's length is half of its width.
            half_width = _area_of(rings[0]) / np.linalg.norm(ends - starts, axis=1).sum()
            own.most_depth = min(zone.margin_m, half_width / 2, (own.high[2] - own.low[2]) / 4)


@kernel
def _depth_in(table: Zones, polygon: Polygon, x: float, y: float) -> tuple[float, Vector]:
    """How far a point is inside the nearest edge, which is negative outside; and the way to that edge."""
    is_inside, least, east, north = False, math.inf, 1.0, 0.0
    for edge in table.edges[polygon.first_edge : polygon.end_edge]:
        u, v = edge.start[0] - x, edge.start[1] - y
        run, rise = edge.end[0] - edge.start[0], edge.end[1] - edge.start[1]
        # A ray to the east crosses the edges an odd number of times from inside.
        if (edge.start[1] > y) != (edge.end[1] > y) and (u * rise - v * run > 0.0) == (rise > 0.0):
            is_inside = not is_inside
        share = clamp(-(u * run + v * rise) / (run * run + rise * rise), 0.0, 1.0)
        u, v = u + share * run, v + share * rise
        if u * u + v * v < least:
            least, east, north = u * u + v * v, u, v
    distance = math.sqrt(least) + TINY
    return distance if is_inside else -distance, (east / distance, north / distance, 0.0)


@kernel
def find_standing(
    table: Zones, scene: Scene, position: Vector, covariance: Axes, standing: Standing
) -> None:
    for k in range(_WORDS):
        standing.inside[k] = standing.near[k] = 0
    standing.is_masked = False
    height, up = height_of(scene, position)
    x, y, _ = moved(position, table.origin_height - height, up)
    height_sigma, widest = math.sqrt(abs(form(covariance, up))), math.sqrt(abs(trace(covariance)))
    for polygon in table.polygons[: table.count]:
        beyond = max(
            polygon.low[0] - x, x - polygon.high[0], polygon.low[1] - y, y - polygon.high[1]
        )
        if beyond > polygon.margin + _OUTSIDE_SIGMAS * widest:
            continue
        clearance = min(height - polygon.low[2], polygon.high[2] - height)
        if -clearance > polygon.margin + _OUTSIDE_SIGMAS * height_sigma:
            continue
        depth, way = _depth_in(table, polygon, x, y)
        sigma = math.sqrt(abs(form(covariance, way)))
        outside = max(-depth - _OUTSIDE_SIGMAS * sigma, -clearance - _OUTSIDE_SIGMAS * height_sigma)
        word, bit = polygon.zone // _BITS, 1 << (polygon.zone % _BITS)
        standing.is_masked |= polygon.is_mask and outside <= 0.0
        if outside <= polygon.margin:
            standing.near[word] |= bit
        is_within = depth >= min(_INSIDE_SIGMAS * sigma, polygon.most_depth)
        if is_within and clearance >= min(_INSIDE_SIGMAS * height_sigma, polygon.most_depth):
            standing.inside[word] |= bit


@entry
def _find_standings(
    tables: Records[Zones],
    scenes: Records[Scene],
    positions: Floats,
    covariances: Floats,
    standings: Records[Standing],
) -> None:
    for k in range(len(standings)):
        find_standing(
            tables[0],
            scenes[0],
            vector_at(positions[k], 0),
            matrix_of(covariances[k]),
            standings[k],
        )


class ZoneNames:
    """From a track's standing, and the zones that it was in, to those that it is in."""

    def __init__(self, network: Network) -> None:
        self._ids = [zone.id for zone in network.zones]
        self._sides = lru_cache(4096)(self._read)

    def _read(self, standing: bytes) -> tuple[list[str], list[str]]:
        own = Standing.from_bytes(standing)[0]
        return self._named(own.inside), self._named(own.near)

    def _named(self, words: Integers) -> list[str]:
        return [
            self._ids[_BITS * k + bit]
            for k, word in enumerate(words.tolist())
            for bit in range(word.bit_length())
            if word >> bit & 1
        ]

    def of(self, standing: bytes, before: Sequence[str]) -> list[str]:
        inside, near = self._sides(standing)
        # Each zone that it is inside is near too, so equal counts leave none in doubt.
        if not before or len(inside) == len(near):
            return inside.copy()
        return [name for name in near if name in inside or name in before]


def as_bytes(standings: np.ndarray) -> np.ndarray:
    """A view of these records whose items are their bytes."""
    return standings.view(f"V{Standing.dtype.itemsize}")


class ZoneFinder:
    """For positions that the tracker has not judged, such as smoothed ones."""

    def __init__(self, network: Network) -> None:
        self._tables, self._scenes = Zones.untouched_zeros(), local_scene(network.world)
        write_zones(self._tables[0], network)

    def standings(self, positions_m: Floats, covariances_m2: Floats) -> np.ndarray:
        standings = Standing.zeros(len(positions_m))
        arrays = np.ascontiguousarray(positions_m), np.ascontiguousarray(covariances_m2)
        _find_standings(self._tables, self._scenes, *arrays, standings)
        return np.asarray(standings)
