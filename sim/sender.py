"""Send messages to a node at their times, losing none."""

import time
from collections.abc import Iterable, Sequence

import zmq

from fusion_node.client.link import Link
from fusion_node.logs import get_logger
from fusion_node.wire.keys import Keys
from fusion_node.wire.messages import Report, frames_of

Message = tuple[int, Sequence[bytes]]  # the socket that it leaves by, and its frames
Burst = tuple[float, list[Message]]  # it is due so many seconds from the start

_PATIENCE_S, _NEAR_S = 1.0, 60.0


def began_at(start_us: int | None) -> float:
    """On the monotonic clock, when a scenario begins. Two commands with one start near the present thus
    keep in step; with any other it begins now."""
    ahead_s = 0.0 if start_us is None else start_us / 1e6 - time.time()
    return time.monotonic() + (ahead_s if abs(ahead_s) < _NEAR_S else 0.0)


def burst_of(due_s: float, reports: Iterable[Report]) -> Burst:
    return due_s, list(enumerate(map(frames_of, reports)))


def send_bursts(endpoint: str, keys: Keys | None, sockets: int, bursts: Iterable[Burst]) -> None:
    """While no node listens, the traffic pauses."""
    log, sent = get_logger(), 0
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    context.set(zmq.MAX_SOCKETS, sockets + 16)

    def wait_for_node() -> None:
        if not all(link.wait(_PATIENCE_S) for link in links):
            log.warning(
                "no node is ready there; waiting",
                endpoint=endpoint,
                mend="start fusion-node, or check --connect and the keys",
            )
            for link in links:
                link.wait(None)
        log.info("sending", endpoint=endpoint)

    try:
        links = [Link(endpoint, keys, context) for _ in range(sockets)]
        wait_for_node()
        start = time.monotonic()
        for due_s, messages in bursts:
            while (early_s := start + due_s - time.monotonic()) > 0:
                time.sleep(min(early_s, 0.2))  # a signal that went to another thread ends no sleep
            for number, frames in messages:
                index = number % sockets
                while not links[index].send(frames):
                    if links[index].wait(0):
                        time.sleep(0.001)  # the node is there, but its queue is full
                    else:
                        wait_for_node()
                        start = time.monotonic() - due_s
                sent += 1
    finally:
        context.destroy()  # waits for the queues to empty
        if sent:
            log.info("sent", reports=sent)
