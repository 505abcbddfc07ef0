"""Write the history from a thread of its own. The node's loop only hands over what it has encoded."""

import contextlib
import sqlite3
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from fusion_node.history import files
from fusion_node.wire.messages import Event, Track

_PRUNE_EVERY_S, _DAY_S = 60.0, 86_400
_MOST_HANDED = 20_000  # blocks and events
# What cannot be written waits, and beyond this the oldest is dropped.
MOST_WAITING_BYTES = 64 << 20
_LONGEST_BLOCK_US = 1_000_000
_STOP_S = 3.0


class _Block(NamedTuple):
    first_us: int
    last_us: int
    latest: list[bytes]
    earlier: list[bytes]


class _Row(NamedTuple):
    statement: str
    values: tuple[object, ...]
    messages: int
    size: int


def _as_array(payloads: list[bytes]) -> bytes:
    """In MessagePack."""
    return b"".join([b"\xdd", len(payloads).to_bytes(4), *payloads])


def _packed(block: _Block) -> _Row:
    parts = [zlib.compress(_as_array(own), 1) for own in (block.latest, block.earlier)]
    count, size = len(block.latest) + len(block.earlier), sum(map(len, parts))
    return _Row("INSERT INTO blocks VALUES (?, ?, ?, ?, ?)", (*block[:2], *parts), count, size)


class HistoryWriter:
    """A failure stops nothing: it is kept in `failure`, and each second's write tries again."""

    def __init__(
        self, folder: Path, node: str, keep_days: float, clock: Callable[[], float] = time.time
    ) -> None:
        self.folder, self.node = folder, node
        self.written = self.dropped = 0  # messages
        self.failure: str | None = None
        self.damaged: dict[Path, str] = {}  # the files that were found so, each with why
        self._keep_s, self._clock = keep_days * _DAY_S, clock
        self._latest: dict[int, bytes] = {}
        self._earlier: list[bytes] = []
        self._first_us = self._last_us = self._opened_us = 0  # of the block in hand
        self._handed = deque[_Block | _Row]()
        self._waiting, self._waiting_bytes = deque[_Row](), 0
        self._store: sqlite3.Connection | None = None
        self._path, self._pruned_at = Path(), -_PRUNE_EVERY_S
        self._is_due, self._is_stopping = threading.Event(), False
        self._thread = threading.Thread(target=self._serve, name="history", daemon=True)
        self._thread.start()

    def add_tracks(self, tracks: list[Track], payloads: list[bytes]) -> None:
        for track, payload in zip(tracks, payloads, strict=True):
            if not (self._latest and self._first_us <= track.time_us <= self._last_us):
                self._widen_block(track.time_us)
            if (before := self._latest.get(track.track)) is not None:
                self._earlier.append(before)
            self._latest[track.track] = payload

    def _widen_block(self, time_us: int) -> None:
        """A fast replay gets a block for each second of its own time too. An end repeats the time of its
        last update, which may be long past, so that only widens the block."""
        if abs(time_us - self._opened_us) >= _LONGEST_BLOCK_US and time_us > self._last_us:
            self._close_block()
        if not self._latest:
            self._first_us = self._last_us = self._opened_us = time_us
        self._first_us, self._last_us = min(self._first_us, time_us), max(self._last_us, time_us)

    def add_event(self, event: Event, payload: bytes) -> None:
        values = event.time_us, event.kind, event.zone, payload
        self._handed.append(
            _Row("INSERT INTO events VALUES (?, ?, ?, ?, ?)", values, 1, len(payload))
        )

    def flush(self) -> None:
        """Have all so far written. The loop calls it once a second."""
        self._close_block()
        self._is_due.set()

    def close(self) -> None:
        self._is_stopping = True
        self.flush()
        self._thread.join(_STOP_S)

    def _close_block(self) -> None:
        if self._latest:
            self._handed.append(
                _Block(self._first_us, self._last_us, [*self._latest.values()], self._earlier)
            )
            self._latest, self._earlier = {}, []
        # Only a disk that hangs lets so many gather.
        while len(self._handed) > _MOST_HANDED:
            with contextlib.suppress(IndexError):
                lost = self._handed.popleft()
                self.dropped += (
                    lost.messages
                    if isinstance(lost, _Row)
                    else len(lost.latest) + len(lost.earlier)
                )
                self.failure = f"{self.folder}: the disk does not keep up"

    def _serve(self) -> None:
        while True:
            is_last = self._is_stopping
            self._is_due.clear()
            self._take_handed()
            self._write()
            if is_last:
                self._close_file()
                return
            self._is_due.wait(0 if self._is_stopping else None)

    def _take_handed(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                each = self._handed.popleft()
                self._waiting.append(row := _packed(each) if isinstance(each, _Block) else each)
                self._waiting_bytes += row.size
        while self._waiting_bytes > MOST_WAITING_BYTES:
            lost = self._waiting.popleft()
            self._waiting_bytes, self.dropped = (
                self._waiting_bytes - lost.size,
                self.dropped + lost.messages,
            )

    def _write(self) -> None:
        now_s = self._clock()
        try:
            for path in [own for own in list(self.damaged) if not own.exists()]:
                del self.damaged[path]
            if abs(now_s - self._pruned_at) >= min(_PRUNE_EVERY_S, self._keep_s):
                self._pruned_at = now_s
                self._prune(now_s - self._keep_s)
            with self._store_for(now_s) as store:
                for row in self._waiting:
                    store.execute(row.statement, (now_s, *row.values))
        except (sqlite3.Error, OSError) as error:
            self._close_file()
            self.failure = f"{self.folder}: {getattr(error, 'strerror', None) or error}"
            if files.is_damage(error):
                self._set_aside(self._path, str(error))
            return
        self.written += sum(row.messages for row in self._waiting)
        self._waiting.clear()
        self._waiting_bytes, self.failure = 0, None

    def _store_for(self, now_s: float) -> sqlite3.Connection:
        """A file that has been deleted meanwhile is made anew."""
        path = files.path_of(self.folder, self.node, now_s)
        if self._store is None or path != self._path or not path.exists():
            self._close_file()
            self._path = path
            self.folder.mkdir(parents=True, exist_ok=True)
            self._store = files.open_to_write(path)
        return self._store

    def _close_file(self) -> None:
        """Without its log, a file can be read by a user who may not write beside it."""
        store, self._store = self._store, None
        if store:
            with contextlib.suppress(sqlite3.Error), contextlib.closing(store):
                store.execute("PRAGMA busy_timeout = 0")
                store.execute("PRAGMA journal_mode = DELETE")

    def _set_aside(self, path: Path, cause: str) -> None:
        aside = path.with_name(f"{path.name}{files.SET_ASIDE}-{int(self._clock())}")
        with contextlib.suppress(OSError):
            path.rename(aside)
            self.damaged[aside], self.failure = cause, None
            for ending in ("-wal", "-shm"):
                Path(f"{path}{ending}").rename(f"{aside}{ending}")

    def _prune(self, oldest_s: float) -> None:
        """Whole days go as files. Of the day in which the limit lies, the older rows go."""
        last = files.path_of(self.folder, self.node, oldest_s)
        for path in files.files_of(self.folder, self.node, "*"):
            if path.name < last.name:
                path.unlink(missing_ok=True)
        if not last.exists():
            return
        try:
            with contextlib.closing(sqlite3.connect(last)) as store, store:
                if store.execute("PRAGMA user_version").fetchone()[0] == files.FORMAT:
                    for table in ("blocks", "events"):
                        store.execute(f"DELETE FROM {table} WHERE written_s < ?", (oldest_s,))
        except sqlite3.Error as error:
            if files.is_damage(error):
                self.damaged[last] = str(error)
