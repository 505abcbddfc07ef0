"""Read the input socket in batches: into the intake, or past it when the node is too far behind."""

import time

from fusion_node.fusion.intake import Intake
from fusion_node.service.sockets import Socket
from fusion_node.wire.batches import BatchReader, Message
from fusion_node.wire.recording import Recorder

# Taking reports comes before solving them, until there are more than one turn can take.
_MOST_MESSAGES, _MOST_BYTES, _BATCH = 4096, 8 << 20, 128
# A dwell's reports come close together. To wait for the next costs less than a turn of the loop.
_MOST_AWAITED, _LONGEST_WAIT_MS, _WAIT_SHARE = 8, 2, 0.02  # the last is of join_timeout_s


class Inlet:
    def __init__(self, reports: Socket, recorder: Recorder | None, join_timeout_s: float) -> None:
        reports.rcvtimeo = min(int(1000 * _WAIT_SHARE * join_timeout_s), _LONGEST_WAIT_MS)
        self._read, self._recorder = BatchReader(reports).read, recorder

    def _record(self, messages: list[Message], arrival_us: int) -> None:
        if recorder := self._recorder:
            for frames in messages:
                recorder.write(arrival_us, frames)
            recorder.flush()

    def drain(self, intake: Intake, longest_s: float) -> tuple[float, int, bool]:
        """Take what waits, up to a limit. Returns when, how many messages, and whether that was all."""
        awaited = (
            0 if intake.join.backlog.dwells else min(intake.join.reports_to_come(), _MOST_AWAITED)
        )
        messages, size, is_empty = self._read(_BATCH, awaited)
        now, count = time.monotonic(), 0
        arrival_us = time.time_ns() // 1000 if self._recorder else 0
        while True:
            intake.take_all(messages, now)
            if self._recorder:
                self._record(messages, arrival_us)
            count += len(messages)
            if (
                is_empty
                or count >= _MOST_MESSAGES
                or size > _MOST_BYTES
                or time.monotonic() > now + longest_s
            ):
                return now, count, is_empty
            messages, more, is_empty = self._read(_BATCH)
            size += more

    def discard(self, intake: Intake, until: float) -> None:
        """Every sensor's queue is emptied, so that what comes next makes whole dwells again."""
        arrival_us, is_empty = time.time_ns() // 1000, False
        while not is_empty and time.monotonic() < until:
            messages, _, is_empty = self._read(_BATCH)
            intake.discard(messages)
            self._record(messages, arrival_us)
        intake.end_discarding()
