"""Each fix as a candidate for a new target, and the track that it then becomes.

Not every set of echoes that fits is of a thing that lasts. So new targets compete for a fix with
*transients*, whose rate is learnt: glints, single shots, and clutter that lines up by chance.
"""

import math
from typing import Annotated

from fusion_node.association.hypotheses import add_candidate, has_room, offer
from fusion_node.association.windows import add_echo
from fusion_node.filtering.curved_axes import curvature_at
from fusion_node.filtering.fixes import log_volume_of_square, start_at
from fusion_node.filtering.gaussian import Gaussian
from fusion_node.filtering.imm import FIRST_PROBABILITIES
from fusion_node.filtering.limits import HEIGHTS, view_at
from fusion_node.filtering.linear_model import update_by_picks
from fusion_node.filtering.motion import MODES, reset_turn_rate
from fusion_node.initiation.plots import set_fix_of_plot
from fusion_node.model.detection import VISIBLE, Target, set_detection_probabilities
from fusion_node.model.links import NAMELESS
from fusion_node.model.records import (
    MANY,
    MISS,
    MOST_LINKS,
    NAME_ODDS,
    Echo,
    LoadedScan,
    ScanFix,
    ScanLink,
)
from fusion_node.numerics.arrays import Integers
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, form, matrix_of, moved, norm, put_vector, vector_at
from fusion_node.numerics.records import Record
from fusion_node.numerics.stack import clear, copy_into, copy_of, local, unset
from fusion_node.solver.model.quantities import AZIMUTH, PATH
from fusion_node.solver.model.scene import place
from fusion_node.tracking.feeders import note_feeder
from fusion_node.tracking.journal import note_update
from fusion_node.tracking.lone_echoes import follows_on
from fusion_node.tracking.records import (
    LIFE,
    UNVOUCHED,
    Memory,
    Store,
    TrackState,
    limits_of,
    stated_heights,
)
from fusion_node.tracking.speeds import SETTLED_LOG_ODDS
from fusion_node.tracking.states import linearise_about, summarise, update_by_rates

# The birth density is even in the log of the range, over this many factors of e.
_RANGE_FOLDS = 3.0
# The scans over which transients are averaged: at first, and at most.
_FIRST_SCANS, _MOST_SCANS = 10, 200
LEAST_FREE = 1e-9


class _Picks(Record):
    echoes: Annotated[Integers, MOST_LINKS]


@kernel
def _log_volume(scan: LoadedScan, fix: ScanFix) -> float:
    """Minus the log of the birth density at a fix, for one new target that is somewhere in view."""
    beam, scene, point = scan.beam, scan.scene, vector_at(fix.mean, 0)
    around, above = math.tau, 1.0
    reach = max(norm(moved(point, -1.0, place(scan.links[0]))), 0.5 * scene.size)
    if beam.tan_azimuth > 0.0:
        around, above = 2.0 * math.atan(beam.tan_azimuth), 2.0 * math.atan(beam.tan_elevation)
        reach = norm(moved(point, -1.0, vector_at(beam.origin, 0)))
    heights = view_at(scan, point)[HEIGHTS]
    own_depth = math.sqrt(2.0 * math.tau * abs(form(matrix_of(fix.covariance), heights.normal)))
    depth = max(min(above * reach, heights.high - heights.low), own_depth)
    return math.log(_RANGE_FOLDS * around * reach * reach * depth)


@kernel
def _log_evidence(store: Store, fix: ScanFix, picks: Integers) -> float:
    """The log of ∫ L(x) dx, where L is these echoes' likelihood as a target's at x over that as clutter.

    The fix's posterior q is L made a density. So this is ∫ q·L dx, which a Kalman filter gives, over
    ∫ q² dx. Echoes that tracks have taken in the parts of their frame count for less.
    """
    scan, prior = store.scan, unset(Gaussian)
    start_at(scan.scene, fix, prior, limits_of(store.memory), stated_heights(store).sigma)
    linearise_about(store, prior, ZERO, 0.0, 0.0)
    total, chi2 = update_by_picks(copy_of(prior), scan, picks)
    if scan.emitter > NAMELESS:  # the name vouches for it, however poorly it fits
        total += 0.5 * max(chi2 - 2.0 * scan.link_count, 0.0)
    for k in range(scan.link_count):
        if picks[k] == MISS:
            total += scan.links[k].log_miss
        else:
            echo = scan.echoes[picks[k]]
            total += scan.links[k].log_hit - echo.log_clutter
            if echo.reserved:
                total += math.log(max(1.0 - echo.reserved, LEAST_FREE))
    return total + log_volume_of_square(fix)


@kernel
def _expect_unknown_target(store: Store) -> None:
    """Write the links' probabilities of detection for a target of which nothing is known."""
    set_detection_probabilities(store.scan, store.sensors, local(Target))


@kernel
def _has_path(scan: LoadedScan, fix: ScanFix) -> bool:
    has_path = False
    for pick in fix.picks[: scan.link_count]:
        has_path |= pick != MISS and not math.isnan(scan.echoes[pick].values[PATH])
    return has_path


@kernel
def weigh_fix(store: Store, fix: ScanFix) -> None:
    _expect_unknown_target(store)
    fix.log_evidence = _log_evidence(store, fix, fix.picks)
    fix.log_volume = _log_volume(store.scan, fix)
    # Bearings are so coarse that a ghost often finds one to spare.
    fix.is_checked &= store.scan.emitter != MANY or _has_path(store.scan, fix)
    fix.log_odds = math.log(LIFE.births / lasting_share(store)) - fix.log_volume + fix.log_evidence


@kernel
def owner_of(scan: LoadedScan, fix: ScanFix) -> int:
    """The slot of the track that has taken all of a fix's echoes, or three of them; else MISS."""
    picks = fix.picks[: scan.link_count]
    for pick in picks:
        if pick == MISS or scan.echoes[pick].owner == MISS:
            continue
        owner, count, owned = scan.echoes[pick].owner, 0, 0
        for other in picks:
            if other != MISS:
                count += 1
                if scan.echoes[other].owner == owner:
                    owned += 1
        if owned >= min(count, 3):
            return int(owner)
    return MISS


@kernel
def lasting_share(store: Store) -> float:
    """Of the fixes that are of nothing known, the share that are of new targets."""
    transients = 0.0 if store.scan.emitter > NAMELESS else store.memory.transient_rate
    return LIFE.births / (LIFE.births + max(transients, LIFE.births))


@kernel
def enter_fixes(store: Store) -> None:
    """Make each fix a candidate: something new gave its echoes, alone or with their neighbours."""
    scan, association = store.scan, store.memory.association
    groups = unset(_Picks).echoes[: scan.link_count]
    _expect_unknown_target(store)
    for n in range(scan.fix_count):
        fix, has_group = scan.fixes[n], False
        if owner_of(scan, fix) != MISS or not has_room(association):
            continue
        picks, log_prior = fix.picks[: scan.link_count], fix.log_odds - fix.log_evidence
        candidate = add_candidate(association, MISS, n, scan.link_count)
        offer(association, candidate, picks, n, 0, fix.log_odds)
        for k in range(len(picks)):
            groups[k] = picks[k]
            if picks[k] != MISS and scan.echoes[picks[k]].group != MISS:
                groups[k], has_group = scan.echoes[picks[k]].group, True
        if has_group:
            offer(
                association, candidate, groups, n, 0, log_prior + _log_evidence(store, fix, groups)
            )


@kernel
def count_transients(memory: Memory, transients: float, scans: int) -> None:
    """Add so many of each to the running mean of the transients in a scan."""
    memory.scans = min(memory.scans + scans, _MOST_SCANS)
    if math.isfinite(transients):
        surprise = transients - scans * memory.transient_rate
        memory.transient_rate += surprise / (_FIRST_SCANS + memory.scans)


@kernel
def initialise(store: Store, track: TrackState, fix: ScanFix) -> None:
    """Give a track's filter the state of a fix."""
    state, bias_sigma = unset(Gaussian), stated_heights(store).sigma
    start_at(store.scan.scene, fix, state, limits_of(store.memory), bias_sigma)
    update_by_rates(store, state, fix.picks, 0.0)
    reset_turn_rate(state, store.memory.acceleration_max)
    for mode in range(MODES):
        copy_into(track.modes.states[mode], state)
        track.modes.probabilities[mode] = FIRST_PROBABILITIES[mode]
    track.time, track.divergence, track.bias_sigma = store.scan.time, 0.0, bias_sigma
    track.image_probability = 0.5
    put_vector(track.gap_to_image, 0, ZERO)
    put_vector(track.curvature, 0, ZERO)
    put_vector(track.held_curvature, 0, ZERO)
    summarise(track, state)


@kernel
def _slot_for(store: Store, existence: float) -> int:
    """A free one, or that of a tentative track that is less likely; else MISS."""
    if store.memory.count < len(store.tracks):
        store.memory.count += 1
        return store.memory.count - 1
    slot, least = MISS, existence
    for k in range(len(store.tracks)):
        track = store.tracks[k]
        if not track.number and track.existence < least:
            slot, least = k, track.existence
    return slot


@kernel
def _doubt_other_links(store: Store, track: TrackState, fix: ScanFix) -> None:
    """A sensor of another sort than those that began a track may be unable to hear its target, and its
    silence must then not end the track."""
    for k in range(MOST_LINKS):
        track.deafness[k] = LIFE.unheard
    for k in range(store.scan.link_count):
        for j in range(store.scan.link_count):
            link = store.scan.links[j]
            if fix.picks[k] != MISS and link.quantity == store.scan.links[k].quantity:
                track.deafness[link.sensor % MOST_LINKS] = 0.0


@kernel
def start_track(store: Store, fix: ScanFix) -> int:
    """From a fix that has been weighed. Returns the track's slot, or MISS."""
    memory, novelty = store.memory, 1.0 / (1.0 + math.exp(-fix.log_odds))
    existence = novelty * lasting_share(store)
    if not existence >= LIFE.least_birth:  # which NaN fails too
        return MISS
    if memory.count == len(store.tracks) and novelty > 0.5:
        memory.refused += 1
    slot = begin_track(store, fix, existence, fix.log_evidence)
    if slot != MISS:
        store.tracks[slot].novelty = novelty
        store.tracks[slot].window.score = fix.log_odds + math.log(lasting_share(store))
    return slot


@kernel
def begin_track(store: Store, fix: ScanFix, existence: float, log_evidence: float) -> int:
    memory, scan = store.memory, store.scan
    memory.cut += memory.count == len(store.tracks)
    slot = _slot_for(store, existence)
    if slot == MISS:
        return MISS
    clear(store.tracks[slot])
    memory.started += 1
    track = store.tracks[slot]
    track.serial, track.emitter = memory.started, max(scan.emitter, NAMELESS)
    track.window.score, count = math.log(existence), 0
    for pick in fix.picks[: scan.link_count]:
        count += pick != MISS
    for k in range(scan.link_count):
        if fix.picks[k] != MISS:
            note_feeder(track.feeders, scan.links[k].sensor, scan.time)
    for pick in fix.picks[: scan.link_count]:
        if pick != MISS:
            track.emitter = track.emitter or scan.echoes[pick].emitter
            add_echo(track.window, scan.echoes[pick].serial, max(log_evidence / count, 0.0))
    if memory.is_mixed:
        _doubt_other_links(store, track, fix)
    track.existence, track.visibility = existence, VISIBLE
    track.least_existence = LIFE.given_up * min(existence, LIFE.births)
    track.unchecked_fixes = 0 if fix.is_checked else UNVOUCHED
    track.born_at = track.stated_at = track.updated_at = scan.time
    track.probabilities_at = scan.time
    track.speed_odds = 0.0 if memory.speed_min else SETTLED_LOG_ODDS
    track.coast = memory.coast * (LIFE.named_coasts if track.emitter else LIFE.tentative_coasts)
    initialise(store, track, fix)
    note_update(store, track, fix.picks, 0.0)
    for pick in fix.picks[: scan.link_count]:
        if pick != MISS and scan.echoes[pick].group != MISS:
            # It counts as heard, so that a track from a fix of the other peaks is merged with it.
            track.has_neighbours, track.hits = True, 1.0
    return slot


@kernel
def _novelty_of_plot(store: Store, link: ScanLink, echo: Echo) -> float:
    """The probability that it is a new target's rather than clutter, if it is no track's.

    Both are taken to be spread alike over all but the path and the name.
    """
    sensor = store.sensors[link.sensor]
    births = LIFE.births * sensor.detection_probability / (_RANGE_FOLDS * echo.values[PATH])
    births *= 1.0 if echo.emitter == NAMELESS else NAME_ODDS
    return float(births / (births + echo.path_density))


@kernel
def start_from_plot(store: Store, fix: ScanFix, k: int, n: int) -> int:
    """Start a track from the echo n of link k alone, if that is free. It writes `fix`, and returns the
    track's slot or MISS."""
    scan = store.scan
    link, echo = scan.links[k], scan.echoes[n]
    free = 1.0 - max(echo.reserved, echo.claimed)
    if not free > 1.0 - LIFE.confirmed:
        return MISS
    memory, existence = store.memory, free * _novelty_of_plot(store, link, echo)
    if not existence >= LIFE.least_birth:
        return MISS
    if scan.link_count > 1 and math.isnan(echo.values[AZIMUTH]):
        limits = memory.speed_max, memory.acceleration_max
        if echo.is_crowded or not follows_on(memory.lone_echoes, scan, link, echo, *limits):
            return MISS
    if not set_fix_of_plot(fix, scan, link, echo):
        return MISS
    for other in range(scan.link_count):
        fix.picks[other] = n if other == k else MISS
    slot = begin_track(store, fix, min(existence, 0.5), 0.0)
    if slot == MISS:
        store.memory.refused += store.memory.count == len(store.tracks) and existence > 0.1
        return MISS
    track = store.tracks[slot]
    track.time = scan.time + link.report_lag + echo.lag
    curvature = curvature_at(scan.links[k : k + 1], vector_at(fix.mean, 0), 0.0)
    put_vector(track.held_curvature, 0, curvature)
    _doubt_other_links(store, track, fix)
    for other in range(scan.link_count):
        if other != k:
            track.deafness[scan.links[other].sensor % MOST_LINKS] = LIFE.silent
    return slot
