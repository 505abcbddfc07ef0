"""Read many ZeroMQ messages in one call.

pyzmq takes longer for a frame than all that ZeroMQ does with it, so a kernel calls the library that
pyzmq has loaded. Where a build of pyzmq hides that library, pyzmq does the reading.
"""

import ctypes
import errno
import inspect
from collections.abc import Callable

import msgspec
import numpy as np
import zmq
from llvmlite import binding
from numba import types
from numpy.typing import NDArray

from fusion_node.numerics.arrays import Bytes
from fusion_node.numerics.jit import IS_PLAIN, bound, entry, kernel
from fusion_node.wire.messages import Frames, decode_batch
from fusion_node.wire.packing import ARRAY, BINARY, HEAD_BYTES, SHORT_ARRAY, put_head

# A message of more than two frames is cut to three, which is enough to be refused again in a replay.
_KEPT_FRAMES = 3

_NOBLOCK, _RCVMORE = int(zmq.NOBLOCK), int(zmq.RCVMORE)
_POINTER, _INT = types.uintp, types.intc
_recv = types.ExternalFunction("zmq_recv", _INT(_POINTER, _POINTER, types.uintp, _INT))
_getsockopt = types.ExternalFunction("zmq_getsockopt", _INT(_POINTER, _INT, _POINTER, _POINTER))
_errno = types.ExternalFunction("zmq_errno", _INT())


def _link_library() -> bool:
    try:
        library = ctypes.CDLL(inspect.getfile(inspect.getmodule(zmq.backend.Socket) or zmq))
        for function in (_recv, _getsockopt, _errno):
            address = ctypes.cast(library[function.symbol], ctypes.c_void_p).value
            binding.add_symbol(function.symbol, address)
    except (OSError, AttributeError):
        return False
    return True


@kernel
def _next_frame(socket: int, out: Bytes, at: int, room: int) -> int:
    """Its size, or −1 if there is none."""
    while True:
        size = _recv(socket, out.ctypes.data + np.uintp(at + HEAD_BYTES), room, _NOBLOCK)
        if size >= 0 or _errno() != errno.EINTR:
            return min(int(size), room)


@entry
def _read(
    socket: int, out: Bytes, option: NDArray[np.uintp], most: int, frame_bytes: int
) -> tuple[int, bool]:
    """Pack the messages as a list of lists of frames. Returns its size, and whether that was all."""
    at, count, is_all = HEAD_BYTES, 0, False
    while count < most and at + 1 + _KEPT_FRAMES * (HEAD_BYTES + frame_bytes) <= len(out):
        size = _next_frame(socket, out, at + 1, frame_bytes)
        if size < 0:
            is_all = True
            break
        start, at, frames = at, put_head(out, at + 1, BINARY, size) + size, 1
        while size >= 0:
            option[0], option[1] = 0, 4  # its value, and the size of that
            _getsockopt(socket, _RCVMORE, option.ctypes.data, option[1:].ctypes.data)
            if not option[0]:
                break
            size = _next_frame(socket, out, at, frame_bytes if frames == 1 else 0)
            if size >= 0 and frames < _KEPT_FRAMES:
                at, frames = put_head(out, at, BINARY, size) + size, frames + 1
        out[start], count = SHORT_ARRAY + frames, count + 1
    put_head(out, 0, ARRAY, count)
    return at, is_all


def load_reader() -> Callable[..., tuple[int, bool]] | None:
    """The kernel, if it can reach the library."""
    if IS_PLAIN or not _link_library():
        return None
    return bound(_read, 0, np.empty(0, np.uint8), np.empty(0, np.uintp), 0, 0)


class BatchReader:
    """Of a socket with a limit on the size of a frame."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket, self._handle = socket, socket.underlying
        self._frame_bytes = int(socket.maxmsgsize)
        self._out = np.empty((_KEPT_FRAMES + 1) * self._frame_bytes, np.uint8)
        self._view, self._option = memoryview(self._out.data), np.zeros(2, np.uintp)
        self._kernel = load_reader()

    def read(self, most: int) -> tuple[list[Frames], int, bool]:
        """What waits, about its size in bytes, and whether that was all."""
        if self._kernel is None:
            return self._read_by_pyzmq(most)
        size, is_all = self._kernel(self._handle, self._out, self._option, most, self._frame_bytes)
        return decode_batch(self._view[:size]), size, is_all

    def read_packed(self, most: int) -> tuple[bytes, int, bool]:
        """Quicker: what waits, for `decode_batch`; how many messages it is; and whether that was all."""
        if self._kernel is None:
            messages, _, is_all = self._read_by_pyzmq(most)
            return msgspec.msgpack.encode(messages), len(messages), is_all
        size, is_all = self._kernel(self._handle, self._out, self._option, most, self._frame_bytes)
        return bytes(self._view[:size]), int.from_bytes(self._view[1:HEAD_BYTES]), is_all

    def _read_by_pyzmq(self, most: int) -> tuple[list[Frames], int, bool]:
        messages, size = list[Frames](), 0
        try:
            while len(messages) < most and size < self._frame_bytes:
                frames = self._socket.recv_multipart(_NOBLOCK)
                messages.append((*frames[:2], b"") if len(frames) > 2 else tuple(frames))
                size += sum(map(len, frames))
        except zmq.Again:
            return messages, size, True
        return messages, size, False
