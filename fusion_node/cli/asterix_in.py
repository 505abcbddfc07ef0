"""`fusion-node asterix-in`: send radars' ASTERIX to a node, or list the radars of a capture."""

import argparse
import contextlib
import math
import select
import time
from collections import Counter

import zmq

from fusion_node.bridges.asterix_in.feed import Feed
from fusion_node.bridges.asterix_in.files import timed_records
from fusion_node.bridges.asterix_in.framing import blocks_in
from fusion_node.bridges.asterix_in.listing import config_of
from fusion_node.bridges.asterix_in.reports import Radars, account_of
from fusion_node.cli.common import endpoint_of, keys_of, network_of, note
from fusion_node.cli.datagrams import listener
from fusion_node.client.link import Link
from fusion_node.errors import InputError
from fusion_node.wire.messages import frames_of

# A busy radar sends about a kilobyte a second.
MAX_BYTES_A_SECOND = 1 << 20
_LONGEST_DATAGRAM, _ACCOUNT_EVERY_S, _WAKE_S = 65_535, 60.0, 0.2


def _list(arguments: argparse.Namespace) -> None:
    counts = Counter[str]()
    print(config_of(timed_records(arguments.list, counts)), end="")
    note(account_of(counts))


def run(arguments: argparse.Namespace) -> None:
    if bool(arguments.list) == bool(arguments.listen):
        raise InputError("give either --listen HOST:PORT or --list FILE")
    if arguments.list:
        _list(arguments)
        return
    network, counts = network_of(arguments), Counter[str]()
    feed, radars = Feed(counts, time.time()), Radars(network, counts, note)
    with contextlib.ExitStack() as cleanup:
        sockets = [
            cleanup.enter_context(listener(own, arguments.interface)) for own in arguments.listen
        ]
        context, endpoint = cleanup.enter_context(zmq.Context()), endpoint_of(arguments, network)
        link = cleanup.enter_context(
            contextlib.closing(Link(endpoint, keys_of(arguments), context))
        )
        if not link.wait(1.0):
            note(f"no node is ready at {endpoint}; plots are dropped until one is")
        cleanup.callback(lambda: note(account_of(counts)))
        note("listening at " + ", ".join("{}:{}".format(*own.getsockname()) for own in sockets))
        second, taken, told_at = 0, 0, time.monotonic()
        while True:
            for own in select.select(sockets, [], [], _WAKE_S)[0]:
                datagram, now = own.recv(_LONGEST_DATAGRAM), math.floor(time.monotonic())
                second, taken = now, len(datagram) + (taken if now == second else 0)
                if taken > MAX_BYTES_A_SECOND:
                    counts["over_rate"] += 1
                    continue
                for report in radars.reports(
                    feed.records(blocks_in([datagram], counts), time.time())
                ):
                    counts["node_not_ready"] += not link.send(frames_of(report))
            if time.monotonic() - told_at > _ACCOUNT_EVERY_S:
                told_at = time.monotonic()
                note(account_of(counts))
