"""What a track has made of its latest looks: its score, and the echoes that earned it.

The score is the log of the echoes' likelihood as one target's over that as clutter. Older looks count
for less, so that a track which began late can be compared with one that began early.
"""

import math
from typing import Annotated

from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.records import Record

# A look counts for 1/e as much after so many more.
_LOOKS = 8.0
_MOST_ECHOES = 64


class Window(Record):
    score: float
    # The serial numbers of its echoes, the latest first and then zeros; and what each adds to the score.
    echoes: Annotated[Integers, _MOST_ECHOES]
    gains: Annotated[Floats, _MOST_ECHOES]


@kernel
def add_looks(window: Window, looks: float, score: float) -> None:
    kept = math.exp(-looks / _LOOKS)
    window.score = kept * window.score + score
    for n in range(_MOST_ECHOES):
        window.gains[n] *= kept


@kernel
def add_echo(window: Window, serial: int, gain: float) -> None:
    """The oldest one drops out, and its gain can then no longer be contested."""
    n = _MOST_ECHOES - 1
    if serial < window.echoes[n]:
        return
    while n and window.echoes[n - 1] < serial:
        window.echoes[n], window.gains[n] = window.echoes[n - 1], window.gains[n - 1]
        n -= 1
    window.echoes[n], window.gains[n] = serial, gain


@kernel
def has_echo(window: Window, serial: int) -> bool:
    for own in window.echoes:
        if own <= serial:
            return bool(own == serial)
    return False


@kernel
def overlap(first: Window, second: Window) -> float:
    """What their scores lose if both are targets: each shared echo serves only one of them."""
    total, i, j = 0.0, 0, 0
    while i < _MOST_ECHOES and j < _MOST_ECHOES and first.echoes[i] and second.echoes[j]:
        own, other = first.echoes[i], second.echoes[j]
        if own == other:
            total += min(first.gains[i], second.gains[j])
        i, j = i + (own >= other), j + (other >= own)
    return total
