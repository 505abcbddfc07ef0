"""Each hypothesis's marginal probability, given that no echo has two sources.

Candidates that want the same echoes form a cluster, whose joint hypotheses are summed by branch and
bound. Belief propagation would be cheaper, but two candidates that share several echoes make short
loops, in which it gives all to whichever it visits first.
"""

import math

from fusion_node.association.hypotheses import (
    MASK_WORDS,
    Association,
    Candidate,
    Hypothesis,
    JointLevel,
    all_claims_of,
    candidates_of,
    claims_of,
    hypotheses_of,
)
from fusion_node.numerics.jit import inlined, kernel

# Joint hypotheses count if their log weight is within the first of these of the best's. A cluster
# that takes more than its work tries the next.
_MARGINS = (12.0, 5.0, 2.0, 0.0)
_MOST_WORK = 50_000
_NOBODY, _SEVERAL = -1, -2


@kernel
def _cluster_of(association: Association, k: int) -> int:
    while association.candidates[k].cluster != k:
        k = association.candidates[k].cluster
    return k


@kernel
def _form_clusters(association: Association) -> None:
    """Join the candidates that want one echo, by union and find."""
    candidates, holders = association.candidates, association.holders
    for echo in association.claims[: association.claim_count]:
        holders[echo].candidate = holders[echo].bit = _NOBODY
    for k in range(association.candidate_count):
        candidates[k].cluster = k
        for echo in all_claims_of(association, candidates[k]):
            holder = holders[echo]
            if holder.candidate in (_NOBODY, k):
                holder.candidate = k
            else:
                own, other = _cluster_of(association, k), _cluster_of(association, holder.candidate)
                candidates[max(own, other)].cluster, holder.bit = min(own, other), _SEVERAL
    for k in range(association.candidate_count):
        candidates[k].cluster = _cluster_of(association, k)


@kernel
def _rank_and_mask(association: Association, candidate: Candidate, bits: int) -> int:
    """Rank its hypotheses, and write their masks. Returns how many bits the cluster now uses."""
    hypotheses, ranked = association.hypotheses, association.ranked
    for n in range(candidate.first, candidate.end):
        own, place = hypotheses[n], n
        while place > candidate.first and hypotheses[ranked[place - 1]].log_weight < own.log_weight:
            ranked[place], place = ranked[place - 1], place - 1
        ranked[place] = n
        for word in range(MASK_WORDS):
            own.mask[word] = 0
        for echo in claims_of(association, own):
            holder = association.holders[echo]
            if holder.bit == _SEVERAL:
                holder.bit, bits = bits % (64 * MASK_WORDS), bits + 1
            if holder.bit >= 0:
                own.mask[holder.bit // 64] |= 1 << holder.bit % 64
    return bits


@inlined
def _is_free(hypothesis: Hypothesis, taken: JointLevel, released: Hypothesis) -> bool:
    """Whether none of its echoes is taken, other than by the hypothesis that is released."""
    shared = 0
    for word in range(MASK_WORDS):
        shared |= hypothesis.mask[word] & taken.mask[word] & ~released.mask[word]
    return shared == 0


@kernel
def _upper_bound(association: Association, level: int, size: int) -> float:
    """The most that the candidates from a level on can add to a joint hypothesis's log weight."""
    hypotheses, taken, total = association.hypotheses, association.levels[level], 0.0
    for later in association.levels[level:size]:
        n = first = association.candidates[later.candidate].first
        while not _is_free(hypotheses[association.ranked[n]], taken, hypotheses[first]):
            n += 1
        total += hypotheses[association.ranked[n]].log_weight
    return total


@kernel
def _count_joint(association: Association, size: int, kept: float, weight: float) -> None:
    """Share a joint hypothesis's weight among all that each candidate could have in it, which makes
    up for most of the joint hypotheses that are left out. The sums so far are scaled by `kept`."""
    hypotheses, taken = association.hypotheses, association.levels[size]
    for level in association.levels[:size]:
        candidate, top, total = association.candidates[level.candidate], -math.inf, 0.0
        chosen = hypotheses[association.ranked[level.choice]]
        for n in association.ranked[candidate.first : candidate.end]:
            if _is_free(hypotheses[n], taken, chosen):
                top = max(top, hypotheses[n].log_weight)
                total += math.exp(hypotheses[n].log_weight - top)
        for own in hypotheses_of(association, candidate):
            own.probability *= kept
            if _is_free(own, taken, chosen):
                own.probability += weight * math.exp(own.log_weight - top) / total


@kernel
def _sum_joints(association: Association, size: int, margin: float) -> bool:
    """Write the marginals of the first candidates in `levels`; and say whether the work sufficed."""
    levels, hypotheses = association.levels, association.hypotheses
    for level in levels[:size]:
        for own in hypotheses_of(association, association.candidates[level.candidate]):
            own.probability = 0.0
    top, total, work, k = -math.inf, 0.0, 0, 0
    levels[0].choice = association.candidates[levels[0].candidate].first - 1
    while k >= 0 and (work < _MOST_WORK or total == 0.0):
        here, after, work = levels[k], levels[k + 1], work + size - k
        candidate, here.choice = association.candidates[here.candidate], here.choice + 1
        if here.choice == candidate.end:
            k -= 1
            continue
        own = hypotheses[association.ranked[here.choice]]
        if not _is_free(own, here, hypotheses[candidate.first]):
            continue
        after.score = here.score + own.log_weight
        for word in range(MASK_WORDS):
            after.mask[word] = here.mask[word] | own.mask[word]
        if not after.score + _upper_bound(association, k + 1, size) > top - margin:
            continue
        if k + 1 < size:
            k, after.choice = k + 1, association.candidates[after.candidate].first - 1
            continue
        # The weights are kept relative to the best so far, so that none overflows.
        kept, top = math.exp(min(top - after.score, 0.0)), max(top, after.score)
        total, work = kept * total + math.exp(after.score - top), work + 4 * size
        _count_joint(association, size, kept, math.exp(after.score - top))
    for level in levels[:size]:
        for own in hypotheses_of(association, association.candidates[level.candidate]):
            own.probability /= total
    return k < 0


@kernel
def _set_levels(association: Association, cluster: int) -> int:
    """Give each candidate of a cluster a level, and return how many they are.

    The one with the heaviest hypothesis chooses first, so that a good joint hypothesis comes early.
    """
    candidates, levels = candidates_of(association), association.levels
    size = bits = 0
    for k in range(cluster, len(candidates)):
        if candidates[k].cluster == cluster:
            bits, place = _rank_and_mask(association, candidates[k], bits), size
            weight, size = association.hypotheses[candidates[k].best].log_weight, size + 1
            while place and levels[place - 1].score < weight:
                levels[place], place = levels[place - 1], place - 1
            levels[place].candidate, levels[place].score = k, weight
    levels[0].score = 0.0
    for word in range(MASK_WORDS):
        levels[0].mask[word] = 0
    return size


@kernel
def find_marginals(association: Association) -> None:
    """Write each hypothesis's probability. The claims must have been listed."""
    _form_clusters(association)
    for cluster in range(association.candidate_count):
        if association.candidates[cluster].cluster == cluster:
            size = _set_levels(association, cluster)
            for margin in _MARGINS:
                if _sum_joints(association, size, margin):
                    break
