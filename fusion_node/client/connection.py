"""How every client socket connects, and connects again."""

import socket as sockets
import time
import warnings
from collections.abc import Callable
from typing import Any

import zmq

from fusion_node.errors import InputError, printable
from fusion_node.wire.keys import Keys

# A link on which nothing is acknowledged for this long is dead.
DEAD_LINK_MS = 10_000
_LONGEST_PATIENCE_S = 8.0


def keep_alive(socket: zmq.Socket[Any]) -> None:
    """Notice a peer that vanished. ZeroMQ's own heartbeats misbehave once a queue is full."""
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 30
    socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 10, 3


def _needs_ipv6(endpoint: str) -> bool | None:
    """None for a name that has no address now."""
    if not endpoint.startswith("tcp://"):
        return False
    host = endpoint.removeprefix("tcp://").rpartition(";")[2].rpartition(":")[0]
    try:
        found = sockets.getaddrinfo(host.strip("[]"), None, type=sockets.SOCK_STREAM)
    except (OSError, UnicodeError):
        return None
    return all(family == sockets.AF_INET6 for family, *_ in found)


class Connection:
    """A socket that is made anew while nothing answers: ZeroMQ gives up after a refused handshake."""

    def __init__(
        self,
        new_socket: Callable[[], zmq.Socket[Any]],
        endpoint: str,
        keys: Keys | None,
        patience_s: float,
    ) -> None:
        self._new_socket, self._endpoint, self._keys = new_socket, endpoint, keys
        self._first_patience_s = patience_s
        needs_ipv6 = _needs_ipv6(endpoint)
        self._tries_both, self._ipv6 = needs_ipv6 is None, bool(needs_ipv6)
        self.socket = self._connected()
        if self._tries_both:
            warnings.warn(
                f"{printable(endpoint)}: the name has no address; still trying", stacklevel=4
            )
        self.note_answer()

    def note_answer(self) -> None:
        self._patience_s = self._first_patience_s
        self._due = time.monotonic() + self._patience_s

    def note_silence(self) -> None:
        if time.monotonic() >= self._due:
            self.socket.close(0)
            self._ipv6 ^= self._tries_both
            self.socket = self._connected()
            self._patience_s = min(1.5 * self._patience_s, _LONGEST_PATIENCE_S)
            self._due = time.monotonic() + self._patience_s

    def _connected(self) -> zmq.Socket[Any]:
        socket, keys = self._new_socket(), self._keys
        keep_alive(socket)  # which watches only an idle link
        socket.tcp_maxrt, socket.ipv6 = DEAD_LINK_MS, self._ipv6
        try:
            if keys:
                socket.curve_serverkey, socket.curve_secretkey = keys.node_public, keys.own_secret
                socket.curve_publickey = zmq.curve_public(keys.own_secret)
            socket.connect(self._endpoint)
        except zmq.ZMQError:
            socket.close(0)
            raise InputError(
                f"cannot connect to {printable(self._endpoint)!r}; write it like tcp://127.0.0.1:5555"
            ) from None
        return socket
