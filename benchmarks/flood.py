"""Sensors that can send far more than a node takes, at little cost to its machine.

Each speaks ZeroMQ's wire protocol (RFC 23) on a plain TCP socket, and sends copies of one report that
differ in their time. Like a PUB socket, it drops what its queue has no room for.
"""

import contextlib
import socket
import struct

import msgspec
import numpy as np
from msgspec.structs import replace

from fusion_node.numerics.arrays import Integers
from fusion_node.wire.messages import Report, topic

_STAMP = 0x0123456789ABCDEF
_QUEUE, _SEND_BUFFER = 1000, 128 * 1024  # as in fusion_node.client
_GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
_READY = b"\x05READY\x0bSocket-Type" + struct.pack(">I", 3) + b"PUB"
_LAST, _MORE, _COMMAND = 0, 1, 4
_SUBSCRIBE_TO_ALL = b"\x00\x01\x01"


def _frame(kind: int, body: bytes) -> bytes:
    return bytes([kind, len(body)]) + body


class Sender:
    def __init__(self, endpoint: str, report: Report) -> None:
        payload = msgspec.msgpack.encode(replace(report, time_us=_STAMP, seq=None))
        message = _frame(_MORE, topic("delay", report.sensor)) + _frame(_LAST, payload)
        self._copies = np.tile(np.frombuffer(message, np.uint8), (_QUEUE, 1))
        at = message.index(struct.pack(">Q", _STAMP))
        self._times_us = self._copies[:, at : at + 8].view(">i8")[:, 0]
        self._queued, self._size = bytearray(), len(message)

        host, port = endpoint.removeprefix("tcp://").split(":")
        self._socket = socket.create_connection((host, int(port)), 10)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(_GREETING + _frame(_COMMAND, _READY))
        answer = b""
        while not answer.endswith(_SUBSCRIBE_TO_ALL):
            if not (more := self._socket.recv(256)):
                raise ConnectionError(f"{endpoint} closed the connection")
            answer += more
        self._socket.setblocking(False)

    def send(self, times_us: Integers) -> None:
        for start in range(0, max(len(times_us), 1), _QUEUE):
            own = times_us[start : start + _QUEUE - len(self._queued) // self._size]
            self._times_us[: len(own)] = own
            self._queued += self._copies[: len(own)].tobytes()
            with contextlib.suppress(BlockingIOError):
                del self._queued[: self._socket.send(self._queued)]

    def close(self) -> None:
        self._socket.close()
