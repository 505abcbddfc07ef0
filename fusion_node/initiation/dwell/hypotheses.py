"""The likeliest sets of echoes for one detection, by a beam search over the receivers.

A set's score is the log of its likelihood as one target's echoes over that as clutter. The search
keeps a fixed number of partial sets, so its cost is linear in the receivers and the gated echoes.
"""

import math
from typing import NamedTuple

from fusion_node.initiation.dwell.rates import any_velocity, with_rate
from fusion_node.initiation.dwell.tiles import (
    MAX_TILES,
    Gaussian,
    Prediction,
    Tile,
    first_state,
    log_density,
    log_prior_correction,
    point_of,
    predict,
    tile_at,
    tile_count,
    updated,
)
from fusion_node.numerics.arrays import (
    Floats,
    Integers,
    Record,
    Records,
    Vector,
    record_type,
)
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.linalg import coordinates, norm
from fusion_node.solver.edmar.bounds import in_gate
from fusion_node.solver.model.limits import aim, set_range_limits
from fusion_node.solver.model.paths import in_vacuum, refract, set_path
from fusion_node.solver.model.scene import frame_axes, place

# A dwell's echoes are the columns of an array with these rows, sensor after sensor.
PATH, SIGMA, TAKEN, RATE, RATE_SIGMA = range(5)  # the last two only if any has a rate
MISS = -1

_BASE_WIDTH, _WIDTH_PER_TILE = 28, 4
MAX_WIDTH = _BASE_WIDTH + _WIDTH_PER_TILE * MAX_TILES
# One partial set after one receiver: its last choice, the set that it grew from, and its state.
STEP = record_type(
    *("score", "parent", "echo", "tile", "r", "u", "v", "rr", "ru", "rv", "uu", "uv", "vv"),
    *("path", "variance", "gain_r", "gain_u", "gain_v"),
)


class Rates(NamedTuple):
    speed_max: float
    velocities: Floats  # of the sensors, in local coordinates


@kernel
def _state_of(step: Record) -> Gaussian:
    rr, ru, rv, uu, uv, vv = step.rr, step.ru, step.rv, step.uu, step.uv, step.vv
    return Gaussian((step.r, step.u, step.v), ((rr, ru, rv), (ru, uu, uv), (rv, uv, vv)))


@kernel
def _store(step: Record, state: Gaussian) -> None:
    step.r, step.u, step.v = state.mean
    (step.rr, step.ru, step.rv), (_, step.uu, step.uv), (_, _, step.vv) = state.covariance


@kernel
def _prediction_of(step: Record) -> Prediction:
    return Prediction(step.path, step.variance, (step.gain_r, step.gain_u, step.gain_v))


@kernel
def _weakest(steps: Records) -> int:
    weakest = 0
    for k in range(len(steps)):
        if steps[k].score < steps[weakest].score:
            weakest = k
    return weakest


@kernel
def _tile_of(scene: Record, step: Record) -> Tile:
    return tile_at(scene.tan_azimuth, scene.tan_elevation, int(step.tile))


@kernel
def _gate(
    scene: Record,
    echoes: Floats,
    detection: int,
    site: Record,
    first: int,
    end: int,
    gated: Integers,
) -> int:
    """List a receiver's choices: a miss, then each free echo within Algorithm 1's bounds."""
    b = 0.5 * echoes[PATH, detection]
    gated[0], count = MISS, 1
    for echo in range(first, end):
        variance = echoes[SIGMA, echo] ** 2 + echoes[SIGMA, detection] ** 2
        if not echoes[TAKEN, echo] and in_gate(scene, site, b, echoes[PATH, echo] - b, variance):
            gated[count] = echo
            count += 1
    return count


@kernel
def _extend(
    parents: Records, children: Records, echoes: Floats, gated: Integers, hit: float, miss: float
) -> int:
    """Fill `children` with the best ways to add one choice to a parent; return how many."""
    count = weakest = 0
    for k in range(len(parents)):
        prediction = _prediction_of(parents[k])
        for echo in gated:
            score = parents[k].score + miss
            if echo != MISS:
                density = log_density(prediction, echoes[PATH, echo], echoes[SIGMA, echo])
                score = parents[k].score + hit + density
            if count == len(children) and not score > children[weakest].score:
                continue
            child = children[count if count < len(children) else weakest]
            child.score, child.parent, child.echo = score, k, echo
            count = min(count + 1, len(children))
            if count == len(children):
                weakest = _weakest(children)
    for child in children[:count]:
        parent, echo = parents[int(child.parent)], int(child.echo)
        state = _state_of(parent)
        if echo != MISS:
            state = updated(state, _prediction_of(parent), echoes[PATH, echo], echoes[SIGMA, echo])
        child.tile = parent.tile
        _store(child, state)
    return count


@kernel
def _velocity_of(scene: Record, velocities: Floats, i: int) -> Vector:
    return coordinates(frame_axes(scene), (velocities[i, 0], velocities[i, 1], velocities[i, 2]))


@kernel
def _rate_score(
    scene: Record,
    paths: Records,
    rates: Rates,
    point: Vector,
    spread: float,
    echoes: Floats,
    chosen: Integers,
) -> float:
    """The log of the likelihood of a set's rates as one target's, over that as clutter's."""
    velocity, total = any_velocity(rates.speed_max), 0.0
    for i in range(len(paths)):
        if chosen[i] != MISS and not math.isnan(echoes[RATE, chosen[i]]):
            sites = (
                _velocity_of(scene, rates.velocities, 0),
                _velocity_of(scene, rates.velocities, i),
            )
            rate, sigma = echoes[RATE, chosen[i]], echoes[RATE_SIGMA, chosen[i]]
            velocity, density = with_rate(
                velocity, point, spread, place(paths[i]), sites, rate, sigma
            )
            total += density + math.log(4.0 * rates.speed_max) if i else 0.0
    return total


@kernel
def _rescore(
    scene: Record, paths: Records, rates: Rates, last: Record, echoes: Floats, chosen: Integers
) -> float:
    """The log density of a whole set's echoes, with the paths linearised where the set points.

    It writes the set, and its air, into `paths`.
    """
    tile, around, total = _tile_of(scene, last), _state_of(last), 0.0
    for i in range(len(paths)):
        paths[i].measured = math.nan if chosen[i] == MISS else echoes[PATH, chosen[i]]
    for _ in range(2):
        point = point_of(tile, around)
        refract(scene, paths, point)
        state, total = (
            first_state(tile, in_vacuum(paths[0], point), echoes[SIGMA, chosen[0]]),
            0.0,
        )
        for i in range(1, len(paths)):
            if chosen[i] != MISS:
                path, sigma = paths[i].measured, echoes[SIGMA, chosen[i]]
                prediction = predict(scene, tile, state, around, paths[i])
                total += log_density(prediction, path, sigma)
                state = updated(state, prediction, path, sigma)
        around = state
    if len(echoes) > RATE:
        spread = around.mean[0] * math.sqrt(
            0.5 * abs(around.covariance[1][1] + around.covariance[2][2])
        )
        total += _rate_score(scene, paths, rates, point_of(tile, around), spread, echoes, chosen)
    return total + log_prior_correction(scene, paths, tile, around)


@entry
def search_echoes(
    scenes: Records,
    sites: Records,
    slot: int,
    range_limits: tuple[float, float],
    echoes: Floats,
    starts: Integers,
    miss_scores: Floats,
    hit_score: float,
    speed_max: float,
    velocities: Floats,
    detection: int,
    own_scene: Records,
    paths: Records,
    steps: Records,
    gated: Integers,
    chosen: Integers,
    scores: Floats,
) -> tuple[int, int]:
    """Write candidate sets into the rows of `chosen`, an echo or MISS for each sensor, and `scores`.

    Sensor i owns the echoes from starts[i] to starts[i + 1], and the arrays from `own_scene` to
    `gated` are scratch space. Returns the number of sets, and the
    work done, in comparisons of an echo with a prediction.
    """
    own_scene[0] = scenes[slot]
    scene, m = own_scene[0], sites.shape[1]
    set_range_limits(scene, range_limits[0], range_limits[1])
    aim(scene, 0.5 * echoes[PATH, detection])
    for i in range(m):
        set_path(paths[i], place(sites[slot, i]), 2, math.nan, 1.0)
    count = tile_count(scene.tan_azimuth, scene.tan_elevation)
    width, work = _BASE_WIDTH + _WIDTH_PER_TILE * count, starts[m] // 8
    for k in range(count):
        step = steps[0, k]
        step.tile, step.score = k, 0.0
        tile = _tile_of(scene, step)
        _store(step, first_state(tile, echoes[PATH, detection], echoes[SIGMA, detection]))

    tile_index, tile = 0, _tile_of(scene, steps[0, 0])
    for i in range(1, m):
        site = sites[slot, i]
        choices = _gate(scene, echoes, detection, site, starts[i], starts[i + 1], gated)
        # Until a set says where its target is, the range takes up the air, all but this much.
        air = 1e-6 * scene.refractivity * norm(place(site))
        for step in steps[i - 1, : count if choices > 1 else 0]:
            if step.tile != tile_index:
                tile_index, tile = int(step.tile), _tile_of(scene, step)
            state = _state_of(step)
            step.path, variance, gain = predict(scene, tile, state, state, paths[i])
            step.variance = variance + air * air
            step.gain_r, step.gain_u, step.gain_v = gain
        work += count * (choices + 4)
        parents, children = steps[i - 1, :count], steps[i, :width]
        count = _extend(parents, children, echoes, gated[:choices], hit_score, miss_scores[i])

    for k in range(count):
        chosen[k, 0], at, score = detection, k, 0.0
        for i in range(m - 1, 0, -1):
            chosen[k, i], at = int(steps[i, at].echo), int(steps[i, at].parent)
            score += miss_scores[i] if chosen[k, i] == MISS else hit_score
        score += _rescore(
            scene, paths, Rates(speed_max, velocities), steps[m - 1, k], echoes, chosen[k]
        )
        scores[k] = score if abs(score) < math.inf else -math.inf
    return count, work
