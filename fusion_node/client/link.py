"""A sending socket that knows whether a node is listening."""

import time
from collections.abc import Sequence

import zmq

from fusion_node.client.connection import connect
from fusion_node.wire.keys import Keys

_QUEUE = 1000
_FLUSH_MS = 5000


class Link:
    """A plain PUB loses all that it sends before the node subscribes. An XPUB sees that happen."""

    def __init__(
        self, endpoint: str, keys: Keys | None, context: zmq.Context[zmq.Socket[bytes]]
    ) -> None:
        self._socket = socket = context.socket(zmq.XPUB)
        socket.sndhwm, socket.sndbuf, socket.linger = _QUEUE, 128 * 1024, _FLUSH_MS
        socket.setsockopt(zmq.XPUB_NODROP, 1)  # a full queue is an answer, not a silent loss
        socket.immediate = 1  # no stale reports are kept for a node that has gone
        self._subscriptions: set[bytes] = set()
        connect(socket, endpoint, keys)

    def wait(self, timeout_s: float | None) -> bool:
        """Whether a node listens, after waiting this long for one."""
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        while True:
            left_ms = (
                None if deadline is None else max(round((deadline - time.monotonic()) * 1000), 0)
            )
            if not self._socket.poll(0 if self._subscriptions else left_ms):
                return bool(self._subscriptions)
            message = self._socket.recv()
            if message.startswith(b"\x01"):
                self._subscriptions.add(message[1:])
            else:
                self._subscriptions.discard(message[1:])

    def send(self, frames: Sequence[bytes]) -> bool:
        """Queue a message without blocking. False if no node listens, or the queue is full."""
        if not self.wait(0):
            return False
        try:
            self._socket.send_multipart(frames, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def close(self) -> None:
        self._socket.close()
