"""A node's state folder: one node's alone, written whole or not at all, and off the loop's thread."""

import contextlib
import os
import threading
import time
from pathlib import Path

from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.numerics.arrays import Saved
from fusion_node.service.health.problems import Problem
from fusion_node.service.state import codec

SAVE_EVERY_S = 3.0
_NUMBERS_AHEAD, _LAST_SAVE_S = 32, 2.0


class Store:
    """Tracks are numbered between saves too. So the name of an empty file says how many may have been,
    before any is published: a rename is quick, and needs no room on the disk."""

    def __init__(self, network: Network, cleanup: contextlib.ExitStack) -> None:
        import fcntl  # only where there is one

        assert network.config.state
        self._folder, self._max_age_s = (
            network.path.parent / network.config.state.directory,
            network.config.state.max_age_s,
        )
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._handle = os.open(self._folder, os.O_RDONLY)
            cleanup.callback(os.close, self._handle)
            fcntl.flock(self._handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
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
        self._not_loaded: str | None = None
        self._not_saved: str | None = None

    def problems(self) -> list[Problem]:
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
        except FileNotFoundError:
            return None
        except codec.UnusableError as error:
            self.set_aside(str(error))
        except (OSError, KeyError, TypeError, ValueError) as error:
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
            self._file.rename(aside)
        except OSError as error:
            self._not_loaded = f"The saved state {why}, so the node started cold."
            self._not_saved, self._may_write = (
                f"{self._file} cannot be moved aside: {error.strerror}.",
                False,
            )

    def reserve(self, numbering: int, numbered: int, ahead: int = _NUMBERS_AHEAD) -> None:
        """Call it before publishing tracks with numbers up to `numbered`."""
        if numbering == self._numbering and numbered <= self._reserved and ahead:
            return
        self._numbering, self._reserved = numbering, numbered + ahead
        marker = self._folder / f"numbers-{numbering}-{self._reserved}"
        try:
            older = [self._marker] if self._marker else list(self._folder.glob("numbers-*"))
            older.pop().rename(marker) if older else marker.touch()
            for other in older:
                other.unlink()
            self._marker = marker
        except OSError as error:  # the state on disk would now give a number twice
            self._marker, self._not_saved = (
                None,
                f"The state cannot be saved in {self._folder}: {error.strerror}.",
            )
            with contextlib.suppress(OSError):
                self._file.unlink() if self._may_write else None

    @property
    def is_idle(self) -> bool:
        return self._may_write and not self._writer.is_alive()

    def save(self, saved: Saved) -> None:
        self._writer = threading.Thread(
            target=self._write, args=(saved,), name="state", daemon=True
        )
        self._writer.start()

    def save_last(self, saved: Saved) -> bool:
        """It waits, but not for a disk that hangs. Says whether the state is saved."""
        deadline = time.monotonic() + _LAST_SAVE_S
        if self._writer.is_alive():
            self._writer.join(_LAST_SAVE_S)
        if self.is_idle:
            self.save(saved)
            self._writer.join(max(deadline - time.monotonic(), 0))
        return self.is_idle and self._not_saved is None

    def _write(self, saved: Saved) -> None:
        draft = self._file.with_suffix(".new")
        try:
            with draft.open("wb") as file:
                file.writelines(codec.encode(saved | {"saved_at": time.time()}))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._file)
            os.fsync(self._handle)
            self._not_saved = None
        except OSError as error:
            self._not_saved = f"The state cannot be saved in {self._folder}: {error.strerror}."
            with contextlib.suppress(OSError):
                draft.unlink()
