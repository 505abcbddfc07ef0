"""`radar-sim play`: send a table or a recording to a node."""

import argparse
from collections.abc import Iterable, Iterator
from itertools import chain

from fusion_node.cli.common import endpoint_of, keys_of, network_of, note, open_table, span_of
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.offline.span import Cut
from fusion_node.offline.stored import inputs_in, stored_messages
from fusion_node.offline.tables.emissions import named_by_line
from fusion_node.offline.tables.reader import Table
from sim.sender import Burst, burst_of, send_bursts

_LONGEST_WAIT_S = 60.0


def run(arguments: argparse.Namespace) -> None:
    network, paths = network_of(arguments), inputs_in(arguments.files)
    bursts: Iterator[Burst]
    if messages := stored_messages(paths, network, note, arguments.date, Cut(span_of(arguments))):
        if (first := next(messages, None)) is None:
            raise InputError(f"{arguments.files[0]}: holds no messages")
        messages = chain([first], messages)
        # One socket keeps the order in which the node first saw the messages.
        sockets, bursts = 1, ((at_us / 1e6, [(0, frames)]) for at_us, frames in messages)
    else:
        table = open_table(paths[0], network, arguments)
        _check(table)
        sockets, bursts = len(network.ids) if network.is_one_radar else 1, _tabled(table, network)
    send_bursts(
        endpoint_of(arguments, network),
        keys_of(arguments),
        sockets,
        _paced(bursts, arguments.speed),
    )


def _check(table: Table) -> None:
    """Read the whole table first, so that a bad cell does not end a run half-way."""
    if sum(1 for _ in table.sound_instants()) == 0:
        raise InputError(f"{table.path}: has a header but no rows")


def _tabled(table: Table, network: Network) -> Iterator[Burst]:
    sent = [0] * len(network.ids)
    for instant in table.sound_instants():
        instant = instant if table.is_long else named_by_line(instant)
        for i, report in instant.reports.items():
            report.seq, sent[i] = sent[i], sent[i] + 1
        yield burst_of((instant.time_us or 0) / 1e6, instant.reports.values())


def _paced(bursts: Iterable[Burst], speed: float) -> Iterator[Burst]:
    """Count time from the first burst. A step back in time is no wait, and a gap a short one."""
    due_s, previous_s = 0.0, None
    for time_s, messages in bursts:
        if speed and previous_s is not None:
            due_s += min(max(time_s - previous_s, 0.0) / speed, _LONGEST_WAIT_S)
        previous_s = time_s
        yield due_s, messages
