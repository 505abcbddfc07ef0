"""A track at the time of a scan, and what it may have given there."""

import math

from fusion_node.association.gates import GATE_CHI2
from fusion_node.association.hypotheses import NO_FIX, add_candidate, offer
from fusion_node.association.sets import SIDELOBE_LINKS, find_sets
from fusion_node.config.network import Motion
from fusion_node.filtering.fixes import compare
from fusion_node.filtering.gaussian import POSITION, VELOCITY, block
from fusion_node.filtering.imm import MODES, drift_bias, mix, predict
from fusion_node.filtering.limits import confine_to_limits, is_near_beam, log_chance_lit, view_at
from fusion_node.filtering.linear_model import linearise
from fusion_node.filtering.sphere import bend_at, swing
from fusion_node.model.detection import set_chances, visible_after
from fusion_node.model.records import MANY, MISS, NAMELESS
from fusion_node.numerics.arrays import Integers, Record, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import matrix_of, moved, norm, put_vector, trace, vector_at
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.paths import transmitter_of
from fusion_node.solver.model.scene import place
from fusion_node.tracking.records import LIFE, Store

# Of the greatest acceleration, what is taken to act during a late scan's lag.
_LAG_ACCELERATION = 0.3
# While echoes are sought, the share of its bend that each link takes as its own noise.
_OWN_BEND = 0.25
# No linear model holds over a prediction that spans this share of its way to a site.
_WIDEST = 0.25
# One that has grown so many times may span this share, if it is to take the links one at a time.
_GROWTH, _WIDEST_ALONE = 10.0, 0.02
# A fix serves better than a linear model whose bend is so many times the echoes' noise.
_BEND_SIGMAS = 3.0
_MOST_SEARCHED = 0.9
_AIR_SHARE = 6e-4  # the most that the air lengthens a path
_LOG_UNLIT = math.log(1e-6)
# That a named emitter's arrivals are noisier than they say, so that only their fix is of use.
_LOG_NOISY = math.log(1e-4)


@kernel
def motion_of(memory: Record) -> Motion:
    return Motion(memory.speed_max, memory.climb_max, memory.acceleration_max)


@kernel
def spread_of(state: Record) -> float:
    return math.sqrt(abs(trace(block(state, POSITION, POSITION))))


@kernel
def summarise(track: Record, blended: Record) -> None:
    """Write the mixture of its modes, and the little of it that each scan's first test needs."""
    mix(track.modes, track.probabilities, blended)
    put_vector(track.position, 0, vector_at(blended.mean, POSITION))
    put_vector(track.velocity, 0, vector_at(blended.mean, VELOCITY))
    track.spread = spread_of(blended)
    track.speed_spread = math.sqrt(abs(trace(block(blended, VELOCITY, VELOCITY))))


@kernel
def linearise_round(store: Store, state: Record, bend: Vector, lag: float, share: float) -> float:
    acceleration = _LAG_ACCELERATION * store.memory.acceleration_max
    return linearise(store.scan, state, bend, lag, acceleration, share)


@kernel
def finest_sigma(scan: Record, picks: Integers) -> float:
    finest = math.inf
    for pick in picks[: scan.link_count]:
        finest = finest if pick == MISS else min(finest, scan.echoes[pick].sigma)
    return finest


@kernel
def _is_heard_near(scan: Record, point: Vector, margin: float) -> bool:
    """Whether enough links have an echo that may be of a point, as through a sidelobe."""
    count = 0
    for link in scan.links[: scan.link_count]:
        path = norm(moved(point, -1.0, place(link))) + norm(
            moved(point, -1.0, transmitter_of(link))
        )
        is_near = False
        for echo in scan.echoes[link.first : link.first_group]:
            is_near |= abs(echo.path - path) < 2.0 * margin + 5.0 * echo.sigma + _AIR_SHARE * path
        count += is_near
    return count >= min(SIDELOBE_LINKS, scan.link_count)


@kernel
def may_be_in(store: Store, track: Record) -> bool:
    """A test that costs next to nothing, and that most tracks fail in most scans."""
    scan, dt = store.scan, store.scan.time - track.time
    if track.is_over or scan.link_count == 0 or scan.is_review:
        return bool(track.is_waiting and scan.fix_count and not track.is_over)
    point = moved(vector_at(track.position, 0), dt, vector_at(track.velocity, 0))
    margin = 5.0 * (track.spread + track.speed_spread * abs(dt))
    margin += store.memory.acceleration_max * dt * dt
    if scan.emitter == MANY:
        is_strong = track.number > 0 and scan.beam.soft_azimuth > 0.0
        return is_near_beam(scan.beam, point, margin) or (
            is_strong and _is_heard_near(scan, point, margin)
        )
    if scan.emitter > NAMELESS and track.emitter > NAMELESS:
        return bool(scan.emitter == track.emitter and (track.number or scan.fix_count))
    if scan.fix_count == 0:
        return bool(track.number)
    margin += 5.0 * math.sqrt(trace(matrix_of(scan.fixes[0].covariance)))
    return bool(norm(moved(point, -1.0, vector_at(scan.fixes[0].position, 0))) < margin)


@kernel
def _predict(store: Store, track: Record) -> None:
    memory, scan, dt = store.memory, store.scan, max(store.scan.time - track.time, 0.0)
    up, motion = height_of(scan.scene, vector_at(track.position, 0))[1], motion_of(memory)
    probabilities, ahead, widest = track.probabilities_ahead, track.ahead, 0.0
    predict(track.modes, track.probabilities, ahead, probabilities, up, dt, motion, memory.work)
    for mode in range(MODES):
        drift_bias(ahead[mode], store.sensors[-1].sigma, dt / (LIFE.bias_coasts * memory.coast))
        confine_to_limits(scan.scene, ahead[mode], motion)
        widest = max(widest, spread_of(ahead[mode]))
    bend = bend_at(scan.links[: scan.link_count], vector_at(ahead[0].mean, POSITION), widest)
    put_vector(track.bend, 0, bend)
    for mode in range(MODES):
        swing(ahead[mode], bend, dt)
    since, track.judged = max(scan.time - track.judged, 0.0), max(scan.time, track.judged)
    track.existence *= math.exp(-since / (LIFE.lifetime_coasts * max(track.coast, memory.coast)))
    fades = since / (LIFE.fade_coasts * memory.coast)
    track.visible, track.searched = (
        visible_after(track.visible, fades),
        track.searched * math.exp(-fades),
    )


@kernel
def _is_too_wide(scan: Record, state: Record, share: float) -> bool:
    point, spread = vector_at(state.mean, POSITION), spread_of(state)
    for link in scan.links[: scan.link_count]:
        if link.legs and spread > share * norm(moved(point, -1.0, place(link))):
            return True
    return False


@kernel
def propose(store: Store, candidate: Record) -> None:
    """Offer a track's hypotheses under each mode: sets of raw echoes, or where that fails, fixes."""
    association, search, scan = store.memory.association, store.memory.search, store.scan
    track = store.tracks[candidate.track]
    candidate.round = candidate.end
    set_chances(scan, store.sensors, track)
    odds = track.existence * track.visible / (1.0 - track.existence * (1.0 - candidate.silence))
    odds *= LIFE.name_odds if scan.emitter == track.emitter > NAMELESS else 1.0
    lag, bend = min(scan.time - track.time, 0.0), vector_at(track.bend, 0)
    for mode in range(MODES):
        state, log_prior = track.ahead[mode], math.log(odds * track.probabilities_ahead[mode])
        needs_fix, error = scan.is_review or _is_too_wide(scan, state, _WIDEST), math.inf
        if not needs_fix:
            error = linearise_round(store, state, bend, lag, _OWN_BEND)
        for n in range(scan.fix_count):
            fix = scan.fixes[n]
            is_better = error > _BEND_SIGMAS * finest_sigma(scan, fix.picks) and (
                error == math.inf or spread_of(state) ** 2 > trace(matrix_of(fix.covariance))
            )
            if is_better or scan.emitter > NAMELESS:
                chi2, log_volume = compare(fix, state, lag)
                # A target that is heard is in view, however wide its prediction.
                excess = min(log_volume - fix.log_volume, 0.0)
                score = fix.log_evidence - fix.log_volume - excess + 0.5 * chi2 * math.expm1(excess)
                if chi2 < GATE_CHI2:
                    score += log_prior + (0.0 if is_better else _LOG_NOISY)
                    offer(association, candidate, fix.picks[: scan.link_count], n, mode, score)
                    needs_fix |= is_better
        if not needs_fix:
            point, search.states[0] = vector_at(state.mean, POSITION), state
            find_sets(
                association, candidate, search, scan, view_at(scan, point), point, mode, log_prior
            )


@kernel
def enter(store: Store, index: int) -> None:
    """Predict a track, and make it a candidate if it may be in view."""
    scan, track, blended = store.scan, store.tracks[index], store.memory.spare[0]
    _predict(store, track)
    mix(track.ahead, track.probabilities_ahead, blended)
    point = vector_at(blended.mean, POSITION)
    log_lit = log_chance_lit(scan.beam, view_at(scan, point), point, blended)
    is_soft = scan.beam.soft_azimuth > 0.0
    track.dimming = -math.expm1(log_lit) if is_soft else 0.0
    # One link at a time is for a track that is under way. After a silence it waits for a fix.
    has_grown = spread_of(blended) > _GROWTH * track.spread and scan.beam.tan_azimuth == 0.0
    if scan.is_part and _is_too_wide(scan, blended, _WIDEST_ALONE if has_grown else _WIDEST):
        track.is_waiting = True
    elif log_lit > _LOG_UNLIT or scan.fix_count or is_soft:
        candidate = add_candidate(store.memory.association, index, NO_FIX, scan.link_count)
        candidate.silence = candidate.visible_silence = 1.0
        if scan.emitter == track.emitter > NAMELESS:
            candidate.silence = candidate.visible_silence = 0.5  # as if two shared the name
        elif scan.emitter == MANY and scan.counts_silence and not scan.is_review:
            # A beam that has just passed over part of it in vain makes the rest likelier.
            lit = math.exp(log_lit)
            heard = min(lit / (1.0 - track.searched), 1.0) * (
                1.0 - set_chances(scan, store.sensors, track)
            )
            has_edge = scan.beam.tan_azimuth > 0.0 and not is_soft
            track.searched = min(track.searched + lit, _MOST_SEARCHED) if has_edge else 0.0
            candidate.silence, candidate.visible_silence = 1.0 - track.visible * heard, 1.0 - heard
        propose(store, candidate)
