"""`fusion-node cot`: send a node's tracks to TAK, over UDP."""

import argparse
import re
import time

from fusion_node.bridges.cot import cot_event
from fusion_node.cli.common import keys_of, note, serve
from fusion_node.cli.datagrams import Sender
from fusion_node.cli.following import PATIENCE_S, require_tracks, with_status
from fusion_node.client import AsyncTrackSubscriber, Geodetic
from fusion_node.errors import InputError

_INTERVAL_US, _MOST_TRACKS = 500_000, 20_000  # a fast radar would flood a TAK network


async def _relay(sender: Sender, arguments: argparse.Namespace) -> None:
    sent_us: dict[int, int] = {}
    with AsyncTrackSubscriber(
        arguments.endpoint, timeout_s=PATIENCE_S, keys=keys_of(arguments)
    ) as node:
        async for status, track in with_status(node, arguments.endpoint, "Cursor-on-Target"):
            if track is None or len(sent_us) > _MOST_TRACKS:
                sent_us.clear()
            if track is None:
                require_tracks(status)
                note(f"sending the tracks of {status['node']} to {arguments.to}")
            elif (
                track.ended
                or abs(track.time_us - sent_us.get(track.track, -(2**64))) >= _INTERVAL_US
            ):
                sent_us[track.track], origin = track.time_us, Geodetic(**status["origin"])
                sender.send(
                    cot_event(
                        track, origin, arguments.type, time.time_ns() // 1000, arguments.stale_s
                    )
                )


def run(arguments: argparse.Namespace) -> None:
    if not re.fullmatch(r"[a-z](-[A-Za-z0-9]+)+", arguments.type):
        raise InputError(f"--type {arguments.type!r} must look like a-u-A")
    serve(_relay(Sender(arguments.to, arguments.ttl), arguments))
