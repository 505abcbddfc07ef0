"""Receive a node's estimates, tracks or events, blocking or with asyncio."""

import time
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any, Self

import zmq
import zmq.asyncio

from fusion_node.client.connection import Connection
from fusion_node.client.stream import DwellEstimates, EstimateStream, Message, Stream
from fusion_node.config.schema import DEFAULT_OUTPUT
from fusion_node.wire.keys import Keys
from fusion_node.wire.messages import Estimate, Event, Track

_QUEUE = 20_000
# A node sends its status each second.
_PATIENCE_S, _LONGEST_POLL_MS = 3.0, 500


class _Subscription(Stream[Message]):
    _context_class: type[zmq.Context[Any]] = zmq.Context

    def __init__(
        self,
        endpoint: str = DEFAULT_OUTPUT,
        *,
        timeout_s: float | None = None,
        keys: Keys | None = None,
    ) -> None:
        """Connect to a node's output. The node may start later, and may restart.

        Each wait raises TimeoutError after `timeout_s`; the subscriber stays usable.
        """
        super().__init__()
        self.timeout_s, self._endpoint = timeout_s, endpoint
        self._connection = Connection(self._new_socket, endpoint, keys, _PATIENCE_S)

    def _new_socket(self) -> zmq.Socket[Any]:
        socket: zmq.Socket[Any] = self._context_class.instance().socket(zmq.SUB)
        socket.linger, socket.rcvhwm = 0, _QUEUE
        socket.subscribe(f"{self._noun}/")
        socket.subscribe(b"status/")
        return socket

    @property
    def _noun(self) -> str:
        return self._type.__name__.lower()

    @property
    def _socket(self) -> Any:
        return self._connection.socket

    def _take(self, frames: list[bytes]) -> None:
        self._connection.note_answer()
        super()._take(frames)

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _waits_ms(self) -> Iterator[int]:
        """How long each poll of one wait may take. It ends when the time is up."""
        if self.timeout_s is None:
            while True:
                yield _LONGEST_POLL_MS
        deadline = time.monotonic() + self.timeout_s
        yield min(max(round(self.timeout_s * 1000), 0), _LONGEST_POLL_MS)
        while (left_s := deadline - time.monotonic()) > 0:
            yield min(int(left_s * 1000) + 1, _LONGEST_POLL_MS)

    def _timeout(self, awaited: str) -> TimeoutError:
        return TimeoutError(f"no {awaited} from {self._endpoint} in {self.timeout_s:g} s")

    def _expect_one(self) -> None:
        if not self._pending:
            raise self._timeout(self._noun)

    def _status(self) -> dict[str, Any]:
        if self.status is None:
            raise self._timeout("status")
        return self.status


class _Blocking(_Subscription[Message]):
    def _wait_until(self, condition: Callable[[], object]) -> None:
        waits = self._waits_ms()
        while not condition() and (wait_ms := next(waits, -1)) != -1:
            if self._socket.poll(wait_ms):
                self._take(self._socket.recv_multipart())
            else:
                self._connection.note_silence()

    def receive(self) -> Message:
        self._wait_until(lambda: self._pending)
        self._expect_one()
        return self._pending.popleft()

    def receive_status(self) -> dict[str, Any]:
        """The next status. Once one has come, no later message is missed. Messages are kept."""
        self.status = None
        self._wait_until(lambda: self.status)
        return self._status()

    def __iter__(self) -> Iterator[Message]:
        while True:
            yield self.receive()


class _Awaiting(_Subscription[Message]):
    _context_class = zmq.asyncio.Context

    async def _wait_until(self, condition: Callable[[], object]) -> None:
        waits = self._waits_ms()
        while not condition() and (wait_ms := next(waits, -1)) != -1:
            if await self._socket.poll(wait_ms):
                self._take(await self._socket.recv_multipart())
            else:
                self._connection.note_silence()

    async def receive(self) -> Message:
        await self._wait_until(lambda: self._pending)
        self._expect_one()
        return self._pending.popleft()

    async def receive_status(self) -> dict[str, Any]:
        self.status = None
        await self._wait_until(lambda: self.status)
        return self._status()

    async def __aiter__(self) -> AsyncIterator[Message]:
        while True:
            yield await self.receive()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


class Subscriber(_Blocking[Estimate], EstimateStream):
    """Iterate over it for estimates, or over `dwells()` for each dwell's estimates together."""

    def receive_dwell(self) -> DwellEstimates:
        self._wait_until(self._has_whole_dwell)
        self._expect_one()
        return self._pop_dwell()

    def dwells(self) -> Iterator[DwellEstimates]:
        while True:
            yield self.receive_dwell()


class AsyncSubscriber(_Awaiting[Estimate], EstimateStream):
    """`Subscriber` for asyncio: use `async with`, `async for` and `await`."""

    async def receive_dwell(self) -> DwellEstimates:
        await self._wait_until(self._has_whole_dwell)
        self._expect_one()
        return self._pop_dwell()

    async def dwells(self) -> AsyncIterator[DwellEstimates]:
        while True:
            yield await self.receive_dwell()


class TrackSubscriber(_Blocking[Track]):
    """Iterate over it for the tracks of a node that has a `[tracking]` table."""

    _type = Track


class AsyncTrackSubscriber(_Awaiting[Track]):
    """`TrackSubscriber` for asyncio."""

    _type = Track


class EventSubscriber(_Blocking[Event]):
    """Iterate over it for the tracks that enter and leave alert zones, and for the node's problems."""

    _type = Event


class AsyncEventSubscriber(_Awaiting[Event]):
    """`EventSubscriber` for asyncio."""

    _type = Event
