"""What the node knows of each sensor's traffic."""

import math
from collections import Counter, deque
from dataclasses import dataclass, field

from fusion_node.wire.messages import Report

# A `seq` this close behind the newest is a report that was overtaken; farther back is a restart.
_REORDER_WINDOW = 64


@dataclass(slots=True)
class SensorLog:
    id: str
    index: int
    bit: int
    reports: int = 0
    last_report: Report | None = None
    last_heard: float = -math.inf
    rejected: Counter[str] = field(default_factory=Counter)
    # Kept by the join:
    held: int = 0  # the size of its reports in open dwells
    joined: int = 0  # reports that met the transmitter's
    unmatched: int = 0  # reports that did not
    late: int = 0  # named arrivals that came after their emission had closed
    clock_gap_s: float = 0.0  # from the others, when one of its named arrivals last stood alone
    joined_number: int = 0  # which of the transmitter's dwells it was last in
    joined_at: float = -math.inf
    recent_us: deque[float] = field(default_factory=lambda: deque(maxlen=128))  # of its arrivals
    states_heights: bool = False  # whether any of its arrivals has come with one
    # From `seq`:
    next_seq: int | None = None
    lost: int = 0
    restarts: int = 0
    gaps: set[int] = field(default_factory=set)

    def follow_on(self, earlier: "SensorLog") -> None:
        """Take what was counted of it under the config before."""
        for name in (
            "reports",
            "last_report",
            "last_heard",
            "rejected",
            "next_seq",
            "lost",
            "restarts",
            "gaps",
        ):
            setattr(self, name, getattr(earlier, name))

    def note_unexpected_seq(self, seq: int, time_us: int) -> None:
        """Account for a `seq` that is not the next one."""
        expected = seq if self.next_seq is None else self.next_seq
        if seq >= expected:
            self.lost += seq - expected
            self.gaps = {gap for gap in self.gaps if gap >= seq - _REORDER_WINDOW}
            self.gaps.update(range(max(expected, seq - _REORDER_WINDOW), seq))
            self.next_seq = seq + 1
            return
        is_newer = self.last_report is not None and time_us > self.last_report.time_us
        if seq in self.gaps:
            self.gaps.remove(seq)
            self.lost -= 1
        elif is_newer or seq < expected - _REORDER_WINDOW:
            self.restarts += 1
            self.gaps.clear()
            self.next_seq = seq + 1
