"""The config's zones as checked polygons on the local plan.

The plan's points are the east and north of the ground at the origin's height. A target is in a zone if the
ground beneath it is, and its height lies within the zone's.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import msgspec
import numpy as np
import pymap3d

from fusion_node.config.geojson import NOT_DEGREES, geometries_in, is_in_degrees, read_geojson
from fusion_node.config.schema import Ring, Zone
from fusion_node.errors import InputError, printable
from fusion_node.numerics.arrays import Floats

if TYPE_CHECKING:
    from fusion_node.config.network import Network

Polygon = tuple[Ring, ...]  # an outline, and then any holes

MOST_CORNERS, MOST_RING_CORNERS, MOST_POLYGONS = 50_000, 2000, 4096
_MARGIN_S = 0.1  # By default a zone's margin is the way that the fastest target goes in this long.
# Where the config gives no range, a zone is a mistake beyond this: for radio, and for sound.
_FARTHEST_M, _FARTHEST_SOUND_M = 1e6, 1e5
_EARTH_RADIUS_M, _ROWS_AT_ONCE = 6.37e6, 256


class PlacedZone(NamedTuple):
    id: str
    action: str
    polygons_m: tuple[Polygon, ...]
    height_min_m: float
    height_max_m: float
    margin_m: float

    @property
    def extents_m(self) -> list[float]:
        """Towards the east and the north."""
        corners = np.concatenate([np.array(rings[0]) for rings in self.polygons_m])
        return list(np.ptp(corners, axis=0).tolist())


def _sides(starts: Floats, ends: Floats, points: Floats) -> Floats:
    """Whether each point is to the left of each line, as 1, to its right, as −1, or on it."""
    along, aside = ends - starts, points - starts
    return np.asarray(np.sign(along[..., 0] * aside[..., 1] - along[..., 1] * aside[..., 0]))


@lru_cache(maxsize=2 * MOST_POLYGONS)
def _fault_of(ring: Ring) -> str:
    """What is wrong with it, or no text. Two edges cross if each has the other's ends on its two sides."""
    if not 3 <= len(ring) <= MOST_RING_CORNERS:
        return f"has {len(ring):,} different corners; give from 3 to {MOST_RING_CORNERS:,}"
    starts = np.array(ring)
    ends = np.roll(starts, -1, axis=0)
    for first in range(0, len(ring), _ROWS_AT_ONCE):
        a, b = (own[first : first + _ROWS_AT_ONCE, None] for own in (starts, ends))
        crosses = _sides(a, b, starts) * _sides(a, b, ends) < 0
        crosses &= _sides(starts, ends, a) * _sides(starts, ends, b) < 0
        if crosses.any():
            i, j = np.argwhere(crosses)[0].tolist()
            return (
                f"crosses itself, in the edges after its corners {first + i + 1} and {j + 1}; "
                "list the corners in their order round it"
            )
    if not _sides(starts[0], starts[1], starts).any():
        return "has all its corners on one line; give it a width"
    return ""


def _without_repeats(ring: Sequence[Sequence[float]]) -> Ring:
    """GeoJSON repeats the first corner at the end."""
    corners = [(corner[0], corner[1]) for corner in ring]
    return tuple(own for k, own in enumerate(corners) if own != corners[(k + 1) % len(corners)])


def _from_geojson(
    network: "Network", name: str, where: str
) -> list[list[Sequence[Sequence[float]]]]:
    if network.frame is None:
        raise InputError(f"{where}: geojson needs node.origin, or sensors with sites")
    where = f"{where}: {printable(name)}"
    document = read_geojson(network.path.parent / name, where)
    if not is_in_degrees(document):
        raise InputError(f"{where} {NOT_DEGREES}")
    origin = network.frame.origin
    start, polygons = (origin.latitude_deg, origin.longitude_deg, origin.height_m), []

    def on_plan(ring: list[list[float]]) -> Sequence[Sequence[float]]:
        longitudes, latitudes = np.reshape([corner[:2] for corner in ring], (len(ring), 2)).T
        east, north, up = pymap3d.geodetic2enu(latitudes, longitudes, origin.height_m, *start)
        # The far side of the Earth would otherwise fall near the origin.
        is_beyond = (up < -_EARTH_RADIUS_M)[:, None]
        corners_m = np.column_stack([east, north]) + is_beyond * 2 * _EARTH_RADIUS_M
        return list(corners_m.round(3).tolist())

    for geometry in geometries_in(document):
        if (shape := geometry.get("type")) in ("Polygon", "MultiPolygon"):
            stated = [geometry["coordinates"]] if shape == "Polygon" else geometry["coordinates"]
            try:
                polygons += [
                    list(map(on_plan, own))
                    for own in msgspec.convert(stated, list[list[list[list[float]]]])
                ]
            except ValueError:
                raise InputError(
                    f"{where} has a {shape} whose coordinates are no rings of positions"
                ) from None
    if not polygons:
        raise InputError(f"{where} has no Polygon; give a road's line a width, as with a buffer")
    return polygons


def _farthest_m(network: "Network") -> float:
    covers_m = [sensor.range_max_m or math.inf for sensor in network.config.sensors]
    reach_m = min(network.world.reach_m, max(covers_m))
    return min(2 * reach_m, _FARTHEST_SOUND_M if network.is_sound else _FARTHEST_M)


def _gap_m(network: "Network", outline: Ring) -> float:
    """From the box round it to the nearest sensor."""
    corners, sites = np.array(outline), np.array(network.sites_m)[:, :2]
    nearest = sites.clip(corners.min(axis=0), corners.max(axis=0))
    return float(np.linalg.norm(sites - nearest, axis=1).min())


def _check_heights(network: "Network", zone: Zone, where: str) -> None:
    """A zone that no target can reach would switch the watch off in silence."""
    floor_m, ceiling_m = network.config.targets.height_min_m, network.config.targets.height_max_m
    datum = "; both are above the ellipsoid, not the ground" if network.frame else ""
    if floor_m is not None and zone.height_max_m is not None and zone.height_max_m < floor_m:
        raise InputError(
            f"{where}: height_max_m {zone.height_max_m:g} is below targets.height_min_m {floor_m:g}{datum}"
        )
    if ceiling_m is not None and zone.height_min_m is not None and zone.height_min_m > ceiling_m:
        raise InputError(
            f"{where}: height_min_m {zone.height_min_m:g} is above targets.height_max_m {ceiling_m:g}{datum}"
        )


def _placed(network: "Network", zone: Zone) -> PlacedZone:
    where = f"{network.path}: zones[{zone.id}]"
    stated = (
        _from_geojson(network, zone.geojson, where)
        if zone.geojson
        else zone.polygons_m or [[zone.polygon_m or ()]]
    )
    polygons = tuple(tuple(map(_without_repeats, rings or [()])) for rings in stated)
    rings = [ring for own in polygons for ring in own]
    if len(polygons) > MOST_POLYGONS or sum(map(len, rings)) > MOST_CORNERS:
        raise InputError(_too_many(where))
    if fault := next(filter(None, map(_fault_of, rings)), None):
        raise InputError(f"{where}: {'its' if len(rings) == 1 else 'a'} polygon {fault}")
    _check_heights(network, zone, where)
    gap_m = max(_gap_m(network, own[0]) for own in polygons)
    if gap_m > _farthest_m(network):
        mend = (
            "are its longitude and latitude swapped?"
            if zone.geojson
            else "give metres east and north of the origin"
        )
        raise InputError(
            f"{where}: lies {gap_m / 1e3:,.1f} km from the nearest sensor, far beyond any target; {mend}"
        )
    return PlacedZone(
        *(zone.id, zone.action, polygons),
        -math.inf if zone.height_min_m is None else zone.height_min_m,
        math.inf if zone.height_max_m is None else zone.height_max_m,
        _MARGIN_S * network.motion.speed_mps if zone.margin_m is None else zone.margin_m,
    )


def _too_many(where: str) -> str:
    return (
        f"{where}: with it the zones pass the limit of {MOST_CORNERS:,} corners or "
        f"{MOST_POLYGONS:,} polygons; simplify them"
    )


def zones_of(network: "Network") -> tuple[PlacedZone, ...]:
    zones, corners, polygons = [], 0, 0
    for stated in network.config.zones:
        zones.append(zone := _placed(network, stated))
        polygons += len(zone.polygons_m)
        corners += sum(len(ring) for own in zone.polygons_m for ring in own)
        if corners > MOST_CORNERS or polygons > MOST_POLYGONS:
            raise InputError(_too_many(f"{network.path}: zones[{zone.id}]"))
    return tuple(zones)
