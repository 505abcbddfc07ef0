"""`fusion-node asterix`: send a node's tracks and estimates over UDP."""

import argparse
import asyncio
import time
from importlib.util import find_spec
from typing import Any

from fusion_node.cli.common import keys_of, note, serve
from fusion_node.cli.datagrams import Sender
from fusion_node.cli.following import PATIENCE_S, with_status
from fusion_node.client import AsyncSubscriber, AsyncTrackSubscriber, Geodetic
from fusion_node.errors import InputError


async def _relay(
    node: AsyncSubscriber | AsyncTrackSubscriber, sender: Sender, arguments: argparse.Namespace
) -> None:
    from fusion_node.bridges.asterix import Encoder

    encoder = Encoder(arguments.sac, arguments.sic)
    has_tracks = isinstance(node, AsyncTrackSubscriber)
    async for status, message in with_status(node, arguments.endpoint, "ASTERIX"):
        is_cat020 = status["kind"] == "tdoa" or arguments.cat020
        for block in encoder.ends(status["run"], status.get("numbering"), time.monotonic()):
            sender.send(block)
        if message is None:
            encoder.origin = Geodetic(**status["origin"])
            encoder.is_multilateration = status["kind"] == "tdoa"
            if has_tracks:
                tracks = (
                    "CAT062"
                    if status["tracks"] is not None
                    else "no CAT062, since it has no [tracking]"
                )
                note(
                    f"sending {'CAT020' if is_cat020 else 'CAT015'} and {tracks} to {arguments.to}"
                )
        elif has_tracks:
            sender.send(encoder.track(message))
        else:
            # A mixed network's estimates are each of one sort of sensor.
            encoder.is_multilateration = status["kind"] == "tdoa" or message.estimator == "tdoa"
            is_cat020 |= encoder.is_multilateration
            sender.send((encoder.emitter_plot if is_cat020 else encoder.radar_plot)(message))


async def _bridge(sender: Sender, arguments: argparse.Namespace) -> None:
    options: dict[str, Any] = {"timeout_s": PATIENCE_S, "keys": keys_of(arguments)}
    with (
        AsyncSubscriber(arguments.endpoint, **options) as estimates,
        AsyncTrackSubscriber(arguments.endpoint, **options) as tracks,
    ):
        await asyncio.gather(
            _relay(estimates, sender, arguments), _relay(tracks, sender, arguments)
        )


def run(arguments: argparse.Namespace) -> None:
    if not (find_spec("asterix") and find_spec("asterix.generated")):
        raise InputError(
            "this needs libasterix, with no asterix-decoder beside it; install the `asterix` extra, "
            "or: pip install libasterix"
        )
    serve(_bridge(Sender(arguments.to, arguments.ttl), arguments))
