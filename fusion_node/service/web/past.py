"""The history for the page, as a stream of MessagePack values: a map, and then arrays of track messages."""

import re
import threading
from itertools import islice
from pathlib import Path
from urllib.parse import parse_qs

import msgspec

from fusion_node.errors import InputError
from fusion_node.history.reader import HistoryReader
from fusion_node.history.writer import HistoryWriter

LONGEST_SPAN_US, MOST_BYTES, MOST_EVENTS = 600_000_000, 32 << 20, 500
# One answer is made at a time, so that many browsers cannot fill the node's memory.
_one_at_a_time = threading.Lock()


def _span_us(query: str) -> tuple[int, int] | None:
    stated = parse_qs(query)
    texts = [stated.get(name, [""])[-1] for name in ("from_us", "to_us")]
    if not any(texts):
        return None
    if not all(re.fullmatch(r"-?[0-9]{1,18}", text) for text in texts):
        raise InputError("from_us and to_us must both be whole numbers")
    from_us, to_us = map(int, texts)
    if not 0 <= to_us - from_us <= LONGEST_SPAN_US:
        raise InputError(f"to_us must be from 0 to {LONGEST_SPAN_US // 10**6} s after from_us")
    return from_us, to_us


def past_of(history: HistoryWriter, query: str) -> list[bytes]:
    """In parts, since to join them would hold up the node's loop. With no span it is only the map."""

    def note_damage(path: Path, cause: str) -> None:
        history.damaged.setdefault(path, cause)

    span_us, reader = _span_us(query), HistoryReader(history.folder, history.node, note_damage)
    with _one_at_a_time:
        events = list(islice(reader.events(*span_us), MOST_EVENTS + 1)) if span_us else []
        blocks, size = [], 0
        for block in reader.latest_of_blocks(*span_us) if span_us else ():
            if (size := size + len(block)) > MOST_BYTES:
                break
            blocks.append(block)
        is_cut = size > MOST_BYTES or len(events) > MOST_EVENTS
        head = {"span_us": reader.span_us(), "events": events[:MOST_EVENTS], "is_cut": is_cut}
    return [msgspec.msgpack.encode(head), *blocks]
