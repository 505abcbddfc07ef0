"""Steps that follow the valleys of the misfit, and stay within the limits.

A transmitter's paths pin the range far better than the direction, so their valleys are spheres round
it. There a step turns about the origin, and only its part along the ray changes the range.
"""

import math

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import (
    ZERO,
    combine,
    dot,
    moved,
    norm,
    plus_diagonal,
    scaled,
    trace,
)
from fusion_node.numerics.records import Records
from fusion_node.numerics.slabs import nearest_within
from fusion_node.solver.fit.misfit import Misfit, Place
from fusion_node.solver.model.limits import Limits, clearance, into_view, limits_at, tolerance
from fusion_node.solver.model.paths import Path, path_to
from fusion_node.solver.model.scene import Scene, place

NOWHERE = (math.nan, math.nan, math.nan)
# The longest step, as a share of the scene's scale.
LONGEST_STEP = 0.7


@kernel
def scale_of(scene: Scene, point: Vector) -> float:
    """The length over which the geometry changes altogether."""
    return math.sqrt(dot(point, point) + scene.size * scene.size)


@kernel
def is_polar(scene: Scene) -> bool:
    """Whether the valleys are spheres round the origin."""
    return not (scene.free_offset or scene.is_scattered)


@inlined
def steadied(scene: Scene, information: Axes, point: Vector) -> Axes:
    """Positive definite, even where the paths leave a direction unseen."""
    floor = 1e-14 * trace(information) + 0.1 / (dot(point, point) + scene.size * scene.size)
    return plus_diagonal(information, floor)


@inlined
def stepped(scene: Scene, point: Vector, step: Vector) -> Vector:
    straight = moved(point, 1.0, step)
    r2 = dot(point, point)
    if not (is_polar(scene) and dot(step, step) < 0.6 * r2):
        return straight
    return scaled(straight, dot(straight, point) / math.sqrt(r2 * dot(straight, straight)))


@kernel
def step_between(scene: Scene, start: Vector, end: Vector) -> Vector:
    """The inverse of `stepped`."""
    product = norm(start) * norm(end)
    if is_polar(scene) and dot(start, end) > 0.8 * product:
        end = scaled(end, product / dot(start, end))
    return moved(end, -1.0, start)


@kernel
def confined(
    scene: Scene, paths: Records[Path], point: Vector, root: Axes
) -> tuple[Vector, Limits]:
    """The nearest point within the limits, in the metric that `root` whitens, and the limits there.

    The point is NOWHERE if they leave no room.
    """
    for _ in range(12):
        point = into_view(scene, point)
        limits, least = limits_at(scene, paths, point), math.inf
        for limit in limits:
            least = min(least, clearance(limit))
        if least >= 0.0 or least >= -tolerance(scene, point):
            return point, limits
        step = combine(root, nearest_within(limits, root, ZERO))
        longest = LONGEST_STEP * max(norm(point), scene.size)
        point = stepped(scene, point, scaled(step, min(longest / norm(step), 1.0)))
    return NOWHERE, limits


@kernel
def offset_after(
    scene: Scene, paths: Records[Path], at: Place, here: Misfit, point: Vector, share: float
) -> float:
    """The free offset that suits a point. `here` is the misfit at the place that it came from."""
    farthest, longest = 0, 0.0
    for i in range(len(paths)):
        line = moved(at.point, -1.0, place(paths[i]))
        if paths[i].shares_offset and dot(line, line) > longest:
            farthest, longest = i, dot(line, line)
    # A far target's paths all bend alike, which a linear step would take for an error.
    step = moved(point, -1.0, at.point)
    before, slope = path_to(scene, paths[farthest], at.point)
    bend = path_to(scene, paths[farthest], point)[0] - before - dot(slope, step)
    return at.offset + share * here.offset_step - dot(here.offset_slope, step) - bend
