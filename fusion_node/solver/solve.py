"""From one target's paths to a fix and its posterior: fit, test, integrate. Every kind shares this."""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.records import Records
from fusion_node.numerics.stack import unset
from fusion_node.solver.fit.faults import (
    NO_PATH,
    Fault,
    Faults,
    assume,
    freedom,
    least_chi2,
    list_fault_sets,
    list_faults,
    paths_fit,
    set_long_leg,
)
from fusion_node.solver.fit.misfit import Place
from fusion_node.solver.fit.modes import Fit, Modes, best_fit
from fusion_node.solver.fit.refine import Minimum
from fusion_node.solver.model.limits import (
    AZIMUTH,
    ELEVATION,
    HEIGHT,
    RANGE,
    REACH,
    clearance,
    limits_at,
    tolerance,
)
from fusion_node.solver.model.paths import GATED, Path, count_used, refract, set_outlier
from fusion_node.solver.model.scene import Scene
from fusion_node.solver.options import (
    AMBIGUOUS,
    BEAM_EDGE,
    DEGENERATE,
    HEIGHT_CLAMPED,
    LONG_LEG,
    NOT_CONVERGED,
    OUTSIDE_LIMITS,
    POOR_FIT,
    RANGE_CLAMPED,
    SOLVED,
)
from fusion_node.solver.posterior.choice import posterior
from fusion_node.solver.posterior.moments import NO_MASS, Moments, merged

# With fewer spare paths than this, they no longer check each other well.
CHECKING_PATHS = 2
# A fault whose score is this far above the best is 1% as likely. Far less likely ones still belong
# in the posterior, since their position can lie hundreds of deviations away.
_RIVAL_MARGIN, _MIXTURE_MARGIN = 9.2, 24.0
# A path goes only if that is this much better than bad luck: a precise one is dear to lose.
_DROP_MARGIN = 5.0
# The limits must raise χ² by this much, five deviations, before a target counts as outside them.
_OUTSIDE_CHI2 = 25.0


class Policy(NamedTuple):
    rejects_outliers: bool
    fewest_paths: int
    drops_outside: bool


class Solution(NamedTuple):
    outcome: int
    place: Place
    moments: Moments
    flags: int
    is_explained: bool  # whether the noise, or a fault, accounts for the misfit


@kernel
def _flags_of(scene: Scene, paths: Records[Path], fit: Fit) -> int:
    point = fit.best.place.point
    limits, touching = limits_at(scene, paths, point), 1e3 * tolerance(scene, point)
    flags = AMBIGUOUS if fit.has_rival else 0
    if min(clearance(limits[AZIMUTH]), clearance(limits[ELEVATION])) < touching:
        flags |= BEAM_EDGE
    if min(clearance(limits[RANGE]), clearance(limits[REACH])) < touching:
        flags |= RANGE_CLAMPED
    flags |= HEIGHT_CLAMPED if clearance(limits[HEIGHT]) < touching else 0
    return flags | (0 if fit.best.converged else NOT_CONVERGED)


@kernel
def _chi2_without_limits(scene: Scene, paths: Records[Path], start: Vector) -> float:
    """The least χ² in the beam at any range and height."""
    modes = unset(Modes).each
    scene.is_limited = False
    chi2 = least_chi2(scene, paths, modes, best_fit(scene, paths, modes, start, False)).chi2
    scene.is_limited = True
    return chi2


@kernel
def _likeliest(faults: Records[Fault], chi2: float) -> int:
    """The best of the faults that make the paths fit, or −1. `chi2` is the score of no fault."""
    best, least = -1, chi2 + _RIVAL_MARGIN
    for k in range(len(faults)):
        if faults[k].fits and faults[k].score < least:
            best, least = k, faults[k].score
    return best


@kernel
def _is_within(fault: Fault, best: Fault, margin: float) -> bool:
    # With two unknowns freed, the posterior is so wide that a trace of it would swamp the rest.
    frees_two = fault.is_long_leg and fault.path != NO_PATH
    return fault.score < best.score + (min(margin, 14.0) if frees_two else margin)


@kernel
def _rivals(faults: Records[Fault], best: int, margin: float) -> int:
    if best < 0:
        return 0
    count = 0
    for k in range(len(faults)):
        count += k != best and _is_within(faults[k], faults[best], margin)
    return count


@kernel
def _most_helpful(faults: Records[Fault]) -> int:
    """Among several outliers, the first to go: the path without which the robust cost is least."""
    best = -1
    for k in range(len(faults)):
        if not faults[k].is_long_leg and (best < 0 or faults[k].cost < faults[best].cost):
            best = k
    return best


@kernel
def _mixture(
    scene: Scene, paths: Records[Path], faults: Records[Fault], best: int, start: Vector
) -> Moments:
    """The posteriors under each likely fault, weighed by its odds."""
    total, modes = NO_MASS, unset(Modes).each
    for fault in faults:
        if _is_within(fault, faults[best], _MIXTURE_MARGIN):
            assume(scene, paths, fault, True)
            fit = best_fit(scene, paths, modes, start, False)
            part = posterior(scene, paths, modes, fit)
            assume(scene, paths, fault, False)
            if part.log_mass > -math.inf:
                total = merged(total, Moments(-0.5 * fault.score, part.mean, part.covariance))
    return total


@kernel
def _widened(scene: Scene, paths: Records[Path], least: Minimum) -> Moments:
    """The posterior for noise that is widened until the paths fit. It lowers their weights."""
    factor = 1.0 / math.sqrt(max(least.chi2 / max(freedom(scene, paths), 1), 1.0))
    for path in paths:
        path.weight *= factor
    modes = unset(Modes).each
    fit = best_fit(scene, paths, modes, least.place.point, False)
    return posterior(scene, paths, modes, fit)


@kernel
def _finished(
    scene: Scene, paths: Records[Path], fit: Fit, moments: Moments, flags: int, is_explained: bool
) -> Solution:
    refract(scene, paths, fit.best.place.point)
    outcome = SOLVED if moments.log_mass > -math.inf and fit.modes else DEGENERATE
    flags |= _flags_of(scene, paths, fit)
    return Solution(outcome, fit.best.place, moments, flags, is_explained)


@kernel
def solve(scene: Scene, paths: Records[Path], start: Vector, policy: Policy) -> Solution:
    """It marks the outliers among the paths, and frees the scene's offset for a long outgoing leg.

    While one fault stands out, it is taken as true and the rest are solved again. Where several
    would explain the misfit, the fix is that of the likeliest and the posterior covers them all.
    """
    modes, listed = unset(Modes).each, unset(Faults).each
    had_offset, heard = scene.free_offset, count_used(paths)
    fewest = max(policy.fewest_paths, heard // 2 + 1)
    whole = fit = best_fit(scene, paths, modes, start, True)
    outside = Solution(OUTSIDE_LIMITS, fit.best.place, NO_MASS, 0, False)
    if fit.modes == 0:
        return outside if scene.is_limited else _finished(scene, paths, fit, NO_MASS, 0, False)
    fits, least = paths_fit(scene, paths, modes, fit)
    whole_least, unlimited_chi2 = least, math.inf
    if not fits and policy.drops_outside and scene.is_limited and least.chi2 > _OUTSIDE_CHI2:
        unlimited_chi2 = _chi2_without_limits(scene, paths, start)
        if unlimited_chi2 > min(least.chi2 - _OUTSIDE_CHI2, 0.5 * least.chi2):
            unlimited_chi2 = math.inf

    while not fits:
        count = list_faults(scene, paths, listed, fit, least)
        if _likeliest(listed[:count], least.chi2) < 0 and unlimited_chi2 == math.inf:
            room, most = listed[count:], count_used(paths) - fewest
            count += list_fault_sets(scene, paths, room, fit.best.place.point, most)
        faults = listed[:count]
        best = _likeliest(faults, least.chi2)
        is_rival = best >= 0 and unlimited_chi2 < math.inf
        if is_rival and (faults[best].freedom < 1 or faults[best].chi2 > unlimited_chi2):
            return outside
        k = best if best >= 0 else _most_helpful(faults)
        can_drop = policy.rejects_outliers and count_used(paths) > fewest
        stands_out = k >= 0 and faults[k].score + _DROP_MARGIN < least.chi2
        is_checked = can_drop and stands_out and faults[k].freedom >= CHECKING_PATHS
        if is_checked and _rivals(faults, best, _MIXTURE_MARGIN) == 0:
            assume(scene, paths, faults[k], True)
            fit = best_fit(scene, paths, modes, fit.best.place.point, False)
            fits, least = paths_fit(scene, paths, modes, fit)
            continue
        if best < 0:
            break
        moments = _mixture(scene, paths, faults, best, fit.best.place.point)
        if least.chi2 < faults[best].score + _MIXTURE_MARGIN:  # bad luck is as likely as a fault
            fit = best_fit(scene, paths, modes, fit.best.place.point, False)
            part = posterior(scene, paths, modes, fit)
            moments = merged(moments, Moments(-0.5 * least.chi2, part.mean, part.covariance))
        is_sure = _rivals(faults, best, _RIVAL_MARGIN) == 0
        if can_drop and stands_out and (is_sure or faults[best].freedom > 0):
            assume(scene, paths, faults[best], True)
            fit = best_fit(scene, paths, modes, fit.best.place.point, False)
        elif is_sure and stands_out and faults[best].path != NO_PATH:
            paths[faults[best].path].is_outlier = True
        flags = 0 if is_checked and is_sure else POOR_FIT
        flags |= LONG_LEG if scene.free_offset != had_offset else 0
        return _finished(scene, paths, fit, moments, flags, True)

    if fits:
        flags = LONG_LEG if scene.free_offset != had_offset else 0
        return _finished(scene, paths, fit, posterior(scene, paths, modes, fit), flags, True)
    if unlimited_chi2 < math.inf:
        return outside
    # No fault accounts for the misfit, so those that were assumed on the way were none either.
    if not had_offset:
        set_long_leg(scene, paths, False)
    for path in paths:
        if path.is_outlier != GATED:
            set_outlier(path, False)
    return _finished(scene, paths, whole, _widened(scene, paths, whole_least), POOR_FIT, False)
