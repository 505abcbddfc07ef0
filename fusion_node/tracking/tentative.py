"""The tentative tracks' turn in a scan. Each takes what it likes of the echoes that are left."""

import math

from fusion_node.association.hypotheses import Candidate, candidates_of, has_room, list_claims
from fusion_node.association.marginals import find_marginals
from fusion_node.association.windows import has_echo
from fusion_node.model.records import MANY, MISS, ScanFix, links_of
from fusion_node.model.sweeps import sector_of
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import log_one_plus_exp
from fusion_node.numerics.stack import copy_into
from fusion_node.tracking.alternatives import propose_alternatives
from fusion_node.tracking.birth import LEAST_FREE, lasting_share, owner_of, weigh_fix
from fusion_node.tracking.claims import note_tentative_claims
from fusion_node.tracking.free_sets import add_fixes_of_free_echoes
from fusion_node.tracking.journal import note_branch
from fusion_node.tracking.prediction import enter_track, may_be_in_scan
from fusion_node.tracking.records import UNVOUCHED, Store, TrackState
from fusion_node.tracking.scores import score_silence
from fusion_node.tracking.stray_echoes import allow_for_strays
from fusion_node.tracking.update import update_track

# A fix that is a new target's with this probability is worth the work of keeping its options open.
_PLAINLY_NEW = 0.1


@kernel
def _established_owner_of(store: Store, fix: ScanFix) -> int:
    owner = owner_of(store.scan, fix)
    return owner if 0 <= owner < store.memory.count and store.tracks[owner].is_established else MISS


@kernel
def holder_of(store: Store, fix: ScanFix) -> int:
    """The slot of the established track that has a fix's echoes, or else of the best tentative one
    that has every one of them; or MISS."""
    scan, holder, top = store.scan, _established_owner_of(store, fix), -math.inf
    if holder != MISS:
        return holder
    for slot in range(store.memory.count):
        track = store.tracks[slot]
        if track.hits <= 0.5 or track.window.score <= top or track.is_over:
            continue
        has_all = True
        for pick in fix.picks[: scan.link_count]:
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
def _keep_silent_branch(store: Store, candidate: Candidate) -> None:
    """A new track is wider than a beam, and the first echoes that the beam shows it may be a neighbour's.
    So it splits, and one branch waits for the rest of the sweep."""
    memory, track = store.memory, store.tracks[candidate.track]
    is_heard = memory.association.hypotheses[candidate.first].probability < 0.5
    if not (is_heard and candidate.silence > 0.5 and _is_plainly_new(store, track)):
        return
    if memory.count == len(store.tracks):
        memory.cut += 1
        return
    branch = store.tracks[memory.count]
    copy_into(branch, track)
    memory.count, memory.started = memory.count + 1, memory.started + 1
    branch.serial, branch.novelty = memory.started, 0.0
    note_branch(memory.journal, branch, track)
    score_silence(branch, candidate.silence)


@kernel
def _is_plainly_new(store: Store, track: TrackState) -> bool:
    """Whether it has only its first fix, and that may well be a target's. Such tracks are wide enough
    to take each other's echoes, and neither is an alternative to the other."""
    is_likely = track.novelty * lasting_share(store) > _PLAINLY_NEW and not track.unchecked_fixes
    return is_likely and track.updated_at == track.born_at


@kernel
def _update_candidates(store: Store) -> None:
    association = store.memory.association
    if association.candidate_count:
        propose_alternatives(store)
        list_claims(association, store.scan)
        find_marginals(association)
        for candidate in candidates_of(association):
            _keep_silent_branch(store, candidate)
            update_track(store, candidate)
            note_tentative_claims(store, candidate)
    association.candidate_count = 0


@kernel
def _follow(store: Store) -> None:
    """Each one alone; but those that are plainly new share the echoes out."""
    association, sector, is_first = store.memory.association, sector_of(store.scan), True
    association.candidate_count, count = 0, store.memory.count
    for is_joint in (False, True):
        for slot in range(count):
            track = store.tracks[slot]
            if track.is_established or _is_plainly_new(store, track) != is_joint:
                continue
            if not (may_be_in_scan(store, track, sector) and has_room(association)):
                continue
            if is_first:
                _allow_for_other_sources(store)
            is_first = False
            enter_track(store, slot)
            if not is_joint:
                _update_candidates(store)
    _update_candidates(store)


@kernel
def follow_tentative_tracks(store: Store) -> None:
    """After the established tracks have taken their echoes."""
    scan = store.scan
    if scan.emitter == MANY:
        allow_for_strays(store)
    for fix in scan.fixes[: scan.fix_count]:
        owner = _established_owner_of(store, fix)
        if owner == MISS:
            weigh_fix(store, fix)
        elif store.tracks[owner].unchecked_fixes >= UNVOUCHED:
            fix.log_odds = -math.inf  # its owner may be a ghost, whose rivals need its echoes
    for link in links_of(scan):
        for group in scan.echoes[link.first_group : link.end]:
            group.is_barred = False
    if scan.emitter == MANY and not (scan.is_part or scan.is_review):
        add_fixes_of_free_echoes(store)
    _follow(store)
