"""Note each update of each track, for a caller that will smooth them. A live node keeps no journal."""

from fusion_node.model.records import MOST_LINKS
from fusion_node.model.updates import Update, write_echoes
from fusion_node.numerics.arrays import Integers
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import put_vector, vector_at
from fusion_node.numerics.stack import copy_into
from fusion_node.tracking.records import Journal, Store, TrackState
from fusion_node.tracking.states import leaves_arcs


@inlined
def is_half_full(journal: Journal) -> bool:
    """The other half is for the scan in hand."""
    return 2 * journal.update_count > len(journal.updates) or 2 * journal.echo_count > len(
        journal.echoes
    )


@inlined
def _has_room(journal: Journal) -> bool:
    has_room = journal.echo_count + MOST_LINKS <= len(journal.echoes)
    return journal.is_kept and has_room and journal.update_count < len(journal.updates)


@kernel
def _add(journal: Journal, track: TrackState, parent: int) -> Update:
    update = journal.updates[journal.update_count]
    journal.update_count += 1
    update.serial, update.parent, update.time, update.count = track.serial, parent, track.time, 0
    return update


@kernel
def note_update(store: Store, track: TrackState, picks: Integers, revisit: float) -> None:
    """For a track that has just taken these echoes, or has begun from them."""
    journal = store.memory.journal
    if not _has_room(journal):
        return
    update = _add(journal, track, 0)
    update.leaves_arcs, update.revisit = leaves_arcs(store), revisit
    copy_into(update.beam, store.scan.beam)
    put_vector(update.position, 0, vector_at(track.position, 0))
    put_vector(update.velocity, 0, vector_at(track.velocity, 0))
    update.position_sigma = track.position_sigma
    write_echoes(store.scan, picks, update, journal.echoes[journal.echo_count :])
    journal.echo_count += update.count


@kernel
def note_branch(journal: Journal, branch: TrackState, parent: TrackState) -> None:
    if _has_room(journal):
        _add(journal, branch, parent.serial)
