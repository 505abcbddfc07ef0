"""The directions that a radar sees: its beam, or with none the six faces of a cube round it."""

import math

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import combine, unit

REGIONS = 6
_LATTICE = 4
POINTS_IN_REGION = _LATTICE * _LATTICE


@kernel
def face_axes(face: int) -> Axes:
    """The centre of a face of the cube, and its u and v axes. On the four sides, v is upward."""
    sign = 1.0 if face < 3 else -1.0
    if face % 3 == 0:
        return (sign, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
    if face % 3 == 1:
        return (0.0, sign, 0.0), (1.0, 0.0, 0.0), (0.0, 0.0, 1.0)
    return (0.0, 0.0, sign), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)


@kernel
def lattice_direction(tan_azimuth: float, tan_elevation: float, region: int, k: int) -> Vector:
    """A point of a coarse lattice over a region: one face of the cube, or a sixth of the beam."""
    u, v = (k // _LATTICE + 0.5) / _LATTICE, (k % _LATTICE + 0.5) / _LATTICE
    if tan_azimuth == 0.0:
        return unit(combine(face_axes(region), (1.0, 2.0 * u - 1.0, 2.0 * v - 1.0)))
    u = math.tan(math.atan(tan_azimuth) * ((region % 3 + u) / 1.5 - 1.0))
    return unit((1.0, u, math.tan(math.atan(tan_elevation) * (region // 3 + v - 1.0))))
