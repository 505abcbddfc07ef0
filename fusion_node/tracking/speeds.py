"""Whether a thing is a target, or is slower than `speed_min_mps`, as a mast or a bird is.

A slow thing has a track like any other, which keeps its echoes from targets and from ghosts. That track
is not published.
"""

import math

from fusion_node.filtering.gaussian import POSITION, VELOCITY, Gaussian, block
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import TINY, clamp, dot, form, moved, norm, unit, vector_at
from fusion_node.numerics.stack import unset
from fusion_node.solver.model.earth import height_of
from fusion_node.tracking.records import LIFE, PLAIN_LOG_ODDS, Store, TrackState
from fusion_node.tracking.states import summarise

# At these log odds a thing is a target for good, and may stop. Until then its track can be withdrawn.
SETTLED_LOG_ODDS = 3.0 * PLAIN_LOG_ODDS


@inlined
def is_too_slow(track: TrackState) -> bool:
    return track.speed_odds <= -PLAIN_LOG_ODDS


@inlined
def is_fast_enough(track: TrackState) -> bool:
    return track.speed_odds >= PLAIN_LOG_ODDS


@kernel
def weigh_speed(store: Store, track: TrackState, since: float) -> None:
    """Add one look's log odds that its level speed is over the least."""
    if track.speed_odds >= SETTLED_LOG_ODDS:
        return
    state = unset(Gaussian)
    summarise(track, state)
    up, velocity = (
        height_of(store.scan.scene, vector_at(state.mean, POSITION))[1],
        vector_at(state.mean, VELOCITY),
    )
    ahead = moved(velocity, -dot(velocity, up), up)
    sigma = math.sqrt(abs(form(block(state, VELOCITY, VELOCITY), unit(ahead))) + TINY)
    is_fast = 0.5 * math.erfc((store.memory.speed_min - norm(ahead)) / (math.sqrt(2.0) * sigma))
    is_fast = clamp(is_fast, LIFE.wrong_speed, 1.0 - LIFE.wrong_speed)
    # Looks within one fade of each other share their errors, and count as one.
    looks = min(since / (LIFE.fade_coasts * store.memory.coast), 1.0)
    track.speed_odds = max(
        track.speed_odds + looks * math.log(is_fast / (1.0 - is_fast)), -SETTLED_LOG_ODDS
    )
