"""Whether the paths fit, and if not, which faults would explain them.

A fault frees some unknowns: the errors of paths, or an offset that a long outgoing leg adds to all.
Each costs a fixed penalty in χ², so that a fault's score is −2·ln of its odds.
"""

import math
from typing import Annotated, NamedTuple

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    ZERO,
    coordinates,
    dot,
    inverse_root,
    moved,
    plus_diagonal,
)
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.stack import unset
from fusion_node.solver.fit.misfit import GAUSSIAN, Place, misfit_at
from fusion_node.solver.fit.modes import Fit, Mode, Modes, best_fit, mode_place
from fusion_node.solver.fit.refine import COARSE, NO_MINIMUM, Minimum, refine
from fusion_node.solver.fit.steps import is_polar, steadied
from fusion_node.solver.model.paths import Path, count_used, path_to, set_outlier
from fusion_node.solver.model.scene import Scene

NO_PATH = -1
# Up to this many paths, each is tried as the outlier. Among more, a linear test picks the suspects.
_FEW_PATHS = 9
# Where no one fault will do, sets of so many among so many paths are tried.
_MOST_AT_ONCE, _MOST_FOR_SETS = 3, 12
MAX_FAULTS = _FEW_PATHS + 15
_MASK_BITS = 63
_SUSPECT_MARGIN = 12.0
# A χ² below this needs no closer look: no test here can fail.
_PLAUSIBLE_CHI2 = 11.0
# Reflections only lengthen a path, so a short one is the rarer fault, and so is a long leg.
_SHORT_PENALTY, _LONG_LEG_PENALTY = 4.0, 4.0


class Fault(Record):
    path: int  # the first path that is wrong, or NO_PATH
    others: int  # a bit for each further path that is wrong with it
    is_long_leg: bool
    # How the paths fit if it is true.
    fits: bool
    freedom: int
    score: float
    cost: float
    chi2: float


class Faults(Record):
    """Room on a kernel's stack for the faults that it weighs."""

    each: Annotated[Records[Fault], MAX_FAULTS]


class Linearised(NamedTuple):
    """The least-squares fit to first order, from which each fault's gain follows."""

    place: Place
    root: Axes
    whitened_gradient: Vector
    offset_step: float
    offset_slope: Vector
    offset_variance: float


@kernel
def unknowns(scene: Scene) -> int:
    """With a free offset, a known height comes as a path of its own, and so spares no unknown."""
    return 4 if scene.free_offset else 3 - int(scene.is_level or scene.has_only_azimuths)


@kernel
def freedom(scene: Scene, paths: Records[Path]) -> int:
    """How many more paths are in use than there are unknowns."""
    return count_used(paths) - unknowns(scene)


@kernel
def chi2_limit(spare_paths: int) -> float:
    """The χ² that honest paths pass once in a thousand times or less (Wilson-Hilferty).

    A limit can pin a fit, which leaves one more degree of freedom than there are spare paths.
    """
    degrees = max(spare_paths + 1.0, 1.0)
    spread = 2.0 / (9.0 * degrees)
    return degrees * (1.0 - spread + 3.1 * math.sqrt(spread)) ** 3


@kernel
def fault_penalty(paths: Records[Path]) -> float:
    """The fall in χ² that marks a fault. It grows with the number of chances to be wrong."""
    return 9.5 + 2.0 * math.log(count_used(paths))


@kernel
def least_chi2(scene: Scene, paths: Records[Path], modes: Records[Mode], fit: Fit) -> Minimum:
    """The best least-squares fit near the robust minima, or the robust one if that is plausible."""
    if fit.best.chi2 <= _PLAUSIBLE_CHI2 - 6.0:
        return fit.best
    least = NO_MINIMUM
    for mode in modes[: fit.modes]:
        if mode.cost < fit.best.cost + 4.0:
            found = refine(scene, paths, mode_place(mode), False, COARSE, math.inf)
            least = found if found.cost < least.cost else least
    return Minimum(least.place, least.cost, 2.0 * least.cost, least.converged)


@kernel
def _linearise(scene: Scene, paths: Records[Path], at: Place) -> Linearised:
    here = misfit_at(scene, paths, at, GAUSSIAN)
    # The ridge keeps a direction that the paths do not see from absorbing an error.
    ridge = 1.0 / (dot(at.point, at.point) + scene.size**2)
    root = inverse_root(plus_diagonal(steadied(scene, here.information, at.point), ridge))
    variance = 1.0 / here.offset_information if here.offset_information > 0.0 else 0.0
    gradient = coordinates(root, here.gradient)
    return Linearised(at, root, gradient, here.offset_step, here.offset_slope, variance)


@kernel
def _surprise(scene: Scene, path: Path, fit: Linearised) -> float:
    """How far χ² would fall without a path."""
    if path.weight == 0.0:
        return 0.0
    length, slope = path_to(scene, path, fit.place.point)
    share = 1.0 if path.shares_offset else 0.0
    lever = coordinates(fit.root, moved(slope, -share, fit.offset_slope))
    error = length + share * (fit.place.offset + fit.offset_step) - path.measured
    error -= dot(lever, fit.whitened_gradient)
    leverage = path.weight**2 * (dot(lever, lever) + share * fit.offset_variance)
    return (path.weight * error) ** 2 / max(1.0 - leverage, 1e-6)


@kernel
def _offset_surprise(scene: Scene, paths: Records[Path], fit: Linearised) -> float:
    """How far χ² would fall with an offset."""
    total, pull, lever = 0.0, 0.0, ZERO
    for path in paths:
        if path.weight > 0.0 and path.shares_offset:
            length, slope = path_to(scene, path, fit.place.point)
            weight = path.weight * path.weight
            total, pull = total + weight, pull + weight * (length - path.measured)
            lever = moved(lever, weight, coordinates(fit.root, slope))
    pull -= dot(lever, fit.whitened_gradient)
    return pull * pull / max(total - dot(lever, lever), 1e-9 * total)


@kernel
def _worst_surprise(scene: Scene, paths: Records[Path], fit: Linearised) -> float:
    worst = 0.0
    for path in paths:
        worst = max(worst, _surprise(scene, path, fit))
    return worst


@kernel
def paths_fit(
    scene: Scene, paths: Records[Path], modes: Records[Mode], fit: Fit
) -> tuple[bool, Minimum]:
    """Whether the noise alone explains the misfit; and the least-squares fit that says so."""
    if fit.best.chi2 <= _PLAUSIBLE_CHI2:
        return True, fit.best
    least = least_chi2(scene, paths, modes, fit)
    if not least.chi2 <= chi2_limit(freedom(scene, paths)):
        return False, least
    linear = _linearise(scene, paths, least.place)
    worst = _worst_surprise(scene, paths, linear)
    if is_polar(scene):
        worst = max(worst, _offset_surprise(scene, paths, linear) - _LONG_LEG_PENALTY)
    return min(worst, least.chi2) <= fault_penalty(paths), least


@kernel
def set_long_leg(scene: Scene, paths: Records[Path], is_long: bool) -> None:
    """Free the offset, or fix it again. It never moves a target to twice its range."""
    longest = scene.size
    for path in paths:
        longest = max(longest, path.measured) if path.weight > 0.0 else longest
    scene.free_offset, scene.horizon = is_long, longest if is_long else math.inf


@kernel
def assume(scene: Scene, paths: Records[Path], fault: Fault, is_assumed: bool) -> None:
    """Write a fault into the scene and the paths, or take it out again."""
    if fault.path != NO_PATH:
        set_outlier(paths[fault.path], is_assumed)
    if fault.others:
        for i in range(min(len(paths), _MASK_BITS)):
            if fault.others >> i & 1:
                set_outlier(paths[i], is_assumed)
    if fault.is_long_leg:
        set_long_leg(scene, paths, is_assumed)


@kernel
def _weigh_fault(
    scene: Scene, paths: Records[Path], fault: Fault, start: Vector, chi2: float
) -> None:
    """Fit the paths as if a fault were true, and write how that went into it. `chi2` is without."""
    penalty, modes = fault_penalty(paths), unset(Modes).each
    assume(scene, paths, fault, True)
    fit = best_fit(scene, paths, modes, start, False)
    least = least_chi2(scene, paths, modes, fit)
    fault.cost, fault.chi2, fault.freedom = fit.best.cost, least.chi2, freedom(scene, paths)
    fault.fits, fault.score = least.chi2 <= chi2_limit(fault.freedom), least.chi2
    for i in range(len(paths)):
        if i == fault.path or (i < _MASK_BITS and fault.others >> i & 1):
            path = paths[i]
            offset = least.place.offset if path.shares_offset else 0.0
            is_short = path.measured < path_to(scene, path, least.place.point)[0] + offset
            fault.score += penalty + (_SHORT_PENALTY if is_short and path.legs > 0 else 0.0)
    if fault.is_long_leg:
        is_short = least.place.offset < 0.0
        fault.score += penalty + _LONG_LEG_PENALTY + (_SHORT_PENALTY if is_short else 0.0)
        # An offset that the paths hardly see would explain any slight misfit, and cost the range.
        if fault.score > chi2 and abs(least.place.offset) > 0.1 * scene.horizon:
            fault.score = math.inf
    assume(scene, paths, fault, False)


@kernel
def list_faults(
    scene: Scene, paths: Records[Path], faults: Records[Fault], fit: Fit, least: Minimum
) -> int:
    """Write the faults that are worth a thought into `faults`, each weighed; return how many.

    Path 0 is the transmitter's own, where the scene has no offset.
    """
    spare, count = freedom(scene, paths), 0
    linear = _linearise(scene, paths, least.place)
    threshold = -1.0
    if count_used(paths) > _FEW_PATHS:
        threshold = _worst_surprise(scene, paths, linear) - _SUSPECT_MARGIN
    if spare > 0:
        for i in range(len(paths)):
            if (
                paths[i].weight > 0.0
                and count < _FEW_PATHS
                and _surprise(scene, paths[i], linear) > threshold
            ):
                faults[count].path, faults[count].is_long_leg, count = i, False, count + 1
    if is_polar(scene):
        # The long leg can be in the transmitter's echo once, or on its way back too.
        if spare > 1:
            faults[count].path, faults[count].is_long_leg, count = NO_PATH, True, count + 1
        if spare > 2 and paths[0].weight > 0.0:
            faults[count].path, faults[count].is_long_leg, count = 0, True, count + 1
    for fault in faults[:count]:
        fault.others = 0
        _weigh_fault(scene, paths, fault, fit.best.place.point, least.chi2)
    return count


@kernel
def list_fault_sets(
    scene: Scene, paths: Records[Path], faults: Records[Fault], start: Vector, most: int
) -> int:
    """Write the best of the smallest sets of paths without which the rest fit; return how many.

    Dropping the worst path again and again can end at a set that fits, and never see its rivals.
    """
    if len(paths) >= _MASK_BITS or count_used(paths) > _MOST_FOR_SETS:
        return 0
    used = count = 0
    for i in range(len(paths)):
        used |= int(paths[i].weight > 0.0) << i
    for size in range(2, min(most, freedom(scene, paths) - 1, _MOST_AT_ONCE) + 1):
        subset = used
        while subset:
            members, rest = 0, subset
            while rest:
                members, rest = members + 1, rest & (rest - 1)
            if members == size:
                fault = faults[count]
                fault.path, fault.others, fault.is_long_leg = 0, subset & (subset - 1), False
                while not subset >> fault.path & 1:
                    fault.path += 1
                _weigh_fault(scene, paths, fault, start, math.inf)
                count += fault.fits
                if count == len(faults):  # the worst makes room
                    count, worst = count - 1, 0
                    for k in range(len(faults)):
                        worst = k if faults[k].score > faults[worst].score else worst
                    faults[worst] = faults[count]
            subset = (subset - 1) & used
        if count:
            break
    return count
