"""Deferred decisions: which tentative tracks are of targets (after Kurien, 1990; Blackman, 2004).

Tentative tracks do not compete for echoes as they go. Each keeps its score over a window of looks, and
the best set of them that shares no echo is chosen afresh. A track is *established* once it plainly belongs
to that set, and an established one ends once it plainly does not.
"""

import math

from fusion_node.association.selection import MOST_RIVALS, margin_of, select
from fusion_node.association.windows import overlap
from fusion_node.numerics.jit import kernel
from fusion_node.solver.model.quantities import PATH
from fusion_node.tracking.records import (
    LIFE,
    PLAIN_LOG_ODDS,
    UNKNOWNS,
    Store,
    TrackState,
    live_tracks,
)


@kernel
def _is_contender(track: TrackState) -> bool:
    return not (track.is_established or track.is_over) and track.existence > 0.5


@kernel
def _list_contenders(store: Store) -> None:
    """List the tentative tracks that are likelier than clutter, in at most half of the selection's room.
    One that finds no place waits for one, and is ended if it is old."""
    selection = store.memory.selection
    selection.count = 0
    for slot in range(store.memory.count):
        track, place = store.tracks[slot], selection.count
        if not _is_contender(track):
            continue
        if place == MOST_RIVALS // 2:
            place = 0
            for k in range(selection.count):
                if selection.scores[k] < selection.scores[place]:
                    place = k
            is_weakest = track.window.score <= selection.scores[place]
            weakest = track if is_weakest else store.tracks[selection.slots[place]]
            weakest.is_over = (
                store.scan.time - weakest.born_at > LIFE.tentative_coasts * store.memory.coast
            )
            store.memory.cut += weakest.is_over
            if is_weakest:
                continue
        selection.slots[place], selection.scores[place] = slot, track.window.score
        selection.count = max(selection.count, place + 1)


@kernel
def _add_established(store: Store) -> None:
    """Those that share an echo with a contender. To end one costs the odds that confirmed it."""
    selection, contenders = store.memory.selection, store.memory.selection.count
    for slot in range(store.memory.count):
        track, shared = store.tracks[slot], 0.0
        if track.is_over or not track.is_established:
            continue
        for k in range(contenders):
            shared += overlap(track.window, store.tracks[selection.slots[k]].window)
        if shared > 0.0 and selection.count < MOST_RIVALS:
            selection.slots[selection.count] = slot
            selection.scores[selection.count] = max(track.window.score, 0.0) + PLAIN_LOG_ODDS
            selection.count += 1


@kernel
def _set_overlaps(store: Store) -> None:
    selection = store.memory.selection
    for k in range(selection.count):
        selection.overlaps[k, k], own = 0.0, store.tracks[selection.slots[k]].window
        for j in range(k):
            shared = overlap(own, store.tracks[selection.slots[j]].window)
            selection.overlaps[k, j] = selection.overlaps[j, k] = shared


@kernel
def _decide_tentative(store: Store, track: TrackState, margin: float, shared: float) -> None:
    """Establish it, end it, or let it wait, by its margin in the selection.

    As many echoes as unknowns fit some place, and the tracks that would explain them better may have
    begun later, or not yet. So a track with no echo to spare must lead by what those could still make up.

    `shared` is its overlap with the best set. Each echo in that spoils a whole fix of such a track.
    """
    age, coast = store.scan.time - track.born_at, store.memory.coast
    track.is_over = margin < -PLAIN_LOG_ODDS and age > LIFE.tentative_coasts * coast
    if track.unchecked_fixes:
        margin -= track.window.score * math.exp(1.0 - age / (LIFE.rival_coasts * coast))
        margin -= (UNKNOWNS - 1) * shared * (store.scan.links[0].quantity == PATH)
    if margin > PLAIN_LOG_ODDS and track.existence > LIFE.confirmed:
        track.is_established, track.least_existence, track.novelty = True, LIFE.lost, 0.0


@kernel
def decide(store: Store) -> None:
    """Choose the best set, and establish or end tracks by it.

    It costs next to nothing unless a tentative track has just been heard, and is plainly no clutter.
    """
    is_due, selection = False, store.memory.selection
    for track in live_tracks(store):
        is_due |= _is_contender(track) and track.existence > LIFE.confirmed and track.hits > 0.5
    if not is_due:
        return
    _list_contenders(store)
    _add_established(store)
    _set_overlaps(store)
    select(selection)
    for k in range(selection.count):
        track, margin = store.tracks[selection.slots[k]], margin_of(selection, k)
        if not track.is_established:
            _decide_tentative(
                store, track, margin, track.window.score - selection.best.net_scores[k]
            )
        elif margin < -PLAIN_LOG_ODDS:
            track.is_over = True
