"""`fusion-node beast`: read dump1090 or readsb receivers over TCP, and send their frames to a node."""

import argparse
import asyncio
import contextlib
import time
from importlib.util import find_spec
from typing import TYPE_CHECKING

import zmq

from fusion_node.cli.common import endpoint_of, host_and_port, keys_of, network_of, note, serve
from fusion_node.client.link import Link
from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.wire.messages import frames_of

if TYPE_CHECKING:
    from fusion_node.bridges.beast.receiver import Receiver

# A receiver is read this often and this much, so that a flood from one leaves time for the others.
_BATCH_S, _BATCH_BYTES = 0.04, 1 << 15
_CONNECT_S, _SILENCE_S = 5.0, 150.0  # an idle receiver sends a keepalive every minute
_FIRST_RETRY_S, _LONGEST_RETRY_S, _ACCOUNT_EVERY_S = 0.25, 5.0, 60.0


def _addresses(words: list[str], network: Network) -> dict[str, tuple[str, int]]:
    if not (network.listeners and network.frame):
        raise InputError(
            f'{network.path}: this needs node.kind = "tdoa" or "mixed", and receivers with sites; '
            "give --config, which fusion-node init dongles writes"
        )
    addresses = {}
    for word in words:
        name, _, address = word.partition("=")
        if name not in (ids := [network.ids[i] for i in network.listeners]):
            raise InputError(
                f"{network.path} has no receiver {printable(name, 64)}; write {ids[0]}=HOST:30005"
            )
        if name in addresses:
            raise InputError(f"the receiver {name} is given twice")
        addresses[name] = host_and_port(address, name)
    return addresses


async def _read(receiver: "Receiver", reader: asyncio.StreamReader, link: Link) -> None:
    counts = receiver.counts
    while True:
        async with asyncio.timeout(_SILENCE_S):
            if not (data := await reader.read(_BATCH_BYTES)):
                return
        said, now = receiver.lasting_fault, time.monotonic()
        for report in receiver.reports(data, now, time.time_ns() // 1000):
            counts["node_not_ready"] += 0 if link.send(frames_of(report)) else len(report.delays_s)
        if (fault := receiver.lasting_fault) and fault != said:
            note(f"{receiver.name}: {fault}")
        await asyncio.sleep(
            _BATCH_S - now % _BATCH_S
        )  # all together, so that the node joins them soon


async def _relay(receiver: "Receiver", address: tuple[str, int], link: Link) -> None:
    retry_s, said = _FIRST_RETRY_S, ""
    while True:
        started, fault = time.monotonic(), "it closed the connection"
        try:
            async with asyncio.timeout(_CONNECT_S):
                reader, writer = await asyncio.open_connection(*address, limit=_BATCH_BYTES)
            with contextlib.closing(writer):
                if said != fault:
                    note(f"{receiver.name}: connected")
                receiver.reconnected()
                await _read(receiver, reader, link)
        except (OSError, UnicodeError) as error:
            fault = printable(str(error)) or "it does not answer"
        if time.monotonic() - started > _LONGEST_RETRY_S + _CONNECT_S:
            retry_s, said = _FIRST_RETRY_S, ""
        if fault != said:
            note(f"{receiver.name}: {(said := fault)}; trying again")
        await asyncio.sleep(retry_s)
        retry_s = min(2 * retry_s, _LONGEST_RETRY_S)


def _give_account(receivers: "list[Receiver]") -> None:
    for receiver in receivers:
        counts = ", ".join(f"{name} {count}" for name, count in (+receiver.counts).items())
        note(f"{receiver.name}: {counts or 'nothing has come'}")


async def _bridge(
    receivers: "list[Receiver]", addresses: dict[str, tuple[str, int]], link: Link
) -> None:
    async def account() -> None:
        while True:
            await asyncio.sleep(_ACCOUNT_EVERY_S)
            _give_account(receivers)

    await asyncio.gather(
        account(), *(_relay(each, addresses[each.name], link) for each in receivers)
    )


def run(arguments: argparse.Namespace) -> None:
    network = network_of(arguments)
    addresses = _addresses(arguments.receivers, network)
    for name in arguments.gps:
        if name not in addresses:
            raise InputError(
                f"--gps {printable(name, 64)} is none of the receivers given: {', '.join(addresses)}"
            )
    if not find_spec("rs1090"):
        raise InputError("this needs rs1090; install the `beast` extra, or: pip install rs1090")
    from fusion_node.bridges.beast.aircraft import Sky
    from fusion_node.bridges.beast.receiver import Receiver

    sky, endpoint = Sky(network), endpoint_of(arguments, network)
    receivers = [
        Receiver(r.id, r.clock == "free", sky, r.id in arguments.gps)
        for r in network.config.receivers
        if r.id in addresses
    ]
    with (
        zmq.Context() as context,
        contextlib.closing(Link(endpoint, keys_of(arguments), context)) as link,
    ):
        if not link.wait(1.0):
            note(f"no node is ready at {endpoint}; frames are dropped until one is")
        serve(_bridge(receivers, addresses, link))
        _give_account(receivers)
