"""The likeliest sets of echoes for one prediction, by branch and bound over the links.

Each echo that is tried updates the Gaussian, which narrows the gates of the links after it. So a
wide prediction takes only echoes that agree with each other.
"""

import math

from fusion_node.association.gates import GATE_CHI2, Gate, gate_of, log_likelihood_ratio
from fusion_node.association.hypotheses import NO_FIX, offer
from fusion_node.filtering.gaussian import GAUSSIAN
from fusion_node.filtering.limits import View, log_chance_lit
from fusion_node.filtering.linear_model import update_by_echo
from fusion_node.model.records import MANY, MISS, MOST_LINKS
from fusion_node.numerics.arrays import Record, Vector, record_type
from fusion_node.numerics.jit import kernel

# A set that is this much less likely than the best is not looked for.
_MARGIN = math.log(300.0)
# Nor is any that is this much less likely than the candidate's best under another mode, or than none.
_HOPELESS = math.log(1e7)
_STEPS_A_LINK = 40
# An echo can come from outside the beam: through a sidelobe, or past an edge that is not well known.
_LOG_STRAY = math.log(0.01)
# A track meets all of the sky's clutter through the sidelobes, so there it needs an echo to spare.
SIDELOBE_LINKS = 4

SEARCH = record_type(
    picks=("i8", MOST_LINKS),
    # At each link: the score so far, the most that the rest can add, the gain of the last choice
    # tried, and the level whose Gaussian holds.
    levels=(record_type("score", "hope", "tried", whole=("source", "hits")), MOST_LINKS + 1),
    states=(GAUSSIAN, MOST_LINKS + 1),
)


@kernel
def _most_gain(scan: Record, link: Record, gate: Gate) -> float:
    """What the best echo in a gate would add if the other links had left no doubt."""
    most = -math.inf
    for echo in scan.echoes[link.first : link.end]:
        if (echo.path - gate.path) ** 2 < GATE_CHI2 * (gate.path_variance + echo.sigma**2):
            exact = Gate(echo.path, echo.rate, link.path_noise, 0.0, link.rate_noise, link.fold)
            most = max(most, log_likelihood_ratio(exact, echo))
    return most + float(link.log_hit)


@kernel
def _next_choice(scan: Record, link: Record, state: Record, tried: float) -> tuple[int, float]:
    """The best choice that is worse than the last one tried, and its gain."""
    best, top = MISS, link.log_miss if link.log_miss < tried else -math.inf
    if link.end > link.first:
        gate = gate_of(state, link)
        for echo in range(link.first, link.end):
            gain = link.log_hit + log_likelihood_ratio(gate, scan.echoes[echo])
            best, top = (echo, gain) if top < gain < tried else (best, top)
    return best, top


@kernel
def find_sets(
    association: Record,
    candidate: Record,
    search: Record,
    scan: Record,
    view: View,
    seen_from: Vector,
    mode: int,
    log_prior: float,
) -> None:
    """Offer the sets for the prediction in `search.states[0]`, whose linear model is in the links."""
    m, levels, states = scan.link_count, search.levels, search.states
    # All of an emission's arrivals are one target's, and the first proves nothing.
    fewest = 1 if scan.emitter == MANY else max(m // 2, 1) + 1
    levels[m].hope, reachable = 0.0, 0
    for k in range(m - 1, -1, -1):
        link, most = scan.links[k], -math.inf
        if link.end > link.first:
            most = _most_gain(scan, link, gate_of(states[0], link))
        levels[k].hope, reachable = (
            levels[k + 1].hope + max(most, link.log_miss),
            reachable + (most > -math.inf),
        )
    levels[0].score, levels[0].tried, levels[0].source, levels[0].hits = log_prior, math.inf, 0, 0
    bar, k = association.hypotheses[candidate.best].log_weight - _HOPELESS, 0
    for _ in range(_STEPS_A_LINK * m if reachable >= fewest else 0):
        here, link = levels[k], scan.links[k]
        pick, gain = MISS, -math.inf
        if here.score + min(here.tried + levels[k + 1].hope, here.hope) > bar:
            pick, gain = _next_choice(scan, link, states[here.source], here.tried)
        after, here.tried = levels[k + 1], gain
        if not here.score + gain + after.hope > bar:
            if k == 0:
                return
            k -= 1
            continue
        search.picks[k], after.score, after.tried = pick, here.score + gain, math.inf
        after.source, after.hits = here.source, here.hits + (pick != MISS)
        if pick != MISS:
            states[k + 1], after.source = states[here.source], k + 1
            update_by_echo(states[k + 1], link, scan.echoes[pick])
        if k + 1 < m:
            k += 1
        elif after.hits >= fewest:
            lit = log_chance_lit(scan.beam, view, seen_from, states[after.source])
            score = after.score + max(lit, _LOG_STRAY)
            is_sidelobe = scan.beam.soft_azimuth > 0.0 and lit < _LOG_STRAY
            if not is_sidelobe or after.hits >= min(SIDELOBE_LINKS, m):
                offer(association, candidate, search.picks[:m], NO_FIX, mode, score)
                bar = max(bar, score - _MARGIN)
