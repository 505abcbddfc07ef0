"""Score the estimates of plots and bearings, whose detections may be of several steps."""

import statistics
from collections import OrderedDict
from dataclasses import dataclass, field

from fusion_node.wire.messages import Estimate, MeasuredAngle, Measurement
from sim.doppler import CLUTTER
from sim.noise import Floats
from sim.scoring import Scorecard
from sim.traffic import SimulatedDwell

_REMEMBERED_REPORTS = 50_000


def parts_of(estimate: Estimate) -> list[Measurement | MeasuredAngle]:
    return [*estimate.measurements, *estimate.angles]


@dataclass
class AngleScorecard(Scorecard):
    """An estimate is of a target if most of its detections are. Precision and recall count them all."""

    _reports: OrderedDict[tuple[str, int], list[int]] = field(default_factory=OrderedDict)

    def add_dwell(self, dwell: SimulatedDwell) -> None:
        for report, sources in zip(dwell.reports, dwell.sources, strict=True):
            self._reports[report.sensor, report.time_us] = sources
            self.true_echoes += len(sources) - sources.count(CLUTTER)
        self.detections = self.true_echoes
        while len(self._reports) > _REMEMBERED_REPORTS:
            self._reports.popitem(last=False)

    def add_estimate(self, dwell: SimulatedDwell, estimate: Estimate) -> Floats | None:
        detections = dict.fromkeys(
            (part.sensor, part.time_us or estimate.time_us, part.index)
            for part in parts_of(estimate)
        )
        sources = [self._source_at(*each) for each in detections]
        target = statistics.mode(sources)
        if target == CLUTTER or 2 * sources.count(target) <= len(sources):
            self.ghosts += 1
            return None
        self.used_echoes += len(sources)
        self.right_echoes += sources.count(target)
        return self._add_errors(dwell, target, estimate)

    def _source_at(self, sensor: str, time_us: int, index: int) -> int:
        sources = self._reports.get((sensor, time_us), [])
        return sources[index] if index < len(sources) else CLUTTER
