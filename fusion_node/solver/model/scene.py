"""All that is known before the delays: where a target can be, and what lies on the way.

Lengths are in metres, and vectors in the scene's own frame. For a radar that is the beam frame,
whose origin is the transmitter.
"""

import math
from collections.abc import Sequence

import numpy as np

from fusion_node.numerics.arrays import Axes, Record, Records, Vector, record_type
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.solver.model.beam import beam_axes
from fusion_node.solver.model.world import World

SCENE = np.dtype(
    [
        ("origin", "f8", 3),  # of the frame, and its axes, in local coordinates
        ("axes", "f8", (3, 3)),
        *record_type(
            *("tan_azimuth", "tan_elevation"),  # of the beam's half widths; zero with no beam
            *("tan_below", "tan_above"),  # the straight lines that its bent edges reach
            *("range_min", "range_max"),  # from the origin
            *("height_min", "height_max"),
            "reach",  # the greatest distance from the nearest sensor
            "horizon",  # a range that holds even without limits: a free offset leaves none
            "refractivity",
            # The round Earth's centre and axis; or a point at height zero, and up.
            *("earth_x", "earth_y", "earth_z", "axis_x", "axis_y", "axis_z"),
            # The plane that fits the sensors best: plane·x = plane_level.
            *("plane_x", "plane_y", "plane_z", "plane_level"),
            "size",  # the farthest sensor's distance from the origin
            whole=(
                "is_round",
                "is_level",  # whether the height is known
                "is_limited",  # whether the limits on range, height and reach hold
                "free_offset",  # whether an unknown amount is added to every path
                "has_one_minimum",
                "is_scattered",  # whether the paths begin at several places, and not at the origin
            ),
        ).descr,
    ],
    align=True,
)


def blank_scene(
    world: World, origin: Sequence[float], axes: Axes, tan_azimuth: float, tan_elevation: float
) -> tuple[object, ...]:
    """A record of `SCENE` with all that does not depend on the detection."""
    centre, axis = world.earth or ((0.0, 0.0, 0.0), (0.0, 0.0, 1.0))
    east, north, up = centre[0] - origin[0], centre[1] - origin[1], centre[2] - origin[2]
    return (
        *(origin, axes, tan_azimuth, tan_elevation, -tan_elevation, tan_elevation, 0.0, math.inf),
        *(world.height_min_m, world.height_max_m, world.reach_m, math.inf, world.refractivity),
        *(a * east + b * north + c * up for a, b, c in axes),
        *(a * axis[0] + b * axis[1] + c * axis[2] for a, b, c in axes),
        *(
            0.0,
            0.0,
            1.0,
            0.0,
            0.0,
            world.earth is not None,
            world.is_level,
            False,
            False,
            False,
            False,
        ),
    )


def local_scene(world: World) -> Records:
    """One scene whose frame is local east, north, up."""
    return np.array([blank_scene(world, (0.0, 0.0, 0.0), beam_axes(None), 0.0, 0.0)], SCENE)


@kernel
def frame_axes(scene: Record) -> Axes:
    axes = scene.axes
    return (
        (axes[0, 0], axes[0, 1], axes[0, 2]),
        (axes[1, 0], axes[1, 1], axes[1, 2]),
        (axes[2, 0], axes[2, 1], axes[2, 2]),
    )


@kernel
def frame_origin(scene: Record) -> Vector:
    return scene.origin[0], scene.origin[1], scene.origin[2]


@kernel
def place(record: Record) -> Vector:
    return record.x, record.y, record.z


@inlined
def transmitter_of(path: Record) -> Vector:
    return path.transmitter_x, path.transmitter_y, path.transmitter_z
