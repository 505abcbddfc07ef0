"""Which echoes the tracks have taken: for the clutter map, for a frame's review, and for the caller."""

from fusion_node.association.hypotheses import Candidate, all_claims_of, claims_of, hypotheses_of
from fusion_node.model.records import MISS, Echo, ScanFix, ScanLink, echoes_of, links_of
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.records import Records
from fusion_node.tracking.impostors import weight_as_clutter
from fusion_node.tracking.records import LIFE, AssignmentRecord, Claim, Store
from fusion_node.wire.messages import MAX_DELAYS

# A track that no spare echo vouches for holds its echoes only this firmly against a new target.
_UNCHECKED_HOLD = 0.5


@kernel
def note_claims(store: Store, candidate: Candidate, share: float) -> None:
    """Add a candidate's marginal probabilities to its echoes. `share` of them count as a target's."""
    association, echoes = store.memory.association, store.scan.echoes
    for n in all_claims_of(association, candidate):
        echoes[n].candidate_probability = 0.0
    for hypothesis in hypotheses_of(association, candidate):
        for n in claims_of(association, hypothesis):
            echo = echoes[n]
            echo.claimed += share * hypothesis.probability
            if candidate.track == MISS:
                continue
            weight = weight_as_clutter(store.memory, store.tracks[candidate.track], echo)
            echo.clutter_weight += weight * hypothesis.probability
            echo.candidate_probability += hypothesis.probability
            if echo.candidate_probability > 0.5:
                echo.owner, echo.owner_probability = candidate.track, echo.candidate_probability


@kernel
def _reserved_share(store: Store, echo: Echo) -> float:
    """How firmly the tracks hold an echo against a new target."""
    if echo.owner != MISS:
        owner = store.tracks[echo.owner]
        if owner.unchecked_fixes > 1 or owner.ghost_probability > 1.0 - LIFE.confirmed:
            return _UNCHECKED_HOLD * echo.claimed
    return echo.claimed


@kernel
def leave_claims(store: Store, claims: Records[Claim]) -> None:
    """After a part of a frame. `claims` has a place for each echo of each sensor."""
    for link in links_of(store.scan):
        for echo in echoes_of(store.scan, link):
            claim = claims[link.sensor * MAX_DELAYS + echo.index]
            claim.frame, claim.owner = store.memory.frames + 1, echo.owner
            claim.claimed, claim.reserved = echo.claimed, _reserved_share(store, echo)
            claim.clutter_weight = echo.clutter_weight


@kernel
def take_up_claims(store: Store, claims: Records[Claim]) -> None:
    """Before a frame's review, those that its parts have left."""
    store.memory.frames += 1
    for link in links_of(store.scan):
        for echo in echoes_of(store.scan, link):
            claim = claims[link.sensor * MAX_DELAYS + echo.index]
            if claim.frame == store.memory.frames:
                echo.claimed, echo.reserved, echo.owner = claim.claimed, claim.reserved, claim.owner
                echo.clutter_weight = claim.clutter_weight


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
    own.probability, own.reserved = echo.owner_probability, _reserved_share(store, echo)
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
