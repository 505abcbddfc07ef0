"""The traffic of radars, active or passive, under a scenario's `[sky]`."""

from collections.abc import Iterator

import numpy as np

from fusion_node.config.network import Network
from fusion_node.solver.model.beam import Beam
from fusion_node.wire.messages import VERSION, Report
from sim.flights import Step
from sim.noise import Floats
from sim.scenario import Scenario
from sim.schedule import is_framed, stepping_sensors
from sim.sky import SkyModel
from sim.traffic import SimulatedDwell, Source, pointings_of


class SkyTraffic(Source):
    """In each step each transmitter has its turn. Links that make frames all report at once."""

    def _prepare(self, scenario: Scenario, network: Network) -> None:
        self._sky = SkyModel(scenario, network, self._seed, self._noise)
        self._offsets_m = network.path_offsets_m(network.positions_m)
        self._truths = {network.ids.index(each.id): each for each in scenario.sensors}
        self._turns: list[tuple[list[int], list[Beam | None]]] = [
            (
                [i for i, own in enumerate(network.transmitter_of) if own == k],
                pointings_of(scenario, network, k),
            )
            for k in range(len(network.beams))
        ]
        if is_framed(network):
            self._turns = [(stepping_sensors(network), [None])]
        self.pointings = len(self._turns) * max(len(beams) for _, beams in self._turns)

    def __iter__(self) -> Iterator[SimulatedDwell]:
        rng = np.random.default_rng(self._seed)
        turns, rate_hz = len(self._turns), self._scenario.rate_hz
        steps = self._flights.steps(lambda k: (k // turns + k % turns / turns) / rate_hz)
        for k, step in enumerate(steps):
            number, (sensors, beams) = k // turns, self._turns[k % turns]
            yield self._dwell(number, step, sensors, beams[number % len(beams)], rng)

    def _dwell(
        self,
        number: int,
        step: Step,
        sensors: list[int],
        beam: Beam | None,
        rng: np.random.Generator,
    ) -> SimulatedDwell:
        time_s, targets, velocities = step
        network, time_us = self._network, self._start_us + round(1e6 * time_s)
        if network.is_sound and len(targets):
            # A target moves while the ping flies, and its echoes are of where the two meet.
            ways_m = np.linalg.norm(targets - network.sources_m[sensors[0]], axis=1, keepdims=True)
            targets = targets + ways_m / network.speed_mps * velocities
        things, echoes = self._sky.things(time_s, targets, velocities), []
        for own in [[i] for i in sensors] if beam is None else [sensors]:
            sites: Floats = np.array(
                [network.sources_m[own[0]], *(network.positions_m[i] for i in own)]
            )
            echoes += self._sky.echoes(own, sites, beam, things, time_s, rng)
        reports = []
        for i, heard in zip(sensors, echoes, strict=True):
            offset_m = self._offsets_m[i]
            bias_s = self._truths[i].bias_s if i in self._truths else 0.0
            delays = [(echo.path_m - offset_m) / network.speed_mps + bias_s for echo in heard]
            report = Report(VERSION, network.ids[i], time_us, delays, number)
            report.beam = beam if network.transmitter_of[i] == i else None
            if self._scenario.doppler or network.is_passive:
                report.rates_mps = [echo.rate_mps for echo in heard]
            if delays and 0 < self._noise != 1:
                report.sigma_s = [self._noise * network.sigmas_s[i]] * len(delays)
            reports.append(report)
        sources = [[echo.source for echo in heard] for heard in echoes]
        return SimulatedDwell(time_us, reports, targets, sources, velocities)
