"""Read the input socket in batches: into the intake, or past it when the node is too far behind."""

import math
import time

from fusion_node.fusion.intake import Intake
from fusion_node.service.sockets import Socket
from fusion_node.wire.batches import BatchReader
from fusion_node.wire.messages import decode_batch
from fusion_node.wire.recorder import Recorder

# Taking reports comes before solving them, until there are more than one turn can take.
_MOST_MESSAGES, _MOST_BYTES, _BATCH = 4096, 8 << 20, 256
_PAUSE_S, _SHORT_READS = 0.002, 3


class Inlet:
    def __init__(self, reports: Socket, recorder: Recorder | None) -> None:
        self._reader, self._recorder = BatchReader(reports), recorder
        self.is_dry = False  # whether the last read left nothing

    def drain(self, intake: Intake, now: float, until: float) -> int:
        """Take what waits, up to a limit. Returns the number of messages."""
        arrival_us, count, total = time.time_ns() // 1000 if self._recorder else 0, 0, 0
        while count < _MOST_MESSAGES and total <= _MOST_BYTES:
            messages, size, self.is_dry = self._reader.read(_BATCH)
            intake.take_all(messages, now)
            if self._recorder:
                self._recorder.write_all(arrival_us, messages)
            count, total = count + len(messages), total + size
            if self.is_dry or time.monotonic() > until:
                break
        return count

    def discard(self, intake: Intake, until: float) -> None:
        """Empty every sensor's queue, so that what comes next makes whole dwells again.

        A dry socket does not prove that: ZeroMQ's thread may still be bringing more in. The queues
        are empty once what comes during a pause takes less time than that to read.
        """
        arrival_us, short_reads, started = time.time_ns() // 1000, 0, -math.inf
        while short_reads < _SHORT_READS and time.monotonic() < until:
            if self.is_dry:
                time.sleep(_PAUSE_S)
                started = time.monotonic()
            packed, count, self.is_dry = self._reader.read_packed(_BATCH)
            intake.discard(packed, count, time.monotonic())
            if self._recorder:
                self._recorder.write_all(arrival_us, decode_batch(packed))
            if self.is_dry:
                short_reads = short_reads + 1 if time.monotonic() - started < _PAUSE_S else 0
        intake.end_discarding(time.monotonic())
