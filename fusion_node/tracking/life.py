"""A track's confirmation, its messages and its end, once a dwell, an emission or a frame is complete."""

import math

from fusion_node.filtering.curved_axes import to_straight_axes
from fusion_node.filtering.gaussian import POSITION, Gaussian, StateMatrix, chi2_between, widen
from fusion_node.filtering.limits import put_within_limits
from fusion_node.model.links import NAMELESS
from fusion_node.model.records import MOST_LINKS
from fusion_node.model.zones import find_standing
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    cholesky,
    clamp,
    matrix_of,
    moved,
    norm,
    put_vector,
    vector_at,
)
from fusion_node.numerics.records import Records
from fusion_node.numerics.stack import copy_into, unset
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.quantities import AZIMUTH, PATH
from fusion_node.tracking.birth import count_transients
from fusion_node.tracking.decisions import decide
from fusion_node.tracking.feeders import has_fed_since, list_feeders
from fusion_node.tracking.late_copies import is_late_copy, is_too_faint, lives_on_clutter
from fusion_node.tracking.records import (
    LIFE,
    PUBLISHED,
    UNVOUCHED,
    Memory,
    Message,
    Store,
    TrackState,
    limits_of,
    live_tracks,
)
from fusion_node.tracking.scatter import add_lasting_errors
from fusion_node.tracking.speeds import is_fast_enough, is_too_slow, weigh_speed
from fusion_node.tracking.states import summarise

# From this probability of divergence on, a message's covariance covers the track's latest fix too. One
# wrong fix leaves it below.
_MAY_HAVE_DIVERGED = 0.05
_SAME_CHI2 = 16.8  # two estimates of one state differ by more once in a hundred times
_PEAK_VARIANCES = 4.5  # the gap between two peaks of a target, against that of two mere errors
_TWO_LINKS = 1.9  # expected echoes: two, and each of them probable
# In metres, or in metres a second; beyond it a place on the Earth is lost in rounding.
_FARTHEST = 1e12


@kernel
def _is_same_target(track: TrackState, other: TrackState) -> bool:
    """Whether their states cannot be told apart, and their names allow it."""
    apart = moved(vector_at(other.position, 0), -1.0, vector_at(track.position, 0))
    reach = 4.0 * (track.position_sigma + other.position_sigma)
    reach += norm(vector_at(track.velocity, 0)) * abs(track.time - other.time)
    if not (norm(apart) < reach and other.emitter in (NAMELESS, track.emitter)):
        return False
    own, theirs = unset(Gaussian), unset(Gaussian)
    summarise(track, own)
    summarise(other, theirs)
    allowance = _PEAK_VARIANCES if track.has_neighbours and other.has_neighbours else 1.0
    return chi2_between(own, theirs, track.time - other.time) < allowance * _SAME_CHI2


@kernel
def _are_heard_apart(track: TrackState, other: TrackState) -> bool:
    """Whether no link has heard both. Two targets that close together would be heard alike."""
    for k in range(MOST_LINKS):
        if max(track.deafness[k], other.deafness[k]) < LIFE.unheard:
            return False
    return True


@kernel
def _merge_duplicates(store: Store, track: TrackState) -> None:
    """End the tentative tracks that are less likely accounts of this one's target, and any younger
    track that other sensors have made of it."""
    has_doubts = False
    for deafness in track.deafness[: len(store.sensors) - 1]:
        has_doubts |= deafness > LIFE.unheard
    for other in live_tracks(store):
        is_younger = 0 < track.number < other.number and not other.is_over and has_doubts
        if is_younger and _is_same_target(track, other) and _are_heard_apart(track, other):
            other.is_over = True
            for k in range(MOST_LINKS):
                track.deafness[k] = min(track.deafness[k], other.deafness[k])
        if other.is_established or other.is_over or other.serial == track.serial:
            continue
        is_better = track.is_established or other.window.score <= track.window.score
        if other.hits > 0.5 and is_better and _is_same_target(track, other):
            other.is_over, other.novelty = True, 0.0


@kernel
def _write_state(store: Store, track: TrackState, message: Message) -> bool:
    """Write what is published of a track's state, and say whether that is fit to publish."""
    memory, state = store.memory, unset(Gaussian)
    summarise(track, state)
    to_straight_axes(state, vector_at(track.curvature, 0))
    if track.divergence > _MAY_HAVE_DIVERGED:
        widen(state, POSITION, vector_at(track.gap_to_fix, 0), track.divergence)
    for i in range(3):
        put_vector(message.passing_covariance[i], 0, vector_at(state.covariance[i], POSITION))
    widen(state, POSITION, vector_at(track.gap_to_image, 0), track.image_probability)
    add_lasting_errors(store, state)
    put_within_limits(store.scan, state, limits_of(memory), memory.known_height)
    is_near = True
    for i in range(PUBLISHED):
        message.mean[i] = state.mean[i]
        is_near &= abs(state.mean[i]) < _FARTHEST
        for j in range(i):
            message.covariance[i, j] = message.covariance[j, i] = state.covariance[i, j]
        message.covariance[i, i] = state.covariance[i, i] * (1.0 + 1e-9)  # against rounding
    return is_near and cholesky(message.covariance, unset(StateMatrix).values)


@kernel
def _publish(memory: Memory, track: TrackState, messages: Records[Message]) -> None:
    """Complete the next message, whose state is written already unless it is the track's end."""
    message, memory.messages = messages[memory.messages], memory.messages + 1
    message.number, message.is_end, message.time = track.number, track.is_over, track.time
    message.serial, message.emitter = track.serial, track.emitter
    list_feeders(track.feeders, track.time - LIFE.lately_coasts * memory.coast, message.sensors)
    message.probability = track.existence


@kernel
def _is_held_by_mask(store: Store, track: TrackState, message: Message) -> bool:
    """It also writes the message's standing.

    A car's track now and then jumps to its mirror image's height, and is sure of that for a moment. So a
    track is above a mask only once its target has had the time to climb there from the floor.
    """
    memory, scene = store.memory, store.scan.scene
    position, spread = vector_at(message.mean, POSITION), matrix_of(message.covariance)
    if not track.number and scene.height_min > -math.inf:
        height, up = height_of(scene, position)
        took_off_at = track.time - (height - scene.height_min) / memory.climb_max
        track.took_off_at = max(track.took_off_at, track.born_at, took_off_at)
        reached = moved(position, memory.climb_max * (took_off_at - track.took_off_at), up)
        find_standing(memory.zones, scene, reached, spread, message.standing)
        if message.standing.is_masked:
            return True
    find_standing(memory.zones, scene, position, spread, message.standing)
    return message.standing.is_masked and not track.number


@kernel
def _confirm_and_publish(store: Store, track: TrackState, messages: Records[Message]) -> None:
    """For a track that two links have heard."""
    memory, silence = store.memory, track.time - track.updated_at
    track.updated_at = track.time
    weigh_speed(store, track, silence)
    is_proved = track.is_established and track.existence > LIFE.confirmed
    is_proved &= is_fast_enough(track) and not is_too_faint(store.scan, track)
    if is_proved and is_late_copy(store, track):
        # One that is not yet published stays, and keeps its echoes from new tracks.
        track.is_over = track.number > 0
        return
    if track.number and track.unchecked_fixes >= UNVOUCHED and lives_on_clutter(track):
        track.is_over = True
        return
    if not (track.number or is_proved):
        return
    if not _write_state(store, track, messages[memory.messages]):
        track.is_over, memory.unsound = True, memory.unsound + 1
        return
    if memory.zones.count and _is_held_by_mask(store, track, messages[memory.messages]):
        return  # It goes on unpublished, and keeps its echoes from other tracks.
    if not track.number:
        memory.confirmed += 1
        track.number, track.coast = memory.confirmed, memory.coast
    if track.emitter > NAMELESS:
        track.coast = clamp(LIFE.silences * silence, track.coast, LIFE.named_coasts * memory.coast)
    _publish(memory, track, messages)


@kernel
def _lives_on_bearings(store: Store, track: TrackState) -> bool:
    """One direction finder keeps a published track for a while, since its range changes but slowly."""
    if not (track.number and track.hits > 0.5 and store.scan.links[0].quantity == AZIMUTH):
        return False
    since = track.time - LIFE.bearing_coasts * store.memory.coast
    for sensor in range(len(store.sensors)):
        if store.sensors[sensor].quantity == PATH and has_fed_since(track.feeders, sensor, since):
            return True
    return False


@kernel
def _remove_ended(store: Store, messages: Records[Message]) -> None:
    """The last track moves into each slot that is freed."""
    memory, tracks, slot = store.memory, store.tracks, 0
    while slot < memory.count:
        if not tracks[slot].is_over:
            slot += 1
            continue
        if tracks[slot].number:
            _publish(memory, tracks[slot], messages)
        count_transients(memory, tracks[slot].novelty, 0)
        memory.count -= 1
        copy_into(tracks[slot], tracks[memory.count])


@kernel
def conclude_scan(store: Store, messages: Records[Message]) -> None:
    """Publish the tracks that were heard, and end those that are improbable or have coasted too long."""
    memory = store.memory
    for track in live_tracks(store):
        if track.hits > 0.5 and not track.is_over:
            _merge_duplicates(store, track)
    decide(store)
    for track in live_tracks(store):
        sigmas = track.position_sigma + track.velocity_sigma
        if not math.isfinite(track.existence + track.window.score + sigmas):
            track.existence = 0.0
            memory.unsound += 1
        # An established slow thing keeps its track, unless that has been published.
        keeps_track = track.is_established and not track.number
        if track.existence < track.least_existence or (is_too_slow(track) and not keeps_track):
            track.is_over = True
        is_heard = track.hits > _TWO_LINKS or _lives_on_bearings(store, track)
        if is_heard and not track.is_over:
            _confirm_and_publish(store, track, messages)
        track.hits = 0.0
        track.is_waiting = track.is_split = track.has_neighbours = False
    count_transients(memory, 0.0, 1)
    _remove_ended(store, messages)
