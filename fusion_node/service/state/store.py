"""A node's state folder: one node's alone, written whole or not at all, and off the loop's thread."""

import contextlib
import os
import threading
import time
from pathlib import Path

from msgspec import DecodeError

from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.errors import InputError
from fusion_node.numerics.arrays import Saved
from fusion_node.service.state import codec
from fusion_node.service.state.lock import FolderLock
from fusion_node.service.state.snapshot import numbers_of_tracks, remove_tracks
from fusion_node.wire.messages import Track

SAVE_EVERY_S = 3.0
_NUMBERS_AHEAD, _LAST_SAVE_S = 32, 2.0


class Store:
    """Tracks are numbered, and end, between saves too. So the names of empty files say how many may have
    been numbered and which have ended, before that is published. They need no room on the disk."""

    def __init__(self, network: Network, cleanup: contextlib.ExitStack) -> None:
        assert network.config.state
        self._folder = network.path.parent / network.config.state.directory
        self._max_age_s = network.config.state.max_age_s
        try:
            self._lock = FolderLock(self._folder, cleanup)
        except BlockingIOError:
            raise InputError(
                f"{network.path}: state.directory: another node uses {self._folder}; give each its own"
            ) from None
        except OSError as error:
            raise InputError(
                f"{network.path}: state.directory: {self._folder}: {error.strerror}"
            ) from None
        self._file, self._writer = self._folder / "state.bin", threading.Thread()
        self._marker: Path | None = None
        self._numbering, self._reserved, self._may_write = -1, -1, True
        self.has_crashed = False  # whether the run that saved the state never stopped in order
        self._not_loaded: str | None = None
        self._not_saved: str | None = None
        self._unusable = self._file  # the state that was not loaded, wherever it now is
        self._on_disk: set[int] = set()  # the tracks that the saved state may hold

    def problems(self) -> list[Problem]:
        if self._not_loaded and not os.path.lexists(self._unusable):
            self._not_loaded, self._may_write = None, True
        found = {"state_not_loaded": self._not_loaded, "state_not_saved": self._not_saved}
        return [Problem(code, message) for code, message in found.items() if message]

    def load(self) -> Saved | None:
        try:
            saved = codec.decode(self._file.read_bytes())
            if (age_s := time.time() - saved["saved_at"]) > self._max_age_s:
                raise codec.UnusableError(f"is {age_s:,.0f} s old, more than state.max_age_s")
            if tracker := saved["tracker"]:
                markers = self._folder.glob(f"numbers-{tracker['numbering']}-*")
                tracker["numbered"] = max(
                    [tracker["numbered"], *(int(m.name.rpartition("-")[2]) for m in markers)]
                )
                markers = self._folder.glob(f"ended-{tracker['numbering']}-*")
                remove_tracks(saved, {int(m.name.rpartition("-")[2]) for m in markers})
            self._on_disk, self.has_crashed = (
                numbers_of_tracks(saved),
                saved.get("is_running", False),
            )
        except FileNotFoundError:
            return None
        except codec.UnusableError as error:
            self.set_aside(str(error))
        except (OSError, KeyError, IndexError, TypeError, ValueError, DecodeError) as error:
            self.set_aside(f"cannot be read: {error}")
        else:
            return saved
        return None

    def set_aside(self, why: str) -> None:
        aside = self._file.with_name(f"set-aside-{time.time_ns() // 1000}.bin")
        self._not_loaded = (
            f"The saved state {why}, so the node started cold. It is kept as {aside}."
        )
        try:
            self._unusable = self._file.rename(aside)
        except OSError as error:
            self._not_loaded = f"The saved state {why}, so the node started cold."
            self._not_saved = f"{self._file} cannot be moved aside: {error.strerror}."
            self._may_write = False

    def reserve(self, numbering: int, numbered: int, ahead: int = _NUMBERS_AHEAD) -> None:
        """Call it before publishing tracks with numbers up to `numbered`."""
        if numbering == self._numbering and numbered <= self._reserved and ahead:
            return
        self._numbering, self._reserved = numbering, numbered + ahead
        marker = self._folder / f"numbers-{numbering}-{self._reserved}"
        if not self._has_folder():
            return
        try:
            older = [self._marker] if self._marker else list(self._folder.glob("numbers-*"))
            older.pop().rename(marker) if older else marker.touch()
            for other in older:
                other.unlink()
            self._marker = marker
        except OSError as error:  # the state on disk would now give a number twice
            self._marker = None
            self._discard_state(error)

    def note_ends(self, messages: list[Track]) -> set[int]:
        """Call it before publishing them. Returns the tracks whose ends could not be recorded."""
        lasting = set[int]()
        for message in messages:
            if message.ended and message.track in self._on_disk:
                try:
                    (self._folder / f"ended-{message.numbering}-{message.track}").touch()
                except OSError as error:  # the state on disk would now bring that track back
                    if not self._discard_state(error):
                        lasting.add(message.track)
        return lasting

    def _discard_state(self, error: OSError) -> bool:
        """Says whether it is gone."""
        self._note_failure(error)
        try:
            if self._may_write:
                self._file.unlink(missing_ok=True)
        except OSError:
            return False
        return True

    def _note_failure(self, error: OSError) -> None:
        cause = "another node uses it" if isinstance(error, BlockingIOError) else error.strerror
        self._not_saved = f"The state cannot be saved in {self._folder}: {cause}."

    @property
    def is_idle(self) -> bool:
        return self._may_write and not self._writer.is_alive()

    def _has_folder(self) -> bool:
        """Someone may have deleted it, and another node may have made it again."""
        try:
            if self._lock.renew():
                self._marker, self._numbering = None, -1
        except OSError as error:
            self._note_failure(error)
            return False
        return True

    def save(self, saved: Saved) -> None:
        if not self._has_folder():
            return
        numbers = numbers_of_tracks(saved)
        self._on_disk = self._on_disk | numbers
        self._writer = threading.Thread(
            target=self._write, args=(saved, numbers), name="state", daemon=True
        )
        self._writer.start()

    def save_last(self, saved: Saved) -> bool:
        """It waits, but not for a disk that hangs. Says whether the state is saved."""
        deadline = time.monotonic() + _LAST_SAVE_S
        if self._writer.is_alive():
            self._writer.join(_LAST_SAVE_S)
        if self.is_idle:
            self.save(saved)
            if self._writer.is_alive():  # With no folder, none was started.
                self._writer.join(max(deadline - time.monotonic(), 0))
        return self.is_idle and self._not_saved is None

    def _write(self, saved: Saved, numbers: set[int]) -> None:
        draft = self._file.with_suffix(".new")
        try:
            with draft.open("wb") as file:
                file.writelines(codec.encode(saved | {"saved_at": time.time()}))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._file)
            os.fsync(self._lock.handle)
            self._on_disk = numbers
            needed = set(map(str, numbers))  # those tracks may have ended while this was written
            for marker in self._folder.glob("ended-*"):
                if marker.name.rpartition("-")[2] not in needed:
                    marker.unlink()
            self._not_saved = None
        except OSError as error:
            self._note_failure(error)
            with contextlib.suppress(OSError):
                draft.unlink()
