"""Share a dwell's echoes among its detections, by likelihood, so that none serves two.

The detections first take their best hypotheses greedily, in order of score. Then each two that wanted
the same echo choose again together, which finds a better sum of scores where greed missed it.
"""

import heapq

from fusion_node.initiation.dwell.alternatives import Weighted, alternatives_to
from fusion_node.initiation.dwell.search import NO_TARGET, EchoSearch, Hypothesis

MAX_DETECTIONS = 256
# The work is counted in comparisons of an echo with a prediction. The first search of each detection
# may use half of it, and the rest is for conflicts.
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
        for first, second in _conflicts(rankings, chosen):
            if search.work < search.effort * MAX_WORK:
                improved |= _choose_together(search, chosen, first, second)
        if not improved:
            break
    return list(zip(chosen, alternatives_to(chosen, rankings), strict=True))


def _choose_greedily(search: EchoSearch, rankings: list[list[Hypothesis]]) -> list[Hypothesis]:
    """The best score chooses first. A detection that has lost an echo searches again, and waits its turn."""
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


def _conflicts(rankings: list[list[Hypothesis]], chosen: list[Hypothesis]) -> list[tuple[int, int]]:
    """The pairs of detections in which one holds an echo of the other's best hypothesis."""
    owners = {echo: owner for owner, hypothesis in enumerate(chosen) for echo in hypothesis.echoes}
    pairs = set()
    for detection, options in enumerate(rankings):
        for echo in options[0].echoes:
            if (owner := owners.get(echo, detection)) != detection:
                pairs.add((min(detection, owner), max(detection, owner)))
    return sorted(pairs)


def _choose_together(search: EchoSearch, chosen: list[Hypothesis], first: int, second: int) -> bool:
    """Choose anew for two detections together, and say whether that was better."""
    before = chosen[first], chosen[second]
    for hypothesis in before:
        search.mark(hypothesis, taken=False)
    firsts, seconds = search.hypotheses(first), search.hypotheses(second)
    pairs = [
        before,
        (firsts[0], _best_without(search, second, firsts[0])),
        (_best_without(search, first, seconds[0]), seconds[0]),
    ]
    pairs += [(a, next(b for b in seconds if a.echoes.isdisjoint(b.echoes))) for a in firsts]
    after = chosen[first], chosen[second] = max(
        pairs, key=lambda pair: pair[0].score + pair[1].score
    )
    for hypothesis in after:
        search.mark(hypothesis, taken=True)
    return after is not before


def _best_without(search: EchoSearch, detection: int, other: Hypothesis) -> Hypothesis:
    """A detection's best hypothesis that uses none of another's echoes."""
    search.mark(other, taken=True)
    best = search.hypotheses(detection)[0]
    search.mark(other, taken=False)
    return best
