"""Find the best-supported emission among arrivals that have no names.

Random sample consensus: a few arrivals that could be one emission give a place and a time in closed
form. The arrivals that then agree are gathered and fitted, and the set that agrees best wins.
"""

import math

from fusion_node.numerics.arrays import Floats, Integers, Record, Records, Vector
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.linalg import ZERO, ZERO_MATRIX, dot, moved, norm, plus_diagonal
from fusion_node.solver.fit.misfit import Place, gaussian_fit_at
from fusion_node.solver.fit.refine import COARSE, refine
from fusion_node.solver.fit.starts import closed_form
from fusion_node.solver.fit.steps import NOWHERE, confined
from fusion_node.solver.model.paths import path_to, refract, set_path
from fusion_node.solver.rows import ARRIVAL_PATH, ARRIVAL_SIGMA
from fusion_node.solver.tdoa import UNKNOWNS, centre_on, site_of, survey_receivers

GATE_SIGMAS = 3.5
# The gates of the rounds of gathering and fitting, as multiples of that: a seed is rough.
_ROUNDS = (3.0, 1.7, 1.0)
NONE = -1


@kernel
def _next_random(state: int) -> int:
    """Park and Miller's generator: the search must give the same answer in a replay."""
    return state * 48271 % 2147483647


@kernel
def _can_share(arrivals: Floats, a: int, b: int) -> bool:
    """Whether two arrivals are no farther apart in time than their receivers are in space."""
    gap = abs(arrivals[a, ARRIVAL_PATH] - arrivals[b, ARRIVAL_PATH])
    gap -= GATE_SIGMAS * (arrivals[a, ARRIVAL_SIGMA] + arrivals[b, ARRIVAL_SIGMA])
    baseline = moved(site_of(arrivals, a), -1.0, site_of(arrivals, b))
    return bool(gap <= 0.0 or gap * gap <= 1.001 * dot(baseline, baseline))


@kernel
def _draw(arrivals: Floats, owners: Integers, drawn: Integers, state: int) -> tuple[bool, int]:
    """Write into `drawn` arrivals of different receivers that could all be one emission."""
    count = 0
    for _ in range(40 * len(drawn)):
        state = _next_random(state)
        k, fits = state % len(arrivals), True
        for other in drawn[:count]:
            fits = fits and owners[k] != owners[other] and _can_share(arrivals, k, other)
        if fits:
            drawn[count], count = k, count + 1
            if count == len(drawn):
                return True, state
    return False, state


@kernel
def _load(paths: Records, arrivals: Floats, chosen: Integers, centre: Vector) -> int:
    count = 0
    for k in chosen:
        if k != NONE:
            site = moved(site_of(arrivals, k), -1.0, centre)
            set_path(paths[count], site, 1, arrivals[k, ARRIVAL_PATH], arrivals[k, ARRIVAL_SIGMA])
            count += 1
    return count


@kernel
def _gather(
    scene: Record,
    receivers: Records,
    arrivals: Floats,
    starts: Integers,
    at: Place,
    gate: float,
    chosen: Integers,
) -> float:
    """Write each receiver's nearest arrival within the gate into `chosen`; return how well they agree."""
    refract(scene, receivers, at.point)
    agreement = 0.0
    for i in range(len(receivers)):
        expected, least = path_to(scene, receivers[i], at.point)[0] + at.offset, gate * gate
        chosen[i] = NONE
        for k in range(starts[i], starts[i + 1]):
            square = ((arrivals[k, ARRIVAL_PATH] - expected) / arrivals[k, ARRIVAL_SIGMA]) ** 2
            if square < least:
                chosen[i], least = k, square
        if chosen[i] != NONE:
            agreement += 1.0 - 0.5 * least / (gate * gate)
    return agreement


@entry
def best_emission(
    arrivals: Floats,
    owners: Integers,
    starts: Integers,
    trials: int,
    blank: Records,
    own_scene: Records,
    receivers: Records,
    paths: Records,
    chosen: Integers,
    best: Integers,
) -> tuple[float, float, float, float, int]:
    """Write the best set into `best`, an arrival or NONE for each receiver.

    Receiver i owns the arrivals from starts[i] to starts[i + 1]. The arrays from `own_scene` to
    `chosen` are scratch space. Returns the emitter's place, its offset and the trials that were made.
    """
    own_scene[0] = blank[0]
    scene, m = own_scene[0], len(receivers)
    centre = centre_on(scene, arrivals)
    for i in range(m):
        set_path(receivers[i], moved(site_of(arrivals, starts[i]), -1.0, centre), 1, 0.0, 1.0)
        best[i] = NONE
    survey_receivers(scene, receivers)
    # Between close limits the height is as good as known, and three arrivals are far easier to draw.
    thickness = scene.height_max - scene.height_min
    seed_size = UNKNOWNS - 1 if thickness < 0.3 * scene.size else UNKNOWNS
    state, found, most, trial = 1, Place(NOWHERE, 0.0), 0.0, 0
    while trial < trials and most < 0.85 * m:
        trial += 1
        is_drawn, state = _draw(arrivals, owners, chosen[:seed_size], state)
        if not is_drawn:
            continue
        _load(paths, arrivals, chosen[:seed_size], centre)
        first = paths[0].measured
        for path in paths[:seed_size]:
            path.measured -= first
        if seed_size < UNKNOWNS:
            set_path(paths[seed_size], ZERO, 0, scene.height_min + 0.5 * thickness, 0.3 * thickness)
        roots = closed_form(scene, paths[:UNKNOWNS])
        seed = paths[0].x, paths[0].y, paths[0].z
        for root in (roots[0], roots[1]):
            if not norm(root) < scene.horizon:
                continue
            point, _ = confined(scene, receivers, root, plus_diagonal(ZERO_MATRIX, 1.0))
            at = Place(point, first - norm(moved(point, -1.0, seed)))
            for widening in _ROUNDS:
                agreement = _gather(
                    scene, receivers, arrivals, starts, at, widening * GATE_SIGMAS, chosen
                )
                if agreement <= max(most, UNKNOWNS - 1.0):
                    break
                used = paths[: _load(paths, arrivals, chosen, centre)]
                refract(scene, used, at.point)
                start = Place(at.point, gaussian_fit_at(scene, used, at.point)[1])
                at = refine(scene, used, start, True, COARSE, math.inf).place
            else:
                agreement = _gather(scene, receivers, arrivals, starts, at, GATE_SIGMAS, chosen)
                if agreement > most:
                    found, most = at, agreement
                    for i in range(m):
                        best[i] = chosen[i]
    x, y, z = moved(found.point, 1.0, centre)
    return x, y, z, found.offset, trial
