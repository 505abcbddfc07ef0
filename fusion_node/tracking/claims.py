"""Which echoes the tracks have taken: for the clutter map, for a frame's review, and for the caller."""

from fusion_node.association.hypotheses import (
    Candidate,
    Hypothesis,
    all_claims_of,
    claims_of,
    hypotheses_of,
)
from fusion_node.model.records import MISS, Echo, LoadedScan, ScanFix, ScanLink, echoes_of, links_of
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.records import Records
from fusion_node.tracking.records import UNVOUCHED, AssignmentRecord, Claim, Store
from fusion_node.tracking.speeds import is_fast_enough
from fusion_node.tracking.unexplained import explain
from fusion_node.wire.messages import MAX_DELAYS


@kernel
def _is_in_group(scan: LoadedScan, hypothesis: Hypothesis, echo: Echo) -> bool:
    is_in = False
    for pick in hypothesis.picks[: scan.link_count if echo.group != MISS else 0]:
        is_in |= pick == echo.group
    return is_in


@kernel
def note_claims(store: Store, candidate: Candidate) -> None:
    """Add an established track's marginal probabilities to its echoes."""
    association, echoes = store.memory.association, store.scan.echoes
    track = store.tracks[candidate.track]
    # What is not yet known to be fast enough counts as clutter, or its track would hide that from the map.
    is_target = track.number > 0 or is_fast_enough(track)
    for n in all_claims_of(association, candidate):
        echoes[n].candidate_probability = 0.0
    for hypothesis in hypotheses_of(association, candidate):
        for n in claims_of(association, hypothesis):
            echo = echoes[n]
            echo.claimed += hypothesis.probability
            # One that no spare echo has vouched for may be a ghost, so new targets may borrow from it.
            # So they may from a group, which may as well be of two targets.
            is_firm = track.unchecked_fixes < UNVOUCHED and not _is_in_group(
                store.scan, hypothesis, echo
            )
            echo.reserved += hypothesis.probability if is_firm else 0.0
            echo.clutter_weight += 0.0 if is_target else hypothesis.probability
            echo.candidate_probability += hypothesis.probability
            if echo.candidate_probability > 0.5:
                echo.owner, echo.owner_probability = candidate.track, echo.candidate_probability


@kernel
def note_tentative_claims(store: Store, candidate: Candidate) -> None:
    """An echo that no established track has goes to the tentative one with the best score."""
    association, track = store.memory.association, store.tracks[candidate.track]
    best = association.hypotheses[candidate.best]
    probability = track.existence * best.probability
    if probability > 0.5 and track.speed_odds > 0.0:
        explain(store.memory, track.window, track.existence)
    for n in claims_of(association, best):
        echo = store.scan.echoes[n]
        if echo.owner != MISS:
            owner = store.tracks[echo.owner]
            if owner.is_established or owner.window.score > track.window.score:
                continue
        if probability > 0.5:
            echo.owner, echo.owner_probability = candidate.track, probability


@kernel
def leave_claims(store: Store, claims: Records[Claim]) -> None:
    """After a part of a frame. `claims` has a place for each echo of each sensor."""
    for link in links_of(store.scan):
        for echo in echoes_of(store.scan, link):
            claim = claims[link.sensor * MAX_DELAYS + echo.index]
            claim.frame, claim.owner = store.memory.frames + 1, echo.owner
            claim.claimed, claim.reserved = echo.claimed, echo.reserved
            claim.clutter_weight, claim.serial = echo.clutter_weight, echo.serial


@kernel
def take_up_claims(store: Store, claims: Records[Claim]) -> None:
    """Before a frame's review, those that its parts have left."""
    store.memory.frames += 1
    for link in links_of(store.scan):
        for echo in echoes_of(store.scan, link):
            claim = claims[link.sensor * MAX_DELAYS + echo.index]
            if claim.frame == store.memory.frames:
                echo.claimed, echo.reserved, echo.owner = claim.claimed, claim.reserved, claim.owner
                echo.clutter_weight, echo.serial = claim.clutter_weight, claim.serial


@kernel
def _add_assignment(
    store: Store, assignments: Records[AssignmentRecord], link: ScanLink, echo: Echo, slot: int
) -> AssignmentRecord:
    memory = store.memory
    own, memory.assignments = assignments[memory.assignments], memory.assignments + 1
    own.sensor = link.sensor
    own.detection = echo.index
    own.slot = slot
    own.serial = 0
    own.number = 0
    own.probability, own.reserved = echo.owner_probability, echo.reserved
    own.starts_track = False
    if slot != MISS:
        own.serial, own.number = store.tracks[slot].serial, store.tracks[slot].number
    return own


@kernel
def write_assignments(store: Store, assignments: Records[AssignmentRecord]) -> None:
    """Of the echoes that tracks have taken in this scan."""
    for link in links_of(store.scan):
        for echo in echoes_of(store.scan, link):
            if echo.owner_probability > 0.0 or (store.scan.is_part and echo.claimed > 0.5):
                _add_assignment(store, assignments, link, echo, echo.owner)


@kernel
def write_first_assignments(
    store: Store, assignments: Records[AssignmentRecord], fix: ScanFix, slot: int
) -> None:
    """Of the echoes of the fix from which the track in this slot has just begun."""
    for k in range(store.scan.link_count):
        if fix.picks[k] != MISS:
            echo = store.scan.echoes[fix.picks[k]]
            own = _add_assignment(store, assignments, store.scan.links[k], echo, slot)
            own.probability, own.starts_track = 1.0, True
