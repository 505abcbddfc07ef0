"""A track's state and existence after a scan, from its hypotheses' marginal probabilities.

This is joint integrated probabilistic data association (Mušicki and Evans, 2004) over sets of echoes.
"""

import math

from fusion_node.association.hypotheses import NO_FIX, Candidate, Hypothesis, hypotheses_of
from fusion_node.filtering.curved_axes import turn_with_step
from fusion_node.filtering.fixes import update_by_fix
from fusion_node.filtering.gaussian import POSITION, STATE, VELOCITY, Gaussian, forget, merge
from fusion_node.filtering.imm import states_of
from fusion_node.filtering.limits import confine_to_beam, view_at
from fusion_node.filtering.linear_model import update_by_picks
from fusion_node.filtering.motion import STOPPED
from fusion_node.initiation.plots import coarse_sigma, is_plot
from fusion_node.model.detection import (
    learn_deafness,
    learn_detection,
    learn_splitting,
    set_detection_probabilities,
)
from fusion_node.model.records import MANY, MISS, SIZE, LoadedScan
from fusion_node.model.sweeps import time_by_picks
from fusion_node.numerics.arrays import Integers, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import TINY, ZERO, put_vector, vector_at
from fusion_node.numerics.stack import copy_into, copy_of, unset
from fusion_node.solver.model.quantities import AZIMUTH, HEIGHT, PATH
from fusion_node.tracking.coarse_azimuths import update_by_coarse_azimuth
from fusion_node.tracking.feeders import note_feeder
from fusion_node.tracking.heights import note_stated_height
from fusion_node.tracking.journal import note_update
from fusion_node.tracking.late_copies import weigh_faintness
from fusion_node.tracking.records import UNVOUCHED, Store, TrackState, assumed_existence
from fusion_node.tracking.scatter import weigh_scatter
from fusion_node.tracking.scores import score_scan
from fusion_node.tracking.states import (
    finest_sigma,
    is_sound,
    leaves_arcs,
    linearise_about,
    summarise,
    update_by_rates,
)

# A hypothesis with less than this share of its mode's probability leaves the state alone.
_LEAST_SHARE = 1e-3
_LEAST_MODE_PROBABILITY = 1e-9
_MOST_ITERATIONS = 4


@kernel
def _linearise_for_update(
    store: Store, state: Gaussian, curvature: Vector, picks: Integers, lag: float
) -> Vector:
    """Write the links' linear models for a prediction, and return the curvature that they assume.

    Where the scan knows far more than the prediction, the models are made again round the result, on
    straight axes, as in an iterated Kalman filter. They are kept if that makes their error much smaller.
    """
    fine = 0.2 * finest_sigma(store.scan, picks)
    first = error = linearise_about(store, state, curvature, lag, 0.0)
    if first < fine:
        return curvature
    for _ in range(_MOST_ITERATIONS):
        trial = copy_of(state)
        update_by_picks(trial, store.scan, picks)
        before, error = error, linearise_about(store, trial, ZERO, lag, 0.0)
        if error < 0.1 * fine or error > 0.7 * before:
            break
    if error < 0.3 * first:
        return ZERO
    linearise_about(store, state, curvature, lag, 0.0)
    return curvature


@kernel
def _has_plot(scan: LoadedScan, hypothesis: Hypothesis) -> bool:
    """Whether one of its echoes has both a path and a direction, and so locates a target alone."""
    for k in range(scan.link_count):
        if hypothesis.picks[k] != MISS:
            link, echo = scan.links[k], scan.echoes[hypothesis.picks[k]]
            if is_plot(scan, link, echo) or not math.isnan(
                echo.values[PATH] + echo.values[AZIMUTH]
            ):
                return True
    return False


@inlined
def _is_placed_by_beam(scan: LoadedScan, hypothesis: Hypothesis) -> bool:
    has_azimuth = scan.links[0].measures[AZIMUTH] > 0
    return hypothesis.hits == 1 and _has_plot(scan, hypothesis) and not has_azimuth


@kernel
def _update_by(store: Store, track: TrackState, state: Gaussian, hypothesis: Hypothesis) -> None:
    """Update one of a track's predictions as if a hypothesis were true."""
    scan, lag = store.scan, min(store.scan.time - track.time, 0.0)
    if hypothesis.fix != NO_FIX:
        update_by_fix(scan.fixes[hypothesis.fix], state, lag)
        update_by_rates(store, state, hypothesis.picks, lag)
        return
    time_by_picks(scan, hypothesis.picks)
    curvature = _linearise_for_update(
        store, state, vector_at(track.curvature, 0), hypothesis.picks, lag
    )
    position, velocity = vector_at(state.mean, POSITION), vector_at(state.mean, VELOCITY)
    update_by_picks(state, scan, hypothesis.picks)
    forget(state, STATE, SIZE)
    if _is_placed_by_beam(scan, hypothesis):
        update_by_coarse_azimuth(scan.beam, state, scan.time - track.updated_at)
    if not scan.beam.soft_azimuth:
        point = vector_at(state.mean, POSITION)
        confine_to_beam(view_at(scan, point), point, state)
    turn_with_step(state, position, velocity, curvature, leaves_arcs(store))


@inlined
def _probability_with(hypothesis: Hypothesis, mode: int) -> float:
    """That a hypothesis is true, and the target is in this mode."""
    return hypothesis.probability * math.exp(
        hypothesis.log_weights_by_mode[mode] - hypothesis.log_weight
    )


@kernel
def update_state(store: Store, candidate: Candidate, undetected: float) -> None:
    """Each mode becomes the mixture of its updates, and of its prediction with the weight `undetected`."""
    track = store.tracks[candidate.track]
    detections = hypotheses_of(store.memory.association, candidate)[1:]
    modes, whole = track.modes, 0.0
    count, modes.probabilities[STOPPED] = len(states_of(track.predicted)), 0.0
    for mode in range(count):
        if_silent = track.predicted.probabilities[mode] * candidate.silences_by_mode[mode]
        total = expected = undetected * if_silent / candidate.silence
        copy_into(modes.states[mode], track.predicted.states[mode])
        for hypothesis in detections:
            expected += _probability_with(hypothesis, mode)
        for hypothesis in detections:
            weight = _probability_with(hypothesis, mode)
            if weight > _LEAST_SHARE * expected:
                state = copy_of(track.predicted.states[mode])
                _update_by(store, track, state, hypothesis)
                if is_sound(state):
                    total += weight
                    merge(modes.states[mode], state, weight / total)
        modes.probabilities[mode], whole = total + 1e-300, whole + total + 1e-300
    for mode in range(count):
        modes.probabilities[mode] = max(modes.probabilities[mode] / whole, _LEAST_MODE_PROBABILITY)
    if modes.probabilities[STOPPED] == _LEAST_MODE_PROBABILITY:
        modes.probabilities[STOPPED] = 0.0
    track.time = max(track.time, store.scan.time)
    put_vector(track.held_curvature, 0, vector_at(track.curvature, 0))
    summarise(track, unset(Gaussian))


@kernel
def _likeliest_detection(store: Store, candidate: Candidate) -> Hypothesis:
    """A tentative track's best hypothesis may be that it does not exist. This is the best in which it
    gave echoes, if there is any."""
    hypotheses, best = hypotheses_of(store.memory.association, candidate), 0
    for n in range(1, len(hypotheses)):
        if best == 0 or hypotheses[n].probability > hypotheses[best].probability:
            best = n
    return hypotheses[best]


@kernel
def _learn_links(store: Store, candidate: Candidate, visible: float, detected: float) -> None:
    """Learn from a track's best set how often each link detects a target, and splits its echo.

    An echo that fits counts as heard whoever gets it, or two tracks could share one target.
    `visible` is the probability that it gave no echo though it had not faded.
    """
    scan, track = store.scan, store.tracks[candidate.track]
    best = store.memory.association.hypotheses[candidate.best]
    likeliest = _likeliest_detection(store, candidate)
    unheard = set_detection_probabilities(scan, store.sensors, track)
    in_view = visible * (1.0 - candidate.visible_silence)
    overlooked = in_view * unheard / ((1.0 - unheard) * candidate.visible_silence + TINY)
    for k in range(scan.link_count):
        link, pick = scan.links[k], best.picks[k]
        sensor, is_group = store.sensors[link.sensor], pick >= link.first_group
        if store.memory.learns and track.is_established:
            # A ghost that was excused its misses would score as well as the targets that it mixes.
            is_excused = track.unchecked_fixes < UNVOUCHED
            learn_detection(
                sensor, link, track, pick != MISS, 1.0 if best.hits else in_view, is_excused
            )
        heard = detected if likeliest.picks[k] != MISS else 0.0
        learn_deafness(link, track, heard, min(detected + overlooked, 1.0))
        if pick != MISS:
            if track.number:
                learn_splitting(sensor, is_group, best.probability)
            track.has_neighbours |= scan.echoes[pick].group != MISS
            track.is_split |= is_group and best.probability > 0.5


@kernel
def _note_statements(store: Store, track: TrackState, best: Hypothesis) -> None:
    """Take up the name and the height that a track's echoes carry. An emission's height is the echo
    of its scan's last link."""
    scan, stating = store.scan, MISS
    if scan.links[scan.link_count - 1].quantity == HEIGHT:
        stating = scan.links[scan.link_count - 1].first
    for pick in best.picks[: scan.link_count]:
        if pick != MISS and best.probability > 0.5:
            track.emitter = track.emitter or scan.echoes[pick].emitter
            if not math.isnan(scan.echoes[pick].values[HEIGHT]):
                stating = pick
    if stating != MISS:
        note_stated_height(store, track, scan.echoes[stating])


@kernel
def _pruned(
    store: Store, track: TrackState, detected: float, undetected: float, scale: float
) -> float:
    """A new track is far wider than a narrow beam. If it kept the chance that its target lies beside
    the beam, no echo could ever narrow it. So once an echo outweighs a miss, it gives that chance up."""
    heard = 1.0 - set_detection_probabilities(store.scan, store.sensors, track)
    missed = scale * (1.0 - track.visibility * heard)
    return min(undetected, missed) if detected > missed else undetected


@kernel
def update_track(store: Store, candidate: Candidate) -> None:
    """Update a track's existence, visibility, score and state from its marginal probabilities."""
    scan, track = store.scan, store.tracks[candidate.track]
    hypotheses, detected, hits = hypotheses_of(store.memory.association, candidate), 0.0, 0.0
    for hypothesis in hypotheses[1:]:
        detected += hypothesis.probability
        hits += hypothesis.probability * hypothesis.hits
    # By Bayes' rule, P(exists | no echo) = P(exists)·P(no echo | exists) / P(no echo). This is the part
    # of that which does not depend on why it was silent, times the probability that it gave no echo.
    assumed = assumed_existence(track)
    scale = hypotheses[0].probability * assumed / (1.0 - assumed * (1.0 - candidate.silence))
    undetected = scale * candidate.silence
    best = _likeliest_detection(store, candidate)
    score_scan(store, candidate, best, detected)
    if (
        not track.is_established
        and best.hits == 1
        and _has_plot(scan, best)
        and coarse_sigma(scan.beam)
    ):
        undetected = _pruned(store, track, detected, undetected, scale)
    undetected_and_visible = min(scale * track.visibility * candidate.visible_silence, undetected)
    existence = detected + undetected + 1e-300
    track.searched_share *= 1.0 - detected / existence
    if track.is_established:
        track.existence = min(existence, 1.0)
    track.visibility = min((detected + undetected_and_visible) / existence, 1.0)

    is_heard = detected > 0.5 * existence
    if scan.emitter == MANY:
        if not scan.is_review:
            _learn_links(store, candidate, undetected_and_visible / existence, detected / existence)
        else:
            set_detection_probabilities(scan, store.sensors, track)
        if track.beam_loss < 0.5 and (is_heard or scan.is_part):
            weigh_faintness(scan, track, hits / existence)
    # Silence leaves a state as it was, unless it may mean that the target has stopped in a notch.
    may_have_stopped = track.predicted.probabilities[STOPPED] > _LEAST_SHARE
    if not (may_have_stopped or detected > 10.0 * _LEAST_SHARE * existence):
        return
    if track.is_established and is_heard and best.hits == 1 and best.picks[0] != MISS:
        time_by_picks(scan, best.picks)
        weigh_scatter(store, track, scan.echoes[best.picks[0]])
    update_state(store, candidate, undetected)
    if is_heard and store.memory.journal.is_kept:
        revisit = max(scan.time - track.updated_at, TINY) if _is_placed_by_beam(scan, best) else 0.0
        note_update(store, track, best.picks, revisit)
    track.hits += hits / existence
    if track.existence * track.modes.probabilities[STOPPED] > 0.5:
        track.hits = max(track.hits, 2.0)  # that silence is as good as two links' echoes
    if is_heard and _has_plot(scan, best):
        track.hits = max(track.hits, 2.0)  # as good as two links
    for k in range(scan.link_count * is_heard):
        if best.picks[k] != MISS:
            note_feeder(track.feeders, scan.links[k].sensor, scan.time)
    if scan.emitter != MANY and detected > 0.5:
        track.emitter = max(scan.emitter, track.emitter)
    if detected > 0.5 and (scan.emitter != MANY or scan.has_details):
        _note_statements(store, track, best)
