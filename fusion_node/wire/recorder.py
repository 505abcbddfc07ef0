"""Write a node's recording: files that rotate by size, with no second copy of a replay."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import msgpack

from fusion_node import __version__
from fusion_node.errors import InputError
from fusion_node.wire.recording import FORMAT, SUFFIX, VERSION, Message, read_recording

# A sensor that restarts can repeat its first few messages by chance, but not so many.
_SURELY_A_REPLAY = 64


def _messages_of(paths: Sequence[Path]) -> Iterator[Message]:
    for path in paths:
        with contextlib.suppress(InputError, OSError):  # such a file is no part of a replay
            yield from read_recording(path, lambda _: None)


class Recorder:
    """A failed write ends the recording, and sets `failure`.

    Messages that begin after a pause and repeat one of the folder's files, byte for byte, are a replay.
    They are not written again, so a replay neither doubles its recording nor pushes it out.
    """

    def __init__(
        self,
        folder: Path,
        node: str,
        max_bytes: int,
        keep_files: int | None,
        run: int = 0,
        pause_s: float = 2.0,
        config: str | None = None,
    ) -> None:
        self.failure: str | None = None
        self.written = self.replayed = 0
        self._folder, self._node, self._run, self._config = folder, node, run, config
        self._max_bytes, self._keep_files = max_bytes, keep_files
        self._pack = msgpack.Packer().pack
        self._file: BinaryIO | None = None
        self._size = self._header_size = self._number = 0
        self._pause_us, self._last_us = 1e6 * pause_s, -(2**63)
        self._first_frames: dict[Path, list[bytes]] = {}  # of each file's first message
        self._original: Iterator[Message] | None = None  # the rest of what is being replayed
        self._repeated: list[Message] | None = []  # None once they are surely a replay
        self._spared: set[Path] = set()  # the files that have been replayed in this run
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._begin_file()
        except OSError as error:
            self._fail(error)

    def write(self, arrival_us: int, frames: Sequence[bytes]) -> None:
        if self._file is None:
            return
        try:
            follows_pause = arrival_us - self._last_us >= self._pause_us
            self._last_us = arrival_us
            may_be_replayed = follows_pause or self._original is not None
            if not (
                may_be_replayed and self._is_replayed((arrival_us, list(frames)), follows_pause)
            ):
                self._append((arrival_us, frames))
        except OSError as error:
            self._fail(error)

    def note_config(self, config: str) -> None:
        """A file has one config, so a new one begins a new file."""
        if self._file and config != self._config:
            self._config = config
            try:
                self._begin_file()
                self._delete_oldest()
            except OSError as error:
                self._fail(error)

    def write_all(self, arrival_us: int, messages: Sequence[Sequence[bytes]]) -> None:
        for frames in messages:
            self.write(arrival_us, frames)
        self.flush()

    def flush(self) -> None:
        try:
            if self._file:
                self._file.flush()
        except OSError as error:
            self._fail(error)

    def close(self) -> None:
        self.flush()
        file, self._file, self._original = self._file, None, None
        if file:
            with contextlib.suppress(OSError):  # the failure is already noted
                file.close()

    def _fail(self, error: OSError) -> None:
        if self.failure is None:
            self.failure = f"{self._folder}: {error.strerror}"
            self.close()

    def _files(self) -> list[Path]:
        """This node's, the oldest first. Numbers give the order, because a clock can step back."""
        return sorted(self._folder.glob(f"{self._node}-{'[0-9]' * 8}-????????T??????Z{SUFFIX}"))

    def _original_from(self, frames: list[bytes]) -> Iterator[Message] | None:
        """What follows this message in the folder, if a file begins with it."""
        if not self._first_frames:
            for path in self._files():
                for _, first in _messages_of([path]):
                    self._first_frames[path] = first
                    break
        paths = list(self._first_frames)
        for k, path in enumerate(paths):
            if self._first_frames[path] == frames:
                original = _messages_of(paths[k:])
                if next(original, (0, None))[1] == frames:
                    self._spared.update(paths[k:])
                    return original
        return None

    def _is_replayed(self, message: Message, follows_pause: bool) -> bool:
        expected = next(self._original, None) if self._original else None
        if expected is None or expected[1] != message[1]:
            # One replay may follow another with no pause, and may cut it short.
            self._original = self._original_from(message[1])
            if follows_pause and (self._original or expected is None):
                self._repeated = []  # They were a replay, which has ended or begins again.
            if self._original is None:
                for earlier in self._repeated or ():
                    self.replayed -= 1
                    self._append(earlier)
                self._repeated = []
                return False
            self._repeated = self._repeated or []
        self.replayed += 1
        if self._repeated is not None:
            self._repeated.append(message)
            if len(self._repeated) >= _SURELY_A_REPLAY:
                self._repeated = None
        return True

    def _append(self, message: tuple[int, Sequence[bytes]]) -> None:
        record = self._pack(message)
        # However long the config, it leaves half of a file for the messages.
        if self._size + len(record) > max(self._max_bytes, 2 * self._header_size):
            self._begin_file()
            self._delete_oldest()
        elif not self.written and self._has_outgrown_its_room():
            self._delete_oldest()
        assert self._file
        if self._path not in self._first_frames:
            self._first_frames[self._path] = list(message[1])
        self._size += self._file.write(record)
        self.written += 1

    def _has_outgrown_its_room(self) -> bool:
        """As the folder can, where the node restarts more often than it fills a file."""
        if not self._keep_files:
            return False
        earlier = (path for path in self._files() if path != self._path)
        return sum(path.stat().st_size for path in earlier) > self._keep_files * self._max_bytes

    def _delete_oldest(self) -> None:
        if self._keep_files:
            for path in [p for p in self._files() if p not in self._spared][: -self._keep_files]:
                path.unlink(missing_ok=True)
                self._first_frames.pop(path, None)

    def _begin_file(self) -> None:
        if self._file:
            self._file.close()
            self._file = None
        numbers = [int(path.name.split("-")[-2]) for path in self._files()]
        self._number = max([self._number, *numbers]) + 1
        date = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self._path = self._folder / f"{self._node}-{self._number:08}-{date}{SUFFIX}"
        self._file = self._path.open("xb")
        header = {"format": FORMAT, "v": VERSION, "node": self._node, "run": self._run}
        header |= {"version": __version__, "config": self._config}
        self._size = self._header_size = self._file.write(self._pack(header))
        self._file.flush()
