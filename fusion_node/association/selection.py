"""The best set of tracks, and by how much each one's being in it or out of it is the better.

A set's value is the sum of its tracks' scores, less the overlap of each pair of them. To maximise that
is a quadratic 0-1 programme. It is solved by local search: each track in turn is forced in or out, and
the others then settle round it.
"""

import math
from typing import Annotated

from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.records import Record
from fusion_node.numerics.stack import copy_into, copy_of

MOST_RIVALS = 512
_MOST_ROUNDS = 3


class _Set(Record):
    value: float
    members: Annotated[Integers, MOST_RIVALS]  # 1 for each track that is in it
    # Each track's score, less its overlaps with the members.
    net_scores: Annotated[Floats, MOST_RIVALS]


class Selection(Record):
    count: int
    slots: Annotated[Integers, MOST_RIVALS]  # the caller's names for the tracks
    scores: Annotated[Floats, MOST_RIVALS]
    overlaps: Annotated[Floats, MOST_RIVALS, MOST_RIVALS]  # symmetric, with zeros on the diagonal
    best: _Set
    # The value of the best set that was found without each track, and with it.
    values: Annotated[Floats, MOST_RIVALS, 2]


@kernel
def _flip(selection: Selection, own: _Set, k: int) -> None:
    sign, own.members[k] = 1.0 - 2.0 * own.members[k], 1 - own.members[k]
    own.value += sign * own.net_scores[k]
    for j in range(selection.count):
        own.net_scores[j] -= sign * selection.overlaps[k, j]


@kernel
def _settle(selection: Selection, own: _Set, forced: int) -> None:
    """Make the best change of one other track, for as long as that adds anything."""
    for _ in range(2 * selection.count):
        best, top = forced, 1e-9
        for k in range(selection.count):
            gain = -own.net_scores[k] if own.members[k] else own.net_scores[k]
            if gain > top and k != forced:
                best, top = k, gain
        if best == forced:
            break
        _flip(selection, own, best)
    for k in range(selection.count):
        selection.values[k, own.members[k]] = max(selection.values[k, own.members[k]], own.value)


@kernel
def select(selection: Selection) -> None:
    """Its `count`, `scores` and `overlaps` must be set."""
    best, count = selection.best, selection.count
    best.value = 0.0
    for k in range(count):
        best.members[k], best.net_scores[k] = 0, selection.scores[k]
        selection.values[k, 0] = selection.values[k, 1] = -math.inf
    _settle(selection, best, count)
    for _ in range(_MOST_ROUNDS):
        before = best.value
        for k in range(count):
            trial = copy_of(best)
            _flip(selection, trial, k)
            # Its rivals leave, or two ghosts could never give way to the two targets that they mix.
            for j in range(count * trial.members[k]):
                if trial.members[j] and selection.overlaps[k, j] > 0.0:
                    _flip(selection, trial, j)
            _settle(selection, trial, k)
            if trial.value > best.value + 1e-9:
                copy_into(best, trial)
        if best.value == before:
            break


@kernel
def margin_of(selection: Selection, k: int) -> float:
    """After `select`: the log odds of the best set with a track against the best without it."""
    return float(selection.values[k, 1] - selection.values[k, 0])
