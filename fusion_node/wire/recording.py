"""Recordings: the messages that a node received, in MessagePack files.

A file is a header map, then one array for each message: its arrival time in Unix microseconds, and
its frames as they came. Nothing follows the last record, so a file cut anywhere is still good.
"""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import msgpack

from fusion_node.errors import InputError

FORMAT, VERSION, SUFFIX = "fusion-node-recording", 1, ".msgpack"
_MAX_RECORD_BYTES = 8 << 20

Message = tuple[int, list[bytes]]


class Recorder:
    """Writes files that rotate by size. A failed write ends the recording, and sets `failure`."""

    def __init__(self, folder: Path, node: str, max_bytes: int, keep_files: int | None) -> None:
        self.failure: str | None = None
        self.written = 0
        self._folder, self._node = folder, node
        self._max_bytes, self._keep_files = max_bytes, keep_files
        self._pack = msgpack.Packer().pack
        self._file: BinaryIO | None = None
        self._size = self._number = 0
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._rotate()
        except OSError as error:
            self._fail(error)

    def write(self, arrival_us: int, frames: Sequence[bytes]) -> None:
        if self._file is None:
            return
        record = self._pack((arrival_us, frames))
        try:
            if self._size + len(record) > self._max_bytes:
                self._rotate()
            self._size += self._file.write(record)
            self.written += 1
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
        file, self._file = self._file, None
        if file:
            with contextlib.suppress(OSError):  # the failure is already noted
                file.close()

    def _fail(self, error: OSError) -> None:
        if self.failure is None:
            self.failure = f"{self._folder}: {error.strerror}"
            self.close()

    def _rotate(self) -> None:
        if self._file:
            self._file.close()
            self._file = None
        # Numbers, not dates, give the order, because a clock can step back.
        earlier = sorted(self._folder.glob(f"{self._node}-{'[0-9]' * 8}-????????T??????Z{SUFFIX}"))
        numbers = [int(path.name.split("-")[-2]) for path in earlier]
        self._number = max([self._number, *numbers]) + 1
        if self._keep_files:
            for path in earlier[: max(len(earlier) + 1 - self._keep_files, 0)]:
                path.unlink(missing_ok=True)
        date = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self._file = (self._folder / f"{self._node}-{self._number:08}-{date}{SUFFIX}").open("xb")
        self._size = self._file.write(
            self._pack({"format": FORMAT, "v": VERSION, "node": self._node})
        )
        self._file.flush()


def files_in(paths: Sequence[Path]) -> list[Path]:
    """These files, with each folder's recordings in its place."""
    files = []
    for path in paths:
        found = sorted(path.glob(f"*{SUFFIX}")) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path}: the folder holds no {SUFFIX} recording")
        files += found
    return files


def is_recording(path: Path) -> bool:
    if path.suffix == SUFFIX:
        return True
    if not path.is_file():
        return False
    with contextlib.suppress(OSError), path.open("rb") as file:
        return FORMAT.encode() in file.read(32)
    return False


def read_recording(path: Path, warn: Callable[[str], None]) -> Iterator[Message]:
    """Each whole record of a file. `warn` hears of a file that is cut short or damaged."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from None
    with file:
        # Without these limits a damaged length would be allocated in full.
        unpacker = msgpack.Unpacker(
            file, max_buffer_size=_MAX_RECORD_BYTES, max_array_len=64, max_map_len=64
        )
        count = end = 0
        for item in _until_damage(unpacker):
            if end == 0:
                _check_header(path, item)
            elif _is_record(item):
                count += 1
                yield item[0], item[1]  # type: ignore[index]
            else:
                break
            end = unpacker.tell()
        if end == 0 or end < path.stat().st_size:
            warn(f"{path}: cut short or damaged after {count} whole records")


def _until_damage(unpacker: msgpack.Unpacker) -> Iterator[object]:
    with contextlib.suppress(ValueError, msgpack.UnpackException):
        yield from unpacker


def _check_header(path: Path, header: object) -> None:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError(f"{path}: is not a fusion-node recording")
    if header.get("v") != VERSION:
        raise InputError(
            f"{path}: is not a version {VERSION} recording; play it with a later release"
        )


def _is_record(item: object) -> bool:
    match item:
        case [int(), [_, *_] as frames]:
            return all(isinstance(frame, bytes) for frame in frames)
    return False
