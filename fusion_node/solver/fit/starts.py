"""Starts for the refinement that need no range: a closed form, and a lattice of directions."""

import math

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    TINY,
    ZERO,
    ZERO_MATRIX,
    dot,
    eigen_symmetric,
    moved,
    plus_outer,
    scaled,
)
from fusion_node.numerics.records import Records
from fusion_node.solver.fit.misfit import gaussian_fit_at
from fusion_node.solver.fit.steps import NOWHERE
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.paths import Path, is_angle
from fusion_node.solver.model.scene import Scene, place
from fusion_node.solver.model.view import POINTS_IN_REGION, lattice_direction
from fusion_node.solver.model.world import EQUATORIAL_RADIUS_M


@kernel
def _equation(path: Path) -> tuple[Vector, float, float]:
    """(s, c, y) of s·x + c·b − λ/2 = y, which is ‖x − s‖ = p − b squared, with λ = ‖x‖² − b²."""
    site, p = place(path), path.measured
    return site, -p, 0.5 * (dot(site, site) - p * p)


@kernel
def _has_equation(scene: Scene, path: Path) -> bool:
    """The closed form has one b. So where that is a free offset, it takes only paths that share it."""
    is_linear = path.shares_offset or path.legs == 0 or not scene.free_offset
    return path.weight > 0.0 and is_linear and not is_angle(path)


@kernel
def closed_form(scene: Scene, paths: Records[Path]) -> Axes:
    """Up to three points that fit paths of one transmitter or none; the others are NOWHERE.

    b is what all paths share: the outgoing leg, and any offset. With no offset λ is zero; with one,
    taking off the equations' mean removes it. Least squares then settles all but the direction that
    the sensors see worst, and along that λ = ‖x‖² − b² is a quadratic. Its roots are mirror images
    if the sensors are coplanar. The third point is that of least squares alone.
    """
    total, mean_s, mean_c, mean_y = TINY, ZERO, 0.0, 0.0
    if scene.free_offset:
        for path in paths:
            if path.weight > 0.0 and path.shares_offset:
                (s, c, y), weight = _equation(path), path.weight * path.weight
                total, mean_s = total + weight, moved(mean_s, weight, s)
                mean_c, mean_y = mean_c + weight * c, mean_y + weight * y
    mean_s, mean_c, mean_y = scaled(mean_s, 1.0 / total), mean_c / total, mean_y / total

    ss, sc, sy, cc, cy = ZERO_MATRIX, ZERO, ZERO, TINY, 0.0
    for path in paths:
        if _has_equation(scene, path):
            (s, c, y), weight = _equation(path), path.weight * path.weight
            s, c, y = moved(s, -1.0, mean_s), c - mean_c, y - mean_y
            if path.legs == 0:
                # A level plane. The Earth curves away from it, which counts as noise.
                level, s = height_of(scene, ZERO)
                sag = scene.size**2 / EQUATORIAL_RADIUS_M if scene.is_round else 0.0
                c = 0.0
                y = path.measured - level
                weight = scene.size**2 / (1.0 / weight + sag * sag)
            ss, cc, cy = plus_outer(ss, weight, s), cc + weight * c * c, cy + weight * c * y
            sc, sy = moved(sc, weight * c, s), moved(sy, weight * y, s)
    values, axes = eigen_symmetric(plus_outer(ss, -1.0 / cc, sc))
    pull, floor = moved(sy, -cy / cc, sc), 1e-13 * values[0] + TINY
    foot = scaled(axes[0], dot(axes[0], pull) / max(values[0], floor))
    foot, line = moved(foot, dot(axes[1], pull) / max(values[1], floor), axes[1]), axes[2]

    b, b_slope = (cy - dot(sc, foot)) / cc, -dot(sc, line) / cc
    square = 1.0 - b_slope * b_slope
    linear = -b * b_slope - dot(mean_s, line) - mean_c * b_slope
    constant = dot(foot, foot) - b * b - 2.0 * (dot(mean_s, foot) + mean_c * b - mean_y)
    # With no real root, noise has put the target just beyond the fold; start on both sides of it.
    root = math.sqrt(abs(linear * linear - square * constant))
    return (
        moved(foot, (root - linear) / square, line),
        moved(foot, -(root + linear) / square, line),
        moved(foot, dot(line, pull) / values[2], line) if values[2] > floor else NOWHERE,
    )


@kernel
def lattice_start(scene: Scene, paths: Records[Path], range_m: float, region: int) -> Vector:
    """The best of a coarse lattice of directions over one region of the view."""
    best, least = NOWHERE, math.inf
    for k in range(POINTS_IN_REGION):
        direction = lattice_direction(scene.tan_azimuth, scene.tan_elevation, region, k)
        chi2, _ = gaussian_fit_at(scene, paths, scaled(direction, range_m))
        if chi2 < least:
            best, least = scaled(direction, range_m), chi2
    return best
