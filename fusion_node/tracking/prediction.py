"""Predict a track to the time of a scan, and offer the sets of echoes that it may have given there."""

import math

from fusion_node.association.gates import GATE_CHI2
from fusion_node.association.hypotheses import NO_FIX, Candidate, add_candidate, offer
from fusion_node.association.sets import SIDELOBE_LINKS, find_sets
from fusion_node.filtering.curved_axes import (
    add_centrifugal_term,
    curvature_at,
    curvature_for_plots,
    to_straight_axes,
)
from fusion_node.filtering.fixes import compare
from fusion_node.filtering.gaussian import POSITION, VELOCITY, Gaussian, block
from fusion_node.filtering.imm import mix, predict_modes, states_of
from fusion_node.filtering.limits import (
    confine_to_limits,
    is_near_beam,
    log_probability_in_beam,
    view_at,
)
from fusion_node.filtering.motion import MODES, STOPPED, propagate_height_bias
from fusion_node.initiation.plots import is_plot
from fusion_node.model.detection import (
    Pace,
    path_in_vacuum,
    position_at,
    set_detection_at_pace,
    set_detection_probabilities,
    visibility_after,
)
from fusion_node.model.links import NAMELESS
from fusion_node.model.records import MANY, NAME_ODDS, LoadedScan, echoes_of, links_of
from fusion_node.model.sweeps import Sector, is_near_sector, swept_probability, time_by_nearest_echo
from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    ZERO,
    dot,
    form,
    log_one_plus_exp,
    matrix_of,
    moved,
    norm,
    put_vector,
    trace,
    vector_at,
)
from fusion_node.numerics.stack import unset
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.measurement import predict, residual
from fusion_node.solver.model.paths import leg_from
from fusion_node.solver.model.quantities import AZIMUTH, PATH
from fusion_node.solver.model.scene import place
from fusion_node.tracking.feeders import has_fed_since
from fusion_node.tracking.records import (
    LIFE,
    Store,
    TrackState,
    assumed_existence,
    limits_of,
    stated_heights,
)
from fusion_node.tracking.states import (
    WIDEST,
    finest_sigma,
    leaves_arcs,
    linearise_about,
    position_sigma_of,
)

# While echoes are sought, each link takes this share of the linear model's error as noise of its own.
_OWN_SHARE = 0.25
# One that has grown _GROWTH times since its last update takes the links one at a time only if that share
# is below _WIDEST_ALONE.
_GROWTH, _WIDEST_ALONE = 10.0, 0.02
# A fix serves better than a linear model whose error is so many times the echoes' noise.
_MODEL_ERROR_SIGMAS = 3.0
# A beam that passes in vain rules out no more than this share of a prediction.
_MOST_SEARCHED = 0.9
_AIR_SHARE = 6e-4  # the most that the air lengthens a path
# A track that is less likely than this to be in the beam takes no part in a scan.
_LOG_OUT_OF_BEAM = math.log(1e-3)
# The probability that a named emitter's arrivals are noisier than they say, so that only their fix is of use.
_LOG_NOISY = math.log(1e-4)


@kernel
def _is_heard_near(scan: LoadedScan, point: Vector, margin: float) -> bool:
    """Whether enough links have an echo that may be of a point, as through a sidelobe."""
    count = 0
    for link in links_of(scan):
        path = path_in_vacuum(scan.scene, link, point)
        for echo in echoes_of(scan, link):
            if (
                abs(echo.values[PATH] - path)
                < 2.0 * margin + 5.0 * echo.sigmas[PATH] + _AIR_SHARE * path
            ):
                count += 1
                break
    return count >= min(SIDELOBE_LINKS, scan.link_count)


@kernel
def may_be_in_scan(store: Store, track: TrackState, sector: Sector) -> bool:
    """A test that costs next to nothing, and that most tracks fail in most scans."""
    scan, dt, is_confirmed = store.scan, store.scan.time - track.time, track.is_established
    if track.is_over:
        return False
    if scan.link_count == 0 or scan.is_review:
        return track.is_waiting and scan.fix_count > 0
    point = position_at(track, scan.time)
    margin = 5.0 * track.velocity_sigma * abs(dt) + store.memory.acceleration_max * dt * dt
    if not is_near_sector(sector, point, margin + 5.0 * track.level_sigma):
        return False
    margin += 5.0 * track.position_sigma
    if scan.emitter == MANY:
        if is_near_beam(scan.beam, point, margin):
            return True
        return (
            track.number > 0
            and scan.beam.soft_azimuth > 0.0
            and _is_heard_near(scan, point, margin)
        )
    if scan.emitter > NAMELESS and track.emitter > NAMELESS:
        return scan.emitter == track.emitter and (is_confirmed or scan.fix_count > 0)
    if scan.fix_count == 0:
        return is_confirmed
    margin += 5.0 * math.sqrt(trace(matrix_of(scan.fixes[0].covariance)))
    return norm(moved(point, -1.0, vector_at(scan.fixes[0].mean, 0))) < margin


@kernel
def predict_state(store: Store, track: TrackState) -> None:
    """Write its `predicted` modes. A scan that is a little late finds it at its own time."""
    memory, scan, dt = store.memory, store.scan, max(store.scan.time - track.time, 0.0)
    up = height_of(scan.scene, vector_at(track.position, 0))[1]
    limits = limits_of(memory)
    widest, has_arcs = 0.0, leaves_arcs(store)
    predict_modes(
        track.modes, track.predicted, up, dt, limits, memory.has_notch and track.is_established
    )
    states = states_of(track.predicted)
    for state in states:
        propagate_height_bias(
            state, stated_heights(store).sigma, dt / (LIFE.bias_coasts * memory.coast)
        )
        confine_to_limits(scan.scene, state, limits, has_arcs)
        widest = max(widest, position_sigma_of(state))
    point, links = vector_at(states[0].mean, POSITION), links_of(scan)
    curvature = curvature_at(links, point, widest)
    if has_arcs:
        before, kept = vector_at(track.held_curvature, 0), math.exp(-dt / memory.coast)
        curvature = curvature_for_plots(before, kept, links, point, widest)
        for state in states:  # what the new axes cannot hold of the old ones' curve widens it
            to_straight_axes(state, moved(before, -1.0, curvature))
    put_vector(track.curvature, 0, curvature)
    for state in states:
        add_centrifugal_term(state, curvature, dt)


@kernel
def predict_existence(track: TrackState, time: float, coast: float) -> None:
    """A target may have gone since the last scan, or have faded or come back. `coast` is the config's."""
    since = max(time - track.probabilities_at, 0.0)
    track.probabilities_at = max(time, track.probabilities_at)
    track.existence *= math.exp(-since / (LIFE.lifetime_coasts * max(track.coast, coast)))
    fades = since / (LIFE.fade_coasts * coast)
    track.visibility = visibility_after(track.visibility, fades)
    track.searched_share *= math.exp(-fades)


@kernel
def _is_too_wide(scan: LoadedScan, state: Gaussian, share: float) -> bool:
    """Whether its deviation is over this share of its distance from any sensor."""
    point, sigma = vector_at(state.mean, POSITION), position_sigma_of(state)
    for link in links_of(scan):
        if link.end > link.first and is_plot(scan, link, scan.echoes[link.first]):
            return False  # a plot says where to make the model linear
    for link in links_of(scan):
        if link.legs and sigma > share * norm(moved(point, -1.0, place(link))):
            return True
    return False


@kernel
def _offer_fixes(
    store: Store, candidate: Candidate, mode: int, log_prior: float, model_error: float
) -> bool:
    """Offer each fix that would serve one mode better than a linear model with this error, and any fix
    of a named emitter. Says whether one of the first sort is in the gate."""
    scan, track, has_better = store.scan, store.tracks[candidate.track], False
    state, lag = track.predicted.states[mode], min(scan.time - track.time, 0.0)
    for n in range(scan.fix_count):
        fix = scan.fixes[n]
        is_better = model_error > _MODEL_ERROR_SIGMAS * finest_sigma(scan, fix.picks) and (
            model_error == math.inf
            or position_sigma_of(state) ** 2 > trace(matrix_of(fix.covariance))
        )
        if not (is_better or scan.emitter > NAMELESS):
            continue
        chi2, log_volume = compare(fix, state, lag)
        if chi2 < GATE_CHI2:
            # A target that is heard is in view, so a prediction counts as no wider than the view.
            log_share = min(log_volume - fix.log_volume, 0.0)
            score = (
                fix.log_evidence - fix.log_volume - log_share + 0.5 * chi2 * math.expm1(log_share)
            )
            score += log_prior + (0.0 if is_better else _LOG_NOISY)
            if not track.is_established:  # it has no rival in the association
                score -= log_one_plus_exp(fix.log_odds)
            offer(store.memory.association, candidate, fix.picks[: scan.link_count], n, mode, score)
            has_better |= is_better
    return has_better


@kernel
def _is_far_from_plots(scan: LoadedScan, state: Gaussian, lag: float) -> bool:
    """For a scan of one radar's plots: whether none can be in the gate, by range and by azimuth. Most
    tracks that a sector passes over are of false plots, and this spares them the linear model."""
    link, spread = scan.links[0], block(state, POSITION, POSITION)
    point = moved(vector_at(state.mean, POSITION), lag + link.lag, vector_at(state.mean, VELOCITY))
    leg, bearing = leg_from(place(link), point), predict(scan.scene, link, AZIMUTH, point, ZERO)
    # The slack is for all that the model would add: the sphere's curve, the air and the lag.
    slack = trace(spread) * leg.curvature + _AIR_SHARE * leg.length
    slack += math.sqrt(trace(block(state, VELOCITY, VELOCITY))) * abs(lag + link.lag)
    along = 4.0 * (form(spread, leg.direction) + slack * slack)
    across = form(spread, bearing.by_position) + slack * slack * dot(
        bearing.by_position, bearing.by_position
    )
    for echo in echoes_of(scan, link):
        gap, turn = (
            echo.values[PATH] - 2.0 * leg.length,
            residual(echo.values[AZIMUTH], bearing.value, math.tau),
        )
        is_aside = turn * turn > 2.0 * GATE_CHI2 * (across + echo.sigmas[AZIMUTH] ** 2)
        if gap * gap < 2.0 * GATE_CHI2 * (along + echo.sigmas[PATH] ** 2) and not is_aside:
            return False
    return True


@kernel
def _set_detection_in_mode(store: Store, track: TrackState, mode: int) -> float:
    """`set_detection_probabilities` for one motion mode. They differ only where a link has a notch."""
    state = track.predicted.states[mode]
    sigma = math.sqrt(abs(trace(block(state, VELOCITY, VELOCITY))))
    pace = Pace(vector_at(state.mean, VELOCITY), sigma, mode == STOPPED)
    return set_detection_at_pace(store.scan, store.sensors, track, pace)


@kernel
def propose(store: Store, candidate: Candidate) -> None:
    """One round of a track's hypotheses under each mode: sets of echoes, or where that fails, fixes."""
    scan, track = store.scan, store.tracks[candidate.track]
    candidate.round = candidate.end
    set_detection_probabilities(scan, store.sensors, track)
    # The odds that it is there to be heard, against its giving no echo for any reason.
    existence = assumed_existence(track)
    odds = existence * track.visibility / (1.0 - existence * (1.0 - candidate.silence))
    if scan.emitter == track.emitter > NAMELESS:
        odds *= NAME_ODDS
    lag, curvature = min(scan.time - track.time, 0.0), vector_at(track.curvature, 0)
    scan.sought_emitter = track.emitter if scan.emitter == MANY else NAMELESS
    time_by_nearest_echo(scan, vector_at(track.predicted.states[0].mean, POSITION))
    for mode in range(len(states_of(track.predicted))):
        state = track.predicted.states[mode]
        if store.memory.has_notch:
            _set_detection_in_mode(store, track, mode)
        if (
            scan.beam.swept_share < 1.0
            and scan.link_count == 1
            and _is_far_from_plots(scan, state, lag)
        ):
            continue
        log_prior = math.log(odds * track.predicted.probabilities[mode])
        if scan.is_review or _is_too_wide(scan, state, WIDEST):
            _offer_fixes(store, candidate, mode, log_prior, math.inf)
            continue
        model_error = linearise_about(store, state, curvature, lag, _OWN_SHARE)
        if not _offer_fixes(store, candidate, mode, log_prior, model_error):
            find_sets(store.memory.association, candidate, scan, state, mode, log_prior)


@kernel
def _set_silence(store: Store, candidate: Candidate, in_beam: float, swept: float) -> None:
    """Write the probabilities that a track gives no echo in this scan, if its target exists."""
    scan, track = store.scan, store.tracks[candidate.track]
    candidate.silence = candidate.visible_silence = 1.0
    if scan.emitter == track.emitter > NAMELESS:
        candidate.silence = candidate.visible_silence = 0.5  # as if two shared the name
    for mode in range(MODES):
        candidate.silences_by_mode[mode] = candidate.silence
    if scan.emitter == MANY and scan.counts_silence and not scan.is_review:
        # A beam that has just passed over part of it in vain makes the rest likelier.
        lit, heard = swept * min(in_beam / (1.0 - track.searched_share), 1.0), 0.0
        unheard = set_detection_probabilities(scan, store.sensors, track)
        for mode in range(len(states_of(track.predicted))):
            if store.memory.has_notch:
                unheard = _set_detection_in_mode(store, track, mode)
            candidate.silences_by_mode[mode] = 1.0 - track.visibility * lit * (1.0 - unheard)
            heard += track.predicted.probabilities[mode] * lit * (1.0 - unheard)
        has_edges = scan.beam.tan_azimuth > 0.0 and scan.beam.soft_azimuth == 0.0
        track.searched_share = (
            min(track.searched_share + in_beam, _MOST_SEARCHED) if has_edges else 0.0
        )
        candidate.silence, candidate.visible_silence = 1.0 - track.visibility * heard, 1.0 - heard


@kernel
def _swept_share(store: Store, track: TrackState, mixture: Gaussian) -> float:
    """The probability that a turning beam has just passed over a target. That cannot happen in the
    sector after the one in which it was heard."""
    scan = store.scan
    if scan.beam.swept_share == 1.0:
        return 1.0
    radar = scan.links[0].sensor
    if has_fed_since(track.feeders, radar, scan.time - 0.25 * store.sensors[radar].scan_period):
        return 0.0
    return swept_probability(
        scan, vector_at(mixture.mean, POSITION), block(mixture, POSITION, POSITION)
    )


@kernel
def enter_track(store: Store, slot: int) -> None:
    """Predict a track, and make it a candidate in the association if it may be in view."""
    scan, track, mixture = store.scan, store.tracks[slot], unset(Gaussian)
    predict_state(store, track)
    predict_existence(track, scan.time, store.memory.coast)
    mix(track.predicted.states, track.predicted.probabilities, mixture)
    point, is_soft = vector_at(mixture.mean, POSITION), scan.beam.soft_azimuth > 0.0
    log_in_beam = log_probability_in_beam(scan.beam, view_at(scan, point), point, mixture)
    track.beam_loss = -math.expm1(log_in_beam) if is_soft else 0.0
    # Only a track that is under way can take one link at a time. After a silence it waits for a fix.
    has_grown = (
        position_sigma_of(mixture) > _GROWTH * track.position_sigma and scan.beam.tan_azimuth == 0.0
    )
    if scan.is_part and _is_too_wide(scan, mixture, _WIDEST_ALONE if has_grown else WIDEST):
        track.is_waiting = True
    elif log_in_beam > _LOG_OUT_OF_BEAM or (track.number > 0 and (scan.fix_count > 0 or is_soft)):
        candidate = add_candidate(store.memory.association, slot, NO_FIX, scan.link_count)
        swept = _swept_share(store, track, mixture)
        _set_silence(store, candidate, math.exp(log_in_beam), swept)
        propose(store, candidate)
