"""Recordings: the messages that a node received, in MessagePack files.

A file is a header map, which has the node's config and version, and then one array for each message: its
arrival time in Unix microseconds, and its frames as they came. Nothing follows the last record, so a file
cut anywhere is still good.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgpack

from fusion_node.errors import InputError

FORMAT, VERSION, SUFFIX = "fusion-node-recording", 1, ".msgpack"
_MAX_RECORD_BYTES = 8 << 20

Message = tuple[int, list[bytes]]


def files_in(paths: Sequence[Path]) -> list[Path]:
    """These files, with each folder's recordings in its place."""
    files = []
    for path in paths:
        found = sorted(path.glob(f"*{SUFFIX}")) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path}: the folder holds no {SUFFIX} recording")
        files += found
    return files


class Header(NamedTuple):
    """Each is None where the file does not give it."""

    run: int | None = None  # the start time of the node that wrote it
    config: str | None = None  # as TOML
    version: str | None = None


def header_of(path: Path) -> Header:
    with contextlib.suppress(OSError), path.open("rb") as file:
        stated = next(_until_damage(_unpacker(file)), None)
        if isinstance(stated, dict):
            run, config, version = map(stated.get, Header._fields)
            texts = (each if isinstance(each, str) else None for each in (config, version))
            return Header(run if isinstance(run, int) else None, *texts)
    return Header()


def run_of(path: Path) -> int | None:
    return header_of(path).run


def _unpacker(file: BinaryIO) -> msgpack.Unpacker:
    """Without these limits a damaged length would be allocated in full."""
    return msgpack.Unpacker(
        file, max_buffer_size=_MAX_RECORD_BYTES, max_array_len=64, max_map_len=64
    )


def is_recording(path: Path) -> bool:
    if path.suffix == SUFFIX:
        return True
    if not path.is_file():
        return False
    with contextlib.suppress(OSError), path.open("rb") as file:
        return FORMAT.encode() in file.read(32)
    return False


def read_recording(
    path: Path, warn: Callable[[str], None], size: int | None = None
) -> Iterator[Message]:
    """Each whole record of a file, or of its first `size` bytes. `warn` hears of a file that is cut
    short or damaged."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from None
    with file:
        unpacker, count, end = _unpacker(file), 0, 0
        for item in _until_damage(unpacker):
            if size is not None and unpacker.tell() > size:
                return
            if end == 0:
                _check_header(path, item)
            elif _is_record(item):
                count += 1
                yield item[0], item[1]  # type: ignore[index]
            else:
                break
            end = unpacker.tell()
        if end == 0 or end < (path.stat().st_size if size is None else size):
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
