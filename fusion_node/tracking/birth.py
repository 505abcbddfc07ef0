"""Each fix as a candidate for a new target, and the track that it then becomes.

Not every set of echoes that fits is of a thing that lasts. So new targets compete for a fix with
*flashes*, whose number is learnt: glints, single shots, and clutter that lines up.
"""

import math

from fusion_node.association.hypotheses import add_candidate, has_room, offer
from fusion_node.filtering.fixes import compare, start_at
from fusion_node.filtering.gaussian import STATE, forget
from fusion_node.filtering.imm import FIRST_PROBABILITIES, MODES, forget_turn
from fusion_node.filtering.limits import view_at
from fusion_node.filtering.linear_model import update_by_picks, update_by_rate
from fusion_node.model.detection import VISIBLE, set_chances
from fusion_node.model.records import MISS, NAMELESS, SIZE
from fusion_node.numerics.arrays import Integers, Record
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, form, matrix_of, moved, norm, put_vector, vector_at
from fusion_node.solver.model.scene import place
from fusion_node.tracking.prediction import linearise_round, motion_of, summarise
from fusion_node.tracking.records import LIFE, Store

# New targets are taken to be spread evenly in the log of their range, over this many e-folds.
_RANGE_FOLDS = 3.0
# The scans over which flashes are averaged: at first, and at most.
_FIRST_SCANS, _MOST_SCANS = 10, 200
_LEAST_FREE = 1e-9


@kernel
def _log_volume(scan: Record, fix: Record) -> float:
    beam, scene, point = scan.beam, scan.scene, vector_at(fix.position, 0)
    around, above = math.tau, 1.0
    reach = max(norm(moved(point, -1.0, place(scan.links[0]))), 0.5 * scene.size)
    if beam.tan_azimuth > 0.0:
        around, above = 2.0 * math.atan(beam.tan_azimuth), 2.0 * math.atan(beam.tan_elevation)
        reach = norm(moved(point, -1.0, vector_at(beam.origin, 0)))
    heights = view_at(scan, point)[3]
    own = math.sqrt(2.0 * math.tau * abs(form(matrix_of(fix.covariance), heights.normal)))
    depth = max(min(above * reach, heights.high - heights.low), own)
    return math.log(_RANGE_FOLDS * around * reach * reach * depth)


@kernel
def _log_evidence(store: Store, fix: Record, picks: Integers) -> float:
    """∫ L(x) dx for the odds L of these echoes. The fix's posterior q is L made a density, so this
    is ∫ q·L dx, which a Kalman filter gives, over ∫ q² dx."""
    scan, prior, state = store.scan, store.memory.spare[0], store.memory.spare[1]
    start_at(scan.scene, fix, prior, motion_of(store.memory), store.sensors[-1].sigma)
    linearise_round(store, prior, ZERO, 0.0, 0.0)
    store.memory.spare[1] = prior
    total, chi2 = update_by_picks(state, scan, picks)
    if scan.emitter > NAMELESS:  # the name vouches for it, however poorly it fits
        total += 0.5 * max(chi2 - 2.0 * scan.link_count, 0.0)
    for k in range(scan.link_count):
        link = scan.links[k]
        total += (
            link.log_miss if picks[k] == MISS else link.log_hit - scan.echoes[picks[k]].log_clutter
        )
    return total + compare(fix, prior, 0.0)[1]


@kernel
def _log_free(scan: Record, picks: Integers) -> float:
    """The chance that no track has had these echoes already, in the parts of their frame."""
    total = 0.0
    for pick in picks:
        total += 0.0 if pick == MISS else math.log(max(1.0 - scan.echoes[pick].held, _LEAST_FREE))
    return total


@kernel
def weigh_fixes(store: Store) -> None:
    scan = store.scan
    set_chances(scan, store.sensors, store.memory.newcomer)
    for fix in scan.fixes[: scan.fix_count]:
        picks = fix.picks[: scan.link_count]
        fix.log_evidence = _log_evidence(store, fix, picks) + _log_free(scan, picks)
        fix.log_volume = _log_volume(scan, fix)


@kernel
def owner_of(scan: Record, fix: Record) -> int:
    """The track that has taken all of a fix's echoes, or three; else MISS."""
    picks = fix.picks[: scan.link_count]
    for pick in picks:
        owner, own, count = MISS if pick == MISS else scan.echoes[pick].owner, 0, 0
        for other in picks[: len(picks) if owner != MISS else 0]:
            count, own = (
                count + (other != MISS),
                own + (other != MISS and scan.echoes[other].owner == owner),
            )
        if own >= min(count, 3) > 0:
            return owner
    return MISS


@kernel
def lasting_share(store: Store) -> float:
    """Of the fixes that are of nothing known, the share that are of new targets."""
    flashes = 0.0 if store.scan.emitter > NAMELESS else store.memory.flashes
    return LIFE.births / (LIFE.births + max(flashes, LIFE.births))


@kernel
def enter_fixes(store: Store) -> None:
    """A new target gave its fix's echoes, either alone or with their neighbours."""
    scan, association = store.scan, store.memory.association
    grouped = store.memory.search.picks[: scan.link_count]
    set_chances(scan, store.sensors, store.memory.newcomer)
    for n in range(scan.fix_count):
        fix, is_split = scan.fixes[n], False
        if owner_of(scan, fix) != MISS or not has_room(association):
            continue
        picks, log_prior = (
            fix.picks[: scan.link_count],
            math.log(LIFE.births / lasting_share(store)),
        )
        candidate = add_candidate(association, MISS, n, scan.link_count)
        offer(association, candidate, picks, n, 0, log_prior - fix.log_volume + fix.log_evidence)
        for k in range(len(picks)):
            group = MISS if picks[k] == MISS else scan.echoes[picks[k]].group
            grouped[k], is_split = picks[k] if group == MISS else group, is_split or group != MISS
        if is_split:
            evidence = _log_evidence(store, fix, grouped) + _log_free(scan, grouped)
            offer(association, candidate, grouped, n, 0, log_prior - fix.log_volume + evidence)


@kernel
def count_flashes(memory: Record, flashes: float, scans: int) -> None:
    memory.scans = min(memory.scans + scans, _MOST_SCANS)
    if math.isfinite(flashes):
        memory.flashes += (flashes - scans * memory.flashes) / (_FIRST_SCANS + memory.scans)


@kernel
def update_by_rates(store: Store, state: Record, picks: Integers, lag: float) -> None:
    """Their model is made linear a second time, round the velocity that they show."""
    scan, spare, has_rates = store.scan, store.memory.spare, False
    for link in scan.links[: scan.link_count]:
        has_rates |= link.has_rates > 0
    spare[2] = state
    for own in (spare[2], state):
        if has_rates:
            linearise_round(store, spare[2], ZERO, lag, 0.0)
            for k in range(scan.link_count):
                if picks[k] != MISS:
                    update_by_rate(own, scan.links[k], scan.echoes[picks[k]])
    forget(state, STATE, SIZE)


@kernel
def initialise(store: Store, track: Record, fix: Record) -> None:
    """Give a track the state of a fix."""
    memory, state = store.memory, track.modes[0]
    start_at(store.scan.scene, fix, state, motion_of(memory), store.sensors[-1].sigma)
    update_by_rates(store, state, fix.picks, 0.0)
    forget_turn(state, memory.acceleration_max)
    for mode in range(MODES):
        track.modes[mode], track.probabilities[mode] = state, FIRST_PROBABILITIES[mode]
    track.time, track.astray, track.bias_sigma = store.scan.time, 0.0, store.sensors[-1].sigma
    put_vector(track.bend, 0, ZERO)
    summarise(track, memory.spare[0])


@kernel
def _place_for(store: Store, existence: float) -> int:
    """A free place, or that of a tentative track that is less likely; else MISS."""
    if store.memory.count < len(store.tracks):
        store.memory.count += 1
        return int(store.memory.count - 1)
    place, least = MISS, existence
    for k in range(len(store.tracks)):
        track = store.tracks[k]
        if not track.number and track.existence < least:
            place, least = k, track.existence
    return place


@kernel
def give_birth(store: Store, fix: Record, probability: float) -> None:
    """`probability` is that the fix is of nothing known."""
    memory, scan, existence = store.memory, store.scan, probability * lasting_share(store)
    # A target that was missed has raised the clutter round its own echoes. It gets a chance still.
    free = 1.0
    for pick in fix.picks[: scan.link_count]:
        if pick != MISS:
            free *= 1.0 - (scan.echoes[pick].held or scan.echoes[pick].claimed)
            free *= not scan.echoes[pick].is_crowded
    existence = max(existence, LIFE.benefit * free)
    if not existence >= LIFE.given_up:  # which NaN fails too
        count_flashes(memory, probability, 0)
        return
    is_full = memory.count == len(store.tracks)
    place = _place_for(store, existence)
    memory.refused += is_full and probability > 0.5
    if place != MISS:
        store.tracks[place], memory.started = memory.newcomer, memory.started + 1
        track = store.tracks[place]
        track.serial = memory.started
        track.existence, track.visible, track.novelty = existence, VISIBLE, probability
        track.born = track.stated_at = track.located = track.judged = track.reviewed = scan.time
        track.emitter = max(scan.emitter, NAMELESS)
        track.ghost = 0.0 if fix.is_checked else 0.5
        track.has_travelled, track.marked = memory.speed_min == 0.0, scan.time
        track.mark_variance = fix.covariance[0, 0] + fix.covariance[1, 1]
        put_vector(track.mark, 0, vector_at(fix.position, 0))
        track.coast = memory.coast * (LIFE.named_coasts if track.emitter else LIFE.tentative_coasts)
        initialise(store, track, fix)
        for pick in fix.picks[: scan.link_count]:
            track.has_neighbours |= pick != MISS and scan.echoes[pick].group != MISS
        track.hits = track.has_neighbours  # so that a fix of the other peaks is merged with it
