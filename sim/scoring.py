"""Score estimates against the truth of their dwells."""

import statistics
from collections import Counter
from dataclasses import dataclass, field

from fusion_node.evaluation.scoring import Errors, ratio
from fusion_node.wire.messages import Estimate, Measurement
from sim.doppler import CLUTTER
from sim.noise import Floats
from sim.traffic import SimulatedDwell


@dataclass
class Scorecard:
    """An estimate's target is that of its detection, or with none that of most of its echoes.

    Precision and recall count the receivers' echoes of what the transmitter heard.
    """

    is_radar: bool = True
    fix: Errors = field(default_factory=Errors)
    posterior: Errors = field(default_factory=Errors)
    velocity: Errors = field(default_factory=Errors)
    detections: int = 0
    false_alarms: int = 0
    ghosts: int = 0  # estimates of a false alarm
    true_echoes: int = 0
    used_echoes: int = 0
    right_echoes: int = 0

    def add_dwell(self, dwell: SimulatedDwell) -> None:
        if not self.is_radar:  # a detection is what four receivers heard, or three pairs
            heard = Counter(
                source for report in dwell.sources for source in report if source != CLUTTER
            )
            self.detections += sum(count >= 4 - dwell.is_staggered for count in heard.values())
            self.true_echoes += heard.total()
            return
        detected = set(dwell.sources[0]) - {CLUTTER}
        self.detections += len(detected)
        self.false_alarms += dwell.sources[0].count(CLUTTER)
        self.true_echoes += sum(
            source in detected for report in dwell.sources[1:] for source in report
        )

    def add_estimate(self, dwell: SimulatedDwell, estimate: Estimate) -> Floats | None:
        """Returns the target's true position, or None for a ghost."""
        sources = [self._source_of(dwell, echo) for echo in estimate.measurements]
        target = sources[0] if estimate.detection >= 0 else statistics.mode(sources)
        if (
            dwell.is_staggered
            and "unchecked" in estimate.flags
            and (CLUTTER in sources or len(set(sources)) > 1)
        ):
            self.ghosts += 1  # it said that it might be one, and may share its echoes
            return None
        for source in (
            sources[self.is_radar :] if estimate.detection >= 0 or not self.is_radar else ()
        ):
            self.used_echoes += 1
            self.right_echoes += source == target != CLUTTER
        if target == CLUTTER or (dwell.is_staggered and sources.count(target) < 3):
            self.ghosts += 1
            return None
        return self._add_errors(dwell, target, estimate)

    def _add_errors(self, dwell: SimulatedDwell, target: int, estimate: Estimate) -> Floats:
        truth = dwell.truth_m(target, estimate.time_us)
        self.fix.add(estimate.position_m - truth, estimate.covariance_m2)
        self.posterior.add(estimate.posterior_mean_m - truth, estimate.posterior_covariance_m2)
        if dwell.velocities_mps is not None and estimate.velocity_covariance_m2ps2:
            self.velocity.add(
                estimate.velocity_mps - dwell.velocities_mps[target],
                estimate.velocity_covariance_m2ps2,
            )
        return truth

    def _source_of(self, dwell: SimulatedDwell, echo: Measurement) -> int:
        for report, sources in zip(dwell.reports, dwell.sources, strict=True):
            if report.sensor == echo.sensor and echo.time_us in (None, report.time_us):
                return sources[echo.index]
        return CLUTTER

    @property
    def precision(self) -> float:
        return ratio(self.right_echoes, self.used_echoes)

    @property
    def recall(self) -> float:
        return ratio(self.right_echoes, self.true_echoes)

    @property
    def ghost_rate(self) -> float:
        return ratio(self.ghosts, self.false_alarms)
