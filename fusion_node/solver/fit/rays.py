"""Starts for the refinement where an azimuth is measured: the best places along that bearing."""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import clamp, combine, cross, dot, moved, scaled
from fusion_node.numerics.records import Records
from fusion_node.solver.fit.misfit import gaussian_fit_at
from fusion_node.solver.fit.steps import NOWHERE
from fusion_node.solver.model.angles import horizon_at
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.paths import Path, transmitter_of
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION
from fusion_node.solver.model.scene import Scene, place
from fusion_node.solver.model.world import EQUATORIAL_RADIUS_M

# One azimuth may be wrong, so the bearings of a few are searched.
_MOST_RAYS = 3
# An unknown height is tried at these shares of those that are allowed. The first wins a tie.
_HEIGHT_SHARES = (0.5, 0.05, 0.25, 0.75, 0.95)
# With no range of the ray's own site, so many are tried, from the first share of the network's size
# upward, each the second times the one before.
_RANGES, _NEAREST, _RANGE_STEP = 24, 0.02, 1.4


class Ray(NamedTuple):
    site: Vector
    ahead: Vector  # level, along the azimuth
    up: Vector
    elevation: float  # NaN if its site has measured none


class _Start(NamedTuple):
    point: Vector
    chi2: float


@kernel
def _ray_of(scene: Scene, paths: Records[Path], azimuth: Path) -> Ray:
    site, elevation = place(azimuth), math.nan
    for path in paths:
        if path.weight > 0.0 and path.quantity == ELEVATION and place(path) == site:
            elevation = path.measured
    axes = horizon_at(scene, site)
    ahead = combine(axes, (math.sin(azimuth.measured), math.cos(azimuth.measured), 0.0))
    return Ray(site, ahead, axes[2], elevation)


@kernel
def _direction(scene: Scene, ray: Ray, range_m: float, share: float) -> Vector:
    """By its elevation; or else to that share of the heights which the limits allow at this range."""
    sine = math.sin(ray.elevation)
    if math.isnan(sine):
        level = height_of(scene, ray.site)[0]
        level += 0.5 * range_m * range_m / EQUATORIAL_RADIUS_M if scene.is_round else 0.0
        low = clamp((scene.height_min - level) / range_m, -0.999, 0.999)
        sine = low + share * (clamp((scene.height_max - level) / range_m, -0.999, 0.999) - low)
    return moved(scaled(ray.ahead, math.sqrt(1.0 - sine * sine)), sine, ray.up)


@kernel
def _range_by_path(path: Path, direction: Vector) -> float:
    """Where a line from a path's receiver meets its sphere, or its ellipsoid."""
    if path.legs == 1:
        return path.measured
    baseline = moved(transmitter_of(path), -1.0, place(path))
    squares = path.measured**2 - dot(baseline, baseline)
    return 0.5 * squares / (path.measured - dot(baseline, direction))


@kernel
def _best_at(scene: Scene, paths: Records[Path], ray: Ray, range_m: float, own: int) -> _Start:
    """Of the heights at about this range. The path `own` says the range exactly, unless it is −1."""
    best = _Start(NOWHERE, math.inf)
    for share in _HEIGHT_SHARES:
        direction = _direction(scene, ray, range_m, share)
        exact_m = range_m if own < 0 else _range_by_path(paths[own], direction)
        point = moved(ray.site, exact_m, direction)
        chi2 = gaussian_fit_at(scene, paths, point)[0]
        if chi2 < best.chi2 - 1e-3:
            best = _Start(point, chi2)
        if scene.is_level or best.chi2 < 1e-3 or not math.isnan(ray.elevation):
            break
    return best


@kernel
def _crossing(scene: Scene, paths: Records[Path], ray: Ray) -> float:
    """The range at which the bearing that cuts it most squarely does so; NaN if none does ahead."""
    range_m, widest = math.nan, 1e-6
    for path in paths:
        if path.weight > 0.0 and path.quantity == AZIMUTH:
            other = _ray_of(scene, paths, path)
            left = cross(other.up, other.ahead)
            sine = dot(left, ray.ahead)
            if abs(sine) > widest:
                level_m = dot(left, moved(other.site, -1.0, ray.site)) / sine
                if level_m > 0.0:
                    range_m, widest = level_m, abs(sine)
    return range_m if math.isnan(ray.elevation) else range_m / math.cos(ray.elevation)


@kernel
def _best_two_along(scene: Scene, paths: Records[Path], ray: Ray) -> tuple[_Start, _Start]:
    """The second is another minimum of χ² along the ray, as where that cuts a circle twice."""
    first = second = _Start(NOWHERE, math.inf)
    for k in range(len(paths)):
        path = paths[k]
        has_range = path.legs > 0 and not (scene.free_offset and path.shares_offset)
        if path.weight > 0.0 and has_range and place(path) == ray.site:
            return _best_at(scene, paths, ray, _range_by_path(path, ray.ahead), k), second
    range_m = _crossing(scene, paths, ray)
    if not math.isnan(range_m):
        return _best_at(scene, paths, ray, range_m, -1), second
    before, is_falling = first, True
    for k in range(_RANGES + 1):
        here = _Start(NOWHERE, math.inf)
        if k < _RANGES:
            here = _best_at(scene, paths, ray, _NEAREST * scene.size * _RANGE_STEP**k, -1)
        if is_falling and here.chi2 > before.chi2:
            if before.chi2 < first.chi2:
                first, second = before, first
            elif before.chi2 < second.chi2:
                second = before
        before, is_falling = here, here.chi2 <= before.chi2
    return first, second


@kernel
def ray_starts(scene: Scene, paths: Records[Path]) -> Axes:
    """Up to two points, the better first; the rest are NOWHERE, as all are with no azimuth in use."""
    best = rival = _Start(NOWHERE, math.inf)
    rays = 0
    for path in paths:
        if path.weight > 0.0 and path.quantity == AZIMUTH and rays < _MOST_RAYS:
            first, second = _best_two_along(scene, paths, _ray_of(scene, paths, path))
            if first.chi2 < best.chi2:
                best, rival = first, second
            rays += 1
    return best.point, rival.point, NOWHERE
