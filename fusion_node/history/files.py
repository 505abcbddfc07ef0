"""The history's format: one SQLite file for each UTC day on which the node wrote.

A row for each message would cost the node too much, so a *block* holds about a second's track messages, as
they were published, in a MessagePack array that zlib has compressed. Each track's last one is kept
apart from the rest, since that is all that the page needs.
"""

import sqlite3
import time
from pathlib import Path

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"FNhi")
SUFFIX, SET_ASIDE = ".sqlite3", ".set-aside"
_BUSY_S = 5.0

_SCHEMA = f"""
BEGIN;
CREATE TABLE blocks (written_s REAL, first_us INTEGER, last_us INTEGER, latest BLOB, earlier BLOB);
CREATE INDEX blocks_by_time ON blocks (last_us, first_us);
CREATE INDEX blocks_by_age ON blocks (written_s);
CREATE TABLE events (written_s REAL, time_us INTEGER, kind TEXT, zone TEXT, message BLOB);
CREATE INDEX events_by_time ON events (time_us);
CREATE INDEX events_by_age ON events (written_s);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class UnusableError(sqlite3.DatabaseError):
    """A file that is sound SQLite, but no history of this format."""


def path_of(folder: Path, node: str, written_s: float) -> Path:
    return folder / f"{node}-{time.strftime('%Y-%m-%d', time.gmtime(written_s))}{SUFFIX}"


def files_of(folder: Path, node: str, ending: str = "") -> list[Path]:
    """The oldest first."""
    return sorted(folder.glob(f"{node}-[0-9][0-9][0-9][0-9]-??-??{SUFFIX}{ending}"))


def is_damage(error: Exception) -> bool:
    """Rather than a full disk or a lock, which pass."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    is_of_schema = code == sqlite3.SQLITE_ERROR
    return (
        isinstance(error, UnusableError)
        or is_of_schema
        or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
    )


def _is_new(store: sqlite3.Connection) -> bool:
    owner, version = (
        store.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
    )
    if not (owner or store.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]):
        return True
    if owner != _APPLICATION_ID:
        raise UnusableError("it is no history of fusion-node")
    if version != FORMAT:
        raise UnusableError(f"it has the format {version}, which needs a later release")
    return False


def open_to_write(path: Path) -> sqlite3.Connection:
    """With a write-ahead log, a reader never holds up the writer."""
    store = sqlite3.connect(path, _BUSY_S)
    try:
        is_new = _is_new(store)
        store.execute("PRAGMA journal_mode = WAL")
        if is_new:
            store.executescript(_SCHEMA)
    except sqlite3.Error:
        store.close()
        raise
    return store


def open_to_read(path: Path) -> sqlite3.Connection | None:
    """None for a file that a crash has left before anything was in it."""
    store = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", _BUSY_S, uri=True)
    try:
        if not _is_new(store):
            return store
    except sqlite3.Error:
        store.close()
        raise
    store.close()
    return None
