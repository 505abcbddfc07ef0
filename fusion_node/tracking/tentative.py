"""The tentative tracks' turn in a scan. Each takes what it likes of the echoes that are left."""

import math

from fusion_node.association.hypotheses import list_claims
from fusion_node.association.marginals import find_marginals
from fusion_node.association.windows import has_echo
from fusion_node.model.records import MANY, MISS, ScanFix, links_of
from fusion_node.model.sweeps import sector_of
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import log_one_plus_exp
from fusion_node.tracking.birth import LEAST_FREE, owner_of, weigh_fix
from fusion_node.tracking.claims import note_tentative_claims
from fusion_node.tracking.free_sets import add_fixes_of_free_echoes
from fusion_node.tracking.prediction import enter_track, may_be_in_scan
from fusion_node.tracking.records import Store
from fusion_node.tracking.stray_echoes import allow_for_strays
from fusion_node.tracking.update import update_track


@kernel
def _established_owner_of(store: Store, fix: ScanFix) -> int:
    owner = owner_of(store.scan, fix)
    return owner if 0 <= owner < store.memory.count and store.tracks[owner].is_established else MISS


@kernel
def holder_of(store: Store, fix: ScanFix) -> int:
    """The slot of the established track that has a fix's echoes, or else of the best tentative one
    that has every one of them; or MISS."""
    scan, holder, top = store.scan, _established_owner_of(store, fix), -math.inf
    for slot in range(store.memory.count if holder == MISS else 0):
        track = store.tracks[slot]
        has_all = track.hits > 0.5 and track.window.score > top and not track.is_over
        for pick in fix.picks[: scan.link_count * has_all]:
            has_all &= pick == MISS or has_echo(track.window, scan.echoes[pick].serial)
        if has_all:
            holder, top = slot, track.window.score
    return holder


@kernel
def _log_odds_of_new_source(store: Store, link: int, echo: int) -> float:
    """That an echo is of something new, by its share of the odds of its likeliest fix."""
    scan, top = store.scan, 0.0
    for fix in scan.fixes[: scan.fix_count]:
        if fix.picks[link] == echo:
            count = 0
            for pick in fix.picks[: scan.link_count]:
                count += pick != MISS
            top = max(top, log_one_plus_exp(fix.log_odds) / count)
    return top


@kernel
def _allow_for_other_sources(store: Store) -> None:
    """To a tentative track, an established one's echo is clutter, and so is a transient's."""
    scan = store.scan
    for k in range(scan.link_count):
        for n in range(scan.links[k].first, scan.links[k].first_group):
            echo = scan.echoes[n]
            rise = _log_odds_of_new_source(store, k, n) - math.log(
                max(1.0 - echo.reserved, LEAST_FREE)
            )
            echo.log_clutter += rise
            if echo.group != MISS:
                scan.echoes[echo.group].log_clutter += rise


@kernel
def follow_tentative_tracks(store: Store) -> None:
    """After the established tracks have taken their echoes."""
    scan, association, sector = store.scan, store.memory.association, sector_of(store.scan)
    if scan.emitter == MANY:
        allow_for_strays(store)
    for fix in scan.fixes[: scan.fix_count]:
        if _established_owner_of(store, fix) == MISS:
            weigh_fix(store, fix)
        else:
            fix.log_odds = -math.inf
    for link in links_of(scan):
        for group in scan.echoes[link.first_group : link.end]:
            group.is_barred = False
    if scan.emitter == MANY and not (scan.is_part or scan.is_review):
        add_fixes_of_free_echoes(store)
    is_first = True
    for slot in range(store.memory.count):
        track = store.tracks[slot]
        if track.is_established or not may_be_in_scan(store, track, sector):
            continue
        if is_first:
            _allow_for_other_sources(store)
        association.candidate_count, is_first = 0, False
        enter_track(store, slot)
        if association.candidate_count:
            list_claims(association, scan)
            find_marginals(association)
            update_track(store, association.candidates[0])
            note_tentative_claims(store, association.candidates[0])
