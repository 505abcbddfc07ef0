"""Read the input socket in batches: into the intake, or past it when the node is too far behind."""

import time

from fusion_node.fusion.intake import Intake
from fusion_node.service.sockets import Socket
from fusion_node.wire.batches import BatchReader
from fusion_node.wire.recording import Recorder

# Taking reports comes before solving them, until there are more than one turn can take.
_MOST_MESSAGES, _MOST_BYTES, _BATCH = 4096, 8 << 20, 256


class Inlet:
    def __init__(self, reports: Socket, recorder: Recorder | None) -> None:
        self._read, self._recorder = BatchReader(reports).read, recorder
        self.is_dry = False  # whether the last read left nothing

    def drain(self, intake: Intake, now: float, until: float) -> int:
        """Take what waits, up to a limit. Returns the number of messages."""
        arrival_us, count, total = time.time_ns() // 1000 if self._recorder else 0, 0, 0
        while count < _MOST_MESSAGES and total <= _MOST_BYTES:
            messages, size, self.is_dry = self._read(_BATCH)
            intake.take_all(messages, now)
            if self._recorder:
                self._recorder.write_all(arrival_us, messages)
            count, total = count + len(messages), total + size
            if self.is_dry or time.monotonic() > until:
                break
        return count

    def discard(self, intake: Intake, until: float) -> None:
        """Every sensor's queue is emptied, so that what comes next makes whole dwells again."""
        arrival_us = time.time_ns() // 1000
        while not self.is_dry and time.monotonic() < until:
            messages, _, self.is_dry = self._read(_BATCH)
            intake.discard(messages)
            if self._recorder:
                self._recorder.write_all(arrival_us, messages)
        intake.end_discarding()
