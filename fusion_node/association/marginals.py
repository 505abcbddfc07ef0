"""Each hypothesis's marginal probability, given that no echo has two sources.

Candidates that want the same echoes form a cluster, whose joint hypotheses are summed by branch and
bound. Belief propagation would be cheaper, but two candidates that share several echoes make short
loops, in which it gives all to whichever it visits first.
"""

import math

from fusion_node.association.hypotheses import MASK_WORDS
from fusion_node.numerics.arrays import Record
from fusion_node.numerics.jit import inlined, kernel

# Joint hypotheses count if their log weight is within the first of these of the best's. A cluster
# that takes more than its work tries the next.
_MARGINS = (12.0, 5.0, 2.0, 0.0)
_MOST_WORK = 50_000
_NOBODY, _SEVERAL = -1, -2


@kernel
def _cluster_of(association: Record, k: int) -> int:
    while association.candidates[k].cluster != k:
        k = association.candidates[k].cluster
    return k


@kernel
def _form_clusters(association: Record) -> None:
    candidates, holders = association.candidates, association.holders
    for echo in association.claims[: association.claim_count]:
        holders[echo].candidate = holders[echo].bit = _NOBODY
    for k in range(association.candidate_count):
        candidates[k].cluster, own = (
            k,
            association.hypotheses[candidates[k].first : candidates[k].end],
        )
        for echo in association.claims[own[0].first_claim : own[-1].end_claim]:
            holder = holders[echo]
            if holder.candidate in (_NOBODY, k):
                holder.candidate = k
            else:
                own, other = _cluster_of(association, k), _cluster_of(association, holder.candidate)
                candidates[max(own, other)].cluster, holder.bit = min(own, other), _SEVERAL
    for k in range(association.candidate_count):
        candidates[k].cluster = _cluster_of(association, k)


@kernel
def _prepare(association: Record, candidate: Record, bits: int) -> int:
    """Rank its hypotheses, and write their masks. Returns how many bits the cluster now uses."""
    hypotheses, ranked = association.hypotheses, association.ranked
    for n in range(candidate.first, candidate.end):
        own, place = hypotheses[n], n
        while place > candidate.first and hypotheses[ranked[place - 1]].log_weight < own.log_weight:
            ranked[place], place = ranked[place - 1], place - 1
        ranked[place] = n
        for word in range(MASK_WORDS):
            own.mask[word] = 0
        for echo in association.claims[own.first_claim : own.end_claim]:
            holder = association.holders[echo]
            if holder.bit == _SEVERAL:
                holder.bit, bits = bits % (64 * MASK_WORDS), bits + 1
            if holder.bit >= 0:
                own.mask[holder.bit // 64] |= 1 << holder.bit % 64
    return bits


@inlined
def _is_free(hypothesis: Record, taken: Record, released: Record) -> bool:
    """Whether none of its echoes is taken, other than by the hypothesis that is released."""
    shared = 0
    for word in range(MASK_WORDS):
        shared |= hypothesis.mask[word] & taken.mask[word] & ~released.mask[word]
    return shared == 0


@kernel
def _hope(association: Record, level: int, size: int) -> float:
    """The most that the candidates from a level on can add."""
    hypotheses, taken, total = association.hypotheses, association.levels[level], 0.0
    for later in association.levels[level:size]:
        n = first = association.candidates[later.candidate].first
        while not _is_free(hypotheses[association.ranked[n]], taken, hypotheses[first]):
            n += 1
        total += hypotheses[association.ranked[n]].log_weight
    return total


@kernel
def _count_joint(association: Record, size: int, kept: float, weight: float) -> None:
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
        for own in hypotheses[candidate.first : candidate.end]:
            own.probability *= kept
            if _is_free(own, taken, chosen):
                own.probability += weight * math.exp(own.log_weight - top) / total


@kernel
def _sum_joints(association: Record, size: int, margin: float) -> bool:
    """Write the marginals of the first candidates in `levels`; and say whether the work sufficed."""
    levels, hypotheses = association.levels, association.hypotheses
    for level in levels[:size]:
        candidate = association.candidates[level.candidate]
        for own in hypotheses[candidate.first : candidate.end]:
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
        if not after.score + _hope(association, k + 1, size) > top - margin:
            continue
        if k + 1 < size:
            k, after.choice = k + 1, association.candidates[after.candidate].first - 1
            continue
        kept, top = math.exp(min(top - after.score, 0.0)), max(top, after.score)
        total, work = kept * total + math.exp(after.score - top), work + 4 * size
        _count_joint(association, size, kept, math.exp(after.score - top))
    for level in levels[:size]:
        candidate = association.candidates[level.candidate]
        for own in hypotheses[candidate.first : candidate.end]:
            own.probability /= total
    return k < 0


@kernel
def find_marginals(association: Record) -> None:
    """The claims must be listed. The candidate with the heaviest hypothesis chooses first."""
    _form_clusters(association)
    candidates, levels = association.candidates[: association.candidate_count], association.levels
    for cluster in range(len(candidates)):
        size = bits = 0
        for k in range(cluster, len(candidates) if candidates[cluster].cluster == cluster else 0):
            if candidates[k].cluster == cluster:
                bits, place, size = _prepare(association, candidates[k], bits), size, size + 1
                levels[place].score = association.hypotheses[candidates[k].best].log_weight
                levels[place].candidate = k
                while place and levels[place - 1].score < levels[place].score:
                    levels[size] = levels[place]
                    levels[place] = levels[place - 1]
                    levels[place - 1], place = levels[size], place - 1
        levels[0].score = 0.0
        for word in range(MASK_WORDS):
            levels[0].mask[word] = 0
        for margin in _MARGINS:
            if size == 0 or _sum_joints(association, size, margin):
                break
