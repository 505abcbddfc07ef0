"""What each candidate, a track or a new target, may have given in a scan.

A hypothesis is a set of echoes, one at most from each link. Its weight is its odds against the
candidate's having given none, which is a hypothesis like any other.
"""

import math

from fusion_node.filtering.imm import MODES
from fusion_node.model.records import MISS, MOST_ECHOES, MOST_LINKS
from fusion_node.numerics.arrays import Integers, Record, record_type
from fusion_node.numerics.jit import kernel

NO_FIX = -1
MOST_CANDIDATES, _MOST_CLAIMS = 512, 1 << 16
# A candidate looks for sets in up to three rounds, and keeps so many from each.
_MOST_A_ROUND = 8
_MOST_EACH = 1 + 3 * _MOST_A_ROUND
_MOST_HYPOTHESES = MOST_CANDIDATES * _MOST_EACH
MASK_WORDS = 4

HYPOTHESIS = record_type(
    *("log_weight", "probability"),
    # `fix` is that of the scan's fixes which the set stands for, or NO_FIX for raw echoes.
    whole=("fix", "hits", "first_claim", "end_claim"),
    by_mode=MODES,  # the log of each mode's part of the weight
    picks=("i8", MOST_LINKS),
    mask=("i8", MASK_WORDS),  # a bit for each of its echoes that a rival wants
)
CANDIDATE = record_type(
    *("silence", "visible_silence"),  # the chances that it gives nothing; and if it has not faded
    # `track` is its place among the tracks, or MISS for the target that `fix` may be of.
    whole=("track", "fix", "first", "round", "end", "best", "cluster"),
)
# One level of the search over a cluster's joint hypotheses.
_LEVEL = record_type("score", whole=("candidate", "choice"), mask=("i8", MASK_WORDS))

ASSOCIATION = record_type(
    whole=("candidate_count", "claim_count"),
    candidates=(CANDIDATE, MOST_CANDIDATES),
    hypotheses=(HYPOTHESIS, _MOST_HYPOTHESES),
    claims=("i8", _MOST_CLAIMS),  # the echoes of each hypothesis, with its groups spelt out
    ranked=("i8", _MOST_HYPOTHESES),
    levels=(_LEVEL, MOST_CANDIDATES + 1),
    holders=(record_type(whole=("candidate", "bit")), MOST_ECHOES),
)


@kernel
def has_room(association: Record) -> bool:
    return bool(association.candidate_count < MOST_CANDIDATES)


@kernel
def add_candidate(association: Record, track: int, fix: int, link_count: int) -> Record:
    """Its first hypothesis is that it gave nothing."""
    candidate = association.candidates[association.candidate_count]
    candidate.track, candidate.fix = track, fix
    candidate.first = candidate.best = association.candidate_count * _MOST_EACH
    candidate.round = candidate.end = candidate.first + 1
    nothing = association.hypotheses[candidate.first]
    nothing.log_weight, nothing.fix, nothing.hits = 0.0, NO_FIX, 0
    for k in range(link_count):
        nothing.picks[k] = MISS
    association.candidate_count += 1
    return candidate


@kernel
def offer(
    association: Record, candidate: Record, picks: Integers, fix: int, mode: int, log_weight: float
) -> None:
    """Note a set's weight under one mode. When there is no room, the round's weakest set goes."""
    hypotheses, place, weakest = association.hypotheses, candidate.end, candidate.round
    if not abs(log_weight) < math.inf:
        return
    for n in range(candidate.first + 1, candidate.end):
        is_same = hypotheses[n].fix == fix
        for k in range(len(picks)):
            is_same &= hypotheses[n].picks[k] == picks[k]
        place = n if is_same else place
        if n > weakest and hypotheses[n].log_weight < hypotheses[weakest].log_weight:
            weakest = n
    if place == candidate.end:
        if place == candidate.round + _MOST_A_ROUND:
            if log_weight <= hypotheses[weakest].log_weight:
                return
            place = weakest
        fresh, candidate.end = hypotheses[place], max(candidate.end, place + 1)
        fresh.log_weight, fresh.fix, fresh.hits = -math.inf, fix, 0
        for k in range(MODES):
            fresh.by_mode[k] = -math.inf
        for k in range(len(picks)):
            fresh.picks[k], fresh.hits = picks[k], fresh.hits + (picks[k] != MISS)
    own = hypotheses[place]
    if own.by_mode[mode] == -math.inf:
        top, gap = max(own.log_weight, log_weight), abs(own.log_weight - log_weight)
        own.by_mode[mode], own.log_weight = log_weight, top + math.log1p(math.exp(-gap))
    if own.log_weight > hypotheses[candidate.best].log_weight:
        candidate.best = place


@kernel
def list_claims(association: Record, scan: Record) -> None:
    """Spell out each hypothesis's echoes. One that finds no room is given up."""
    count = 0
    for candidate in association.candidates[: association.candidate_count]:
        for hypothesis in association.hypotheses[candidate.first : candidate.end]:
            hypothesis.first_claim = count
            for k in range(scan.link_count):
                link, pick = scan.links[k], hypothesis.picks[k]
                first, end = (
                    (link.first, link.first_group) if pick >= link.first_group else (pick, pick + 1)
                )
                for echo in range(first, end if pick != MISS else MISS):
                    if count == _MOST_CLAIMS:
                        hypothesis.log_weight = -math.inf
                    elif pick in (echo, scan.echoes[echo].group):
                        association.claims[count], count = echo, count + 1
            hypothesis.end_claim = count
    association.claim_count = count
