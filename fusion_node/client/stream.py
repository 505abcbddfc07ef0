"""What the blocking and the asyncio subscriber share: decoding, loss counts, and whole dwells."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, TypeVar

import msgspec

from fusion_node.wire.messages import DECODE_ERRORS, Estimate, Event, Track


@dataclass(frozen=True)
class DwellEstimates:
    """The estimates of one dwell. It is not `complete` if some were lost on the way."""

    time_us: int
    estimates: list[Estimate]

    @property
    def complete(self) -> bool:
        return not self.estimates or len(self.estimates) == self.estimates[0].dwell_estimates


Message = TypeVar("Message", Estimate, Track, Event)


class Stream(Generic[Message]):
    _type: type[Message]

    lost: int
    """Messages that the node published since the first one seen, but that did not arrive."""
    restarts: int
    """Times that the node has started again."""
    status: dict[str, Any] | None
    """The node's latest status."""

    def __init__(self) -> None:
        self.lost, self.restarts, self.status = 0, 0, None
        self._pending: deque[Message] = deque()
        self._run: int | None = None
        self._next_seq = 0
        self._decode: Callable[[bytes], Message] = msgspec.msgpack.Decoder(self._type).decode

    def _take(self, frames: list[bytes]) -> None:
        """A message that cannot be read is skipped; unless it was a status, `lost` will show it."""
        try:
            if frames[0].startswith(b"status/"):
                self.status = msgspec.msgpack.decode(frames[-1], type=dict[str, Any])
                return
            message = self._decode(frames[-1])
        except DECODE_ERRORS:
            return
        if self._run is None:
            self._next_seq = message.seq
        elif message.run != self._run or message.seq < self._next_seq:
            self.restarts, self._next_seq = self.restarts + 1, 0
        self.lost += message.seq - self._next_seq
        self._run, self._next_seq = message.run, message.seq + 1
        self._pending.append(message)


class EstimateStream(Stream[Estimate]):
    _type = Estimate

    def _first_dwell_size(self) -> int:
        """How many of the pending estimates belong with the first."""
        first, count = self._pending[0], 1
        for estimate in islice(self._pending, 1, max(first.dwell_estimates, 1)):
            if (estimate.run, estimate.time_us) != (first.run, first.time_us):
                break
            count += 1
        return count

    def _has_whole_dwell(self) -> bool:
        """A node sends each dwell's estimates together, so the next dwell's first ends this one."""
        if not self._pending:
            return False
        size = self._first_dwell_size()
        return size < len(self._pending) or size >= self._pending[0].dwell_estimates

    def _pop_dwell(self) -> DwellEstimates:
        estimates = [self._pending.popleft() for _ in range(self._first_dwell_size())]
        return DwellEstimates(estimates[0].time_us, estimates)
