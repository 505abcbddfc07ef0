"""The shape of the sensor network: its centre and principal axes."""

import math
from typing import NamedTuple

from fusion_node.solver.model.beam import Vector
from fusion_node.solver.numerics.jit import kernel
from fusion_node.solver.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    Axes,
    coordinates,
    dot,
    eigen_symmetric,
    moved,
    plus_outer,
    scaled,
)
from fusion_node.solver.records import Look, Record, Records

# A network thinner than this, relative to its length, is flat.
_FLAT = 1e-6


class Layout(NamedTuple):
    centre: Vector
    axes: Axes  # longest first
    extents: Vector  # root sum of squares along each axis; zero where the network is flat
    reach: float  # the farthest sensor's distance from the transmitter
    depth: float  # root sum of squares along the boresight, about the transmitter
    width: float  # the same across the boresight, in the direction where it is least


@kernel
def place(sensor: Record) -> Vector:
    return sensor.x, sensor.y, sensor.z


@kernel
def _reciprocal(extent: float) -> float:
    return 1.0 / extent if extent > 0.0 else 0.0


@kernel
def survey(sensors: Records) -> Layout:
    """Find the layout, and store in each sensor its row of the orthonormal basis of the axes."""
    centre, scatter, reach2 = ZERO, ZERO_MATRIX, 0.0
    for sensor in sensors:
        centre = moved(centre, 1.0 / len(sensors), place(sensor))
        scatter = plus_outer(scatter, 1.0, place(sensor))
        reach2 = max(reach2, sensor.norm2)
    spreads, axes = eigen_symmetric(plus_outer(scatter, -float(len(sensors)), centre))
    flat = _FLAT * _FLAT * spreads[0]
    extents = (
        math.sqrt(max(spreads[0], 0.0)),
        math.sqrt(spreads[1]) if spreads[1] > flat else 0.0,
        math.sqrt(spreads[2]) if spreads[2] > flat else 0.0,
    )
    normalised = (
        scaled(axes[0], _reciprocal(extents[0])),
        scaled(axes[1], _reciprocal(extents[1])),
        scaled(axes[2], _reciprocal(extents[2])),
    )
    for sensor in sensors:
        row = coordinates(normalised, moved(place(sensor), -1.0, centre))
        sensor.basis_0, sensor.basis_1, sensor.basis_2 = row
    yy, yz, zz = scatter[1][1], scatter[1][2], scatter[2][2]
    least = 0.5 * (yy + zz - math.sqrt((yy - zz) * (yy - zz) + 4.0 * yz * yz))
    depth, width = math.sqrt(scatter[0][0]), math.sqrt(max(least, 0.0))
    return Layout(centre, axes, extents, math.sqrt(reach2), depth, width)


@kernel
def is_narrow(tan_azimuth: float, tan_elevation: float) -> bool:
    """Whether there is a beam, and it reaches less than 14° from its boresight."""
    return 0.0 < tan_azimuth**2 + tan_elevation**2 < 0.25**2


@kernel
def has_one_minimum(layout: Layout, look: Look) -> bool:
    """Whether the beam is so narrow and the target so far that no distance folds back within it."""
    radius = math.sqrt(look.tan_azimuth**2 + look.tan_elevation**2)
    narrow = (
        is_narrow(look.tan_azimuth, look.tan_elevation) and radius * layout.depth < layout.width
    )
    return narrow and look.range > 4.0 * layout.reach


@kernel
def mirrored(layout: Layout, point: Vector) -> Vector:
    """The image of a point in the plane that fits the sensors best."""
    normal = layout.axes[2]
    return moved(point, -2.0 * dot(moved(point, -1.0, layout.centre), normal), normal)
