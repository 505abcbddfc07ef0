"""One track and one look: predict, choose its echoes, and update by them."""

import math

from fusion_node.association.gates import Odds, gather
from fusion_node.filtering.gaussian import POSITION, VELOCITY, along, block, put_vector, vector_at
from fusion_node.filtering.imm import MODES, blend, predict
from fusion_node.filtering.limits import draw_within, log_chance_within, view_at
from fusion_node.filtering.linear_model import MISS, absorb_picks, linearise
from fusion_node.filtering.sphere import bend_at, carry, swing
from fusion_node.model import rows
from fusion_node.numerics.arrays import Record, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, inverse_root, trace
from fusion_node.solver.model.earth import height_of
from fusion_node.tracking.records import TIME, Look, Space, Store

AHEAD, BLENDED, BELIEFS = MODES, 2 * MODES, 2 * MODES + 1

# A target fades at all its sensors together, so no number of misses costs more than this.
_FADE = -3.0
# While echoes are sought, the share of its bend that each channel takes as its own noise.
_DOUBT = 0.25
# Of the greatest acceleration, what is taken to act during a late look's lag.
_LAG_ACCELERATION = 0.3
_LEAST_CHANCE = 1e-9


@kernel
def look_ahead(store: Store, space: Space, track: Record, look: Look) -> float:
    """Predict the track, and write the chance that it is lit. Returns a more generous one."""
    beliefs, dt = store.beliefs[track.slot], max(look.row[TIME] - track.time, 0.0)
    up, acceleration = (
        height_of(store.scene, vector_at(track.position, 0))[1],
        store.settings.acceleration,
    )
    ahead, blended = beliefs[AHEAD:], beliefs[BLENDED]
    predict(beliefs, track.chances, ahead, track.chances_ahead, up, dt, acceleration, space.work)
    bend = bend_at(look.channels, vector_at(ahead[0].mean, POSITION), track.spread)
    put_vector(track.bend, 0, bend)
    for mode in range(MODES):
        swing(ahead[mode], bend, dt)
    blend(ahead, track.chances_ahead, blended)
    view, generous = view_at(store.scene, look.row, vector_at(blended.mean, POSITION)), 0.0
    track.log_lit = 0.0
    for k in range(3):
        track.log_lit += log_chance_within(view[k], blended, 1.0)
        generous += log_chance_within(view[k], blended, 4.0)
    return generous


@kernel
def _linearise(store: Store, look: Look, around: Record, bend: Vector, doubt: float) -> float:
    acceleration = _LAG_ACCELERATION * store.settings.acceleration
    return linearise(store.scene, look.channels, around, bend, acceleration, doubt)


@kernel
def _set_lags(track: Record, look: Look) -> None:
    for channel in look.channels:
        channel.lag = min(look.row[TIME] - track.time, 0.0)


@kernel
def wish(store: Store, space: Space, track: Record, look: Look) -> None:
    """Write the track's best set among the free echoes, under whichever mode bears one out best."""
    settings, beliefs, m = store.settings, store.beliefs[track.slot], len(look.channels)
    odds, picks = Odds(settings.hit, settings.rate, settings.miss), space.picks[0]
    _set_lags(track, look)
    _linearise(store, look, beliefs[BLENDED], vector_at(track.bend, 0), _DOUBT)
    track.wish, track.hits = -math.inf, 0
    for mode in range(MODES):
        chance = track.chances_ahead[mode]
        space.beliefs[0] = beliefs[AHEAD + mode]
        score, hits = gather(
            space.beliefs, look.channels, look.echoes, look.owners, odds, picks, space.picks[1]
        )
        score += math.log(chance) + max((m - hits) * odds.miss, _FADE)
        if score > track.wish:
            track.wish, track.hits = score, hits
            for k in range(m):
                store.picks[track.slot, k] = picks[k]
        if hits == m and chance > 0.5:
            break


@kernel
def finest_sigma(store: Store, track: Record, look: Look) -> float:
    finest = math.inf
    for echo in store.picks[track.slot, : len(look.channels)]:
        finest = finest if echo == MISS else min(finest, look.echoes[echo, rows.SIGMA])
    return finest


@kernel
def _settle_model(store: Store, space: Space, track: Record, look: Look, belief: Record) -> Vector:
    """Write the linear model for a prediction, and return the bend of its coordinates.

    Where the look knows far more than a wide prediction, the model is made round the result.
    """
    bend, fine = vector_at(track.bend, 0), 0.2 * finest_sigma(store, track, look)
    first = error = _linearise(store, look, belief, bend, 0.0)
    if first < fine:
        return bend
    for _ in range(4):
        space.beliefs[0] = belief
        absorb_picks(space.beliefs[0], look.channels, look.echoes, store.picks[track.slot])
        before, error = error, _linearise(store, look, space.beliefs[0], ZERO, 0.0)
        if error < 0.1 * fine or error > 0.7 * before:
            break
    if error < 0.3 * first:
        return ZERO
    _linearise(store, look, belief, bend, 0.0)
    return bend


@kernel
def _absorb(store: Store, space: Space, track: Record, look: Look, belief: Record) -> float:
    """Update a mode's prediction, and return the echoes' log density."""
    bend, picks = _settle_model(store, space, track, look, belief), store.picks[track.slot]
    start = vector_at(belief.mean, POSITION), vector_at(belief.mean, VELOCITY)
    density, _ = absorb_picks(belief, look.channels, look.echoes, picks)
    for slab in view_at(store.scene, look.row, vector_at(belief.mean, POSITION)):
        draw_within(slab, belief, 0.5)
    carry(belief, start, bend, space.work)
    return density if _is_sound(belief) else math.nan


@kernel
def summarise(store: Store, track: Record) -> None:
    """Write the blend of its modes, and the little of it that each look's first test needs."""
    beliefs = store.beliefs[track.slot]
    blended = beliefs[BLENDED]
    blend(beliefs, track.chances, blended)
    put_vector(track.position, 0, vector_at(blended.mean, POSITION))
    put_vector(track.velocity, 0, vector_at(blended.mean, VELOCITY))
    track.spread = math.sqrt(trace(block(blended, POSITION, POSITION)))
    track.speed_spread = math.sqrt(trace(block(blended, VELOCITY, VELOCITY)))


@kernel
def _is_sound(belief: Record) -> bool:
    """Noise far finer than the prediction can leave nothing but rounding."""
    roots = (
        inverse_root(block(belief, POSITION, POSITION)),
        inverse_root(block(belief, VELOCITY, VELOCITY)),
    )
    return bool(roots[0][2][2] + roots[1][2][2] + abs(along(belief.mean, belief.mean)) < math.inf)


@kernel
def update(store: Store, space: Space, track: Record, look: Look) -> bool:
    """By the echoes that it wished for. False if that fails, which leaves the track as it was."""
    _set_lags(track, look)
    beliefs, densities, top = store.beliefs[track.slot], space.work[2, 0], -math.inf
    for mode in range(MODES):
        densities[mode] = _absorb(store, space, track, look, beliefs[AHEAD + mode])
        if not densities[mode] > -math.inf:
            return False
        top = max(top, densities[mode])
    chances, total = track.chances, 0.0
    for mode in range(MODES):
        beliefs[mode] = beliefs[AHEAD + mode]
        chances[mode] = track.chances_ahead[mode] * math.exp(densities[mode] - top)
        total += chances[mode]
    for mode in range(MODES):
        chances[mode] = max(chances[mode] / total, _LEAST_CHANCE)
    track.time = max(track.time, look.row[TIME])
    summarise(store, track)
    return True
