"""Where a target can be: in the beam, and between the limits on range and height."""

import math

from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, clamp, dot, moved, norm, scaled, unit
from fusion_node.numerics.records import Records
from fusion_node.numerics.slabs import OPEN, Slab
from fusion_node.solver.model.earth import height_of, through_air
from fusion_node.solver.model.paths import Path, is_angle
from fusion_node.solver.model.scene import Scene, place

AZIMUTH, ELEVATION, RANGE, REACH, HEIGHT = range(5)
Limits = tuple[Slab, Slab, Slab, Slab, Slab]


@kernel
def aim(scene: Scene, range_m: float) -> None:
    """Write where the beam's lower and upper edges arrive at a range, once the air has bent them."""
    edge = scene.tan_elevation
    scene.tan_below, scene.tan_above = -edge, edge
    if scene.refractivity > 0.0 and edge > 0.0:
        below = through_air(scene, ZERO, scaled(unit((1.0, 0.0, -edge)), range_m))[2]
        above = through_air(scene, ZERO, scaled(unit((1.0, 0.0, edge)), range_m))[2]
        scene.tan_below = math.tan(max(-math.atan(edge) - below, -1.5707))
        scene.tan_above = max(math.tan(math.atan(edge) - above), scene.tan_below + edge)


@kernel
def tolerance(scene: Scene, point: Vector) -> float:
    """How far outside a limit rounding may leave a point."""
    return 1e-10 * (norm(point) + scene.size) + (1e-8 if scene.is_round else 0.0)


@kernel
def has_height_limit(scene: Scene) -> bool:
    return scene.is_limited and (scene.height_min > -math.inf or scene.height_max < math.inf)


@kernel
def _range_limits(scene: Scene) -> tuple[float, float]:
    if scene.is_limited:
        return scene.range_min, min(scene.range_max, scene.horizon)
    return 0.0, scene.horizon


@kernel
def _from_nearest(paths: Records[Path], point: Vector) -> Vector:
    nearest = (math.inf, 0.0, 0.0)
    for path in paths:
        line = moved(point, -1.0, place(path))
        if (path.legs > 0 or is_angle(path)) and dot(line, line) < dot(nearest, nearest):
            nearest = line
    return nearest


@kernel
def limits_at(scene: Scene, paths: Records[Path], point: Vector) -> Limits:
    """Each limit as the steps that it allows from a point, to first order and in metres."""
    azimuth = elevation = ranges = reach = heights = OPEN
    x, y, z = point
    if scene.tan_azimuth > 0.0:
        azimuth = Slab((-y / x, 1.0, 0.0), -scene.tan_azimuth * x - y, scene.tan_azimuth * x - y)
        elevation = Slab((-z / x, 0.0, 1.0), scene.tan_below * x - z, scene.tan_above * x - z)
    low, high = _range_limits(scene)
    if low > 0.0 or high < math.inf:
        r = norm(point)
        ranges = Slab(unit(point), low - r if low > 0.0 else -math.inf, high - r)
    if scene.is_limited and scene.reach < math.inf:
        line = _from_nearest(paths, point)
        reach = Slab(unit(line), -math.inf, scene.reach - norm(line))
    if has_height_limit(scene):
        height, up = height_of(scene, point)
        margin = 2.0 * tolerance(scene, point)  # so that rounding leaves no fix underground
        heights = Slab(up, scene.height_min + margin - height, scene.height_max - margin - height)
    return azimuth, elevation, ranges, reach, heights


@kernel
def clearance(slab: Slab) -> float:
    """How far a point is from a limit; negative if it is outside."""
    return min(-slab.low, slab.high)


@kernel
def into_view(scene: Scene, point: Vector) -> Vector:
    """A point with its direction clamped to the beam, and its range to the beam's limits."""
    (x, y, z), r2 = point, dot(point, point)
    low, high = _range_limits(scene)
    is_lit = abs(y) <= scene.tan_azimuth * x and scene.tan_below * x <= z <= scene.tan_above * x
    if scene.tan_azimuth > 0.0 and not (is_lit and x > 0.0):
        forward = max(x, 1e-9 * (abs(y) + abs(z) + scene.size))
        u = clamp(y / forward, -scene.tan_azimuth, scene.tan_azimuth)
        point = (1.0, u, clamp(z / forward, scene.tan_below, scene.tan_above))
        low = max(low, 1e-9 * scene.size)
    elif low * low <= r2 <= high * high:
        return point
    return scaled(unit(point), clamp(math.sqrt(r2), low, high))


@kernel
def set_range_limits(scene: Scene, range_min: float, range_max: float) -> None:
    scene.range_min, scene.range_max, scene.is_limited = range_min, range_max, True
    scene.is_limited = (
        range_min > 0.0 or min(range_max, scene.reach) < math.inf or has_height_limit(scene)
    )
