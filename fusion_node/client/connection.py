"""How every client socket connects."""

from typing import Any

import zmq

from fusion_node.errors import InputError, printable
from fusion_node.wire.keys import Keys


def keep_alive(socket: zmq.Socket[Any]) -> None:
    """Notice a peer that vanished. ZeroMQ's own heartbeats misbehave once a queue is full."""
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 30
    socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 10, 3


def connect(socket: zmq.Socket[Any], endpoint: str, keys: Keys | None) -> None:
    """Connect, or close the socket and say why not. ZeroMQ reconnects by itself from then on."""
    keep_alive(socket)
    socket.ipv6 = endpoint.startswith("tcp://[")
    try:
        if keys:
            socket.curve_serverkey, socket.curve_secretkey = keys.node_public, keys.own_secret
            socket.curve_publickey = zmq.curve_public(keys.own_secret)
        socket.connect(endpoint)
    except zmq.ZMQError:
        socket.close(0)
        raise InputError(
            f"cannot connect to {printable(endpoint)!r}; write it like tcp://127.0.0.1:5555"
        ) from None
