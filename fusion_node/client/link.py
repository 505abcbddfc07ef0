"""A sending socket that knows whether a node is listening."""

import math
import time
from collections.abc import Sequence

import zmq

from fusion_node.client.connection import Connection
from fusion_node.wire.keys import Keys

_QUEUE = 1000
_FLUSH_MS = 5000
_PATIENCE_S = 2.0


class Link:
    """A plain PUB loses all that it sends before the node subscribes. An XPUB sees that happen."""

    def __init__(
        self, endpoint: str, keys: Keys | None, context: zmq.Context[zmq.Socket[bytes]]
    ) -> None:
        def new_socket() -> zmq.Socket[bytes]:
            socket = context.socket(zmq.XPUB)
            socket.sndhwm, socket.sndbuf, socket.linger = _QUEUE, 128 * 1024, _FLUSH_MS
            socket.setsockopt(zmq.XPUB_NODROP, 1)  # a full queue is an answer, not a silent loss
            socket.immediate = 1  # no stale reports are kept for a node that has gone
            return socket

        self._subscriptions: set[bytes] = set()
        self._connection = Connection(new_socket, endpoint, keys, _PATIENCE_S)

    def wait(self, timeout_s: float | None) -> bool:
        """Whether a node listens, after waiting this long for one."""
        deadline = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        while True:
            left_s = 0.0 if self._subscriptions else min(max(deadline - time.monotonic(), 0), 0.5)
            if not self._connection.socket.poll(math.ceil(1000 * left_s)):
                if self._subscriptions:
                    return True
                self._connection.note_silence()
                if time.monotonic() >= deadline:
                    return False
                continue
            self._connection.note_answer()
            message = self._connection.socket.recv()
            if message.startswith(b"\x01"):
                self._subscriptions.add(message[1:])
            else:
                self._subscriptions.discard(message[1:])

    def send(self, frames: Sequence[bytes]) -> bool:
        """Queue a message without blocking. False if no node listens, or the queue is full."""
        if not self.wait(0):
            return False
        try:
            self._connection.socket.send_multipart(frames, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def close(self) -> None:
        self._connection.socket.close()
