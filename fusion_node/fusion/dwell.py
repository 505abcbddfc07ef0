"""One look of the transmitter, as the sensors reported it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fusion_node.solver.model.beam import Beam, Vector
from fusion_node.wire.messages import Estimate, Report


@dataclass(slots=True)
class Dwell:
    time_us: int
    reports: dict[int, Report]  # by the sensor's index; the transmitter's is 0
    opened_at: float = 0.0
    closed_at: float = 0.0
    key: int = 0  # the join's
    present: int = 0  # one bit for each sensor that has reported
    size: int = 0  # in the units of the join's quota
    estimates: int = 0
    dropped: int = 0  # detections
    failure: str | None = None  # why it gave none
    waits_for_us: float = math.inf  # the time of one that was still open when this closed

    @property
    def beam(self) -> Beam | None:
        """As the transmitter reported it."""
        return self.reports[0].beam if 0 in self.reports else None

    def positions_m(self, configured: Sequence[Vector]) -> tuple[Vector, ...]:
        """Where the sensors were: as reported, or else as configured."""
        if not any(report.position_m for report in self.reports.values()):
            return tuple(configured)
        positions = list(configured)
        for index, report in self.reports.items():
            positions[index] = report.position_m or positions[index]
        return tuple(positions)


Solved = list[tuple[Dwell, Estimate]]
