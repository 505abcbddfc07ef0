"""Coordinates for directions.

A beam is a box in (u, v) = (tan θ, tan φ), the chart of the cube's face +x. With no beam, the six
faces cover the sphere, and an iteration takes a fresh chart at each point.
"""

from typing import NamedTuple

from fusion_node.solver.model.beam import Vector
from fusion_node.solver.numerics.jit import kernel
from fusion_node.solver.numerics.linalg import Axes, Box, clamp, combine, cross, dot, moved, unit
from fusion_node.solver.records import Look

# The longest step, as a tangent, with no beam to bound it.
_FREE_STEP = 0.7


class Chart(NamedTuple):
    """A step (du, dv) within `box` leads from `direction` to unit(direction + du·u + dv·v)."""

    direction: Vector
    u: Vector
    v: Vector
    box: Box


@kernel
def face_axes(face: int) -> Axes:
    """The centre of a face of the cube, and its u and v axes."""
    sign = 1.0 if face < 3 else -1.0
    if face % 3 == 0:
        return (sign, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
    if face % 3 == 1:
        return (0.0, sign, 0.0), (0.0, 0.0, 1.0), (1.0, 0.0, 0.0)
    return (0.0, 0.0, sign), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)


@kernel
def chart_at(look: Look, w: Vector) -> Chart:
    if look.tan_azimuth > 0.0:
        u, v = w[1] / w[0], w[2] / w[0]
        a, e = look.tan_azimuth, look.tan_elevation
        return Chart(w, (0.0, w[0], 0.0), (0.0, 0.0, w[0]), Box(-a - u, a - u, -e - v, e - v))
    side = unit(cross((0.0, 0.0, 1.0) if abs(w[2]) < 0.9 else (1.0, 0.0, 0.0), w))
    return Chart(w, side, cross(w, side), Box(-_FREE_STEP, _FREE_STEP, -_FREE_STEP, _FREE_STEP))


@kernel
def step_from(chart: Chart, du: float, dv: float) -> Vector:
    return unit(combine((chart.direction, chart.u, chart.v), (1.0, du, dv)))


@kernel
def tangents(chart: Chart) -> tuple[Vector, Vector]:
    """The derivatives of the direction by u and by v."""
    w = chart.direction
    return moved(chart.u, -dot(chart.u, w), w), moved(chart.v, -dot(chart.v, w), w)


@kernel
def is_inside(look: Look, point: Vector, margin: float) -> bool:
    """Whether a point lies in the beam, its tangents scaled by 1 + margin."""
    if look.tan_azimuth == 0.0:
        return True
    reach = point[0] * (1.0 + margin)
    return abs(point[1]) <= look.tan_azimuth * reach and abs(point[2]) <= look.tan_elevation * reach


@kernel
def into_beam(look: Look, point: Vector) -> Vector:
    """The direction of a point, clamped to the beam."""
    if look.tan_azimuth == 0.0:
        return unit(point)
    forward = point[0] if point[0] > 1e-9 * look.range else 1e-9 * look.range
    u = clamp(point[1] / forward, -look.tan_azimuth, look.tan_azimuth)
    v = clamp(point[2] / forward, -look.tan_elevation, look.tan_elevation)
    return unit((1.0, u, v))
