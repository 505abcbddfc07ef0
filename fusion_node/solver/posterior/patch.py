"""The posterior near one place, as a Gaussian in the step from there, cut by the limits."""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    ZERO,
    combine,
    coordinates,
    dot,
    form,
    gram,
    inverse_root,
    moved,
    plus_outer,
    scaled,
    trace,
    unit,
)
from fusion_node.numerics.records import Records
from fusion_node.numerics.slabs import truncated_normal
from fusion_node.solver.fit.misfit import GAUSSIAN, Misfit, Place, gaussian_fit_at, misfit_at
from fusion_node.solver.fit.steps import is_polar, steadied, stepped
from fusion_node.solver.model.limits import Limits
from fusion_node.solver.model.paths import Path
from fusion_node.solver.model.scene import Scene
from fusion_node.solver.posterior.moments import Moments


class Window(NamedTuple):
    """The factor exp(−(axis·x − level)²/2), which confines a patch to one stretch of a ridge."""

    axis: Vector
    level: float


NO_WINDOW = Window(ZERO, 0.0)


class Patch(NamedTuple):
    place: Place
    misfit: Misfit
    root: Axes  # whitens the misfit with the window
    whitened: Vector  # the step to the Gaussian's centre
    chi2: float  # there, with the window


@kernel
def patch_at(scene: Scene, paths: Records[Path], at: Place, window: Window) -> Patch:
    here = misfit_at(scene, paths, at, GAUSSIAN)
    aside = dot(window.axis, at.point) - window.level
    root = inverse_root(plus_outer(steadied(scene, here.information, at.point), 1.0, window.axis))
    whitened = scaled(coordinates(root, moved(here.gradient, aside, window.axis)), -1.0)
    chi2 = here.chi2 - here.offset_information * here.offset_step**2
    return Patch(at, here, root, whitened, chi2 + aside * aside - dot(whitened, whitened))


@kernel
def _log_prior(scene: Scene, point: Vector) -> float:
    """Uniform over directions. The range is uniform where the paths bound it, and its logarithm
    where they need not."""
    r2 = dot(point, point)
    if is_polar(scene):
        return -math.log(r2 + 1e-4 * scene.size**2)
    return -1.5 * math.log(r2 + scene.size**2)


@kernel
def cut_step(patch: Patch, limits: Limits) -> Moments:
    """The moments of the step, with each limit in turn taking its share off the Gaussian."""
    root = patch.root
    mean, covariance = combine(root, patch.whitened), gram(root)
    log_mass = math.log(root[0][0] * root[1][1] * root[2][2]) - 0.5 * patch.chi2
    for limit in limits:
        if limit.low == -math.inf and limit.high == math.inf:
            continue
        gain, centre = combine(covariance, limit.normal), dot(limit.normal, mean)
        inverse = 1.0 / math.sqrt(dot(limit.normal, gain))
        log_share, shift, variance = truncated_normal(
            (limit.low - centre) * inverse, (limit.high - centre) * inverse
        )
        gain = scaled(gain, inverse)
        log_mass, mean = log_mass + log_share, moved(mean, shift, gain)
        covariance = plus_outer(covariance, max(variance, 1e-10) - 1.0, gain)
    return Moments(log_mass, mean, covariance)


@kernel
def in_space(scene: Scene, patch: Patch, step: Moments) -> Moments:
    """The moments of the position. On a sphere a wide patch sags, which adds to its depth."""
    point, covariance = patch.place.point, step.covariance
    mean, r2 = stepped(scene, point, step.mean), dot(point, point)
    if is_polar(scene) and trace(covariance) + dot(step.mean, step.mean) < 0.6 * r2:
        w, r = unit(point), math.sqrt(r2)
        tilt = scaled(moved(step.mean, -dot(step.mean, w), w), -1.0 / r)
        along, lean = combine(covariance, w), combine(covariance, tilt)
        spread = trace(covariance) - dot(w, along)
        squares = trace(gram(covariance)) - 2.0 * dot(along, along) + dot(w, along) ** 2
        mean = moved(mean, -0.5 * spread / r, w)
        # (I + w·tiltᵀ)·covariance·(I + tilt·wᵀ), as outer products, and the variance of the sag.
        covariance = plus_outer(covariance, 0.5 / r, moved(lean, r, w))
        covariance = plus_outer(covariance, -0.5 / r, moved(lean, -r, w))
        covariance = plus_outer(covariance, dot(tilt, lean) + 0.5 * abs(squares) / r2, w)
    return Moments(step.log_mass + _log_prior(scene, mean), mean, covariance)


@kernel
def departure(
    scene: Scene, paths: Records[Path], patch: Patch, centre: Vector, axis: Vector
) -> float:
    """How far χ² is from the patch's quadratic, two lengths of an axis to either side of a step."""
    here, worst = patch.misfit, 0.0
    chi2 = here.chi2 - here.offset_information * here.offset_step**2
    for side in (-2.0, 2.0):
        step = moved(centre, side, axis)
        predicted = chi2 + 2.0 * dot(here.gradient, step) + form(here.information, step)
        actual, _ = gaussian_fit_at(scene, paths, stepped(scene, patch.place.point, step))
        worst = max(worst, abs(actual - predicted))
    return worst
