"""The likeliest sets of echoes for one prediction, by branch and bound over the links.

Each echo that is tried updates the Gaussian, which narrows the gates of the links after it. So a
wide prediction takes only echoes that agree with each other.
"""

import math
from typing import Annotated

from fusion_node.association.gates import (
    Gate,
    greatest_log_likelihood_ratio,
    log_likelihood_ratio,
    may_be_in_gate,
    set_gate,
)
from fusion_node.association.hypotheses import NO_FIX, Association, Candidate, offer
from fusion_node.filtering.gaussian import POSITION, Gaussian
from fusion_node.filtering.limits import log_probability_in_beam, view_at
from fusion_node.filtering.linear_model import update_by_echo
from fusion_node.model.links import NAMELESS
from fusion_node.model.records import MISS, MOST_LINKS, NAME_ODDS, Echo, LoadedScan, ScanLink
from fusion_node.numerics.arrays import Integers
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import vector_at
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.stack import copy_into, local, unset

# A set that is this much less likely than the best is not looked for.
_MARGIN = math.log(300.0)
# Nor is any that is this much less likely than the candidate's best under another mode, or than none.
_MARGIN_OF_OTHERS = math.log(1e7)
_STEPS_A_LINK = 40
# An echo can come from outside the beam: through a sidelobe, or past an edge that is not well known.
_LOG_OUTSIDE_BEAM = math.log(0.01)
# A track meets all of the sky's clutter through the sidelobes, so there it needs an echo to spare.
SIDELOBE_LINKS = 4


class _Level(Record):
    """The search as it stands before one link."""

    score: float  # the log weight of the choices so far
    hits: int  # how many of those are echoes
    state: int  # the level whose Gaussian holds after them
    bound: float  # the most that this link and the later ones can add
    tried: float  # the gain of the last choice that was tried here


class _Search(Record):
    picks: Annotated[Integers, MOST_LINKS]
    levels: Annotated[Records[_Level], MOST_LINKS + 1]
    states: Annotated[Records[Gaussian], MOST_LINKS + 1]


@inlined
def _log_name_odds(scan: LoadedScan, echo: Echo) -> float:
    if echo.emitter == NAMELESS or scan.sought_emitter == NAMELESS:
        return 0.0
    return math.log(NAME_ODDS) if echo.emitter == scan.sought_emitter else -math.inf


@kernel
def _greatest_gain(scan: LoadedScan, link: ScanLink, state: Gaussian) -> float:
    """What the best echo in the gate would add, if the other links had left no doubt of the state."""
    gate, most = local(Gate), -math.inf
    set_gate(gate, state, link)
    for echo in scan.echoes[link.first : link.end]:
        if may_be_in_gate(gate, echo, link.quantity):
            most = max(most, greatest_log_likelihood_ratio(link, echo) + _log_name_odds(scan, echo))
    return most + link.log_hit


@kernel
def next_choice(
    scan: LoadedScan, link: ScanLink, state: Gaussian, tried: float
) -> tuple[int, float]:
    """The best choice that is worse than the last one tried, and its gain. The first call for a state,
    with `tried` infinite, leaves each echo's gain for the others."""
    best, top = MISS, link.log_miss if link.log_miss < tried else -math.inf
    if link.end > link.first and tried == math.inf:
        gate = local(Gate)
        set_gate(gate, state, link)
        for echo in scan.echoes[link.first : link.end]:
            echo.gain = -math.inf
            if may_be_in_gate(gate, echo, link.quantity):
                echo.gain = (
                    link.log_hit + log_likelihood_ratio(gate, echo) + _log_name_odds(scan, echo)
                )
    for n in range(link.first, link.end):
        if top < scan.echoes[n].gain < tried:
            best, top = n, scan.echoes[n].gain
    return best, top


@kernel
def _set_bounds(scan: LoadedScan, levels: Records[_Level], prediction: Gaussian) -> int:
    """Returns how many links have an echo in their gate."""
    levels[scan.link_count].bound, count = 0.0, 0
    for k in range(scan.link_count - 1, -1, -1):
        link, most = scan.links[k], -math.inf
        if link.end > link.first:
            most = _greatest_gain(scan, link, prediction)
        levels[k].bound = levels[k + 1].bound + max(most, link.log_miss)
        if most > -math.inf:
            count += 1
    return count


@kernel
def find_sets(
    association: Association,
    candidate: Candidate,
    scan: LoadedScan,
    prediction: Gaussian,
    mode: int,
    log_prior: float,
) -> None:
    """Offer the sets for one mode's prediction, round which the links' models must be linear."""
    search, count = unset(_Search), scan.link_count
    levels, states = search.levels, search.states
    # All of an emission's arrivals are one target's, and the first proves nothing.
    fewest = max(count // 2, 1) + 1 if scan.links[0].shares_offset else 1
    if _set_bounds(scan, levels, prediction) < fewest:
        return
    point = vector_at(prediction.mean, POSITION)
    view = view_at(scan, point)
    copy_into(states[0], prediction)
    levels[0].score, levels[0].tried, levels[0].state, levels[0].hits = log_prior, math.inf, 0, 0
    least, k = association.hypotheses[candidate.best].log_weight - _MARGIN_OF_OTHERS, 0
    for _ in range(_STEPS_A_LINK * count):
        here, after, link = levels[k], levels[k + 1], scan.links[k]
        pick, gain = MISS, -math.inf
        if here.score + min(here.tried + after.bound, here.bound) > least:
            pick, gain = next_choice(scan, link, states[here.state], here.tried)
        here.tried = gain
        if not here.score + gain + after.bound > least:
            if k == 0:
                return
            k -= 1
            continue
        search.picks[k], after.score, after.tried = pick, here.score + gain, math.inf
        after.state, after.hits = here.state, here.hits
        if pick != MISS:
            copy_into(states[k + 1], states[here.state])
            after.state, after.hits = k + 1, here.hits + 1
            update_by_echo(states[k + 1], link, scan.echoes[pick])
        if k + 1 < count:
            k += 1
        elif after.hits >= fewest:
            log_in_beam = log_probability_in_beam(scan.beam, view, point, states[after.state])
            score = after.score + max(log_in_beam, _LOG_OUTSIDE_BEAM)
            is_sidelobe = scan.beam.soft_azimuth > 0.0 and log_in_beam < _LOG_OUTSIDE_BEAM
            if not is_sidelobe or after.hits >= min(SIDELOBE_LINKS, count):
                offer(association, candidate, search.picks[:count], NO_FIX, mode, score)
                least = max(least, score - _MARGIN)
