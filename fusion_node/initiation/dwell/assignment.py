"""Share a dwell's echoes among its detections, by likelihood, so that none serves two.

Detections take their best hypotheses in order of score. Then each pair that wanted the same echo is
settled again as a pair, which finds what is best for the two where the first was too greedy.
"""

import heapq

from fusion_node.initiation.dwell.alternatives import Weighted, alternatives_to
from fusion_node.initiation.dwell.search import NO_TARGET, EchoSearch, Hypothesis

MAX_DETECTIONS = 256
# In comparisons of an echo with a prediction. Half is for the detections' first searches.
MAX_WORK = 4_000_000
_ROUNDS = 2


def associate(search: EchoSearch, detections: int) -> list[tuple[Hypothesis, Weighted]]:
    """Each detection's hypothesis and its alternatives, for as many as the work limit allows."""
    rankings: list[list[Hypothesis]] = []
    most = min(detections, search.effort * MAX_DETECTIONS)
    while len(rankings) < most and search.work < search.effort * MAX_WORK // 2:
        rankings.append(search.hypotheses(len(rankings)))
    chosen = _choose_greedily(search, rankings)
    for _ in range(_ROUNDS):
        improved = False
        for first, second in _rivals(rankings, chosen):
            if search.work < search.effort * MAX_WORK:
                improved |= _settle(search, chosen, first, second)
        if not improved:
            break
    return list(zip(chosen, alternatives_to(chosen, rankings), strict=True))


def _choose_greedily(search: EchoSearch, rankings: list[list[Hypothesis]]) -> list[Hypothesis]:
    chosen, best = [NO_TARGET] * len(rankings), [options[0] for options in rankings]
    queue = sorted((-hypothesis.score, detection) for detection, hypothesis in enumerate(best))
    taken: set[int] = set()
    while queue:
        _, detection = heapq.heappop(queue)
        if taken.isdisjoint(best[detection].echoes):
            chosen[detection] = best[detection]
            taken |= best[detection].echoes
            search.mark(best[detection], taken=True)
        else:
            options = (
                search.hypotheses(detection)
                if search.work < search.effort * MAX_WORK
                else rankings[detection]
            )
            best[detection] = next(option for option in options if taken.isdisjoint(option.echoes))
            heapq.heappush(queue, (-best[detection].score, detection))
    return chosen


def _rivals(rankings: list[list[Hypothesis]], chosen: list[Hypothesis]) -> list[tuple[int, int]]:
    """The pairs in which one holds an echo of the other's best hypothesis."""
    owners = {echo: owner for owner, hypothesis in enumerate(chosen) for echo in hypothesis.echoes}
    pairs = set()
    for detection, options in enumerate(rankings):
        for echo in options[0].echoes:
            if (owner := owners.get(echo, detection)) != detection:
                pairs.add((min(detection, owner), max(detection, owner)))
    return sorted(pairs)


def _settle(search: EchoSearch, chosen: list[Hypothesis], first: int, second: int) -> bool:
    """Choose anew for two detections together, and say whether that was better."""
    before = chosen[first], chosen[second]
    for hypothesis in before:
        search.mark(hypothesis, taken=False)
    firsts, seconds = search.hypotheses(first), search.hypotheses(second)
    pairs = [
        before,
        (firsts[0], _best_beside(search, second, firsts[0])),
        (_best_beside(search, first, seconds[0]), seconds[0]),
    ]
    pairs += [(a, next(b for b in seconds if a.echoes.isdisjoint(b.echoes))) for a in firsts]
    after = chosen[first], chosen[second] = max(
        pairs, key=lambda pair: pair[0].score + pair[1].score
    )
    for hypothesis in after:
        search.mark(hypothesis, taken=True)
    return after is not before


def _best_beside(search: EchoSearch, detection: int, other: Hypothesis) -> Hypothesis:
    search.mark(other, taken=True)
    best = search.hypotheses(detection)[0]
    search.mark(other, taken=False)
    return best
