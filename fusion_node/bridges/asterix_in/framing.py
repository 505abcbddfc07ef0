"""Cut a datagram or a file into blocks, and find the next one after damage.

A block is a category, two bytes of length, and records. Nothing marks its start. So one of a category that
is read counts only if its records fill it, and any other only if more blocks follow on from it.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from fusion_node.bridges.asterix_in.layouts import LAYOUTS, DamageError, Items, records_in

MAX_BLOCK_BYTES = 8192
_TRAILER = 4  # some recorders put so many bytes after each block
_CHAIN = 4  # so many lengths in a row that fit are no chance
_LOOKAHEAD = (_CHAIN + 2) * (MAX_BLOCK_BYTES + _TRAILER)
# What can begin a block that is read: its category, a length, and a first record that names its radar.
_START = re.compile(b"[%s][\\x00-\\x20].[\\x80-\\xff]" % re.escape(bytes(LAYOUTS)), re.DOTALL)


class Block(NamedTuple):
    data: bytes
    records: list[Items]  # none for a category that is not read

    @property
    def category(self) -> int:
        return self.data[0]


def _length_at(data: bytes, at: int) -> int:
    """Or zero, where no block can be."""
    length = int.from_bytes(data[at + 1 : at + 3])
    return length if 3 < length <= min(MAX_BLOCK_BYTES, len(data) - at) and data[at] else 0


def _whole_block_at(data: bytes, at: int) -> Block | None:
    if not ((length := _length_at(data, at)) and data[at] in LAYOUTS):
        return None
    try:
        return Block(own := data[at : at + length], records_in(own))
    except DamageError:
        return None


def _leads_on(data: bytes, at: int, gap: int) -> bool:
    """Whether the lengths from here lead to the end, to a whole block, or on and on."""
    for _ in range(_CHAIN):
        if not (length := _length_at(data, at)):
            return False
        at += length + gap
        if at in (len(data), len(data) + gap) or _whole_block_at(data, at):
            return True
    return True


def _next_start(data: bytes, at: int, limit: int) -> int:
    """That of the first whole block from here on; or the limit."""
    while (found := _START.search(data, at)) and found.start() < limit:
        if _whole_block_at(data, found.start()):
            return found.start()
        at = found.start() + 1
    return limit


def _swallows_blocks(data: bytes, at: int, end: int) -> bool:
    """Whether whole blocks follow on from each other within these bytes, or up to their end."""
    while (at := _next_start(data, at + 1, end)) < end:
        after = at + _length_at(data, at)
        if after >= end or any(_whole_block_at(data, after + gap) for gap in (0, _TRAILER)):
            return True
    return False


def _block_near(data: bytes, at: int, gaps: tuple[int, ...]) -> tuple[Block, int] | None:
    """The block that begins after one of these gaps, and that gap."""
    for gap in gaps:
        if block := _whole_block_at(data, at + gap):
            return block, gap
    for gap in gaps:
        start, end = at + gap, at + gap + _length_at(data, at + gap)
        # Where no block went before, it is not yet known whether blocks have trailers.
        leads_on = any(
            _leads_on(data, start, own) for own in ((gap,) if gaps[1:] else (0, _TRAILER))
        )
        if leads_on and data[start] not in LAYOUTS and not _swallows_blocks(data, start, end):
            return Block(data[start:end], []), gap
    return None


def blocks_in(chunks: Iterable[bytes], counts: Counter[str]) -> Iterator[Block]:
    """Each run of bytes that is skipped counts as one of "damaged"."""
    data, at, is_lost = b"", 0, False
    gaps: tuple[int, ...] = (0,)  # that may come before the next block, the likelier first
    for chunk in chain(chunks, [None]):
        data, at = data[at:] + (chunk or b""), 0
        limit = len(data) - (0 if chunk is None else _LOOKAHEAD)
        while at < limit:
            if is_lost:
                at = _next_start(data, at, limit)
                is_lost = at >= limit
            elif len(data) - at in gaps:
                return
            elif found := _block_near(data, at, gaps):
                block, gap = found
                # The next gap is likely the same, and else it is the other of none and a trailer.
                at, gaps = at + gap + len(block.data), (gap, _TRAILER - gap)
                yield block
            else:  # Its length may be what is damaged, so the next block is sought from its start on.
                counts["damaged"] += 1
                at, is_lost, gaps = at + 1, True, (0,)
