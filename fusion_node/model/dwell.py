"""What belongs to one time, as the sensors reported it: a dwell, an emission or a frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from fusion_node.config.network import NO_TRANSMITTER
from fusion_node.model.links import Detection
from fusion_node.solver.model.beam import Beam, Vector
from fusion_node.wire.messages import Arrivals, Estimate, Report


@dataclass(slots=True)
class Dwell:
    time_us: int
    reports: dict[int, Report]  # by the sensor's index
    opened_at: float = 0.0
    closed_at: float = 0.0
    key: int = 0  # the join's
    present: int = 0  # one bit for each sensor that has reported
    size: int = 0  # in the units of the join's quota
    estimates: int = 0
    dropped: int = 0  # detections
    failure: str | None = None  # why it gave none
    waits_for_us: float = math.inf  # the time of one that was still open when this closed
    transmitter: int = 0
    # As its locator found them:
    detections: dict[int, list[Detection]] = field(default_factory=dict)
    view: Beam | None = None  # the beam that held, if that is known

    @property
    def beam(self) -> Beam | None:
        """As the transmitter reported it."""
        own = self.reports.get(self.transmitter)
        return own.beam if own else None

    def positions_m(self, configured: Sequence[Vector]) -> tuple[Vector, ...]:
        """Where the sensors were: as reported, or else as configured."""
        if not any(report.position_m for report in self.reports.values()):
            return tuple(configured)
        positions = list(configured)
        for index, report in self.reports.items():
            positions[index] = report.position_m or positions[index]
        return tuple(positions)


@dataclass(slots=True)
class Emission(Dwell):
    """It is this kind's dwell. Its `time_us` is about that of the arrival that opened it."""

    picks: dict[int, int] = field(
        default_factory=dict
    )  # by sensor: the arrival's index in its report
    signal: str | None = None
    transmitter: int = NO_TRANSMITTER

    def stated(self) -> tuple[str | None, float | None]:
        """The emitter and its height, as most of the receivers give them."""
        emitters, heights = [], []
        for i, k in sorted(self.picks.items()):
            report = self.reports[i]
            assert isinstance(report, Arrivals)
            if report.emitters and (emitter := report.emitters[k]) is not None:
                emitters.append(emitter)
            if report.stated_heights_m and (height_m := report.stated_heights_m[k]) is not None:
                heights.append(height_m)
        return (
            max(emitters, key=emitters.count) if emitters else None,
            sorted(heights)[len(heights) // 2] if heights else None,
        )


@dataclass(slots=True)
class Frame(Dwell):
    """It is this kind's dwell. `reports` has each sensor's latest, and `time_us` is their mean."""

    in_order: list[tuple[int, Report]] = field(default_factory=list)  # all, with their sensors
    is_one_target: bool = False  # as a row of a wide table is
    transmitter: int = NO_TRANSMITTER


Solved = list[tuple[Dwell, Estimate]]
