"""Heights, and the air between two points."""

import math

from numpy.polynomial.legendre import leggauss

from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, dot, moved, norm, scaled, unit
from fusion_node.solver.model.scene import Scene
from fusion_node.solver.model.world import EQUATORIAL_RADIUS_M, POLAR_RADIUS_M, SCALE_HEIGHT_M

_OBLATENESS = (EQUATORIAL_RADIUS_M / POLAR_RADIUS_M) ** 2 - 1.0
_POINTS, _WEIGHTS = leggauss(4)
# Above this there is no air to speak of, and the quadrature spends no nodes there.
_TOP_M = 7.0 * SCALE_HEIGHT_M


@kernel
def height_of(scene: Scene, point: Vector) -> tuple[float, Vector]:
    """A point's height, and which way is up there.

    On the round Earth this is the distance from the ellipsoid's tangent plane straight towards the
    centre, which is the geodetic height to within a millimetre up to 60 km.
    """
    offset = moved(point, -1.0, (scene.earth_x, scene.earth_y, scene.earth_z))
    axis = (scene.axis_x, scene.axis_y, scene.axis_z)
    if not scene.is_round:
        return dot(offset, axis), axis
    normal = moved(offset, _OBLATENESS * dot(offset, axis), axis)
    stretched, inverse = math.sqrt(dot(offset, normal)), 1.0 / norm(normal)
    return (stretched - EQUATORIAL_RADIUS_M) * stretched * inverse, scaled(normal, inverse)


@kernel
def through_air(scene: Scene, site: Vector, point: Vector) -> tuple[float, Vector, float]:
    """How much longer the air makes the leg from a site to a point; the gradient of that by the
    point; and the angle by which the ray leaves the site above the straight line."""
    line = moved(point, -1.0, site)
    length, start, end = norm(line), height_of(scene, site)[0], height_of(scene, point)[0]
    share = (_TOP_M - start) / (end - start) if start < _TOP_M < end else 1.0
    mean = fall = 0.0
    slope = ZERO
    for k in range(len(_POINTS)):
        along = 0.5 * share * (1.0 + _POINTS[k])
        height, up = height_of(scene, moved(site, along, line))
        density = math.exp(min(-height / SCALE_HEIGHT_M, 1.0))
        part = 0.5e-6 * share * _WEIGHTS[k] * scene.refractivity * density
        across = math.sqrt(max(length * length - dot(up, line) ** 2, 0.0))
        mean, fall = mean + part, fall + part * (1.0 - along) * across
        slope = moved(slope, -part * along * length / SCALE_HEIGHT_M, up)
    return mean * length, moved(slope, mean, unit(line)), fall / SCALE_HEIGHT_M
