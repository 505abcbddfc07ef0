"""The direction in which a sensor sees a point, by its own true north and horizontal.

An azimuth runs clockwise from north, and an elevation up from the horizontal. Both are in radians.
"""

import math

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import TINY, combine, coordinates, cross, dot, moved, scaled, unit
from fusion_node.solver.model.earth import height_of, through_air
from fusion_node.solver.model.quantities import AZIMUTH
from fusion_node.solver.model.scene import Scene

# Within this many radians of the zenith, an azimuth's gradient grows no more. It would swamp all else.
_NEAR_ZENITH = 0.01
_PAST_ZENITH = 0.15


@inlined
def wrapped(value: float, period: float) -> float:
    """The same value within half a period of zero. A period of zero is none."""
    if period and not math.isnan(value):
        return value - period * math.floor(value / period + 0.5)
    return value


@kernel
def horizon_at(scene: Scene, site: Vector) -> Axes:
    """East, north and up at a site, in a scene whose axes are the local ones."""
    if not scene.is_round:
        return (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
    up = height_of(scene, site)[1]
    east = unit(cross((scene.axis_x, scene.axis_y, scene.axis_z), up))
    return east, cross(up, east), up


@kernel
def angle_to(scene: Scene, site: Vector, quantity: int, point: Vector) -> tuple[float, Vector]:
    """An azimuth or an elevation, and its gradient by the point.

    An elevation is that at which the ray arrives, once the air has bent it. The gradient leaves that out.
    """
    axes = horizon_at(scene, site)
    east, north, up = coordinates(axes, moved(point, -1.0, site))
    level, range2 = math.hypot(east, north) + TINY, east * east + north * north + up * up + TINY
    if quantity == AZIMUTH:
        steepness = 1.0 / (level * max(level, _NEAR_ZENITH * abs(up)))
        return math.atan2(east, north), combine(axes, (steepness * north, -steepness * east, 0.0))
    inward, elevation = -up / (level * range2), math.atan2(up, level)
    if scene.refractivity > 0.0:
        elevation += through_air(scene, site, point)[2]
    return elevation, combine(axes, (inward * east, inward * north, level / range2))


@kernel
def angle_beside(
    scene: Scene, site: Vector, quantity: int, measured: float, point: Vector
) -> tuple[float, Vector]:
    """`angle_to`, within half a turn of a measured angle so that their difference is short.

    All azimuths meet at the zenith, where a fit would be trapped with a covariance of nothing. So near it
    a measured azimuth stands for its whole vertical plane, a little way past the zenith too.
    """
    east, north, up = horizon_at(scene, site)
    line = moved(point, -1.0, site)
    height = abs(dot(up, line))
    if quantity == AZIMUTH and dot(line, line) < (1.0 + _PAST_ZENITH**2) * height * height:
        sine, cosine = math.sin(measured), math.cos(measured)
        right, ahead = (
            moved(scaled(east, cosine), -sine, north),
            moved(scaled(east, sine), cosine, north),
        )
        aside, along = dot(right, line), max(abs(dot(ahead, line)), _NEAR_ZENITH * height)
        return measured + math.atan2(aside, along), scaled(
            right, along / (along * along + aside * aside)
        )
    angle, slope = angle_to(scene, site, quantity, point)
    return measured + wrapped(angle - measured, math.tau), slope
