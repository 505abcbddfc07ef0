"""Read the input socket in batches: into the intake, or past it when the node is too far behind."""

import time

import zmq

from fusion_node.fusion.intake import Intake
from fusion_node.service.sockets import Socket
from fusion_node.wire.recording import Recorder

# Taking reports comes before solving them, until there are more than one turn can take.
_MOST_MESSAGES, _MOST_BYTES, _BATCH = 4096, 8 << 20, 128
_NOBLOCK = int(zmq.NOBLOCK)

Message = tuple[bytes, ...]


class Inlet:
    def __init__(self, reports: Socket, recorder: Recorder | None) -> None:
        self.socket, self._recorder = reports, recorder

    def _read(self) -> tuple[list[Message], int, bool]:
        """A batch of what waits, its size in bytes, and whether that was all."""
        receive, messages, size = self.socket.recv, list[Message](), 0
        try:
            for _ in range(_BATCH):
                first = receive(_NOBLOCK, False)
                if first.more and not (second := receive(_NOBLOCK, False)).more:
                    messages.append((first.bytes, payload := second.bytes))
                    if (size := size + len(payload)) > _MOST_BYTES:
                        break
                else:
                    messages.append(self._odd_message(first, second if first.more else None))
        except zmq.Again:
            return messages, size, True
        return messages, size, False

    def _odd_message(self, first: zmq.Frame, second: zmq.Frame | None) -> Message:
        """Of one that is not two frames, enough to be refused again in a replay."""
        while second is not None and self.socket.recv(_NOBLOCK, False).more:
            pass
        return (first.bytes,) if second is None else (first.bytes, second.bytes, b"")

    def _record(self, messages: list[Message], arrival_us: int) -> None:
        if recorder := self._recorder:
            for frames in messages:
                recorder.write(arrival_us, frames)
            recorder.flush()

    def drain(self, intake: Intake, now: float, until: float) -> bool:
        """Take what waits, up to a limit, and say whether that was all."""
        arrival_us, total = time.time_ns() // 1000 if self._recorder else 0, 0
        for _ in range(_MOST_MESSAGES // _BATCH):
            messages, size, is_empty = self._read()
            intake.take_all(messages, now)
            self._record(messages, arrival_us)
            if is_empty or (total := total + size) > _MOST_BYTES or time.monotonic() > until:
                break
        return is_empty

    def discard(self, intake: Intake, until: float) -> None:
        """Every sensor's queue is emptied, so that what comes next makes whole dwells again."""
        arrival_us, is_empty = time.time_ns() // 1000, False
        while not is_empty and time.monotonic() < until:
            messages, _, is_empty = self._read()
            intake.discard(messages)
            self._record(messages, arrival_us)
        intake.end_discarding()
