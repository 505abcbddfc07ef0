"""The posterior's moments, by the cheapest rule that holds for its shape.

Gaussian across its width          one patch for each minimum
far from it along one direction    a ridge of patches
along two, round a transmitter     a search of the sphere of directions
"""

import math

from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, longest_axis, norm, plus_outer, scaled
from fusion_node.numerics.records import Records
from fusion_node.solver.fit.modes import MODE_MARGIN, Fit, Mode, mode_place
from fusion_node.solver.fit.refine import COARSE, refine
from fusion_node.solver.fit.steps import is_polar, scale_of
from fusion_node.solver.model.limits import limits_at
from fusion_node.solver.model.paths import Path, refract
from fusion_node.solver.model.scene import Scene, place
from fusion_node.solver.posterior.moments import NO_MASS, Moments, merged
from fusion_node.solver.posterior.patch import (
    NO_WINDOW,
    Patch,
    cut_step,
    departure,
    in_space,
    patch_at,
)
from fusion_node.solver.posterior.ridge import along_ridge
from fusion_node.solver.posterior.sphere import over_sphere

# The departure of χ² from its quadratic, at two deviations, that still counts as Gaussian.
_GAUSSIAN_DEPARTURE = 0.6
# A second direction is open if it departs by this much, or is this wide beside the range.
_SHEET_DEPARTURE, _SHEET_WIDTH = 1.5, 0.015
# A long ridge that departs by less than this follows the sphere.
_RING_DEPARTURE = 12.0
# What a ridge's window may have at four of its widths.
_WINDOW_DEPARTURE = 3.0


@kernel
def _window_width(
    scene: Scene, paths: Records[Path], patch: Patch, centre: Vector, axis: Vector, excess: float
) -> Vector:
    """Half the longest part of an axis over which χ² is nearly quadratic. `excess` is the axis's
    own departure, which grows as the fourth power of its length."""
    for _ in range(8):
        if not excess > _WINDOW_DEPARTURE:
            break
        axis = scaled(axis, 0.9 * (_WINDOW_DEPARTURE / excess) ** 0.25)
        excess = departure(scene, paths, patch, centre, axis)
    return scaled(axis, 0.5)


@kernel
def _is_sheet(
    scene: Scene,
    paths: Records[Path],
    patch: Patch,
    centre: Vector,
    longest: Vector,
    second: Vector,
    excess: float,
) -> bool:
    """Whether the mass runs far round the sphere, or spreads over it in two directions."""
    r = norm(patch.place.point)
    if norm(second) > _SHEET_WIDTH * r or (excess < _RING_DEPARTURE and norm(longest) > 0.2 * r):
        return True
    is_bent = excess > _SHEET_DEPARTURE
    return is_bent and departure(scene, paths, patch, centre, second) > _SHEET_DEPARTURE


@kernel
def _round_mode(
    scene: Scene, paths: Records[Path], modes: Records[Mode], k: int, floor: float
) -> tuple[Moments, bool]:
    """The moments round one minimum, unless the second result says that the sphere is needed."""
    refract(scene, paths, place(modes[k]))
    at = refine(scene, paths, mode_place(modes[k]), False, COARSE, math.inf).place
    patch = patch_at(scene, paths, at, NO_WINDOW)
    step = cut_step(patch, limits_at(scene, paths, at.point))
    longest, scale = longest_axis(step.covariance), scale_of(scene, at.point)
    second = longest_axis(plus_outer(step.covariance, -1.0, longest))
    excess = departure(scene, paths, patch, step.mean, longest)
    if is_polar(scene) and _is_sheet(scene, paths, patch, step.mean, longest, second, excess):
        return NO_MASS, True
    if excess < _GAUSSIAN_DEPARTURE and norm(longest) < 0.1 * scale:
        return in_space(scene, patch, step), False
    width = _window_width(scene, paths, patch, ZERO, longest, excess)
    return along_ridge(scene, paths, modes, patch, width, floor), False


@kernel
def posterior(scene: Scene, paths: Records[Path], modes: Records[Mode], fit: Fit) -> Moments:
    """For the Gaussian likelihood of the paths as they are weighted, and the minima of `fit`."""
    total, modes = NO_MASS, modes[: fit.modes]
    needs_sphere = scene.has_one_minimum and is_polar(scene)
    for mode in modes:
        mode.is_counted = mode.cost > fit.best.cost + MODE_MARGIN
    while not needs_sphere:
        k = -1
        for i in range(len(modes)):
            if not modes[i].is_counted and (k < 0 or modes[i].cost < modes[k].cost):
                k = i
        if k < 0:
            break
        modes[k].is_counted = True
        part, needs_sphere = _round_mode(scene, paths, modes, k, total.log_mass - 2.0)
        total = merged(total, part)
    refract(scene, paths, fit.best.place.point)
    if needs_sphere or (is_polar(scene) and total.log_mass == -math.inf):
        return over_sphere(scene, paths, fit.best)
    return total
