"""The shape of the sensor network: its centre and principal axes."""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    dot,
    eigen_symmetric,
    moved,
    plus_outer,
    put_vector,
)
from fusion_node.numerics.records import Records
from fusion_node.solver.model.scene import Placed, Scene, place

# A network thinner than this, relative to its length, is flat.
_FLAT = 1e-6


class Layout(NamedTuple):
    centre: Vector
    axes: Axes  # longest first
    extents: Vector  # root sum of squares along each axis; zero where the network is flat
    reach: float  # the farthest sensor's distance from the origin
    depth: float  # root sum of squares along the boresight, about the origin
    width: float  # the same across the boresight, in the direction where it is least


NO_LAYOUT = Layout(ZERO, ZERO_MATRIX, ZERO, 0.0, 0.0, 0.0)


@kernel
def centroid(sensors: Records[Placed]) -> Vector:
    centre = ZERO
    for sensor in sensors:
        centre = moved(centre, 1.0 / len(sensors), place(sensor))
    return centre


@kernel
def move_origin(scene: Scene, origin: Vector) -> None:
    """Move the origin of a scene that is in local coordinates."""
    put_vector(scene.origin, 0, origin)
    earth = (scene.earth_x, scene.earth_y, scene.earth_z)
    scene.earth_x, scene.earth_y, scene.earth_z = moved(earth, -1.0, origin)


@kernel
def survey(sensors: Records[Placed]) -> Layout:
    centre, scatter, reach2 = ZERO, ZERO_MATRIX, 0.0
    for sensor in sensors:
        centre = moved(centre, 1.0 / len(sensors), place(sensor))
        scatter = plus_outer(scatter, 1.0, place(sensor))
        reach2 = max(reach2, dot(place(sensor), place(sensor)))
    spreads, axes = eigen_symmetric(plus_outer(scatter, -float(len(sensors)), centre))
    flat = _FLAT * _FLAT * spreads[0]
    extents = (
        math.sqrt(max(spreads[0], 0.0)),
        math.sqrt(spreads[1]) if spreads[1] > flat else 0.0,
        math.sqrt(spreads[2]) if spreads[2] > flat else 0.0,
    )
    yy, yz, zz = scatter[1][1], scatter[1][2], scatter[2][2]
    least = 0.5 * (yy + zz - math.sqrt((yy - zz) * (yy - zz) + 4.0 * yz * yz))
    depth, width = math.sqrt(scatter[0][0]), math.sqrt(max(least, 0.0))
    return Layout(centre, axes, extents, math.sqrt(reach2), depth, width)


@kernel
def set_layout(scene: Scene, layout: Layout) -> None:
    scene.plane_x, scene.plane_y, scene.plane_z = layout.axes[2]
    scene.plane_level, scene.size = dot(layout.axes[2], layout.centre), layout.reach


@kernel
def is_narrow(scene: Scene) -> bool:
    """Whether there is a beam, and it reaches less than 14° from its boresight."""
    return 0.0 < scene.tan_azimuth**2 + scene.tan_elevation**2 < 0.25**2


@kernel
def has_one_minimum(scene: Scene, layout: Layout, range_m: float) -> bool:
    """Whether the beam is so narrow and the target so far that no distance folds back within it."""
    radius = math.sqrt(scene.tan_azimuth**2 + scene.tan_elevation**2)
    return is_narrow(scene) and radius * layout.depth < layout.width and range_m > 4 * layout.reach


@kernel
def mirrored(scene: Scene, point: Vector) -> Vector:
    """The image of a point in the plane that fits the sensors best."""
    normal = (scene.plane_x, scene.plane_y, scene.plane_z)
    return moved(point, 2.0 * (scene.plane_level - dot(point, normal)), normal)
