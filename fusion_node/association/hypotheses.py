"""What each candidate, a track or a new target, may have given in a scan.

A hypothesis is a set of echoes, one at most from each link. Its weight is its odds against the
candidate's having given none, which is a hypothesis like any other.
"""

import math
from typing import Annotated

from fusion_node.filtering.motion import MODES
from fusion_node.model.records import MISS, MOST_ECHOES, MOST_LINKS, LoadedScan
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.records import Record, Records

NO_FIX = -1
MOST_CANDIDATES, _MOST_CLAIMS = 2048, 1 << 16
# A candidate looks for sets in up to three rounds, and keeps so many from each.
_MOST_A_ROUND = 8
_MOST_EACH = 1 + 3 * _MOST_A_ROUND
_MOST_HYPOTHESES = MOST_CANDIDATES * _MOST_EACH
MASK_WORDS = 4


class Hypothesis(Record):
    picks: Annotated[Integers, MOST_LINKS]  # for each link, an echo or MISS
    hits: int  # how many of those are echoes
    fix: int  # that of the scan's fixes which stands for the set, or NO_FIX for the echoes themselves
    log_weight: float
    log_weights_by_mode: Annotated[Floats, MODES]  # each motion mode's part of the weight
    probability: float  # its marginal one, given all the other candidates
    # Its echoes are these of the association's `claims`.
    first_claim: int
    end_claim: int
    mask: Annotated[Integers, MASK_WORDS]  # a bit for each of its echoes that a rival wants too


class Candidate(Record):
    track: int  # its slot, or MISS for the new target that `fix` may be of
    fix: int
    silence: float  # the probability that it gives no echo, if it exists
    visible_silence: float  # the same, if it has not faded either
    silences_by_mode: Annotated[Floats, MODES]  # and its `silence` in each motion mode
    # Its hypotheses run from `first` to `end`, and those of the round in hand begin at `round`.
    first: int
    round: int
    end: int
    best: int
    cluster: int  # the first of the candidates with which it competes for echoes


class JointLevel(Record):
    """One candidate's place in the search over a cluster's joint hypotheses."""

    candidate: int
    choice: int  # the rank of the hypothesis that is being tried
    score: float  # the log weight of the choices above it
    mask: Annotated[Integers, MASK_WORDS]  # the echoes that those have taken


class Holder(Record):
    """Who wants an echo."""

    candidate: int  # the first to do so
    bit: int  # its place in the masks, if several do


class Association(Record):
    """Of the scan in hand."""

    candidate_count: int
    claim_count: int
    candidates: Annotated[Records[Candidate], MOST_CANDIDATES]
    hypotheses: Annotated[Records[Hypothesis], _MOST_HYPOTHESES]
    # The echoes of each hypothesis in turn, with each group replaced by its members.
    claims: Annotated[Integers, _MOST_CLAIMS]
    ranked: Annotated[Integers, _MOST_HYPOTHESES]  # each candidate's hypotheses, the heaviest first
    levels: Annotated[Records[JointLevel], MOST_CANDIDATES + 1]
    holders: Annotated[Records[Holder], MOST_ECHOES]


@inlined
def candidates_of(association: Association) -> Records[Candidate]:
    return association.candidates[: association.candidate_count]


@inlined
def hypotheses_of(association: Association, candidate: Candidate) -> Records[Hypothesis]:
    """The first is that it gave nothing."""
    return association.hypotheses[candidate.first : candidate.end]


@inlined
def claims_of(association: Association, hypothesis: Hypothesis) -> Integers:
    return association.claims[hypothesis.first_claim : hypothesis.end_claim]


@inlined
def all_claims_of(association: Association, candidate: Candidate) -> Integers:
    """Those of all its hypotheses, with repeats."""
    first, last = association.hypotheses[candidate.first], association.hypotheses[candidate.end - 1]
    return association.claims[first.first_claim : last.end_claim]


@kernel
def has_room(association: Association) -> bool:
    return association.candidate_count < MOST_CANDIDATES


@kernel
def add_candidate(association: Association, track: int, fix: int, link_count: int) -> Candidate:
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


@inlined
def _is_same(hypothesis: Hypothesis, picks: Integers, fix: int) -> bool:
    is_same = hypothesis.fix == fix
    for k in range(len(picks)):
        is_same &= hypothesis.picks[k] == picks[k]
    return is_same


@kernel
def offer(
    association: Association,
    candidate: Candidate,
    picks: Integers,
    fix: int,
    mode: int,
    log_weight: float,
) -> None:
    """Note a set's weight under one mode. When there is no room, the round's weakest set goes."""
    hypotheses, place, weakest = association.hypotheses, candidate.end, candidate.round
    if not math.isfinite(log_weight):
        return
    for n in range(candidate.first + 1, candidate.end):
        if _is_same(hypotheses[n], picks, fix):
            place = n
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
            fresh.log_weights_by_mode[k] = -math.inf
        for k in range(len(picks)):
            fresh.picks[k] = picks[k]
            if picks[k] != MISS:
                fresh.hits += 1
    own = hypotheses[place]
    if own.log_weights_by_mode[mode] == -math.inf:
        top, gap = max(own.log_weight, log_weight), abs(own.log_weight - log_weight)
        own.log_weights_by_mode[mode], own.log_weight = log_weight, top + math.log1p(math.exp(-gap))
    if own.log_weight > hypotheses[candidate.best].log_weight:
        candidate.best = place


@kernel
def list_claims(association: Association, scan: LoadedScan) -> None:
    """Spell out each hypothesis's echoes. One that finds no room is given up."""
    count = 0
    for candidate in candidates_of(association):
        for hypothesis in hypotheses_of(association, candidate):
            hypothesis.first_claim = count
            for k in range(scan.link_count):
                link, pick = scan.links[k], hypothesis.picks[k]
                if pick == MISS:
                    continue
                is_group = pick >= link.first_group
                for echo in (
                    range(link.first, link.first_group) if is_group else range(pick, pick + 1)
                ):
                    if count == _MOST_CLAIMS:
                        hypothesis.log_weight = -math.inf
                    elif echo == pick or scan.echoes[echo].group == pick:
                        association.claims[count], count = echo, count + 1
            hypothesis.end_claim = count
    association.claim_count = count
