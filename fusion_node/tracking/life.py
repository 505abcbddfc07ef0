"""A track against its own fixes; its confirmation, its messages and its end."""

import math

from fusion_node.filtering.fixes import compare, gap_to, narrow_to_fix
from fusion_node.filtering.gaussian import POSITION, block, chi2_between
from fusion_node.filtering.imm import MODES
from fusion_node.filtering.limits import log_chance_possible, put_within_limits
from fusion_node.filtering.sphere import straighten
from fusion_node.model.records import MISS, NAMELESS
from fusion_node.numerics.arrays import Record
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    clamp,
    dot,
    form,
    is_positive_definite,
    longest_axis,
    matrix_of,
    moved,
    norm,
    put_vector,
    vector_at,
)
from fusion_node.tracking import records
from fusion_node.tracking.birth import count_flashes, initialise
from fusion_node.tracking.impostors import is_copy, is_moving, is_too_slow, note_travel
from fusion_node.tracking.lone_radars import widen_along_arc
from fusion_node.tracking.prediction import motion_of, summarise
from fusion_node.tracking.records import LIFE, Messages, Store
from fusion_node.tracking.update import is_sound

# A track that is astray lies this many times farther from its fixes. The chance that it goes astray
# between two of them; and the χ² beyond which a fix may as well be the one that is wrong.
_ASTRAY_SIGMAS, _GOES_ASTRAY, _WRONG_FIX_CHI2 = 4.0, 1e-3, 14.0
_SUSPECT = 0.05  # from here on its covariance covers the fix too; one wrong fix leaves it below
# The chance that a ghost's fix has an echo to spare.
_CHECKED_GHOST = 0.01
_SAME_CHI2 = 16.8  # two estimates of one state differ by more once in a hundred times
_PEAK_VARIANCES = 4.5  # the gap between two peaks of a target, against that of two mere errors
_TWO_LINKS = 1.9  # expected echoes: two, and each of them probable
_STATE = 6
_FARTHEST = (
    1e12  # in metres, or in metres a second; beyond it a place on the Earth is lost in rounding
)


@kernel
def _judge_ghost(store: Store, track: Record, fix: Record) -> None:
    """As many echoes as unknowns fit some target. Only a spare one can vouch for it; or time, in
    which a ghost moves as no target can, or loses its echoes to their own targets' tracks."""
    scan, blended = store.scan, store.memory.spare[0]
    since, track.reviewed = max(scan.time - track.reviewed, 0.0), scan.time
    if fix.is_checked:
        track.ghost, track.unchecked = _CHECKED_GHOST * track.ghost, 0
        return
    possible = min(
        10.0 * math.exp(log_chance_possible(scan, blended, motion_of(store.memory))), 1.0
    )
    track.existence *= possible / (1.0 - track.existence * (1.0 - possible) + 1e-300)
    is_exposed = True
    for pick in fix.picks[
        : scan.link_count
    ]:  # fixed clutter on a few links never gives itself away
        is_exposed &= pick != MISS
    if is_exposed or is_moving(track):
        track.ghost *= math.exp(-possible * since / (LIFE.exposure_coasts * store.memory.coast))
    track.unchecked += 1


@kernel
def review(store: Store, index: int, fix: Record) -> None:
    """Keep a track no worse than the fixes of its own echoes.

    One that began from a wrong echo, or at a wrong height, is sure of its place and mends slowly.
    Shiryaev's test finds that out, and the track starts afresh under its number.
    """
    track, blended = store.tracks[index], store.memory.spare[0]
    lag, is_own = store.scan.time - track.time, True
    summarise(track, blended)
    _judge_ghost(store, track, fix)
    if track.is_split:  # the fix has one echo of each group, and the track their mean
        return
    chi2 = min(compare(fix, blended, lag)[0], _WRONG_FIX_CHI2)
    ratio = math.exp(0.5 * chi2 * (1.0 - _ASTRAY_SIGMAS**-2)) / _ASTRAY_SIGMAS**3
    put_vector(track.gap, 0, gap_to(fix.position, blended, lag))
    if fix.is_ambiguous:
        # Of two points with these moments, one at the track, the other has odds of χ² along them.
        axis = longest_axis(matrix_of(fix.covariance))
        own = form(block(blended, POSITION, POSITION), axis)
        ratio = max(
            ratio, min(dot(axis, vector_at(track.gap, 0)) ** 2 / (dot(axis, axis) ** 2 + own), chi2)
        )
    astray = track.astray + _GOES_ASTRAY * (1.0 - track.astray)
    track.astray = astray * ratio / (1.0 + astray * (ratio - 1.0))
    if track.astray > 0.9:
        put_vector(fix.position, 0, vector_at(fix.peak, 0))
        initialise(store, track, fix)
        return
    for pick in fix.picks[: store.scan.link_count]:
        is_own &= pick == MISS or store.scan.echoes[pick].owner == index
    for mode in range(MODES if is_own and chi2 < _WRONG_FIX_CHI2 else 0):
        store.memory.spare[1] = track.modes[mode]
        narrow_to_fix(fix, store.memory.spare[1], lag)
        if is_sound(store.memory.spare[1]):
            track.modes[mode] = store.memory.spare[1]


@kernel
def _merge_doubles(store: Store, track: Record) -> None:
    """Tentative tracks that cannot be told from a likelier one are other accounts of its target."""
    own, theirs = store.memory.spare[0], store.memory.spare[1]
    for other in store.tracks[: store.memory.count]:
        is_less = not other.number and (track.number or other.existence <= track.existence)
        if other.hits > 0.5 and is_less and not other.is_over and other.serial != track.serial:
            apart = moved(vector_at(other.position, 0), -1.0, vector_at(track.position, 0))
            reach = 4.0 * (track.spread + other.spread)
            reach += norm(vector_at(track.velocity, 0)) * abs(track.time - other.time)
            if norm(apart) < reach and other.emitter in (NAMELESS, track.emitter):
                summarise(track, own)
                summarise(other, theirs)
                peaks = _PEAK_VARIANCES if track.has_neighbours and other.has_neighbours else 1.0
                if chi2_between(own, theirs, track.time - other.time) < peaks * _SAME_CHI2:
                    track.existence = min(
                        track.existence + other.existence, max(track.existence, LIFE.confirmed)
                    )
                    other.is_over, other.novelty = True, 0.0


@kernel
def _write_head(store: Store, track: Record, out: Messages, index: int) -> None:
    head, store.memory.written = out.heads[store.memory.written], store.memory.written + 1
    head[records.NUMBER], head[records.ENDED] = track.number, track.is_over
    head[records.SCAN_INDEX], head[records.TIME] = index, track.time
    head[records.PROBABILITY] = track.existence * (1.0 - track.ghost)


@kernel
def _draft_message(store: Store, track: Record, out: Messages) -> bool:
    """Write a track's state into the next message's place. Says whether it is fit to publish."""
    memory, state, k = store.memory, store.memory.spare[0], store.memory.written
    summarise(track, state)
    straighten(state, vector_at(track.bend, 0))
    for i in range(3 if track.astray > _SUSPECT else 0):
        for j in range(3):
            state.covariance[POSITION + i, POSITION + j] += (
                track.astray * track.gap[i] * track.gap[j]
            )
    widen_along_arc(store, track, state, 1.0)
    put_within_limits(store.scan, state, motion_of(memory), memory.known_height)
    for i in range(_STATE):
        out.states[k, 0, i] = state.mean[i]
        for j in range(_STATE):  # rounding must not leave it indefinite
            shared = state.covariance[max(i, j), min(i, j)]
            out.states[k, 1 + i, j] = shared * (1.0 + 1e-9 * (i == j))
    is_near = True
    for i in range(_STATE):
        is_near &= abs(state.mean[i]) < _FARTHEST
    return is_near and is_positive_definite(out.states[k, 1:], memory.work[0])


@kernel
def _conclude(store: Store, track: Record, out: Messages, index: int) -> None:
    """After a dwell, an emission or a whole frame in which two links heard it."""
    memory, silence = store.memory, track.time - track.located
    track.located = track.time
    if not track.has_travelled:
        summarise(track, memory.spare[0])
        note_travel(store, track, memory.spare[0])
    is_probable = track.existence * (1.0 - track.ghost) > LIFE.confirmed
    if is_probable and track.has_travelled and is_copy(store, track):
        track.is_over = track.number > 0
        return
    if not (track.number or (is_probable and track.has_travelled)):
        return
    if not _draft_message(store, track, out):
        track.is_over, memory.unsound = True, memory.unsound + 1
        return
    if not track.number:
        memory.confirmed += 1
        track.number, track.coast, track.novelty = memory.confirmed, memory.coast, 0.0
    if track.emitter > NAMELESS:
        longest = LIFE.named_coasts * memory.coast
        track.coast = clamp(LIFE.silences * silence, track.coast, longest)
    _write_head(store, track, out, index)


@kernel
def close(store: Store, out: Messages, index: int) -> None:
    """Publish the tracks that were heard, and end those that are improbable or have coasted too long."""
    memory, tracks, k = store.memory, store.tracks, 0
    for track in tracks[: memory.count]:
        if track.hits > 0.5 and not track.is_over:
            _merge_doubles(store, track)
    for track in tracks[: memory.count]:
        if not math.isfinite(track.existence + track.ghost + track.spread + track.speed_spread):
            track.existence = track.ghost = 0.0
            memory.unsound += 1
        track.is_over |= track.existence < (LIFE.lost if track.number else LIFE.given_up)
        track.is_over |= is_too_slow(memory, track)
        if track.hits > _TWO_LINKS and not track.is_over:
            _conclude(store, track, out, index)
        track.hits = track.is_waiting = track.is_split = track.has_neighbours = 0
    count_flashes(memory, 0.0, 1)
    while k < memory.count:
        if tracks[k].is_over:
            if tracks[k].number:
                _write_head(store, tracks[k], out, index)
            count_flashes(memory, tracks[k].novelty, 0)
            memory.count -= 1
            tracks[k] = tracks[memory.count]
        else:
            k += 1
