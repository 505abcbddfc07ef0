"""`fusion-node asterix`: send a node's tracks and estimates over UDP."""

import argparse
import asyncio
import re
import socket
from collections.abc import Callable
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from fusion_node.cli.common import keys_of, note
from fusion_node.client import AsyncSubscriber, AsyncTrackSubscriber, Estimate, Geodetic, Track
from fusion_node.errors import InputError

if TYPE_CHECKING:
    from fusion_node.bridges.asterix import Encoder

_PATIENCE_S = 3.0


class _Sender:
    """UDP promises nothing, so a failure is said once and the stream goes on."""

    def __init__(self, destination: str, ttl: int) -> None:
        found = re.fullmatch(r"\[?(.+?)\]?:(\d{1,5})", destination)
        if not found or not 0 < int(found[2]) < 65536:
            raise InputError(f"--to {destination!r} must look like 127.0.0.1:8600")
        self._address: Any
        try:
            family, *_, self._address = socket.getaddrinfo(
                found[1], found[2], type=socket.SOCK_DGRAM
            )[0]
        except (OSError, UnicodeError) as error:
            raise InputError(f"--to {destination}: {error}") from None
        self._socket, self._is_failing = socket.socket(family, socket.SOCK_DGRAM), False
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        if family == socket.AF_INET:
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        else:
            self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)

    def send(self, block: bytes) -> None:
        try:
            self._socket.sendto(block, self._address)
            self._is_failing = False
        except OSError as error:
            if not self._is_failing:
                note(f"cannot send: {error.strerror}; trying on")
            self._is_failing = True


class _Bridge:
    """It learns the origin and the kind from the node's status, and again after each restart."""

    def __init__(self, arguments: argparse.Namespace, make: Callable[..., "Encoder"]) -> None:
        self._arguments, self._make = arguments, make
        self._sender = _Sender(arguments.to, arguments.ttl)
        self._encoder: Encoder | None = None
        self._run, self._is_tdoa = None, False

    async def relay(self, node: AsyncSubscriber | AsyncTrackSubscriber, noun: str) -> None:
        lost, has_warned = 0, False
        while True:
            try:
                if node.status is None:
                    self._learn(await node.receive_status())
                message: Estimate | Track = await node.receive()
                if message.run != self._run:
                    self._learn(await node.receive_status())
            except TimeoutError:
                if node.status:
                    self._learn(node.status)
                elif noun == "tracks" and not has_warned:
                    note(f"no node answers at {self._arguments.endpoint}; waiting")
                    has_warned = True
                continue
            self._send(message)
            if node.lost > lost:
                note(
                    f"{node.lost - lost} {noun} were lost on the way; is the node faster than this?"
                )
                lost = node.lost
            await asyncio.sleep(0)  # a busy stream must not starve the other

    def _learn(self, status: dict[str, Any]) -> None:
        if status["run"] == self._run:
            return
        if not status.get("origin"):
            raise InputError(
                "ASTERIX needs latitude and longitude, and the node has no origin; "
                "add node.origin to its config, or give its sensors sites"
            )
        self._encoder = self._make(
            Geodetic(**status["origin"]), self._arguments.sac, self._arguments.sic
        )
        self._run, self._is_tdoa = status["run"], status["kind"] == "tdoa"
        tracks = (
            "CAT062" if status["tracks"] is not None else "no CAT062, since it has no [tracking]"
        )
        note(
            f"sending {'CAT020' if self._is_tdoa else 'CAT015'} and {tracks} to {self._arguments.to}"
        )

    def _send(self, message: Estimate | Track) -> None:
        if self._encoder and message.run == self._run:
            if isinstance(message, Track):
                self._sender.send(self._encoder.track(message))
            else:
                plot = self._encoder.emitter_plot if self._is_tdoa else self._encoder.radar_plot
                self._sender.send(plot(message))


async def _serve(bridge: _Bridge, arguments: argparse.Namespace) -> None:
    options: dict[str, Any] = {"timeout_s": _PATIENCE_S, "keys": keys_of(arguments)}
    with (
        AsyncSubscriber(arguments.endpoint, **options) as estimates,
        AsyncTrackSubscriber(arguments.endpoint, **options) as tracks,
    ):
        await asyncio.gather(bridge.relay(estimates, "estimates"), bridge.relay(tracks, "tracks"))


def run(arguments: argparse.Namespace) -> None:
    if not (find_spec("asterix") and find_spec("asterix.generated")):
        raise InputError(
            "this needs libasterix, with no asterix-decoder beside it; install the `asterix` extra, "
            "or: pip install libasterix"
        )
    from fusion_node.bridges.asterix import Encoder

    asyncio.run(_serve(_Bridge(arguments, Encoder), arguments))
