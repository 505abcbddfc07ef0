"""The likeliest hypotheses for one detection, from a tree with one level for each receiver.

A branch of the tree takes one of that receiver's echoes, or a miss. Its score is the log of its echoes'
likelihood as one target's over their likelihood as clutter. Each level keeps only a fixed number of the
best branches (the M-algorithm), so the cost is linear in the receivers and in the gated echoes.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from fusion_node.initiation.dwell.likelihood import MISS, Echo, log_likelihood
from fusion_node.initiation.dwell.tiles import (
    MAX_TILES,
    PredictedPath,
    initial_state,
    innovation_of,
    predict_path,
    tile_at,
    tile_count,
)
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.kalman import Gaussian3, log_density, updated
from fusion_node.numerics.linalg import coordinates, norm, put_vector, vector_at
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.stack import copy_of, unset
from fusion_node.numerics.table import Table
from fusion_node.solver.edmar.bounds import Site, in_gate
from fusion_node.solver.model.limits import aim, set_range_limits
from fusion_node.solver.model.measurement import Link
from fusion_node.solver.model.paths import set_path
from fusion_node.solver.model.scene import Scene, frame_axes, place

# A level keeps this many branches, and so many more for each tile of the beam.
_BASE_BRANCHES, _BRANCHES_PER_TILE = 28, 4
MAX_BRANCHES = _BASE_BRANCHES + _BRANCHES_PER_TILE * MAX_TILES


class Branch(Record):
    """A hypothesis as far as one receiver."""

    score: float
    parent: int  # its index in the level before
    echo: int  # this receiver's, or MISS
    tile: int
    # The filter's state (r, u, v), and the upper triangle of its covariance.
    r: float
    u: float
    v: float
    rr: float
    ru: float
    rv: float
    uu: float
    uv: float
    vv: float


class Expectation(Record):
    """A `PredictedPath` in an array: what one branch expects of the next receiver."""

    value: float
    variance: float
    cross_covariance: Annotated[Floats, 3]


class Expectations(Record):
    """Room on a kernel's stack for those of a whole level."""

    each: Annotated[Records[Expectation], MAX_BRANCHES]


@kernel
def _state_of(branch: Branch) -> Gaussian3:
    rr, ru, rv, uu, uv, vv = branch.rr, branch.ru, branch.rv, branch.uu, branch.uv, branch.vv
    return Gaussian3((branch.r, branch.u, branch.v), ((rr, ru, rv), (ru, uu, uv), (rv, uv, vv)))


@kernel
def _set_state(branch: Branch, state: Gaussian3) -> None:
    branch.r, branch.u, branch.v = state.mean
    (branch.rr, branch.ru, branch.rv), (_, branch.uu, branch.uv), (_, _, branch.vv) = (
        state.covariance
    )


@kernel
def _predicted_by(expectation: Expectation) -> PredictedPath:
    cross_covariance = vector_at(expectation.cross_covariance, 0)
    return PredictedPath(expectation.value, expectation.variance, cross_covariance)


@kernel
def _weakest(branches: Records[Branch]) -> int:
    weakest = 0
    for k in range(len(branches)):
        if branches[k].score < branches[weakest].score:
            weakest = k
    return weakest


@kernel
def _set_links(
    scene: Scene, sites: Records[Site], velocities: Floats, links: Records[Link]
) -> None:
    """Write each sensor's link, in the beam frame and as yet with no path."""
    axes = frame_axes(scene)
    transmitter_velocity = coordinates(axes, vector_at(velocities[0], 0))
    for i in range(len(links)):
        link = links[i]
        set_path(link, place(sites[i]), 2, math.nan, 1.0)
        put_vector(link.site_velocity, 0, coordinates(axes, vector_at(velocities[i], 0)))
        put_vector(link.transmitter_velocity, 0, transmitter_velocity)


@kernel
def list_choices(
    scene: Scene,
    site: Site,
    detection: Echo,
    echoes: Records[Echo],
    is_taken: NDArray[np.bool_],
    span: tuple[int, int],
    choices: Integers,
) -> int:
    """Write a receiver's choices, and return how many there are.

    They are a miss, and then each free echo of its `span` that can come from the beam at the range of
    the detection.
    """
    range_m = 0.5 * detection.path
    choices[0], count = MISS, 1
    for k in range(span[0], span[1]):
        variance = echoes[k].sigma ** 2 + detection.sigma**2
        if not is_taken[k] and in_gate(scene, site, range_m, echoes[k].path - range_m, variance):
            choices[count] = k
            count += 1
    return count


@kernel
def _expect(
    scene: Scene, link: Link, branches: Records[Branch], expectations: Records[Expectation]
) -> None:
    """Write what each branch expects of a link's path."""
    # The air is unknown until a whole hypothesis says where its target is. The range absorbs what is
    # common to all paths, and the rest is at most this.
    air = 1e-6 * scene.refractivity * norm(place(link))
    tile_index, tile = 0, tile_at(scene, 0)
    for k in range(len(branches)):
        if branches[k].tile != tile_index:
            tile_index, tile = branches[k].tile, tile_at(scene, branches[k].tile)
        state, expectation = _state_of(branches[k]), expectations[k]
        predicted = predict_path(scene, tile, state, state, link)
        expectation.value, expectation.variance = predicted.value, predicted.variance + air * air
        put_vector(expectation.cross_covariance, 0, predicted.cross_covariance)


@kernel
def extend(
    scene: Scene,
    link: Link,
    parents: Records[Branch],
    children: Records[Branch],
    echoes: Records[Echo],
    choices: Integers,
    hit_score: float,
    miss_score: float,
) -> int:
    """Fill `children` with the best ways to add one choice to a parent, and return how many."""
    expectations = unset(Expectations).each
    if len(choices) > 1:  # a miss needs no prediction
        _expect(scene, link, parents, expectations)
    count = weakest = 0
    for k in range(len(parents)):
        for choice in choices:
            score = parents[k].score + miss_score
            if choice != MISS:
                echo = echoes[choice]
                innovation = innovation_of(_predicted_by(expectations[k]), echo.path, echo.sigma)
                score = parents[k].score + hit_score - echo.log_excess + log_density(innovation)
            if count == len(children) and not score > children[weakest].score:
                continue
            child = children[count if count < len(children) else weakest]
            child.score, child.parent, child.echo = score, k, choice
            count = min(count + 1, len(children))
            if count == len(children):
                weakest = _weakest(children)
    # Only the children that are kept are worth a Kalman update.
    for child in children[:count]:
        parent = parents[child.parent]
        state = _state_of(parent)
        if child.echo != MISS:
            echo, predicted = echoes[child.echo], _predicted_by(expectations[child.parent])
            innovation = innovation_of(predicted, echo.path, echo.sigma)
            state = updated(state, predicted.cross_covariance, innovation)
        child.tile = parent.tile
        _set_state(child, state)
    return count


@entry
def search_echoes(
    scenes: Records[Scene],
    sites: Table[Site],
    slot: int,
    range_limits: tuple[float, float],
    echoes: Records[Echo],
    is_taken: NDArray[np.bool_],
    starts: Integers,
    miss_scores: Floats,
    hit_score: float,
    speed_max: float,
    velocities: Floats,
    detection: int,
    links: Records[Link],
    tree: Table[Branch],
    choices: Integers,
    chosen: Integers,
    scores: Floats,
) -> tuple[int, int]:
    """Write hypotheses into the rows of `chosen`, as an echo or MISS for each sensor, and their `scores`.

    Sensor i owns the echoes from starts[i] to starts[i + 1], and moves at velocities[i] in local
    coordinates. The search also writes each sensor's link and level of the tree, and into `choices`
    those of one receiver at a time. It returns the number of hypotheses, and the work done, in
    comparisons of an echo with a prediction.
    """
    scene, own_echo, sensors = copy_of(scenes[slot]), echoes[detection], len(links)
    set_range_limits(scene, range_limits[0], range_limits[1])
    aim(scene, 0.5 * own_echo.path)
    _set_links(scene, sites[slot], velocities, links)

    count = tile_count(scene)
    most_branches, work = _BASE_BRANCHES + _BRANCHES_PER_TILE * count, starts[sensors] // 8
    for k in range(count):
        root = tree[0][k]
        root.tile, root.score = k, 0.0
        _set_state(root, initial_state(tile_at(scene, k), own_echo.path, own_echo.sigma))
    for i in range(1, sensors):
        span = starts[i], starts[i + 1]
        listed = list_choices(scene, sites[slot][i], own_echo, echoes, is_taken, span, choices)
        work += count * (listed + 4)
        parents, children = tree[i - 1][:count], tree[i][:most_branches]
        count = extend(
            scene, links[i], parents, children, echoes, choices[:listed], hit_score, miss_scores[i]
        )

    # Each leaf is traced back to its root, and scored again with the model linearised at its own state.
    for k in range(count):
        chosen[k, 0], at, score = detection, k, -own_echo.log_excess
        for i in range(sensors - 1, 0, -1):
            branch = tree[i][at]
            chosen[k, i], at = branch.echo, branch.parent
            score += (
                miss_scores[i]
                if branch.echo == MISS
                else hit_score - echoes[branch.echo].log_excess
            )
        leaf = tree[sensors - 1][k]
        tile, state = tile_at(scene, leaf.tile), _state_of(leaf)
        score += log_likelihood(scene, links, echoes, chosen[k], tile, state, speed_max)
        scores[k] = score if abs(score) < math.inf else -math.inf
    return count, work
