"""`fusion-node sbs`: serve a node's tracks to readsb or Virtual Radar Server."""

import argparse
import asyncio
import contextlib
import errno
import socket

from fusion_node.bridges.sbs import sbs_line
from fusion_node.cli.common import host_and_port, keys_of, note, serve
from fusion_node.cli.following import PATIENCE_S, require_tracks, with_status
from fusion_node.client import AsyncTrackSubscriber, Geodetic
from fusion_node.errors import BindError

MOST_CLIENTS, MOST_UNSENT_BYTES = 64, 1 << 17
_KEEPALIVE_S = 20.0
_PIAWARE_PORTS, _SPARE_PORT = (30105, 30106), 31105


class Clients:
    def __init__(self) -> None:
        self._writers: set[asyncio.StreamWriter] = set()

    async def keep(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """For as long as it is connected. What it sends means nothing."""
        if len(self._writers) == MOST_CLIENTS:
            note(f"a client was refused; the limit is {MOST_CLIENTS}")
            writer.close()
            return
        writer.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_SNDBUF, MOST_UNSENT_BYTES
        )
        self._writers.add(writer)
        with contextlib.suppress(OSError, asyncio.CancelledError):
            while await reader.read(4096):
                await asyncio.sleep(0.01)

    def send(self, line: bytes) -> None:
        for writer in self._writers.copy():
            if is_slow := writer.transport.get_write_buffer_size() > MOST_UNSENT_BYTES:
                note(
                    f"the client {writer.get_extra_info('peername')[0]} did not keep up, and was dropped"
                )
            if is_slow or writer.is_closing():
                self._writers.remove(writer)
                writer.transport.abort()
            else:
                writer.write(line)

    async def keep_alive(self) -> None:
        while True:
            await asyncio.sleep(_KEEPALIVE_S)
            self.send(b"\r\n")


async def _relay(clients: Clients, arguments: argparse.Namespace) -> None:
    with AsyncTrackSubscriber(
        arguments.endpoint, timeout_s=PATIENCE_S, keys=keys_of(arguments)
    ) as node:
        async for status, track in with_status(node, arguments.endpoint, "SBS"):
            if track is None:
                require_tracks(status)
                note(f"serving the tracks of {status['node']}")
            elif not track.ended:  # the format has no end; a map lets the aircraft time out
                origin, geoid_m = Geodetic(**status["origin"]), status.get("geoid_height_m", 0.0)
                clients.send(sbs_line(track, origin, geoid_m, arguments.style))


def why_not_listening(host: str, port: int, error: Exception) -> str:
    if not (isinstance(error, OSError) and error.errno == errno.EADDRINUSE):
        return str(error)
    holder = (
        "PiAware, which serves its own results there,"
        if port in _PIAWARE_PORTS
        else "another program"
    )
    spare = _SPARE_PORT + (port == _SPARE_PORT)
    return (
        f"the address is already in use; {holder} probably has it, so try --listen {host}:{spare}"
    )


async def _bridge(arguments: argparse.Namespace) -> None:
    clients, (host, port) = Clients(), host_and_port(arguments.listen, "--listen", lowest_port=0)
    try:
        server = await asyncio.start_server(clients.keep, host, port)
    except (OSError, UnicodeError) as error:
        raise BindError(
            f"--listen {arguments.listen}: {why_not_listening(host, port, error)}"
        ) from None
    with contextlib.closing(server):
        note(f"listening on {host}:{server.sockets[0].getsockname()[1]}")
        await asyncio.gather(clients.keep_alive(), _relay(clients, arguments))


def run(arguments: argparse.Namespace) -> None:
    serve(_bridge(arguments))
