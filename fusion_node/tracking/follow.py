"""Take scans in turn: weigh each candidate's hypotheses, find their marginals, and act on those."""

from fusion_node.association.hypotheses import has_room, list_claims
from fusion_node.association.marginals import find_marginals
from fusion_node.model import clutter
from fusion_node.model.groups import add_groups
from fusion_node.model.records import MANY, MISS
from fusion_node.model.scan import load_scan
from fusion_node.numerics.arrays import Floats, Record, Records
from fusion_node.numerics.jit import entry, kernel
from fusion_node.tracking.birth import (
    enter_fixes,
    give_birth,
    lasting_share,
    owner_of,
    weigh_fixes,
)
from fusion_node.tracking.impostors import weight_as_clutter
from fusion_node.tracking.life import close, review
from fusion_node.tracking.prediction import enter, may_be_in, propose
from fusion_node.tracking.records import LIFE, Messages, Store
from fusion_node.tracking.update import update

# A track that no spare echo vouches for holds its echoes only this firmly against a new target.
_UNCHECKED_HOLD = 0.5


@kernel
def _weigh_echoes(store: Store, claims: Records) -> None:
    scan, sky = store.scan, store.memory.clutter
    if scan.emitter == MANY and store.memory.learns:
        clutter.begin_scan(sky, store.sensors, scan)
    for link in scan.links[: scan.link_count]:
        for echo in scan.echoes[link.first : link.end]:
            echo.log_clutter = clutter.log_density(sky, store.sensors, scan, link, echo)
            echo.held = echo.suspect = 0.0
            if scan.is_review:
                claim = claims[link.sensor, echo.index]
                echo.claimed, echo.held, echo.owner = claim.claimed, claim.held, claim.owner
                echo.suspect = claim.suspect
        add_groups(scan, link, store.sensors[link.sensor].split_probability)
        for echo in scan.echoes[link.first : link.first_group]:
            if echo.group != MISS:
                scan.echoes[echo.group].held = max(scan.echoes[echo.group].held, echo.held)


@kernel
def _bar_rivals_echoes(scan: Record, best: Record, is_barred: bool) -> None:
    for k in range(scan.link_count):
        for n in range(scan.links[k].first, scan.links[k].first_group):
            scan.echoes[n].is_barred = is_barred and scan.echoes[n].wanted > (best.picks[k] == n)


@kernel
def _propose_alternatives(store: Store) -> None:
    """Each track whose best echoes another wants too looks for what it would take without them."""
    association, scan = store.memory.association, store.scan
    candidates, claims = association.candidates[: association.candidate_count], association.claims
    list_claims(association, scan)
    for candidate in candidates:
        best = association.hypotheses[candidate.best]
        for echo in claims[best.first_claim : best.end_claim]:
            scan.echoes[echo].wanted += 1
    for candidate in candidates:
        best, is_contested = association.hypotheses[candidate.best], False
        for echo in claims[best.first_claim : best.end_claim]:
            is_contested |= scan.echoes[echo].wanted > 1
        if is_contested:
            _bar_rivals_echoes(scan, best, True)
            first_choice, candidate.best = candidate.best, candidate.first
            propose(store, candidate)
            candidate.best = first_choice
            _bar_rivals_echoes(scan, best, False)


@kernel
def _propose_groups(store: Store) -> None:
    association, has_groups = store.memory.association, False
    for link in store.scan.links[: store.scan.link_count]:
        for group in store.scan.echoes[link.first_group : link.end]:
            group.is_barred, has_groups = False, True
    for candidate in association.candidates[: association.candidate_count if has_groups else 0]:
        propose(store, candidate)


@kernel
def _note_claims(store: Store, candidate: Record, share: float) -> None:
    association, echoes = store.memory.association, store.scan.echoes
    own = association.hypotheses[candidate.first : candidate.end]
    for n in association.claims[own[0].first_claim : own[-1].end_claim]:
        echoes[n].own_claim = 0.0
    for hypothesis in own:
        for n in association.claims[hypothesis.first_claim : hypothesis.end_claim]:
            echoes[n].claimed += share * hypothesis.probability
            if candidate.track != MISS:
                weight = weight_as_clutter(store.memory, store.tracks[candidate.track], echoes[n])
                echoes[n].suspect += weight * hypothesis.probability
            echoes[n].own_claim += hypothesis.probability
            if candidate.track != MISS and echoes[n].own_claim > 0.5:
                echoes[n].owner = candidate.track


@kernel
def _leave_claims(store: Store, claims: Records) -> None:
    for link in store.scan.links[: store.scan.link_count]:
        for echo in store.scan.echoes[link.first : link.first_group]:
            claim = claims[link.sensor, echo.index]
            claim.claimed, claim.held, claim.owner = echo.claimed, echo.claimed, echo.owner
            claim.suspect = echo.suspect
            if echo.owner != MISS:
                owner = store.tracks[echo.owner]
                if owner.unchecked > 1 or owner.ghost > 1.0 - LIFE.confirmed:
                    claim.held *= _UNCHECKED_HOLD


@kernel
def _take(store: Store, claims: Records) -> None:
    memory, scan, association = store.memory, store.scan, store.memory.association
    association.candidate_count = 0
    _weigh_echoes(store, claims)
    if scan.fix_count:
        weigh_fixes(store)
    for k in range(memory.count):
        store.tracks[k].is_over |= scan.time - store.tracks[k].located > store.tracks[k].coast
    for is_confirmed in (True, False):  # so that those are served first when room runs out
        for k in range(memory.count):
            track = store.tracks[k]
            if (
                (track.number > 0) == is_confirmed
                and may_be_in(store, track)
                and has_room(association)
            ):
                enter(store, k)
    if association.candidate_count > 1:
        _propose_alternatives(store)
    _propose_groups(store)
    tracks = association.candidate_count
    if scan.fix_count:
        enter_fixes(store)
    list_claims(association, scan)
    find_marginals(association)

    for candidate in association.candidates[:tracks]:
        update(store, candidate)
        _note_claims(store, candidate, 1.0)
    for fix in scan.fixes[: scan.fix_count]:
        owner = owner_of(scan, fix)
        if 0 <= owner < memory.count:
            review(store, owner, fix)
    for candidate in association.candidates[tracks : association.candidate_count]:
        probability = 1.0 - association.hypotheses[candidate.first].probability
        if (
            owner_of(scan, scan.fixes[candidate.fix]) == MISS
        ):  # else it would be that track's double
            give_birth(store, scan.fixes[candidate.fix], probability)
        _note_claims(store, candidate, lasting_share(store))
    if scan.is_part:
        _leave_claims(store, claims)
    elif scan.emitter == MANY and memory.learns:
        clutter.learn(memory.clutter, store.sensors, scan)


@entry
def follow_scans(
    values: Floats,
    at: int,
    index: int,
    memories: Records,
    scans: Records,
    tracks: Records,
    sensors: Records,
    claims: Records,
    heads: Floats,
    states: Floats,
) -> tuple[int, int]:
    """Take the scans from this place in `values`, while the messages have room. `index` numbers
    them. Returns the place and the index of the next."""
    store, out = Store(memories[0], scans[0], tracks, sensors), Messages(heads, states)
    store.memory.written = 0
    while at < len(values) and store.memory.written + len(tracks) <= len(heads):
        at = load_scan(store.scan, sensors, values, at)
        _take(store, claims)
        if not store.scan.is_part:
            close(store, out, index)
        index += 1
    return at, index
