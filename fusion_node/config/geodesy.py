"""Between WGS84 and the local east, north, up frame of an origin."""

import math
from collections.abc import Sequence

import numpy as np
import pymap3d

from fusion_node.config.schema import Site
from fusion_node.numerics.arrays import Floats
from fusion_node.solver.model.beam import Vector
from fusion_node.wire.messages import Geodetic

_WGS84 = pymap3d.Ellipsoid.from_name("wgs84")
_A, _B = _WGS84.semimajor_axis, _WGS84.semiminor_axis
_E2 = 1 - (_B / _A) ** 2


def _axes_at(at: Geodetic) -> Floats:
    """East, north and up, on the Earth's axes."""
    latitude, longitude = math.radians(at.latitude_deg), math.radians(at.longitude_deg)
    (sine, cosine), east = (
        (math.sin(latitude), math.cos(latitude)),
        (-math.sin(longitude), math.cos(longitude), 0.0),
    )
    return np.array(
        [
            east,
            (-sine * east[1], sine * east[0], cosine),
            (cosine * east[1], -cosine * east[0], sine),
        ]
    )


def turn_between(origin: Geodetic, at: Geodetic) -> Floats:
    """The rotation from the east, north and up of an origin to those of another place."""
    return _axes_at(at) @ _axes_at(origin).T


def geodetic_of(
    to_earth: Sequence[Sequence[float]] | Floats, east: float, north: float, up: float
) -> Vector:
    """By Bowring's iteration: pymap3d's own takes longer for one point than a whole dwell.

    It is also compiled as a kernel. Each row of `to_earth` gives one of the Earth's axes.
    """
    a, b, c = to_earth[0], to_earth[1], to_earth[2]
    x = a[0] + a[1] * east + a[2] * north + a[3] * up
    y = b[0] + b[1] * east + b[2] * north + b[3] * up
    z = c[0] + c[1] * east + c[2] * north + c[3] * up
    across = math.hypot(x, y)
    reduced = math.atan2(z * _A, across * _B)
    for _ in range(2):
        latitude = math.atan2(
            z + _E2 / (1 - _E2) * _B * math.sin(reduced) ** 3,
            abs(across - _E2 * _A * math.cos(reduced) ** 3),
        )
        sine, cosine = math.sin(latitude), math.cos(latitude)
        reduced = math.atan2(_B * sine, _A * cosine)
    height = across * cosine + z * sine - _A * math.sqrt(1 - _E2 * sine * sine)
    return math.degrees(latitude), math.degrees(math.atan2(y, x)), height


class LocalFrame:
    """The plane that touches the ellipsoid's normal at an origin."""

    def __init__(self, origin: Site) -> None:
        self.origin = origin
        self._origin = (origin.latitude_deg, origin.longitude_deg, origin.height_m)
        centre = pymap3d.geodetic2ecef(*self._origin)
        axes = [
            pymap3d.enu2uvw(*axis, *self._origin[:2]) for axis in ((1, 0, 0), (0, 1, 0), (0, 0, 1))
        ]
        self.to_earth = [[float(x) for x in row] for row in zip(centre, *axes, strict=True)]

    @property
    def earth(self) -> tuple[Vector, Vector]:
        """The Earth's centre, and the direction of its axis, in local coordinates."""
        east, north, up = map(float, pymap3d.ecef2enu(0, 0, 0, *self._origin))
        _, axis_east, axis_north, axis_up = self.to_earth[2]
        return (east, north, up), (axis_east, axis_north, axis_up)

    def local(self, site: Site) -> Vector:
        place = (site.latitude_deg, site.longitude_deg, site.height_m)
        east, north, up = pymap3d.geodetic2enu(*place, *self._origin)
        return float(east), float(north), float(up)

    def geodetic(self, position_m: Sequence[float]) -> Geodetic:
        return Geodetic(*geodetic_of(self.to_earth, *position_m))
