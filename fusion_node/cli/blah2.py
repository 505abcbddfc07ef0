"""`fusion-node blah2`: send blah2 radars' frames to a node, or write its config from theirs."""

import argparse
import contextlib
import sys
import threading
import time
from collections import Counter
from pathlib import Path

from fusion_node.bridges.blah2.frames import RadarError
from fusion_node.bridges.blah2.node_config import node_config
from fusion_node.bridges.blah2.radar import Radar
from fusion_node.bridges.blah2.relay import Relay
from fusion_node.cli.common import endpoint_of, keys_of, network_of, note
from fusion_node.client import Reporter
from fusion_node.config.network import Network
from fusion_node.errors import InputError


def run(arguments: argparse.Namespace) -> None:
    radars = [Radar(argument) for argument in arguments.radars]
    if twice := [name for name, n in Counter(radar.id for radar in radars).items() if n > 1]:
        raise InputError(f"two radars have the id {twice[0]}; give each its own, as ID=URL")
    if arguments.write_config:
        _write_config(radars, arguments.write_config)
        return
    network = network_of(arguments)
    if "config" in arguments:
        _check_against(radars, network)
    endpoint, keys, stop = endpoint_of(arguments, network), keys_of(arguments), threading.Event()
    reporters = [Reporter(radar.id, endpoint, keys=keys) for radar in radars]
    failures: list[BaseException] = []

    def relay(radar: Radar, reporter: Reporter) -> None:
        try:
            with reporter:
                reporter.wait_for_node(1.0)
                Relay(radar, reporter, lambda line: sys.stderr.write(f"{line}\n")).run(stop)
        except BaseException as error:  # such as a node that refuses the keys
            failures.append(error)
            stop.set()

    pairs = zip(radars, reporters, strict=True)
    threads = [threading.Thread(target=relay, args=pair, daemon=True) for pair in pairs]
    with contextlib.suppress(KeyboardInterrupt):
        for thread in threads:
            thread.start()
        # A signal that the system hands to another thread wakes no wait in this one, so each is short.
        while not stop.is_set():
            time.sleep(0.1)
    stop.set()
    deadline = time.monotonic() + 0.5
    for thread in filter(threading.Thread.is_alive, threads):
        thread.join(max(deadline - time.monotonic(), 0))
    if failures:
        raise failures[0]


def _check_against(radars: list[Radar], network: Network) -> None:
    if not network.pairs:
        raise InputError(
            f'{network.path}: node.kind must be "passive", or "mixed" with illuminators; '
            "--write-config makes such a file"
        )
    references = {own.id: own.delay_reference for own in network.config.receivers_of("illuminator")}
    for radar in radars:
        if radar.id not in references:
            raise InputError(
                f"{network.path} has no receiver {radar.id}; name each radar as {next(iter(references))}=URL"
            )
        if references[radar.id] != "direct_path":
            raise InputError(
                f'{network.path}: receiver {radar.id} needs delay_reference = "direct_path"'
            )


def _write_config(radars: list[Radar], path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} is already here; move it away, or name another file")
    configs = {}
    for radar in radars:
        try:
            configs[radar.id] = radar.config()
        except RadarError as error:
            raise InputError(f"radar {radar.id} {error}") from None
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(node_config(configs))
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    note(f"wrote {path}; see what it can resolve with: fusion-node check --config {path}")
    if len(radars) < 3:
        note("a position needs three pairs, so add the others' [[receivers]] to it")
