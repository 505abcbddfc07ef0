"""The traffic of a mixed network: that of each of its sorts of sensor, merged by time."""

from collections.abc import Callable, Iterator
from itertools import islice

from msgspec.structs import fields, replace

from fusion_node.config.network import Network
from fusion_node.wire.messages import Report
from sim.looks import Heard
from sim.mixed import with_reports
from sim.scenario import Doppler, Scenario
from sim.schedule import dwells_a_step, parts_of
from sim.traffic import SimulatedDwell, Source

TrafficFor = Callable[[Scenario, Network, float, int, int], Source]


def _only(report: Report, kept: list[int]) -> Report:
    """With these of its detections."""
    lists = {each.name: getattr(report, each.name) for each in fields(report)}
    return replace(
        report,
        **{
            name: [own[k] for k in kept]
            for name, own in lists.items()
            if isinstance(own, list) and own
        },
    )


def scenario_of_part(scenario: Scenario, part: Network) -> Scenario:
    return replace(
        scenario,
        sensors=tuple(each for each in scenario.sensors if each.id in part.ids),
        beacons=scenario.beacons if part.listeners else (),
        doppler=scenario.doppler or (Doppler() if part.pairs else None),
    )


class Groups(Source):
    """Each step is one dwell, with all that any sensor reports in it."""

    def __init__(
        self,
        traffic_for: TrafficFor,
        scenario: Scenario,
        network: Network,
        snr_db: float,
        seed: int,
        start_us: int,
    ) -> None:
        self._traffic_for = traffic_for
        super().__init__(scenario, network, snr_db, seed, start_us)

    def _prepare(self, scenario: Scenario, network: Network) -> None:
        self._parts, listeners = parts_of(network), {network.ids[i] for i in network.listeners}
        self._without_transponders = {
            k
            for k, own in enumerate(scenario.targets)
            if listeners and listeners <= set(own.unheard_by)
        }

    def __iter__(self) -> Iterator[SimulatedDwell]:
        scenario, steps = self._scenario, []
        for k, part in enumerate(self._parts):
            run = self._snr_db, self._seed + (k << 32), self._start_us
            traffic = self._traffic_for(scenario_of_part(scenario, part), part, *run)
            steps.append((iter(traffic), dwells_a_step(part)))
        for time_s, targets_m, velocities_mps in self._flights.steps(
            lambda n: (n + 0.5) / scenario.rate_hz
        ):
            dwells = [dwell for traffic, count in steps for dwell in islice(traffic, count)]
            heard = [
                self._heard(*own)
                for each in dwells
                for own in zip(each.reports, each.sources, strict=True)
            ]
            time_us = self._start_us + round(1e6 * time_s)
            yield with_reports(
                SimulatedDwell(time_us, [], targets_m, [], velocities_mps, True), heard
            )

    def _heard(self, report: Report, sources: list[int]) -> Heard:
        targets = self._scenario.targets
        kept = [
            k
            for k, source in enumerate(sources)
            if not (0 <= source < len(targets) and report.sensor in targets[source].unheard_by)
        ]
        report, sources = _only(report, kept), [sources[k] for k in kept]
        for k, source in enumerate(sources):
            if source in self._without_transponders:
                if report.emitters:
                    report.emitters[k] = None
                if report.stated_heights_m:
                    report.stated_heights_m[k] = None
        return report, sources
