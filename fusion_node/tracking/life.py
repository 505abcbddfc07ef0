"""A track's start, and the evidence on which it is confirmed and ended.

Its score is the log of the odds that it is a target (Sittler, 1964). Each update adds its own, and
each look that lit it in vain takes some away.
"""

import math

from fusion_node.filtering.gaussian import (
    POSITION,
    VELOCITY,
    block,
    forget,
    matrix_at,
    put_vector,
    set_part,
    vector_at,
)
from fusion_node.filtering.imm import FIRST_CHANCES, MODES, forget_turn
from fusion_node.model import rows
from fusion_node.numerics.arrays import Axes, Floats, Record, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    clamp,
    combine,
    dot,
    form,
    gram,
    inverse_root,
    moved,
    norm,
    plus_diagonal,
    plus_matrix,
    plus_outer,
    scaled,
    trace,
)
from fusion_node.solver.model.earth import height_of
from fusion_node.tracking.records import EMITTER, MANY, NAMELESS, SILENCE, TIME, Look, Store
from fusion_node.tracking.update import BLENDED, summarise

_CONFIRMED, _SUREST, _LOST, _GIVEN_UP = 12.0, 20.0, 0.0, -3.0
# Looks in quick succession share their chance alignments, so one counts in full only after a second.
_MOST_IN_A_LOOK, _LEAST_CAP = 14.0, 3.5
_HEARD_IF_LIT = 0.8
# However fast the looks come, a confirmed track outlasts a fade of this long.
_FADE_S = 2.0
# An emitter's name lets its track outlast so many of its own longest silences, up to a limit.
_TENTATIVE_COASTS, _NAMED_COASTS, _SILENCES = 0.5, 30.0, 10.0

# A pair's support is the running share of its reports that held the track's echo.
_SUPPORT_GAIN, _SUPPORTING = 0.2, 0.42
# Any three pairs fit some target, so with no fourth only time can show a ghost.
_THREE_PAIRS_S, _RIVAL_S, _MERIT_GAIN = 8.0, 0.35, 0.04
_DRIFT = 0.02  # of the greatest acceleration, what acts on average over a long silence
_SAME_CHI2, _USUAL_CHI2, _MOST_DOUBT = 12.0, 5.0, 18.0


@kernel
def _inverse(matrix: Axes) -> Axes:
    return gram(inverse_root(matrix))


@kernel
def _first_velocity(store: Store, seed: Floats) -> tuple[Vector, Axes]:
    """What the limits on speed and climb say, with what any rates did."""
    up = height_of(store.scene, vector_at(seed, rows.FIX_POSITION))[1]
    level, climb = 4.0 / store.settings.speed_max**2, 4.0 / store.settings.climb_max**2
    information = plus_outer(plus_diagonal(ZERO_MATRIX, level), climb - level, up)
    if math.isnan(seed[rows.FIX_VELOCITY]):
        return ZERO, _inverse(information)
    measured = _inverse(matrix_at(seed, rows.FIX_VELOCITY_COVARIANCE))
    covariance = _inverse(plus_matrix(information, 1.0, measured))
    return combine(covariance, combine(measured, vector_at(seed, rows.FIX_VELOCITY))), covariance


@kernel
def plant(store: Store, track: Record, seed: Floats, time: float) -> None:
    """Give a track the state of a fix."""
    velocity, spread = _first_velocity(store, seed)
    for mode in range(MODES):
        belief = store.beliefs[track.slot, mode]
        forget(belief, 0)
        position = vector_at(seed, rows.FIX_POSITION)
        set_part(belief, POSITION, position, matrix_at(seed, rows.FIX_COVARIANCE))
        set_part(belief, VELOCITY, velocity, spread)
        forget_turn(belief, store.settings.acceleration)
        track.chances[mode] = FIRST_CHANCES[mode]
    track.time = track.located = time
    track.misfits, track.doubt = 0, 0.0
    put_vector(track.bend, 0, ZERO)
    summarise(store, track)


@kernel
def resume(store: Store, track: Record, seed: Floats, now: float) -> None:
    """Start a named track afresh from a fix. The way that it has come says a little of its velocity."""
    settings, since = store.settings, now - track.time
    if since > settings.coast and math.isnan(seed[rows.FIX_VELOCITY]):
        way = moved(vector_at(seed, rows.FIX_POSITION), -1.0, vector_at(track.position, 0))
        variance = (track.spread**2 + trace(matrix_at(seed, rows.FIX_COVARIANCE))) / since**2
        variance += min(_DRIFT * settings.acceleration * since, 0.2 * settings.speed_max) ** 2
        if norm(way) < 2.0 * settings.speed_max * since:
            put_vector(seed, rows.FIX_VELOCITY, scaled(way, 1.0 / since))
            for i, row in enumerate(plus_diagonal(ZERO_MATRIX, variance)):
                put_vector(seed, rows.FIX_VELOCITY_COVARIANCE + 3 * i, row)
    plant(store, track, seed, max(now, track.time))
    if since > settings.coast:
        _confirm(store, track)
        _wait_longer(store, track, since)


@kernel
def check(store: Store, track: Record, seed: Floats, now: float) -> None:
    """Start a track afresh if the fixes of its own echoes keep lying elsewhere.

    One that began from a wrong echo, or at a wrong height, is sure of its place and mends slowly.
    """
    summarise(store, track)
    there = moved(vector_at(track.position, 0), now - track.time, vector_at(track.velocity, 0))
    own = block(store.beliefs[track.slot, BLENDED], POSITION, POSITION)
    spread = plus_matrix(matrix_at(seed, rows.FIX_COVARIANCE), 1.0, own)
    chi2 = form(_inverse(spread), moved(there, -1.0, vector_at(seed, rows.FIX_POSITION)))
    track.doubt = max(track.doubt + min(chi2, _SAME_CHI2) - _USUAL_CHI2, 0.0)  # Page's sum
    if track.doubt > (_MOST_DOUBT if track.number else _USUAL_CHI2):
        plant(store, track, seed, max(now, track.time))


@kernel
def _confirm(store: Store, track: Record) -> None:
    if not track.number:
        store.settings.confirmed += 1
        track.number, track.patience = store.settings.confirmed, store.settings.coast
        track.score = max(track.score, _CONFIRMED)


@kernel
def _wait_longer(store: Store, track: Record, silence: float) -> None:
    track.patience = clamp(
        _SILENCES * silence, track.patience, _NAMED_COASTS * store.settings.coast
    )


@kernel
def _stalest(store: Store, now: float) -> int:
    """A tentative track that only its name has kept, or −1."""
    found, oldest = -1, now - _TENTATIVE_COASTS * store.settings.coast
    for k in range(store.settings.count):
        if not store.tracks[k].number and store.tracks[k].located < oldest:
            found, oldest = k, store.tracks[k].located
    return found


@kernel
def start(store: Store, seed: Floats, look: Look) -> None:
    settings = store.settings
    k = settings.count if settings.count < len(store.tracks) else _stalest(store, look.row[TIME])
    if k < 0:
        settings.refused += 1
        return
    track = store.tracks[k]
    settings.count, settings.started = max(settings.count, k + 1), settings.started + 1
    track.patience = settings.coast * (
        _NAMED_COASTS if look.row[EMITTER] > NAMELESS else _TENTATIVE_COASTS
    )
    track.serial, track.number, track.score, track.is_over = settings.started, 0, 0.0, False
    track.merit = 0.0
    track.born, track.emitter = look.row[TIME], max(look.row[EMITTER], NAMELESS)
    for pair in range(settings.pairs):
        store.support[track.slot, pair] = 0.0
    plant(store, track, seed, look.row[TIME])


@kernel
def _note_pair(store: Store, track: Record, look: Look, is_heard: bool) -> int:
    """Returns how many pairs now support the track."""
    support, count = store.support[track.slot], 0
    pair = look.channels[0].sensor
    support[pair] += _SUPPORT_GAIN * (is_heard - support[pair])
    for pair in range(store.settings.pairs):
        count += support[pair] > _SUPPORTING
    return count


@kernel
def _is_impossible(store: Store, track: Record) -> bool:
    """Whether it is plainly faster, or climbs more steeply, than the limits allow."""
    velocity, up = (
        vector_at(track.velocity, 0),
        height_of(store.scene, vector_at(track.position, 0))[1],
    )
    spread = block(store.beliefs[track.slot, BLENDED], VELOCITY, VELOCITY)
    is_fast = norm(velocity) - 2.0 * track.speed_spread > store.settings.speed_max
    climb = abs(dot(velocity, up)) - math.sqrt(form(spread, up))
    return bool(is_fast or climb > store.settings.climb_max)


@kernel
def note_hit(store: Store, track: Record, look: Look, since: float) -> None:
    """`since` is the time from its update before."""
    settings, now = store.settings, look.row[TIME]
    cap = clamp(_MOST_IN_A_LOOK * since, _LEAST_CAP, _MOST_IN_A_LOOK)
    track.score, track.misfits = min(track.score + min(track.wish, cap), _SUREST), 0
    is_named = look.row[EMITTER] > NAMELESS
    is_proven, witnesses = track.score >= _CONFIRMED or is_named, track.hits
    if settings.pairs:
        witnesses = _note_pair(store, track, look, True)
        track.merit += _MERIT_GAIN * (track.wish - track.merit)
        if look.owners[store.picks[track.slot, 0]]:  # a rival that fits better has had this echo
            track.born = min(track.born + _RIVAL_S, now)
        is_proven &= witnesses > 3 or (witnesses == 3 and now - track.born > _THREE_PAIRS_S)
        track.is_over = not track.number and _is_impossible(store, track)
    track.located = track.time if witnesses > 1 else track.located
    track.emitter = look.row[EMITTER] if is_named else track.emitter
    if is_proven and not track.is_over:
        _confirm(store, track)
    if is_named:
        _wait_longer(store, track, since)


@kernel
def note_miss(store: Store, track: Record, look: Look) -> None:
    if not (look.row[SILENCE] and look.row[EMITTER] == MANY):
        return
    loss = math.log(1.0 - _HEARD_IF_LIT * math.exp(track.log_lit))
    if store.settings.pairs:  # a pair that has never heard it may be out of its reach
        loss *= max(store.support[track.slot, look.channels[0].sensor], 3.0 / store.settings.pairs)
        _note_pair(store, track, look, False)
    track.score = max(track.score + loss, 2.0 * _GIVEN_UP)
    if track.number:
        track.is_over = track.score < _LOST and look.row[TIME] - track.time > _FADE_S
    else:
        track.is_over = track.score < _GIVEN_UP


@kernel
def are_one(store: Store, first: Record, second: Record) -> bool:
    """Whether two tracks, as this look last blended them, cannot be told apart."""
    a, b = store.beliefs[first.slot, BLENDED], store.beliefs[second.slot, BLENDED]
    chi2 = 0.0
    for part in (POSITION, VELOCITY):
        apart = moved(vector_at(a.mean, part), -1.0, vector_at(b.mean, part))
        chi2 += form(_inverse(plus_matrix(block(a, part, part), 1.0, block(b, part, part))), apart)
    return chi2 < _SAME_CHI2
