"""Take looks in turn: share each one's echoes among the tracks, and start tracks from what is left.

Confirmed tracks choose first, the best fit first, and what one takes no other can have. Tentative
tracks may share the rest, so that a ghost cannot starve a target.
"""

import math

from fusion_node.filtering.gaussian import POSITION, block, matrix_at, vector_at
from fusion_node.filtering.limits import is_near_beam
from fusion_node.filtering.linear_model import MISS, load_channels
from fusion_node.filtering.sphere import straighten
from fusion_node.model import rows
from fusion_node.numerics.arrays import Floats, Integers, Record, Records
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.linalg import moved, norm, trace
from fusion_node.tracking import records
from fusion_node.tracking.life import are_one, check, note_hit, note_miss, resume, start
from fusion_node.tracking.records import EMITTER, MANY, NAMELESS, TIME, Look, Messages, Space, Store
from fusion_node.tracking.update import BLENDED, finest_sigma, look_ahead, summarise, update, wish

_UNLIT = math.log(1e-3)
# A named emitter's track starts afresh, under its own number, after so many fixes that it cannot fit.
_MISFITS = 3
_PRECEDENCE = 1e4  # more than any score
_NARROW_SIGMAS = 30.0
_STATE = 6


@kernel
def _write(store: Store, track: Record, out: Messages, look: int) -> None:
    k, belief = store.settings.written, store.beliefs[track.slot, BLENDED]
    straighten(belief, vector_at(track.bend, 0))
    store.settings.written, head = k + 1, out.heads[k]
    head[records.NUMBER], head[records.ENDED] = track.number, track.is_over
    head[records.LOOK], head[records.AT] = look, track.time
    for i in range(_STATE):
        out.states[k, i] = belief.mean[i]
        for j in range(_STATE):  # rounding must not leave it indefinite
            shared = belief.covariance[max(i, j), min(i, j)]
            out.covariances[k, i, j] = shared * (1.0 + 1e-9 * (i == j))


@kernel
def _remove_ended(store: Store, out: Messages, look: int, now: float) -> None:
    """An ended track's last message repeats its last update."""
    settings, tracks, k = store.settings, store.tracks, 0
    while k < settings.count:
        track = tracks[k]
        track.is_over |= now - track.located > track.patience
        if not track.is_over:
            k += 1
            continue
        if track.number:
            summarise(store, track)
            _write(store, track, out, look)
        settings.count, slot = settings.count - 1, track.slot
        tracks[k] = tracks[settings.count]
        tracks[settings.count].slot = slot


@kernel
def _own_track(store: Store, look: Look) -> int:
    for k in range(store.settings.count if look.row[EMITTER] > NAMELESS else 0):
        if store.tracks[k].emitter == look.row[EMITTER]:
            return k
    return MISS


@kernel
def _may_be_in(store: Store, track: Record, look: Look, seeds: Floats) -> bool:
    """A test that costs next to nothing, and that most tracks fail in most looks."""
    dt, emitter = look.row[TIME] - track.time, look.row[EMITTER]
    point = moved(vector_at(track.position, 0), dt, vector_at(track.velocity, 0))
    margin = (
        5.0 * (track.spread + track.speed_spread * abs(dt)) + store.settings.acceleration * dt * dt
    )
    if emitter == MANY:
        return is_near_beam(look.row, point, margin)
    if len(seeds):
        margin += 5.0 * math.sqrt(trace(matrix_at(seeds[0], rows.FIX_COVARIANCE)))
        if norm(moved(point, -1.0, vector_at(seeds[0], rows.FIX_POSITION))) > margin:
            return False
    return bool(emitter == NAMELESS or track.emitter == NAMELESS)


@kernel
def _may_use(store: Store, track: Record, look: Look, fixes: int) -> bool:
    if look.row[EMITTER] == MANY:
        return len(look.channels) > 0
    return bool((track.number or fixes) and look.row[TIME] - track.time <= store.settings.coast)


@kernel
def _next_due(store: Store) -> int:
    best, top = MISS, -math.inf
    for k in range(store.settings.count):
        track = store.tracks[k]
        if track.is_due:
            fit = track.merit if store.settings.pairs and not track.number else track.wish
            rank = max(fit, -_PRECEDENCE) + (3.0 * _PRECEDENCE if track.number else 0.0)
            best, top = (k, rank) if rank > top else (best, top)
    return best


@kernel
def _rival_of(store: Store, track: Record, look: Look) -> int:
    """The number of a track that has taken an echo that this one wished for, or zero."""
    for k in range(len(look.channels) if track.hits else 0):
        echo = store.picks[track.slot, k]
        if echo != MISS and look.owners[echo] > 0:
            return int(look.owners[echo])
    return 0


@kernel
def _end_double(store: Store, track: Record, rival: int) -> None:
    """Of two tracks of one target, the younger goes."""
    for other in store.tracks[: store.settings.count]:
        if (
            other.number == rival
            and other.emitter == track.emitter
            and are_one(store, track, other)
        ):
            (other if 0 < track.number < rival else track).is_over = True


@kernel
def _is_enough(store: Store, track: Record, look: Look) -> bool:
    m = len(look.channels)
    if look.row[EMITTER] != MANY:  # all its arrivals are one target's, and the first proves nothing
        return bool(track.hits > max(m // 2, 1) and (track.wish > 0.0 or track.hits == m))
    if store.settings.pairs or track.hits > 3:
        return bool(track.wish > 0.0)
    # So few echoes do not check each other. The wider the prediction, the more harm a false one would do.
    spread = trace(block(store.beliefs[track.slot, BLENDED], POSITION, POSITION))
    width2 = spread / (_NARROW_SIGMAS * finest_sigma(store, track, look)) ** 2
    return bool(
        (track.number or track.hits == 3)
        and track.wish + track.log_lit > math.log(max(width2, 1.0))
    )


@kernel
def _share(store: Store, space: Space, look: Look, out: Messages, index: int) -> bool:
    """Update the tracks that are due, and say whether any took echoes."""
    is_taken = False
    while True:
        k = _next_due(store)
        if k == MISS:
            return is_taken
        track = store.tracks[k]
        rival = _rival_of(store, track, look)
        if rival:
            _end_double(store, track, rival)
            wish(store, space, track, look)
            track.is_due = not track.is_over
            continue
        track.is_due = False
        since, is_free = look.row[TIME] - track.time, look.row[EMITTER] == MANY or not is_taken
        if not (is_free and _is_enough(store, track, look) and update(store, space, track, look)):
            note_miss(store, track, look)
            continue
        is_taken = True
        note_hit(store, track, look, since)
        for echo in store.picks[track.slot, : len(look.channels)]:
            if echo != MISS:
                look.owners[echo] = track.number if track.number else -track.serial
        if track.number and not track.is_over:
            _write(store, track, out, index)


@kernel
def _take(
    store: Store, space: Space, look: Look, seeds: Floats, first: int, out: Messages, index: int
) -> None:
    """`first` is where the look's echoes begin."""
    own = _own_track(store, look)
    for k in range(store.settings.count):
        track = store.tracks[k]
        is_candidate = k == own or (own == MISS and _may_be_in(store, track, look, seeds))
        track.is_due = (
            is_candidate
            and _may_use(store, track, look, len(seeds))
            and look_ahead(store, space, track, look) > _UNLIT
        )
        if track.is_due:
            wish(store, space, track, look)
    is_taken = _share(store, space, look, out, index)
    for n in range(0 if is_taken and look.row[EMITTER] != MANY else len(seeds)):
        anchor, owner = int(seeds[n, records.ANCHOR]), int(seeds[n, records.OWNER])
        if owner:
            for track in store.tracks[: store.settings.count]:
                if owner in (track.number, -track.serial):
                    check(store, track, seeds[n], look.row[TIME])
        elif own != MISS:
            track = store.tracks[own]
            track.misfits += 1
            is_old = look.row[TIME] - track.time > store.settings.coast
            if track.misfits >= _MISFITS or is_old or not track.number:
                resume(store, track, seeds[n], look.row[TIME])
                if track.number:
                    _write(store, track, out, index)
        elif anchor == MISS or look.owners[first + anchor] == 0:
            start(store, seeds[n], look)


@entry
def follow_looks(
    looks: Floats,
    table: Floats,
    echoes: Floats,
    seeds: Floats,
    owners: Integers,
    done: int,
    settings: Records,
    scenes: Records,
    tracks: Records,
    beliefs: Records,
    picks: Integers,
    support: Floats,
    channels: Records,
    spare_beliefs: Records,
    spare_picks: Integers,
    work: Floats,
    heads: Floats,
    states: Floats,
    covariances: Floats,
) -> int:
    """Take the looks after the first `done`, while the messages have room. Returns how many are done.

    Each look owns the next of the channels in `table`, and of the `seeds`, as its row says.
    """
    store = Store(settings[0], scenes[0], tracks, beliefs, picks, support)
    space, out = Space(spare_beliefs, spare_picks, work), Messages(heads, states, covariances)
    store.settings.written = channel = echo = seed = 0
    for index in range(len(looks)):
        row, first = looks[index], echo
        m, n = int(row[records.CHANNELS]), int(row[records.SEEDS])
        echo = load_channels(channels, table[channel : channel + m], echoes, first)
        if index >= done:
            if store.settings.written + 2 * store.settings.count + n > len(heads):
                return index
            _remove_ended(store, out, index, row[TIME])
            _take(
                store,
                space,
                Look(row, channels[:m], echoes, owners),
                seeds[seed : seed + n],
                first,
                out,
                index,
            )
            _remove_ended(store, out, index, row[TIME])
        channel, seed = channel + m, seed + n
    return len(looks)
