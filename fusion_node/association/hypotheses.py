"""The likeliest sets of echoes for one detection, by a beam search over the receivers.

A set's score is the log of its likelihood as one target's echoes over that as clutter. The search
keeps a fixed number of partial sets, so its cost is linear in the receivers and the gated echoes.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fusion_node.association.belief import (
    MAX_TILES,
    Belief,
    Prediction,
    Tile,
    first_belief,
    log_density,
    log_prior_correction,
    predict,
    tile_at,
    tile_count,
    updated,
)
from fusion_node.solver.edmar.bounds import in_gate, squared_bounds
from fusion_node.solver.model.layout import place
from fusion_node.solver.numerics.jit import entry, kernel
from fusion_node.solver.numerics.linalg import dot
from fusion_node.solver.records import Floats, Record, Records, float_record

Integers = NDArray[np.int64]

# A dwell's echoes are the columns of an array with these rows, sensor after sensor.
PATH, SIGMA, TAKEN = range(3)
MISS = -1

_BASE_WIDTH, _WIDTH_PER_TILE = 28, 4
MAX_WIDTH = _BASE_WIDTH + _WIDTH_PER_TILE * MAX_TILES
# One partial set after one receiver: its last choice, the set that it grew from, and its belief.
STEP = float_record(
    *("score", "parent", "echo", "tile", "r", "u", "v", "rr", "ru", "rv", "uu", "uv", "vv"),
    *("path", "variance", "gain_r", "gain_u", "gain_v"),
)


@kernel
def _belief_of(step: Record) -> Belief:
    rr, ru, rv, uu, uv, vv = step.rr, step.ru, step.rv, step.uu, step.uv, step.vv
    return Belief((step.r, step.u, step.v), ((rr, ru, rv), (ru, uu, uv), (rv, uv, vv)))


@kernel
def _store(step: Record, belief: Belief) -> None:
    step.r, step.u, step.v = belief.mean
    (step.rr, step.ru, step.rv), (_, step.uu, step.uv), (_, _, step.vv) = belief.covariance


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
def _tile_of(frame: Record, step: Record) -> Tile:
    return tile_at(frame.tan_azimuth, frame.tan_elevation, int(step.tile))


@kernel
def _gate(
    echoes: Floats, detection: int, site: Record, first: int, end: int, gated: Integers
) -> int:
    """List a receiver's choices: a miss, then each free echo within Algorithm 1's bounds."""
    b, norm2 = 0.5 * echoes[PATH, detection], dot(place(site), place(site))
    lower, upper = squared_bounds(norm2, site.dot_min, site.dot_max, b)
    gated[0], count = MISS, 1
    for echo in range(first, end):
        variance = echoes[SIGMA, echo] ** 2 + echoes[SIGMA, detection] ** 2
        if not echoes[TAKEN, echo] and in_gate(echoes[PATH, echo] - b, variance, lower, upper):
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
        belief = _belief_of(parent)
        if echo != MISS:
            belief = updated(
                belief, _prediction_of(parent), echoes[PATH, echo], echoes[SIGMA, echo]
            )
        child.tile = parent.tile
        _store(child, belief)
    return count


@kernel
def _rescore(
    frame: Record, sites: Records, last: Record, echoes: Floats, chosen: Integers
) -> float:
    """The log density of a whole set's echoes, with the paths linearised where the set points."""
    tile, around, total = _tile_of(frame, last), _belief_of(last), 0.0
    for _ in range(2):
        belief, total = first_belief(tile, echoes[PATH, chosen[0]], echoes[SIGMA, chosen[0]]), 0.0
        for i in range(1, len(sites)):
            if chosen[i] != MISS:
                path, sigma = echoes[PATH, chosen[i]], echoes[SIGMA, chosen[i]]
                prediction = predict(tile, belief, around, place(sites[i]))
                total += log_density(prediction, path, sigma)
                belief = updated(belief, prediction, path, sigma)
        around = belief
    return total + log_prior_correction(tile, around, frame.tan_azimuth, frame.tan_elevation)


@entry
def search_echoes(
    frames: Records,
    sites: Records,
    slot: int,
    echoes: Floats,
    starts: Integers,
    miss_scores: Floats,
    hit_score: float,
    detection: int,
    steps: Records,
    gated: Integers,
    chosen: Integers,
    scores: Floats,
) -> tuple[int, int]:
    """Write candidate sets into the rows of `chosen`, an echo or MISS for each sensor, and `scores`.

    Sensor i owns the echoes from starts[i] to starts[i + 1]. Returns the number of sets, and the
    work done, in comparisons of an echo with a prediction.
    """
    frame, m = frames[slot], sites.shape[1]
    count = tile_count(frame.tan_azimuth, frame.tan_elevation)
    width, work = _BASE_WIDTH + _WIDTH_PER_TILE * count, starts[m] // 8
    for k in range(count):
        step = steps[0, k]
        step.tile, step.score = k, 0.0
        tile = _tile_of(frame, step)
        _store(step, first_belief(tile, echoes[PATH, detection], echoes[SIGMA, detection]))

    tile_index, tile = 0, _tile_of(frame, steps[0, 0])
    for i in range(1, m):
        site = sites[slot, i]
        choices = _gate(echoes, detection, site, starts[i], starts[i + 1], gated)
        for step in steps[i - 1, : count if choices > 1 else 0]:
            if step.tile != tile_index:
                tile_index, tile = int(step.tile), _tile_of(frame, step)
            belief = _belief_of(step)
            step.path, step.variance, gain = predict(tile, belief, belief, place(site))
            step.gain_r, step.gain_u, step.gain_v = gain
        work += count * (choices + 4)
        parents, children = steps[i - 1, :count], steps[i, :width]
        count = _extend(parents, children, echoes, gated[:choices], hit_score, miss_scores[i])

    for k in range(count):
        chosen[k, 0], at, score = detection, k, 0.0
        for i in range(m - 1, 0, -1):
            chosen[k, i], at = int(steps[i, at].echo), int(steps[i, at].parent)
            score += miss_scores[i] if chosen[k, i] == MISS else hit_score
        score += _rescore(frame, sites[slot], steps[m - 1, k], echoes, chosen[k])
        scores[k] = score if abs(score) < math.inf else -math.inf
    return count, work
