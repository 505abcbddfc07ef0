"""Integrate a posterior that is far from Gaussian along one direction, as the height is for ground
sites.

Gaussian windows two widths apart sum to a constant. So the posterior is the sum of its products
with them, and each product is short enough to be a patch.
"""

import math

from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    combine,
    coordinates,
    dot,
    form,
    norm,
    scaled,
    unit,
)
from fusion_node.numerics.records import Records
from fusion_node.numerics.slabs import nearest_within
from fusion_node.solver.fit.misfit import Place
from fusion_node.solver.fit.modes import Mode
from fusion_node.solver.fit.steps import (
    confined,
    is_polar,
    offset_after,
    scale_of,
    step_between,
    stepped,
)
from fusion_node.solver.model.limits import Limits
from fusion_node.solver.model.paths import Path
from fusion_node.solver.model.scene import Scene, place
from fusion_node.solver.posterior.moments import NO_MASS, Moments, merged
from fusion_node.solver.posterior.patch import Patch, Window, cut_step, in_space, patch_at

_MAX_PATCHES = 80  # each way
# After this many the windows widen, so that a long tail is reached.
_FINE_PATCHES = 24
# A patch this far below the greatest, in the log of its mass, ends the ridge.
_NEGLIGIBLE = 6.5
_LOG_WINDOW_WEIGHT = math.log(2.0 / math.sqrt(2.0 * math.pi))


@kernel
def _settle(
    scene: Scene, paths: Records[Path], patch: Patch, step: Vector, window: Window
) -> tuple[Patch, Limits]:
    """The patch of a window, from a step towards it. It is linearised near its own best place."""
    for _ in range(6):
        point = stepped(scene, patch.place.point, step)
        point, limits = confined(scene, paths, point, patch.root)
        offset = 0.0
        if scene.free_offset:
            offset = offset_after(scene, paths, patch.place, patch.misfit, point, 1.0)
        patch = patch_at(scene, paths, Place(point, offset), window)
        whitened = nearest_within(limits, patch.root, patch.whitened)
        if not dot(whitened, whitened) > 2.0:
            break
        step = combine(patch.root, whitened)
    return patch, limits


@kernel
def _count_modes(scene: Scene, modes: Records[Mode], patch: Patch, window: Window) -> None:
    """Mark the minima that lie in a patch, so that none is integrated twice."""
    for mode in modes:
        if not mode.is_counted:
            step = step_between(scene, patch.place.point, place(mode))
            distance2 = form(patch.misfit.information, step) + dot(window.axis, step) ** 2
            mode.is_counted = distance2 < 9.0


@kernel
def along_ridge(
    scene: Scene,
    paths: Records[Path],
    modes: Records[Mode],
    start: Patch,
    width: Vector,
    floor: float,
) -> Moments:
    """The moments of the ridge through a patch, in windows as long as `width` and along it.

    It ends where the log of a patch's mass is negligible beside the greatest, or beside `floor`.
    """
    total, peak, direction = NO_MASS, floor, unit(width)
    first_scale = scale_of(scene, start.place.point)
    for side in (1.0, -1.0):
        patch, length, level = start, norm(width), dot(direction, start.place.point)
        previous, widening = -math.inf, 1.0
        first = 0 if side > 0.0 else 1  # the middle window counts only once
        for k in range(first, _MAX_PATCHES):
            scale = scale_of(scene, patch.place.point)
            widening *= 1.1 if k > _FINE_PATCHES else 1.0
            # With a free offset the paths are nearly linear in 1/range.
            stretch = 1.0 if is_polar(scene) else max(scale / first_scale, 0.3) ** 2
            wanted = min(norm(width) * widening * stretch, 0.12 * scale)
            level, length = level + (side * (length + wanted) if k else 0.0), wanted
            window = Window(scaled(direction, 1.0 / length), level / length)

            tangent = combine(patch.root, coordinates(patch.root, direction))
            travel = (level - dot(direction, patch.place.point)) / dot(direction, tangent)
            if norm(tangent) > 5.0 * dot(direction, tangent):
                break  # the ridge has turned across the windows
            patch, limits = _settle(scene, paths, patch, scaled(tangent, travel), window)
            part = in_space(scene, patch, cut_step(patch, limits))
            log_mass = part.log_mass + _LOG_WINDOW_WEIGHT
            if not log_mass > -math.inf:
                break
            total = merged(total, Moments(log_mass, part.mean, part.covariance))
            peak = max(peak, log_mass)
            _count_modes(scene, modes, patch, window)
            if log_mass < min(peak - _NEGLIGIBLE, previous):
                break
            previous = log_mass
    return total
