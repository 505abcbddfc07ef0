"""Find the emission that most receivers support, by random sample consensus (RANSAC).

A minimal sample of arrivals gives a position and a time of emission in closed form. The arrivals that
agree with those, its inliers, are gathered and fitted. The sample whose inliers agree best wins.
"""

import math
from typing import Annotated

from fusion_node.numerics.arrays import Integers, Vector
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.linalg import ZERO, ZERO_MATRIX, dot, moved, norm, plus_diagonal
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.stack import copy_of, unset
from fusion_node.solver.fit.misfit import Place, gaussian_fit_at
from fusion_node.solver.fit.refine import COARSE, refine
from fusion_node.solver.fit.starts import closed_form
from fusion_node.solver.fit.steps import NOWHERE, confined
from fusion_node.solver.model.layout import centroid, move_origin, set_layout, survey
from fusion_node.solver.model.limits import set_range_limits
from fusion_node.solver.model.paths import Path, leg_from, path_to, refract, set_path
from fusion_node.solver.model.scene import Placed, Scene, frame_origin, place
from fusion_node.solver.tdoa import UNKNOWNS, free_the_offset

GATE_SIGMAS = 3.5
# A minimal sample's position is rough, so the gate is this much wider in each round of fitting.
_GATE_FACTORS = (3.0, 1.7, 1.0)
# The search ends early once the support reaches this share of the receivers.
_ENOUGH_SUPPORT = 0.85
_DRAWS_PER_ARRIVAL = 40
NONE = -1


class Arrival(Placed):
    """Its place is its receiver's, in local coordinates."""

    path: float  # its time of arrival, times the propagation speed
    sigma: float
    sensor: int


class Sample(Record):
    """Room on a kernel's stack for the indices of a minimal sample's arrivals."""

    each: Annotated[Integers, UNKNOWNS]


@kernel
def _next_random(state: int) -> int:
    """This is Park and Miller's generator, since the search must give the same answer in a replay."""
    return state * 48271 % 2147483647


@kernel
def can_be_one_emission(a: Arrival, b: Arrival) -> bool:
    """Whether two arrivals are of two receivers, and no farther apart in time than those in space."""
    if a.sensor == b.sensor:
        return False
    gap = abs(a.path - b.path) - GATE_SIGMAS * (a.sigma + b.sigma)
    baseline = moved(place(a), -1.0, place(b))
    return gap <= 0.0 or gap * gap <= 1.001 * dot(baseline, baseline)


@kernel
def draw_sample(
    arrivals: Records[Arrival], sample: Integers, random_state: int
) -> tuple[bool, int]:
    """Fill `sample` with arrivals that could all be one emission.

    It returns whether that succeeded, and the generator's new state.
    """
    count = 0
    for _ in range(_DRAWS_PER_ARRIVAL * len(sample)):
        random_state = _next_random(random_state)
        k, fits = random_state % len(arrivals), True
        for other in sample[:count]:
            fits = fits and can_be_one_emission(arrivals[k], arrivals[other])
        if fits:
            sample[count], count = k, count + 1
            if count == len(sample):
                return True, random_state
    return False, random_state


@kernel
def _load_paths(
    scene: Scene, paths: Records[Path], arrivals: Records[Arrival], chosen: Integers
) -> int:
    """Write the chosen arrivals as paths in the scene's frame, and return how many there are."""
    count = 0
    for k in chosen:
        if k != NONE:
            site = moved(place(arrivals[k]), -1.0, frame_origin(scene))
            set_path(paths[count], site, 1, arrivals[k].path, arrivals[k].sigma)
            count += 1
    return count


@kernel
def _solve_sample(
    scene: Scene, paths: Records[Path], arrivals: Records[Arrival], sample: Integers
) -> tuple[Vector, Vector]:
    """The two positions that fit a minimal sample, which it writes into `paths`.

    A sample of three is completed by a height midway between the limits.
    """
    _load_paths(scene, paths, arrivals, sample)
    for path in paths[: len(sample)]:  # the closed form squares them, so they should be small
        path.measured -= arrivals[sample[0]].path
    if len(sample) < UNKNOWNS:
        thickness = scene.height_max - scene.height_min
        set_path(paths[len(sample)], ZERO, 0, scene.height_min + 0.5 * thickness, 0.3 * thickness)
    first, second, _ = closed_form(scene, paths[:UNKNOWNS])
    return first, second


@kernel
def gather_inliers(
    scene: Scene,
    receivers: Records[Path],
    arrivals: Records[Arrival],
    starts: Integers,
    emission: Place,
    gate: float,
    inliers: Integers,
) -> float:
    """Write each receiver's nearest arrival within `gate` sigmas, or NONE, and return their support.

    An arrival's support falls from one, where it is just as predicted, to a half at the gate.
    """
    refract(scene, receivers, emission.point)
    support = 0.0
    for i in range(len(receivers)):
        predicted = path_to(scene, receivers[i], emission.point)[0] + emission.offset
        inliers[i], least_chi2 = NONE, gate * gate
        for k in range(starts[i], starts[i + 1]):
            chi2 = ((arrivals[k].path - predicted) / arrivals[k].sigma) ** 2
            if chi2 < least_chi2:
                inliers[i], least_chi2 = k, chi2
        if inliers[i] != NONE:
            support += 1.0 - 0.5 * least_chi2 / (gate * gate)
    return support


@kernel
def _fit_inliers(
    scene: Scene, paths: Records[Path], arrivals: Records[Arrival], inliers: Integers, start: Vector
) -> Place:
    """The robust fit to some arrivals, which it writes into `paths`."""
    used = paths[: _load_paths(scene, paths, arrivals, inliers)]
    refract(scene, used, start)
    _, offset = gaussian_fit_at(scene, used, start)
    return refine(scene, used, Place(start, offset), True, COARSE, math.inf).place


@entry
def best_emission(
    arrivals: Records[Arrival],
    starts: Integers,
    most_trials: int,
    scenes: Records[Scene],
    receivers: Records[Path],
    paths: Records[Path],
    inliers: Integers,
    best_inliers: Integers,
) -> tuple[float, float, float, float, int]:
    """Write the best emission's arrival at each receiver, or NONE, into `best_inliers`.

    Receiver i owns the arrivals from starts[i] to starts[i + 1], and `scenes` holds one scene in local
    coordinates. The last four arrays have an item for each receiver: its link, and the paths and inliers
    of the trial at hand. It returns the emitter's position, its offset, and the trials that it made.
    """
    scene, centre = copy_of(scenes[0]), centroid(arrivals)
    move_origin(scene, centre)
    set_range_limits(scene, 0.0, math.inf)
    for i in range(len(receivers)):
        set_path(receivers[i], moved(place(arrivals[starts[i]]), -1.0, centre), 1, 0.0, 1.0)
        best_inliers[i] = NONE
    set_layout(scene, survey(receivers))
    free_the_offset(scene)
    # Between close limits the height is as good as known, and three arrivals are far easier to draw.
    knows_height = scene.height_max - scene.height_min < 0.3 * scene.size
    sample_size = UNKNOWNS - 1 if knows_height else UNKNOWNS
    sample = unset(Sample).each[:sample_size]

    random_state, best, best_support, trials = 1, Place(NOWHERE, 0.0), 0.0, 0
    while trials < most_trials and best_support < _ENOUGH_SUPPORT * len(receivers):
        trials += 1
        is_drawn, random_state = draw_sample(arrivals, sample, random_state)
        if not is_drawn:
            continue
        first = arrivals[sample[0]]
        first_site = moved(place(first), -1.0, centre)
        for root in _solve_sample(scene, paths, arrivals, sample):
            if not norm(root) < scene.horizon:
                continue
            point, _ = confined(scene, receivers, root, plus_diagonal(ZERO_MATRIX, 1.0))
            emission = Place(point, first.path - leg_from(first_site, point).length)
            for factor in _GATE_FACTORS:
                support = gather_inliers(
                    scene, receivers, arrivals, starts, emission, factor * GATE_SIGMAS, inliers
                )
                if support <= max(best_support, UNKNOWNS - 1.0):
                    break
                emission = _fit_inliers(scene, paths, arrivals, inliers, emission.point)
            else:
                support = gather_inliers(
                    scene, receivers, arrivals, starts, emission, GATE_SIGMAS, inliers
                )
                if support > best_support:
                    best, best_support = emission, support
                    for i in range(len(receivers)):
                        best_inliers[i] = inliers[i]
    x, y, z = moved(best.point, 1.0, centre)
    return x, y, z, best.offset, trials
