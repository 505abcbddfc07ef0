"""Find the sets of echoes that one target explains, with no range or direction to start from.

Each free echo in turn is the anchor, and each tile of its ellipsoid a prior. An echo of a second
channel that crosses the tile leaves a short curve, and with the two rates most of the velocity.
That gates the other channels tightly, so most trials end after a few comparisons.
"""

import math
from typing import NamedTuple

from fusion_node.association.gates import Odds, score_in
from fusion_node.filtering.gaussian import put_vector
from fusion_node.filtering.limits import view_at
from fusion_node.filtering.linear_model import MISS, load_channels
from fusion_node.initiation.unaided.guess import Gaussian, Guess, fitted, gate_for, score_of
from fusion_node.initiation.unaided.surface import Tile, surface_of, tile_of
from fusion_node.model import rows
from fusion_node.numerics.arrays import Floats, Integers, Record, Records, record_type
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    clamp,
    dot,
    form,
    moved,
    norm,
    plus_diagonal,
    plus_outer,
    trace,
)
from fusion_node.solver.fit.faults import chi2_limit
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.paths import path_to, refract

FEWEST = 3
SETTINGS = record_type(
    *("speed_max", "climb_max", "hit", "rate", "miss"),
    # The work that is left, the sets found, and those that found no room.
    whole=("work", "count", "crowded_out"),
)
SCORE, POINT, FOUND_COLUMNS = 0, 1, 4

# How many channels supply an anchor's second echo. A target that all of them miss has later anchors.
_SECONDS = 3
# A set this large, and in most channels, is no accident, so its echoes leave the search at once.
_CERTAIN = 5
# A tile's deviation, and how far from its centre it answers for a target, as shares of its size.
_TILE_SIGMA, _TILE_REACH = 0.4, 0.6
_LIMIT_SIGMAS = 2.0


class Search(NamedTuple):
    settings: Record
    scene: Record
    beam: Floats
    channels: Records
    echoes: Floats
    taken: Integers
    picks: Integers
    sets: Integers  # what was found: an echo or MISS for each channel
    found: Floats  # and each set's score and position


@kernel
def _odds(settings: Record) -> Odds:
    return Odds(settings.hit, settings.rate, settings.miss)


@kernel
def _prior(search: Search, tile: Tile, sigma: float) -> Guess:
    level, climb = 0.25 * search.settings.speed_max**2, 0.25 * search.settings.climb_max**2
    up = height_of(search.scene, tile.centre)[1]
    depth2 = 1e-3 * (dot(tile.width, tile.width) + dot(tile.height, tile.height)) + sigma * sigma
    spread = plus_outer(plus_diagonal(ZERO_MATRIX, depth2), _TILE_SIGMA**2, tile.width)
    return Guess(
        Gaussian(tile.centre, plus_outer(spread, _TILE_SIGMA**2, tile.height)),
        Gaussian(ZERO, plus_outer(plus_diagonal(ZERO_MATRIX, level), climb - level, up)),
        0.0,
        -math.log(math.tau * depth2),  # the anchor's own path proves nothing
    )


@kernel
def _is_possible(search: Search, guess: Guess, hits: int) -> bool:
    (point, spread), (velocity, drift) = guess.position, guess.velocity
    up, settings = height_of(search.scene, point)[1], search.settings
    if not (
        guess.chi2 < chi2_limit(2 * hits - 2)
        and norm(velocity) - math.sqrt(abs(trace(drift))) < settings.speed_max
        and abs(dot(velocity, up)) - math.sqrt(abs(form(drift, up))) < settings.climb_max
    ):
        return False
    for slab in view_at(search.scene, search.beam, point):
        if clamp(0.0, slab.low, slab.high) ** 2 > _LIMIT_SIGMAS**2 * abs(form(spread, slab.normal)):
            return False
    return True


@kernel
def _refitted(search: Search, prior: Guess, guess: Guess) -> Guess:
    for _ in range(2):
        guess = fitted(search.scene, search.channels, search.echoes, search.picks, prior, guess)
    search.settings.work -= 4
    return guess


@kernel
def _best_echo(search: Search, channel: Record, guess: Guess) -> int:
    gate, odds = gate_for(search.scene, channel, guess), _odds(search.settings)
    best, top = MISS, odds.miss
    for echo in range(channel.first, channel.end):
        score = -math.inf if search.taken[echo] else score_in(gate, search.echoes, echo, odds)
        best, top = (echo, score) if score > top else (best, top)
    search.settings.work -= 1 + (channel.end - channel.first) // 32
    return best


@kernel
def _keep(search: Search, guess: Guess, score: float) -> None:
    """Store the picks once, with their best score. When there is no room, the worst set goes."""
    settings, m, worst = search.settings, len(search.picks), 0
    slot = settings.count
    for n in range(settings.count):
        k = 0
        while k < m and search.sets[n, k] == search.picks[k]:
            k += 1
        slot = n if k == m else slot
        worst = n if search.found[n, SCORE] < search.found[worst, SCORE] else worst
    settings.work -= settings.count // 32
    if slot == len(search.sets):
        slot, settings.crowded_out = worst, settings.crowded_out + 1
    if slot == settings.count or score > search.found[slot, SCORE]:
        settings.count, search.found[slot, SCORE] = max(settings.count, slot + 1), score
        put_vector(search.found[slot], POINT, guess.position.mean)
        for k in range(m):
            search.sets[slot, k] = search.picks[k]


@kernel
def _grow(search: Search, prior: Guess, second: int, log_tiles: float) -> None:
    """Add each other channel's best echo to the two that are picked, while the set stays possible."""
    guess, hits, m = _refitted(search, prior, prior), 2, len(search.picks)
    if not _is_possible(search, guess, hits):
        return
    for step in range(1, m):
        k = (second + step) % m
        if search.picks[k] == MISS and search.channels[k].end > search.channels[k].first:
            search.picks[k] = _best_echo(search, search.channels[k], guess)
            if search.picks[k] != MISS:
                grown = _refitted(search, prior, guess)
                if _is_possible(search, grown, hits + 1):
                    guess, hits = grown, hits + 1
                else:
                    search.picks[k] = MISS
    if hits >= FEWEST:
        odds = _odds(search.settings)
        _keep(search, guess, score_of(guess, search.echoes, search.picks, odds) - log_tiles)
    for echo in search.picks[: m if hits >= max(_CERTAIN, 0.7 * m) else 0]:
        if echo != MISS:
            search.taken[echo] = True


@kernel
def _try_tile(search: Search, first: int, anchor: int, tile: Tile, log_tiles: float) -> None:
    channels, echoes, has_prior = search.channels, search.echoes, False
    sigma, seconds, prior = echoes[anchor, rows.SIGMA], 0, _NO_GUESS
    for second in range(first + 1, len(channels)):
        channel = channels[second]
        if channel.end == channel.first or seconds == _SECONDS:
            continue
        seconds, search.settings.work = seconds + 1, search.settings.work - 1
        path, slope = path_to(search.scene, channel, tile.centre)
        reach = _TILE_REACH * (abs(dot(slope, tile.width)) + abs(dot(slope, tile.height)))
        reach += 0.01 * norm(moved(tile.width, 1.0, tile.height)) + 3.0 * sigma
        for echo in range(channel.first, channel.end):
            gap = abs(echoes[echo, rows.PATH] - path) - 3.0 * echoes[echo, rows.SIGMA]
            if (
                gap > reach
                or search.taken[echo]
                or search.taken[anchor]
                or search.settings.work < 0
            ):
                continue
            if not has_prior:
                refract(search.scene, channels, tile.centre)
                prior, has_prior = _prior(search, tile, sigma), True
            for k in range(len(channels)):
                search.picks[k] = anchor if k == first else echo if k == second else MISS
            _grow(search, prior, second, log_tiles)


_NO_GUESS = Guess(Gaussian(ZERO, ZERO_MATRIX), Gaussian(ZERO, ZERO_MATRIX), 0.0, 0.0)


@entry
def sweep_echoes(
    table: Floats,
    echoes: Floats,
    beam: Floats,
    taken: Integers,
    settings: Records,
    scenes: Records,
    channels: Records,
    picks: Integers,
    sets: Integers,
    found: Floats,
) -> None:
    """Write the sets of three echoes or more, which may overlap, until the work runs out."""
    m = len(table)
    search = Search(
        settings[0], scenes[0], beam, channels[:m], echoes, taken, picks[:m], sets, found
    )
    load_channels(channels, table, echoes, 0)
    for k in range(m - FEWEST + 1):
        for anchor in range(channels[k].first, channels[k].end):
            surface = surface_of(search.scene, channels[k], echoes[anchor, rows.PATH], beam)
            tiles = surface.columns * surface.bands
            for number in range(tiles):
                if taken[anchor] or search.settings.work < 0:
                    break
                _try_tile(search, k, anchor, tile_of(surface, number), math.log(tiles))
