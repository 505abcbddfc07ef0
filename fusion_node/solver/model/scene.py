"""All that is known before the delays: where a target can be, and what lies on the way.

Lengths are in metres, and vectors in the scene's own frame. For a radar that is the beam frame,
whose origin is the transmitter.
"""

import math
from collections.abc import Sequence
from typing import Annotated

from fusion_node.numerics.arrays import Axes, Floats, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.records import Record, Records
from fusion_node.solver.model.beam import beam_axes
from fusion_node.solver.model.world import World


class Scene(Record):
    # The frame's origin and axes, in local coordinates.
    origin: Annotated[Floats, 3]
    axes: Annotated[Floats, 3, 3]
    # The tangents of the beam's half widths, or zero with no beam.
    tan_azimuth: float
    tan_elevation: float
    # The straight lines that the beam's edges reach, once the air has bent them.
    tan_below: float
    tan_above: float
    range_min: float  # from the origin
    range_max: float
    height_min: float
    height_max: float
    reach: float  # the greatest distance from the nearest sensor
    horizon: float  # a range that holds even without limits: a free offset leaves none
    refractivity: float
    # The round Earth's centre and axis; or a point at height zero, and up.
    earth_x: float
    earth_y: float
    earth_z: float
    axis_x: float
    axis_y: float
    axis_z: float
    # The plane that fits the sensors best: plane·x = plane_level.
    plane_x: float
    plane_y: float
    plane_z: float
    plane_level: float
    size: float  # the farthest sensor's distance from the origin
    is_round: bool
    is_level: bool  # whether the height is known
    is_limited: bool  # whether the limits on range, height and reach hold
    free_offset: bool  # whether the paths that share an offset have an unknown one
    has_one_minimum: bool
    is_scattered: bool  # whether the paths begin at several places, and not at the origin
    has_angles: bool  # whether any of the paths is an azimuth or an elevation
    has_only_azimuths: bool  # which say nothing of the height


class Placed(Record):
    """The base of the records that stand for something at a point."""

    x: float
    y: float
    z: float


def blank_scene(
    world: World, origin: Sequence[float], axes: Axes, tan_azimuth: float, tan_elevation: float
) -> tuple[object, ...]:
    """The fields of a `Scene`, with all that does not depend on the detection."""
    centre, axis = world.earth or ((0.0, 0.0, 0.0), (0.0, 0.0, 1.0))
    east, north, up = centre[0] - origin[0], centre[1] - origin[1], centre[2] - origin[2]
    return (
        *(origin, axes, tan_azimuth, tan_elevation, -tan_elevation, tan_elevation, 0.0, math.inf),
        *(world.height_min_m, world.height_max_m, world.reach_m, math.inf, world.refractivity),
        *(a * east + b * north + c * up for a, b, c in axes),
        *(a * axis[0] + b * axis[1] + c * axis[2] for a, b, c in axes),
        *(0.0, 0.0, 1.0, 0.0, 0.0),
        *(world.earth is not None, world.is_level, False, False, False, False, False, False),
    )


def local_scene(world: World) -> Records[Scene]:
    """One scene whose frame is local east, north, up."""
    scenes = Scene.zeros(1)
    scenes[0] = blank_scene(world, (0.0, 0.0, 0.0), beam_axes(None), 0.0, 0.0)
    return scenes


@kernel
def frame_axes(scene: Scene) -> Axes:
    axes = scene.axes
    return (
        (axes[0, 0], axes[0, 1], axes[0, 2]),
        (axes[1, 0], axes[1, 1], axes[1, 2]),
        (axes[2, 0], axes[2, 1], axes[2, 2]),
    )


@kernel
def frame_origin(scene: Scene) -> Vector:
    return scene.origin[0], scene.origin[1], scene.origin[2]


@kernel
def place(record: Placed) -> Vector:
    return record.x, record.y, record.z
