"""Coordinates for directions: a box in (u, v) = (tan θ, tan φ) on one face of a cube.

A beam is such a box on the face +x. With no beam, the six faces cover the sphere.
"""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.box import Box
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import combine, dot, moved, scaled, unit
from fusion_node.solver.model.view import face_axes


class Chart(NamedTuple):
    """A step (du, dv) within `box` leads from `direction` to unit(direction + du·u + dv·v)."""

    direction: Vector
    u: Vector
    v: Vector
    box: Box


@kernel
def chart_of(face: int, u: float, v: float, half_u: float, half_v: float) -> Chart:
    axes = face_axes(face)
    shrink = 1.0 / math.sqrt(1.0 + u * u + v * v)
    direction = scaled(combine(axes, (1.0, u, v)), shrink)
    box = Box(-half_u, half_u, -half_v, half_v)
    return Chart(direction, scaled(axes[1], shrink), scaled(axes[2], shrink), box)


@kernel
def step_from(chart: Chart, du: float, dv: float) -> Vector:
    return unit(combine((chart.direction, chart.u, chart.v), (1.0, du, dv)))


@kernel
def tangents(chart: Chart) -> tuple[Vector, Vector]:
    """The derivatives of the direction by u and by v."""
    w = chart.direction
    return moved(chart.u, -dot(chart.u, w), w), moved(chart.v, -dot(chart.v, w), w)
