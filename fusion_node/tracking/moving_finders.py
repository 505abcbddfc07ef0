"""Tracks from one direction finder that moves. Its earlier places stand in for other sensors."""

import math

from fusion_node.association.gates import GATE_CHI2
from fusion_node.filtering.fixes import compare
from fusion_node.filtering.gaussian import Gaussian
from fusion_node.initiation.triangulation import remember, triangulate
from fusion_node.model.links import NAMELESS
from fusion_node.model.records import MISS, NAME_ODDS, ScanFix
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import moved, norm, vector_at
from fusion_node.numerics.stack import unset
from fusion_node.solver.model.quantities import AZIMUTH
from fusion_node.solver.model.scene import place
from fusion_node.tracking.birth import begin_track, initialise
from fusion_node.tracking.records import LIFE, Store
from fusion_node.tracking.states import WIDEST, summarise


@kernel
def _slot_of_name(store: Store, emitter: float) -> int:
    for slot in range(store.memory.count if emitter > NAMELESS else 0):
        if store.tracks[slot].emitter == emitter and not store.tracks[slot].is_over:
            return slot
    return MISS


@kernel
def _slot_at(store: Store, fix: ScanFix) -> int:
    """That of a nameless track which has taken no bearing, and fits the fix; or MISS."""
    state = unset(Gaussian)
    for slot in range(store.memory.count):
        track = store.tracks[slot]
        if track.emitter == NAMELESS and track.hits < 0.5 and not track.is_over:
            summarise(track, state)
            if compare(fix, state, store.scan.time - track.time).chi2 < GATE_CHI2:
                return slot
    return MISS


@kernel
def _follow_bearing(store: Store, n: int) -> None:
    scan, memory, fix = store.scan, store.memory, unset(ScanFix)
    link, echo = scan.links[0], scan.echoes[n]
    latest = remember(memory.bearings, scan, link, echo)
    slot = _slot_of_name(store, latest.emitter) if latest.emitter else echo.owner
    if slot != MISS:
        track = store.tracks[slot]
        track.hits *= 2.0
        reach = norm(moved(vector_at(track.position, 0), -1.0, place(link)))
        # A filter's linear model holds where the range is known to a tenth. Until then the grid does better.
        if not latest.emitter or (track.hits > 1.0 and track.level_sigma < 0.1 * reach):
            return
    oldest_s = memory.coast * (LIFE.named_coasts if latest.emitter else LIFE.memory_coasts)
    if not triangulate(memory.bearings, scan, latest, fix, 0.5 * memory.speed_max, oldest_s):
        return
    reach = norm(moved(vector_at(fix.mean, 0), -1.0, place(link)))
    is_bounded = latest.emitter > NAMELESS and scan.scene.reach < math.inf
    if not (is_bounded or fix.covariance[0, 0] + fix.covariance[1, 1] < (WIDEST * reach) ** 2):
        return
    fix.picks[0] = n
    log_odds = fix.log_evidence + math.log(NAME_ODDS if latest.emitter else LIFE.births)
    existence = 1.0 / (1.0 + math.exp(-log_odds))
    if slot == MISS and not latest.emitter:
        slot = _slot_at(store, fix)
    if slot != MISS:
        initialise(store, store.tracks[slot], fix)
    elif log_odds > 0.0:
        slot = begin_track(store, fix, existence, fix.log_evidence)
    if slot != MISS:
        track = store.tracks[slot]
        track.existence, track.hits = max(track.existence, existence), 2.0
        track.window.score = max(track.window.score, log_odds)


@kernel
def follow_moving_finder(store: Store) -> None:
    """After the tracks have taken their bearings. It does nothing for any other scan."""
    scan, link = store.scan, store.scan.links[0]
    if scan.link_count != 1 or scan.is_review or link.quantity != AZIMUTH:
        return
    if place(link) != vector_at(store.sensors[link.sensor].site, 0):
        for n in range(link.first, link.first_group):
            _follow_bearing(store, n)
