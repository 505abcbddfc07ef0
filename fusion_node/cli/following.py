"""Follow a node's output for a bridge, which needs the node's origin with each message."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any

from fusion_node.cli.common import note
from fusion_node.client import AsyncSubscriber, AsyncTrackSubscriber
from fusion_node.errors import InputError

PATIENCE_S = 3.0
Status = dict[str, Any]


async def with_status(
    node: AsyncSubscriber | AsyncTrackSubscriber, endpoint: str, product: str
) -> AsyncIterator[tuple[Status, Any]]:
    """Each message with the latest status of its own run; and first, for each run, the status with None."""
    noun = "tracks" if isinstance(node, AsyncTrackSubscriber) else "estimates"
    status: Status = {}
    lost, has_warned = 0, noun != "tracks"
    while True:
        message = None
        try:
            if not status:
                await node.receive_status()
            else:
                message = await node.receive()
                while (
                    message.run != status["run"]
                    and (await node.receive_status())["state"] == "starting"
                ):
                    pass
        except TimeoutError:
            if not (status or has_warned):
                note(f"no node answers at {endpoint}; waiting")
                has_warned = True
        if (
            node.status
            and node.status["run"] != status.get("run")
            and node.status["state"] != "starting"
        ):
            if not (status := node.status).get("origin"):
                raise InputError(
                    f"{product} needs latitude and longitude, and the node has no origin; "
                    "add node.origin to its config, or give its sensors sites"
                )
            yield status, None
        elif node.status and node.status["run"] == status.get("run"):
            status = node.status  # A reload changes the config within a run.
        if message and message.run == status["run"]:
            yield status, message
        if node.lost > lost:
            note(f"{node.lost - lost} {noun} were lost on the way; is the node faster than this?")
            lost = node.lost
        await asyncio.sleep(0)  # a busy stream must not starve the rest


def require_tracks(status: Status) -> None:
    if status["tracks"] is None:
        raise InputError("the node makes no tracks; add a [tracking] table to its config")
