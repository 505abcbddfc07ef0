"""Find the minima of the robust misfit, from as many starts as the geometry needs."""

import math
from typing import Annotated, NamedTuple

from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    dot,
    form,
    gram,
    inverse_root,
    longest_axis,
    norm,
    plus_outer,
    scaled,
    trace,
)
from fusion_node.numerics.records import Record, Records
from fusion_node.solver.fit.misfit import GAUSSIAN, REWEIGHTED, Place, gaussian_fit_at, misfit_at
from fusion_node.solver.fit.rays import ray_starts
from fusion_node.solver.fit.refine import FINE, NO_MINIMUM, Minimum, refine
from fusion_node.solver.fit.starts import closed_form, lattice_start
from fusion_node.solver.fit.steps import (
    NOWHERE,
    is_polar,
    scale_of,
    steadied,
    step_between,
    stepped,
)
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.layout import mirrored
from fusion_node.solver.model.limits import aim
from fusion_node.solver.model.paths import Path, count_used, refract
from fusion_node.solver.model.scene import Placed, Scene, place
from fusion_node.solver.model.view import REGIONS

MAX_MODES = 8
# Costs are good to about this.
_TIE = 1e-4
# A rival whose cost is within this of the best is at least about 1% as likely.
_RIVAL_MARGIN = 4.6
# One that is this far above holds no mass.
MODE_MARGIN = 10.0
# A minimum that is less sure than this across two directions, as a share of its range, may have
# others anywhere.
_VAGUE = 0.03


class Mode(Placed):
    """A minimum of the robust misfit."""

    offset: float
    cost: float
    is_counted: bool  # whether the posterior has its mass already


class Modes(Record):
    """Room on a kernel's stack for the minima that `best_fit` finds."""

    each: Annotated[Records[Mode], MAX_MODES]


class Fit(NamedTuple):
    best: Minimum
    modes: int  # how many minima are stored
    has_rival: bool


NO_FIT = Fit(NO_MINIMUM, 0, False)


@kernel
def mode_place(mode: Mode) -> Place:
    return Place(place(mode), mode.offset)


@kernel
def _descend(scene: Scene, paths: Records[Path], point: Vector, bar: float) -> Minimum:
    """Refine a point. The air depends on the answer, so where there is any that takes two rounds."""
    found = NO_MINIMUM
    rounds = 2 if scene.refractivity > 0.0 else 1
    for _ in range(rounds):
        if not dot(point, point) < math.inf:
            return NO_MINIMUM
        refract(scene, paths, point)
        aim(scene, norm(point))
        offset = gaussian_fit_at(scene, paths, point)[1] if scene.free_offset else 0.0
        found = refine(scene, paths, Place(point, offset), True, FINE, bar)
        point = found.place.point
    return found


@kernel
def _are_separate(scene: Scene, paths: Records[Path], a: Place, b: Place, worse: float) -> bool:
    """Whether a ridge lies between two minima."""
    step = step_between(scene, a.point, b.point)
    if dot(step, step) <= 1e-10 * (dot(a.point, a.point) + scene.size**2):
        return False
    middle = stepped(scene, a.point, scaled(step, 0.5))
    offset = gaussian_fit_at(scene, paths, middle)[1] if scene.free_offset else 0.0
    ridge = misfit_at(scene, paths, Place(middle, offset), REWEIGHTED).cost
    return ridge > worse + _TIE + 1e-6 * worse


@kernel
def _with_start(
    scene: Scene, paths: Records[Path], modes: Records[Mode], fit: Fit, start: Vector
) -> Fit:
    """Descend from a start, and store its minimum in `modes` if that is new."""
    found = _descend(scene, paths, start, fit.best.cost + MODE_MARGIN)
    if not found.cost < math.inf:
        return fit
    k = 0
    while k < fit.modes and _are_separate(
        scene, paths, mode_place(modes[k]), found.place, max(modes[k].cost, found.cost)
    ):
        k += 1
    is_new = k == fit.modes
    if k < len(modes) and (is_new or found.cost < modes[k].cost - _TIE):
        modes[k].x, modes[k].y, modes[k].z = found.place.point
        modes[k].offset, modes[k].cost = found.place.offset, found.cost
    lead = fit.best.cost - found.cost
    if is_new and fit.modes and scene.free_offset:
        # Of two places that fit alike, the nearer is the likelier to have been heard.
        lead += math.log(scale_of(scene, fit.best.place.point) / scale_of(scene, found.place.point))
    wins = lead > 0.0
    if abs(lead) < _TIE + 1e-7 * found.cost:  # on a tie, the higher
        heights = height_of(scene, found.place.point)[0], height_of(scene, fit.best.place.point)[0]
        wins = is_new and heights[0] > heights[1]
    return Fit(found if wins else fit.best, min(fit.modes + is_new, len(modes)), False)


@kernel
def _is_vague(scene: Scene, paths: Records[Path], best: Minimum) -> bool:
    """Whether the paths fit badly, or leave two directions open."""
    if not best.cost < 6.0 + 0.5 * count_used(paths):
        return True
    point = best.place.point
    information = misfit_at(scene, paths, best.place, GAUSSIAN).information
    covariance = gram(inverse_root(steadied(scene, information, point)))
    rest = plus_outer(covariance, -1.0, longest_axis(covariance))
    return trace(rest) > _VAGUE**2 * dot(point, point)


@kernel
def _is_known(scene: Scene, paths: Records[Path], modes: Records[Mode], start: Vector) -> bool:
    """Whether a start lies in the bowl of a known minimum, where the misfit is as that predicts."""
    for mode in modes:
        there = misfit_at(scene, paths, mode_place(mode), GAUSSIAN)
        step = step_between(scene, place(mode), start)
        rise = form(there.information, step)
        predicted = there.chi2 + 2.0 * dot(there.gradient, step) + rise
        if abs(gaussian_fit_at(scene, paths, start)[0] - predicted) < 0.1 * rise:
            return True
    return False


@kernel
def _promise(scene: Scene, paths: Records[Path], start: Vector) -> float:
    """χ² at a start; far more if it lies outside the limits on height."""
    height = height_of(scene, start)[0]
    is_allowed = scene.height_min <= height <= scene.height_max
    return gaussian_fit_at(scene, paths, start)[0] * (1.0 if is_allowed else 1e6)


@kernel
def best_fit(
    scene: Scene, paths: Records[Path], modes: Records[Mode], first: Vector, is_good: bool
) -> Fit:
    """The least minimum; `modes` gets each that was found. `first` is a start, or NOWHERE, and
    `is_good` says that it is the paper's. It also writes the paths' air, for the best place."""
    fit = _with_start(scene, paths, modes, NO_FIT, first)
    if scene.has_one_minimum and is_good and fit.modes:
        return fit
    # The most promising first: a descent stops early if it finds nothing as good.
    starts, lead = (NOWHERE, NOWHERE, NOWHERE), 0
    if scene.has_angles:
        starts = ray_starts(scene, paths)
    has_rays = not math.isnan(starts[0][0])
    if not has_rays:
        starts = closed_form(scene, paths)
    if not fit.modes and _promise(scene, paths, starts[1]) < _promise(scene, paths, starts[0]):
        lead = 1
    if has_rays or scene.free_offset or not scene.is_scattered:  # else no closed form holds
        for k in (lead, 1 - lead, 2):
            if not _is_known(scene, paths, modes[: fit.modes], starts[k]):
                fit = _with_start(scene, paths, modes, fit, starts[k])
    if is_good and is_polar(scene) and _is_vague(scene, paths, fit.best):
        range_m = norm(fit.best.place.point if fit.modes else first)
        for region in range(REGIONS):
            start = lattice_start(scene, paths, range_m, region)
            fit = _with_start(scene, paths, modes, fit, start)
    start = mirrored(scene, fit.best.place.point)
    if not _is_known(scene, paths, modes[: fit.modes], start):
        fit = _with_start(scene, paths, modes, fit, start)

    close = 0
    for mode in modes[: fit.modes]:
        close += mode.cost < fit.best.cost + _RIVAL_MARGIN
    if fit.modes:
        refract(scene, paths, fit.best.place.point)
        aim(scene, norm(fit.best.place.point))
    return Fit(fit.best, fit.modes, close > 1)
