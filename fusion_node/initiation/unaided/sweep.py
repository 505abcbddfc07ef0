"""Find the sets of echoes that one target explains, with no range or direction to start from.

Each free echo in turn is the anchor, and each tile of its ellipsoid a prior. An echo of a second
link that crosses the tile leaves a short curve, and with the two rates most of the velocity.
That gates the other links tightly, so most trials end after a few comparisons.
"""

import math
from typing import Annotated, NamedTuple

from fusion_node.association.gates import Gate, log_likelihood_ratio, may_be_within
from fusion_node.filtering.limits import view_at
from fusion_node.initiation.unaided.guess import Guess, fitted, set_gate_of_guess
from fusion_node.initiation.unaided.surface import Tile, surface_of, tile_of
from fusion_node.model.clutter import ClutterMap, log_excess, sector_in_map
from fusion_node.model.fixes import Fix
from fusion_node.model.records import MISS, MOST_LINKS, LoadedScan, ScanLink, SensorModel, links_of
from fusion_node.model.scan import Cursor, load_scan
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.kalman import Gaussian3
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
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.stack import local, unset
from fusion_node.solver.fit.faults import chi2_limit
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.paths import path_to, refract
from fusion_node.solver.model.quantities import PATH, RATE


class FoundSet(Record):
    score: float  # the log of its likelihood as one target's over that as clutter
    point: Annotated[Floats, 3]
    covariance: Annotated[Floats, 3, 3]
    indices: Annotated[
        Integers, MOST_LINKS
    ]  # for each link, an echo's index in its report, or MISS


class Sweep(Record):
    """What the search is given, and what it has found."""

    speed_max: float
    climb_max: float
    # As in `Network.echo_odds`.
    log_hit: float
    log_rates: float
    log_miss: float
    fewest: int  # echoes in a set
    work: int  # that is left
    count: int  # of the sets that were found
    crowded_out: int  # and of those that found no room
    found: Annotated[Records[FoundSet], 1024]


class _Picks(Record):
    echoes: Annotated[Integers, MOST_LINKS]


# How many links supply an anchor's second echo. A target that all of them miss has later anchors.
_SECONDS = 3
# A set this large, and in most links, is no accident, so its echoes leave the search at once.
_CERTAIN = 5
# A tile's deviation, and how far from its centre it answers for a target, as shares of its size.
_TILE_SIGMA, _TILE_REACH = 0.4, 0.6
_LIMIT_SIGMAS = 2.0


class Search(NamedTuple):
    sweep: Sweep
    scan: LoadedScan
    picks: Integers  # the set in hand: for each link, an echo or MISS


@kernel
def _prior(search: Search, tile: Tile, sigma: float) -> Guess:
    """A target anywhere on a tile of an echo with this deviation, at any allowed velocity."""
    level, climb = 0.25 * search.sweep.speed_max**2, 0.25 * search.sweep.climb_max**2
    up = height_of(search.scan.scene, tile.centre)[1]
    depth2 = 1e-3 * (dot(tile.width, tile.width) + dot(tile.height, tile.height)) + sigma * sigma
    spread = plus_outer(plus_diagonal(ZERO_MATRIX, depth2), _TILE_SIGMA**2, tile.width)
    return Guess(
        Gaussian3(tile.centre, plus_outer(spread, _TILE_SIGMA**2, tile.height)),
        Gaussian3(ZERO, plus_outer(plus_diagonal(ZERO_MATRIX, level), climb - level, up)),
        0.0,
        -math.log(math.tau * depth2),  # the anchor's own path proves nothing
    )


@kernel
def _is_possible(search: Search, guess: Guess, hits: int) -> bool:
    """Whether so many echoes fit it, and it may lie within the beam and the limits."""
    (point, spread), (velocity, drift) = guess.position, guess.velocity
    up, sweep = height_of(search.scan.scene, point)[1], search.sweep
    if not (
        guess.chi2 < chi2_limit(2 * hits - 2)
        and norm(velocity) - math.sqrt(abs(trace(drift))) < sweep.speed_max
        and abs(dot(velocity, up)) - math.sqrt(abs(form(drift, up))) < sweep.climb_max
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
    search.sweep.work -= 4
    return guess


@kernel
def _best_echo(search: Search, link: ScanLink, guess: Guess) -> int:
    gate, best, top = local(Gate), MISS, search.sweep.log_miss
    set_gate_of_guess(gate, search.scan.scene, link, guess)
    for n in range(link.first, link.end):
        echo = search.scan.echoes[n]
        if may_be_within(gate, echo, PATH) and not echo.is_barred:
            score = log_likelihood_ratio(gate, echo)
            if score > top:
                best, top = n, score
    search.sweep.work -= 1 + (link.end - link.first) // 32
    return best


@kernel
def _index_of(search: Search, k: int) -> int:
    return MISS if search.picks[k] == MISS else search.scan.echoes[search.picks[k]].index


@kernel
def _keep(search: Search, guess: Guess, log_tiles: float) -> None:
    """Store the picks once, with their best score. When there is no room, the worst set goes."""
    sweep, found, m, worst = search.sweep, search.sweep.found, len(search.picks), 0
    slot, score = sweep.count, -0.5 * (guess.chi2 + guess.log_volume) - log_tiles
    for echo in search.picks:
        score += sweep.log_miss if echo == MISS else -search.scan.echoes[echo].log_clutter
    for n in range(sweep.count):
        k = 0
        while k < m and found[n].indices[k] == _index_of(search, k):
            k += 1
        if k == m:
            slot = n
        if found[n].score < found[worst].score:
            worst = n
    sweep.work -= sweep.count // 32
    if slot == len(found):
        slot, sweep.crowded_out = worst, sweep.crowded_out + 1
    if slot == sweep.count or score > found[slot].score:
        sweep.count, found[slot].score = max(sweep.count, slot + 1), score
        put_vector(found[slot].point, 0, guess.position.mean)
        for i in range(3):
            put_vector(found[slot].covariance[i], 0, guess.position.covariance[i])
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
    if hits >= search.sweep.fewest:
        _keep(search, guess, log_tiles)
    if hits >= max(_CERTAIN, 0.7 * m):
        for echo in search.picks:
            if echo != MISS:
                search.scan.echoes[echo].is_barred = True


@kernel
def _try_tile(search: Search, first: int, anchor: int, tile: Tile, log_tiles: float) -> None:
    """Grow a set from the anchor, of the link `first`, and each later echo that crosses this tile."""
    links, echoes, has_prior = search.scan.links[: len(search.picks)], search.scan.echoes, False
    sigma, seconds, prior = echoes[anchor].sigmas[PATH], 0, _NO_GUESS
    for second in range(first + 1, len(links)):
        link = links[second]
        if link.end == link.first or seconds == _SECONDS:
            continue
        seconds, search.sweep.work = seconds + 1, search.sweep.work - 1
        path, slope = path_to(search.scan.scene, link, tile.centre)
        reach = _TILE_REACH * (abs(dot(slope, tile.width)) + abs(dot(slope, tile.height)))
        reach += 0.01 * norm(moved(tile.width, 1.0, tile.height)) + 3.0 * sigma
        for echo in range(link.first, link.end):
            gap = abs(echoes[echo].values[PATH] - path) - 3.0 * echoes[echo].sigmas[PATH]
            if (
                gap > reach
                or search.scan.echoes[echo].is_barred
                or search.scan.echoes[anchor].is_barred
                or search.sweep.work < 0
            ):
                continue
            if not has_prior:
                refract(search.scan.scene, links, tile.centre)
                prior, has_prior = _prior(search, tile, sigma), True
            for k in range(len(links)):
                search.picks[k] = anchor if k == first else echo if k == second else MISS
            _grow(search, prior, second, log_tiles)


_NO_GUESS = Guess(Gaussian3(ZERO, ZERO_MATRIX), Gaussian3(ZERO, ZERO_MATRIX), 0.0, 0.0)


@kernel
def sweep_scan(own: Sweep, scan: LoadedScan) -> None:
    """Write the sets that have enough echoes, which may overlap, until the work runs out."""
    search = Search(own, scan, unset(_Picks).echoes[: scan.link_count])
    for k in range(scan.link_count - own.fewest + 1):
        for anchor in range(scan.links[k].first, scan.links[k].end):
            if scan.echoes[anchor].is_barred:
                continue
            surface = surface_of(
                scan.scene, scan.links[k], scan.echoes[anchor].values[PATH], scan.beam
            )
            tiles = surface.columns * surface.bands
            for number in range(tiles):
                if scan.echoes[anchor].is_barred or own.work < 0:
                    break
                _try_tile(search, k, anchor, tile_of(surface, number), math.log(tiles))


@entry
def sweep_echoes(
    values: Floats,
    fixes: Records[Fix],
    sweeps: Records[Sweep],
    scans: Records[LoadedScan],
    maps: Records[ClutterMap],
    sensors: Records[SensorModel],
) -> None:
    """`sweep_scan` for a packed scan, against the config's clutter, or the map's where that is denser."""
    scan, own = scans[0], sweeps[0]
    load_scan(scan, sensors, values, fixes, Cursor(0, 0))
    sector = sector_in_map(scan.beam)
    for link in links_of(scan):
        for echo in scan.echoes[link.first : link.end]:
            echo.log_clutter = log_excess(maps[0], sensors[link.sensor], sector, echo.values)
            echo.log_clutter -= own.log_hit + (
                0.0 if math.isnan(echo.values[RATE]) else own.log_rates
            )
    sweep_scan(own, scan)
