"""What the dwells, estimates and tracks say is wrong. A live node and `solve` both ask this."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Protocol

from fusion_node.calibration.clocks.synchroniser import Synchroniser
from fusion_node.calibration.live import Calibration
from fusion_node.config.network import Network, Radar
from fusion_node.diagnosis.causes import calibration_problems, has_wrong_scale, suspects_of
from fusion_node.diagnosis.clock_faults import clock_faults
from fusion_node.diagnosis.faults import sensor_faults
from fusion_node.diagnosis.height_signs import HeightSigns
from fusion_node.diagnosis.missing_keys import FoldWatch, StillTracks
from fusion_node.diagnosis.problems import CALIBRATED, Problem
from fusion_node.diagnosis.rate_signs import RateSigns
from fusion_node.diagnosis.reach import ReachWatch
from fusion_node.diagnosis.scan_periods import ScanPeriods
from fusion_node.diagnosis.trails import Trails
from fusion_node.diagnosis.wrong_clocks import wrong_clocks_of
from fusion_node.diagnosis.zero_delays import ZeroDelays
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.model.links import Links
from fusion_node.tracking.names import in_two_places

if TYPE_CHECKING:
    from fusion_node.fusion.pipeline import Pipeline

_UPDATED_S = 10.0
# One cause gets one problem. Each of these, and targets out of reach, also show as other problems.
_SYMPTOMS = *CALIBRATED, "noisy_sensor", "deaf_sensor", "no_support", "beam_pointing", "soft_beam"
_EXPLAINS = {
    **dict.fromkeys(
        ("swapped_sensors", "rate_scale", "zero_delays", "sites_in_degrees"), _SYMPTOMS
    ),
    "height_sign": (*_SYMPTOMS, "wrong_limits"),
    "angle_convention": (*_SYMPTOMS, "scan_period"),
    "folded_rates": ("rate_scale",),  # a fold can pass for any factor
    "wrong_clock": ("no_support",),  # such a radar feeds no track, which would speak for it
}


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
        self.calibration = pipeline.calibration if pipeline else Calibration(Links(network))
        self._timing = pipeline.timing if pipeline else None
        self._checks, self._reach = list[Check](), ReachWatch(network)
        self._group_of = {network.ids[i]: key for key, own in network.groups.items() for i in own}
        if pipeline is None:
            return
        from fusion_node.diagnosis.angles.watch import AngleConventions
        from fusion_node.diagnosis.audit import Audit
        from fusion_node.diagnosis.swaps import SwapWatch

        self._checks = [Audit(radar, not network.is_one_radar) for radar in network.radars]
        self._checks += [self._reach, SwapWatch(network)]
        if network.has_angles and len(network.ids) > 1:
            self._checks.append(AngleConventions(network))
        if network.scan_periods_s:
            self._checks.append(ScanPeriods(network))
        for legs in sorted(set(network.legs_of)):
            self._checks += _CHECKS_BY_LEGS[legs](network, self.trails)

    def note(self, dwells: list[Dwell], solved: Solved) -> None:
        for check in self._checks:
            check.note(dwells, solved)

    def _has_targets_that_fit(self, radar: Radar, now: float) -> bool:
        """A track that lives on its transmitter or on other sensors says nothing for its receivers."""
        transmitter, *receivers = radar.network.ids
        fits = [
            len(set(receivers).intersection(own.latest.sensors)) > 1
            for own in self.trails.live.values()
            if now - own.at < _UPDATED_S and transmitter in own.latest.sensors
        ]
        return 2 * sum(fits) > len(fits)

    def _are_of_one_group(self, sensor: str | None, other: str | None) -> bool:
        """One that is not named, or is in no group, may have to do with any."""
        groups = [self._group_of.get(name or "") for name in (sensor, other)]
        return None in groups or groups[0] == groups[1]

    def _hidden(
        self, found: list[Problem], now: float
    ) -> Iterator[tuple[Iterable[str], str | None]]:
        """The problems that another cause explains, each with a sensor of the group that it holds for."""
        ids = self._network.ids
        if self._reach.explains_all and not has_wrong_scale(self.calibration.knowledge):
            yield _SYMPTOMS, None
        for problem in found:
            yield _EXPLAINS.get(problem.code, ()), problem.sensor
        suspects = suspects_of(self.calibration.knowledge)
        suspects += (i for i, _ in self.calibration.watch.noisy)
        for i in suspects:  # they throw targets out of the beam too
            yield ("beam_pointing", "soft_beam"), ids[i]
        if self._timing and self._timing.doubts_a_link:  # a wrong time makes wrong paths
            yield (*CALIBRATED, "noisy_sensor", "deaf_sensor"), ids[self._network.loose[0]]
        for radar in self._network.radars:
            if self._has_targets_that_fit(radar, now):
                # What lasts and fits nothing, beside targets that do fit, is clutter.
                yield ("no_support", "too_few_receivers"), ids[radar.sensors[0]]

    def problems(self, now: float, clocks: Synchroniser | None) -> list[Problem]:
        network, knowledge = self._network, self.calibration.knowledge
        found = [
            *calibration_problems(network, knowledge),
            *sensor_faults(network, self.calibration.watch),
            *(p for check in self._checks for p in check.problems(now)),
        ]
        if suspects_of(knowledge):  # where targets keep to one place, a swap can mimic a bias
            found = [problem for problem in found if problem.code != "swapped_sensors"]
        if has_wrong_scale(knowledge):
            found = [problem for problem in found if problem.code != "wrong_limits"]
        if self._timing:
            found += wrong_clocks_of(network, self._timing.wrong_clocks)
        hidden = list(self._hidden(found, now))
        found = [
            problem
            for problem in found
            if not any(
                problem.code in codes and self._are_of_one_group(problem.sensor, sensor)
                for codes, sensor in hidden
            )
        ]
        if clocks:
            found += clock_faults(network, clocks)
        if names := self.trails.names.shared:
            found.append(Problem("shared_name", in_two_places(names)))
        return found
