"""Find the sets of echoes that one target explains, with no range or direction to start from.

Each free echo in turn is the anchor, and each tile of its ellipsoid a prior. An echo of a second
link that crosses the tile leaves a short curve, and with the two rates most of the velocity.
That gates the other links tightly, so most trials end after a few comparisons.
"""

import math
from typing import NamedTuple

from fusion_node.association.gates import log_likelihood_ratio
from fusion_node.filtering.limits import view_at
from fusion_node.initiation.unaided.guess import Gaussian, Guess, fitted, gate_for
from fusion_node.initiation.unaided.surface import Tile, surface_of, tile_of
from fusion_node.model.records import MISS, MOST_LINKS
from fusion_node.model.scan import load_scan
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
    put_vector,
    trace,
)
from fusion_node.solver.fit.faults import chi2_limit
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.paths import path_to, refract

SWEEP = record_type(
    *("speed_max", "climb_max"),
    *("log_hit", "log_rates", "log_miss"),  # as in `Network.echo_odds`
    # The least echoes in a set; the work that is left; the sets found, and those that found no room.
    whole=("fewest", "work", "count", "crowded_out"),
    picks=("i8", MOST_LINKS),
    # Each set has, for each link, the index of an echo in its report or MISS.
    found=(record_type("score", point=3, indices=("i8", MOST_LINKS)), 1024),
)

# How many links supply an anchor's second echo. A target that all of them miss has later anchors.
_SECONDS = 3
# A set this large, and in most links, is no accident, so its echoes leave the search at once.
_CERTAIN = 5
# A tile's deviation, and how far from its centre it answers for a target, as shares of its size.
_TILE_SIGMA, _TILE_REACH = 0.4, 0.6
_LIMIT_SIGMAS = 2.0


class Search(NamedTuple):
    settings: Record
    scan: Record
    picks: Integers


@kernel
def _prior(search: Search, tile: Tile, sigma: float) -> Guess:
    level, climb = 0.25 * search.settings.speed_max**2, 0.25 * search.settings.climb_max**2
    up = height_of(search.scan.scene, tile.centre)[1]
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
    up, settings = height_of(search.scan.scene, point)[1], search.settings
    if not (
        guess.chi2 < chi2_limit(2 * hits - 2)
        and norm(velocity) - math.sqrt(abs(trace(drift))) < settings.speed_max
        and abs(dot(velocity, up)) - math.sqrt(abs(form(drift, up))) < settings.climb_max
    ):
        return False
    for slab in view_at(search.scan, point):
        if clamp(0.0, slab.low, slab.high) ** 2 > _LIMIT_SIGMAS**2 * abs(form(spread, slab.normal)):
            return False
    return True


@kernel
def _refitted(search: Search, prior: Guess, guess: Guess) -> Guess:
    for _ in range(2):
        guess = fitted(search.scan, search.picks, prior, guess)
    search.settings.work -= 4
    return guess


@kernel
def _best_echo(search: Search, link: Record, guess: Guess) -> int:
    gate, best, top = gate_for(search.scan.scene, link, guess), MISS, search.settings.log_miss
    for echo in range(link.first, link.end):
        score = log_likelihood_ratio(gate, search.scan.echoes[echo])
        best, top = (echo, score) if score > top else (best, top)
    search.settings.work -= 1 + (link.end - link.first) // 32
    return best


@kernel
def _index_of(search: Search, k: int) -> int:
    return MISS if search.picks[k] == MISS else int(search.scan.echoes[search.picks[k]].index)


@kernel
def _keep(search: Search, guess: Guess, log_tiles: float) -> None:
    """Store the picks once, with their best score. When there is no room, the worst set goes."""
    settings, found, m, worst = search.settings, search.settings.found, len(search.picks), 0
    slot, score = settings.count, -0.5 * (guess.chi2 + guess.volume) - log_tiles
    for echo in search.picks:
        score += settings.log_miss if echo == MISS else -search.scan.echoes[echo].log_clutter
    for n in range(settings.count):
        k = 0
        while k < m and found[n].indices[k] == _index_of(search, k):
            k += 1
        slot, worst = n if k == m else slot, n if found[n].score < found[worst].score else worst
    settings.work -= settings.count // 32
    if slot == len(found):
        slot, settings.crowded_out = worst, settings.crowded_out + 1
    if slot == settings.count or score > found[slot].score:
        settings.count, found[slot].score = max(settings.count, slot + 1), score
        put_vector(found[slot].point, 0, guess.position.mean)
        for k in range(m):
            found[slot].indices[k] = _index_of(search, k)


@kernel
def _grow(search: Search, prior: Guess, second: int, log_tiles: float) -> None:
    """Add each other link's best echo to the two that are picked, while the set stays possible."""
    guess, hits, m = _refitted(search, prior, prior), 2, len(search.picks)
    if not _is_possible(search, guess, hits):
        return
    for step in range(1, m):
        k = (second + step) % m
        if search.picks[k] == MISS and search.scan.links[k].end > search.scan.links[k].first:
            search.picks[k] = _best_echo(search, search.scan.links[k], guess)
            if search.picks[k] != MISS:
                grown = _refitted(search, prior, guess)
                if _is_possible(search, grown, hits + 1):
                    guess, hits = grown, hits + 1
                else:
                    search.picks[k] = MISS
    if hits >= search.settings.fewest:
        _keep(search, guess, log_tiles)
    for echo in search.picks[: m if hits >= max(_CERTAIN, 0.7 * m) else 0]:
        if echo != MISS:
            search.scan.echoes[echo].is_barred = True


@kernel
def _try_tile(search: Search, first: int, anchor: int, tile: Tile, log_tiles: float) -> None:
    links, echoes, has_prior = search.scan.links[: len(search.picks)], search.scan.echoes, False
    sigma, seconds, prior = echoes[anchor].sigma, 0, _NO_GUESS
    for second in range(first + 1, len(links)):
        link = links[second]
        if link.end == link.first or seconds == _SECONDS:
            continue
        seconds, search.settings.work = seconds + 1, search.settings.work - 1
        path, slope = path_to(search.scan.scene, link, tile.centre)
        reach = _TILE_REACH * (abs(dot(slope, tile.width)) + abs(dot(slope, tile.height)))
        reach += 0.01 * norm(moved(tile.width, 1.0, tile.height)) + 3.0 * sigma
        for echo in range(link.first, link.end):
            gap = abs(echoes[echo].path - path) - 3.0 * echoes[echo].sigma
            if (
                gap > reach
                or search.scan.echoes[echo].is_barred
                or search.scan.echoes[anchor].is_barred
                or search.settings.work < 0
            ):
                continue
            if not has_prior:
                refract(search.scan.scene, links, tile.centre)
                prior, has_prior = _prior(search, tile, sigma), True
            for k in range(len(links)):
                search.picks[k] = anchor if k == first else echo if k == second else MISS
            _grow(search, prior, second, log_tiles)


_NO_GUESS = Guess(Gaussian(ZERO, ZERO_MATRIX), Gaussian(ZERO, ZERO_MATRIX), 0.0, 0.0)


@entry
def sweep_echoes(values: Floats, settings: Records, scans: Records, sensors: Records) -> None:
    """Write the sets of one scan that have enough echoes, which may overlap, until the work runs out."""
    scan, own = scans[0], settings[0]
    load_scan(scan, sensors, values, 0)
    search = Search(own, scan, own.picks[: scan.link_count])
    for link in scan.links[: scan.link_count]:
        for echo in scan.echoes[link.first : link.end]:
            echo.log_clutter = -own.log_hit - (0.0 if math.isnan(echo.rate) else own.log_rates)
    for k in range(scan.link_count - own.fewest + 1):
        for anchor in range(scan.links[k].first, scan.links[k].end):
            surface = surface_of(scan.scene, scan.links[k], scan.echoes[anchor].path, scan.beam)
            tiles = surface.columns * surface.bands
            for number in range(tiles):
                if scan.echoes[anchor].is_barred or own.work < 0:
                    break
                _try_tile(search, k, anchor, tile_of(surface, number), math.log(tiles))
