"""`fusion-node kraken`: poll KrakenSDR direction finders, and send their bearings to a node."""

import argparse
import asyncio
import contextlib
import time
from concurrent.futures import Executor, ThreadPoolExecutor

import zmq

from fusion_node.bridges.kraken.lines import Finder
from fusion_node.bridges.polling import DeviceError, Server
from fusion_node.cli.common import endpoint_of, keys_of, network_of, note, serve
from fusion_node.client.link import Link
from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.wire.messages import frames_of

_ROUTE, _PORT, _EXAMPLE = "/DOA_value.html", 8081, "tower=http://192.168.1.30:8081"
_POLL_S, _RETRY_S, _ACCOUNT_EVERY_S = 0.1, 1.0, 60.0
_MOST_TORN = 20  # in a row, before that is said


def _devices(arguments: argparse.Namespace, network: Network) -> dict[Finder, Server]:
    devices: dict[Finder, Server] = {}
    for word in arguments.finders:
        name, _, url = word.partition("=")
        try:
            server = Server(url, _PORT, _ROUTE, _EXAMPLE)
        except ValueError as error:
            raise InputError(f"{printable(word, 100)}: {error}") from None
        if any(finder.id == name for finder in devices):
            raise InputError(f"the direction finder {name} is given twice")
        devices[Finder(name, network, not arguments.nameless)] = server
    return devices


async def _relay(finder: Finder, server: Server, link: Link, threads: Executor) -> None:
    said, is_first, torn = "", True, 0
    while True:
        try:
            body = await asyncio.get_running_loop().run_in_executor(threads, server.get, _ROUTE)
        except DeviceError as error:
            state, wait_s = f"{error}; asking again", _RETRY_S
        else:
            before = finder.counts["torn"]
            reports = list(finder.reports(body.decode(errors="replace").splitlines()))
            torn = torn + 1 if finder.counts["torn"] > before else 0
            state, wait_s = (
                "answers" if torn < _MOST_TORN else "sends lines that are no bearings",
                _POLL_S,
            )
            for report in reports:
                # The file stays through a silence, so what is in it at first may be hours old.
                if not is_first or abs(report.time_us / 1e6 - time.time()) < _RETRY_S:
                    finder.counts["node_not_ready"] += not link.send(frames_of(report))
                else:
                    finder.counts.update(bearings=-report.count, repeats=report.count)
            is_first = False
        if state != said:
            note(f"{finder.id} {(said := state)}")
        await asyncio.sleep(wait_s)


async def _bridge(devices: dict[Finder, Server], link: Link, threads: Executor) -> None:
    async def account() -> None:
        while True:
            await asyncio.sleep(_ACCOUNT_EVERY_S)
            note("\n".join(finder.account for finder in devices))

    await asyncio.gather(account(), *(_relay(*each, link, threads) for each in devices.items()))


def run(arguments: argparse.Namespace) -> None:
    network = network_of(arguments)
    devices, endpoint = _devices(arguments, network), endpoint_of(arguments, network)
    with (
        zmq.Context() as context,
        contextlib.closing(Link(endpoint, keys_of(arguments), context)) as link,
        ThreadPoolExecutor(
            len(devices)
        ) as threads,  # one each, so that one that hangs holds up no other
    ):
        if not link.wait(1.0):
            note(f"no node is ready at {endpoint}; bearings are dropped until one is")
        serve(_bridge(devices, link, threads))
        note("\n".join(finder.account for finder in devices))
