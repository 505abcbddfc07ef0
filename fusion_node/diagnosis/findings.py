"""What the dwells, estimates and tracks say is wrong. A live node and `solve` both ask this."""

from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol

from fusion_node.calibration.clocks.synchroniser import Synchroniser
from fusion_node.calibration.sensors import SensorWatch
from fusion_node.config.network import Network
from fusion_node.diagnosis.clock_faults import clock_faults
from fusion_node.diagnosis.faults import sensor_faults
from fusion_node.diagnosis.height_signs import HeightSigns
from fusion_node.diagnosis.missing_keys import FoldWatch, StillTracks
from fusion_node.diagnosis.problems import Problem
from fusion_node.diagnosis.rate_signs import RateSigns
from fusion_node.diagnosis.reach import ReachWatch
from fusion_node.diagnosis.scan_periods import ScanPeriods
from fusion_node.diagnosis.trails import Trails
from fusion_node.diagnosis.wrong_clocks import wrong_clocks_of
from fusion_node.diagnosis.zero_delays import ZeroDelays
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.tracking.names import in_two_places

if TYPE_CHECKING:
    from fusion_node.fusion.pipeline import Pipeline

_UPDATED_S, _REMEMBERED_DWELLS = 10.0, 4096
# One cause gets one problem: these causes, and targets out of reach, also show as the symptoms.
_CAUSES = (
    "swapped_sensors",
    "rate_scale",
    "zero_delays",
    "height_sign",
    "sites_in_degrees",
    "angle_convention",
)
_SYMPTOMS = "bias", "noisy_sensor", "deaf_sensor", "no_support", "beam_pointing", "soft_beam"


class Check(Protocol):
    def note(self, dwells: list[Dwell], solved: Solved) -> None: ...

    def problems(self, now: float) -> Iterable[Problem]: ...


def _checks_of_arrivals(network: Network, _: Trails) -> list[Check]:
    return [HeightSigns(network)]


def _checks_of_echoes(network: Network, trails: Trails) -> list[Check]:
    return [
        FoldWatch(network),
        RateSigns(network),
        ZeroDelays(network),
        StillTracks(network, trails),
    ]


_CHECKS_BY_LEGS = {1: _checks_of_arrivals, 2: _checks_of_echoes}


class Findings:
    def __init__(self, network: Network, pipeline: "Pipeline | None" = None) -> None:
        """With a pipeline it loads the solver, which some checks use again."""
        self.trails, self._network = Trails(), network
        self.watch = pipeline.watch if pipeline else SensorWatch(network)
        self._timing = pipeline.timing if pipeline else None
        self._checks, self._reach = list[Check](), ReachWatch(network)
        self._unsolved_us: deque[int] = deque(maxlen=_REMEMBERED_DWELLS)  # that had a detection
        if pipeline is None:
            return
        from fusion_node.diagnosis.angles.watch import AngleConventions
        from fusion_node.diagnosis.audit import Audit
        from fusion_node.diagnosis.swaps import SwapWatch

        self._checks = [*map(Audit, network.radars), self._reach, SwapWatch(network)]
        if network.has_angles and len(network.ids) > 1:
            self._checks.append(AngleConventions(network))
        if network.scan_periods_s:
            self._checks.append(ScanPeriods(network))
        for legs in sorted(set(network.legs_of)):
            self._checks += _CHECKS_BY_LEGS[legs](network, self.trails)

    def note(self, dwells: list[Dwell], solved: Solved) -> None:
        for check in self._checks:
            check.note(dwells, solved)
        if self._network.radars:
            self._unsolved_us += [
                dwell.time_us for dwell in dwells if dwell.dropped > dwell.estimates == 0
            ]

    def _has_targets_that_fit(self, now: float) -> bool:
        """A track that lives on a transmitter's echoes alone says nothing for its receivers."""
        times_us = [t.latest.time_us for t in self.trails.live.values() if now - t.at < _UPDATED_S]
        unsolved_us = set(self._unsolved_us)
        return 2 * sum(time_us in unsolved_us for time_us in times_us) < len(times_us)

    def problems(self, now: float, clocks: Synchroniser | None) -> list[Problem]:
        network, hidden = self._network, set[str]()
        found = [
            *sensor_faults(network, self.watch),
            *(p for check in self._checks for p in check.problems(now)),
        ]
        if self.watch.corrects_suspects:  # where targets keep to one place, a swap can mimic a bias
            found = [problem for problem in found if problem.code != "swapped_sensors"]
        if self._reach.explains_all or any(p.code in _CAUSES for p in found):
            hidden.update(_SYMPTOMS)
        if any(p.code == "height_sign" for p in found):
            hidden.add("wrong_limits")
        if any(p.code == "folded_rates" for p in found):  # a fold can pass for any factor
            hidden.add("rate_scale")
        if self.watch.noisy or self.watch.suspects:  # they throw targets out of the beam too
            hidden.update(("beam_pointing", "soft_beam"))
        if any(p.code == "angle_convention" for p in found):
            hidden.add("scan_period")
        if self._timing:
            found += wrong_clocks_of(network, self._timing.wrong_clocks)
            if self._timing.doubts_a_link:  # a wrong time makes wrong paths
                hidden.update(("bias", "noisy_sensor", "deaf_sensor"))
        if self._has_targets_that_fit(now):
            # What lasts and fits nothing, beside targets that do fit, is clutter.
            hidden.update(("no_support", "too_few_receivers"))
        found = [problem for problem in found if problem.code not in hidden]
        if clocks:
            found += clock_faults(network, clocks)
        if names := self.trails.names.shared:
            found.append(Problem("shared_name", in_two_places(names)))
        return found
