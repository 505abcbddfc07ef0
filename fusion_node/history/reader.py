"""Read a span of the history, whether or not a node is writing it. This loads no numba."""

import contextlib
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec

from fusion_node.history import files
from fusion_node.wire.messages import DECODE_ERRORS, Event, Track

EARLIEST_US, LATEST_US = -(2**63), 2**63 - 1
_OVERLAPS = (
    "FROM blocks WHERE rowid IN (SELECT rowid FROM blocks WHERE last_us >= ? AND first_us <= ?)"
)
_DAMAGE = (zlib.error, TypeError, *DECODE_ERRORS)
_decode_event = msgspec.msgpack.Decoder(Event).decode
_decode_tracks = msgspec.msgpack.Decoder(list[Track]).decode


class HistoryReader:
    """What is damaged is passed over, and `warn` gets its file and the cause."""

    def __init__(self, folder: Path, node: str, warn: Callable[[Path, str], object]) -> None:
        self._folder, self._node, self._warn = folder, node, warn

    def _rows(self, query: str, *values: object) -> Iterator[tuple[Path, Any]]:
        for path in files.files_of(self._folder, self._node):
            try:
                if store := files.open_to_read(path):
                    with contextlib.closing(store):
                        yield from ((path, row) for row in store.execute(query, values))
            except sqlite3.Error as error:
                if path.exists():  # or it has just been pruned
                    self._warn(path, str(error))

    def span_us(self) -> tuple[int, int] | None:
        """From about its first track to its last."""
        query = "SELECT (SELECT min(last_us) FROM blocks), (SELECT max(last_us) FROM blocks)"
        ends = [end for _, row in self._rows(query) for end in row if isinstance(end, int)]
        return (min(ends), max(ends)) if ends else None

    def tracks(self, from_us: int = EARLIEST_US, to_us: int = LATEST_US) -> Iterator[list[Track]]:
        """A block at a time, in the order in which they were published."""
        for path, parts in self._rows(
            f"SELECT latest, earlier {_OVERLAPS} ORDER BY rowid", from_us, to_us
        ):
            try:
                tracks = [each for part in parts for each in _decode_tracks(zlib.decompress(part))]
            except _DAMAGE as error:
                self._warn(path, f"a block cannot be read: {error}")
                continue
            yield sorted(
                (each for each in tracks if from_us <= each.time_us <= to_us), key=attrgetter("seq")
            )

    def latest_of_blocks(self, from_us: int, to_us: int) -> Iterator[bytes]:
        """For each block, an array of each track's last message. Not to decode it spares a node's loop."""
        for path, (latest,) in self._rows(
            f"SELECT latest {_OVERLAPS} ORDER BY rowid", from_us, to_us
        ):
            try:
                yield zlib.decompress(latest)
            except _DAMAGE as error:
                self._warn(path, f"a block cannot be read: {error}")

    def events(
        self, from_us: int = EARLIEST_US, to_us: int = LATEST_US, zone: str | None = None
    ) -> Iterator[Event]:
        query = "SELECT message FROM events WHERE time_us BETWEEN ?1 AND ?2 AND (?3 IS NULL OR zone = ?3)"
        for path, (message,) in self._rows(f"{query} ORDER BY rowid", from_us, to_us, zone):
            try:
                yield _decode_event(message)
            except _DAMAGE as error:
                self._warn(path, f"an event cannot be read: {error}")
