"""The traffic of passive pairs or of ranging anchors: each reports once a step, in its own time."""

from collections.abc import Iterator

import numpy as np

from fusion_node.config.air import leg_lengths_m
from fusion_node.config.network import Network
from fusion_node.wire.messages import VERSION, Report
from sim.doppler import CLUTTER, Rates, leg_rates_mps
from sim.flights import Step
from sim.scenario import Doppler, Scenario, SensorTruth
from sim.schedule import stepping_sensors
from sim.traffic import SimulatedDwell, Source


class PairTraffic(Source):
    """The paths' noise is the config's at the usual SNR."""

    def _prepare(self, scenario: Scenario, network: Network) -> None:
        self._truths = {i: scenario.truth_of(network.ids[i]) for i in stepping_sensors(network)}

    def __iter__(self) -> Iterator[SimulatedDwell]:
        rng, step_us = np.random.default_rng(self._seed), 1e6 / self._scenario.rate_hz
        rates = Rates(self._scenario.doppler or Doppler(), self._network, self._seed)
        phases = rng.random(len(self._truths)).tolist()

        def flights(phase: float) -> Iterator[Step]:
            return self._flights.steps(lambda number: int((number + phase) * step_us) / 1e6)

        for number, (middle, *steps) in enumerate(zip(*map(flights, (0.5, *phases)), strict=True)):
            own = zip(self._truths, steps, strict=True)
            heard = [self._report(i, number, step, rng, rates) for i, step in own]
            yield SimulatedDwell(
                self._start_us + round(1e6 * middle[0]),
                [report for report, _ in heard],
                middle[1],
                [sources for _, sources in heard],
                middle[2],
                is_staggered=True,
            )

    def _report(
        self, i: int, number: int, step: Step, rng: np.random.Generator, rates: Rates
    ) -> tuple[Report, list[int]]:
        scenario, network, truth = self._scenario, self._network, self._truths[i]
        time_s, targets, flown = step
        own = np.array([(0.0, 0.0, 0.0), truth.velocity_mps or (0.0, 0.0, 0.0)])
        sites = np.array([network.sources_m[i], network.positions_m[i]]) + time_s * own
        if network.transmitter_of[i] == i:
            sites[0], own[0] = sites[1], own[1]
        source_m, site_m = map(tuple, sites.tolist())
        legs = leg_lengths_m(network.world, sites[:, None], targets)
        paths = legs.sum(axis=0) + rng.normal(0.0, self._noise * network.sigmas_m[i], len(targets))
        if outliers := scenario.outliers:
            excess = rng.uniform(outliers.excess_min_m, outliers.excess_max_m, len(paths))
            paths += excess * (rng.random(len(paths)) < outliers.probability)
        chances, is_own = scenario.detection, network.transmitter_of[i] == i
        chance = chances.transmitter_probability if is_own else chances.receiver_probability
        is_heard = rng.random(len(paths)) < chance
        heard = np.flatnonzero(is_heard & (legs[1] <= network.world.reach_m)).tolist()
        direct_m = network.path_m(source_m, site_m)
        echoes: list[tuple[float, int, float | None]] = [(paths[k], k, None) for k in heard]
        echoes += [
            (direct_m + excess_m, CLUTTER, rate)
            for excess_m, rate in self._false(truth, is_own, rng)
        ]
        rng.shuffle(echoes)

        offset_m = network.pair_offset_m(i, source_m, site_m)
        delays = [
            float(path - offset_m) / network.speed_mps + truth.bias_s for path, _, _ in echoes
        ]
        report = Report(VERSION, truth.id, self._start_us + round(1e6 * time_s), delays, number)
        sources = [source for _, source, _ in echoes]
        rates.add(report, i, sources, leg_rates_mps(sites, own, targets, flown).sum(axis=0))
        report.rates_mps = [
            drawn if tone is None else rng.normal(tone, network.rate_sigmas_mps[i])
            for drawn, (_, _, tone) in zip(report.rates_mps or (), echoes, strict=True)
        ]
        if not (scenario.doppler or network.is_passive):
            report.rates_mps = None
        if delays and 0 < self._noise != 1:
            report.sigma_s = [self._noise * network.sigmas_s[i]] * len(delays)
        if truth.velocity_mps:
            report.position_m, report.velocity_mps = site_m, truth.velocity_mps
        return report, sources

    def _false(
        self, truth: SensorTruth, is_own: bool, rng: np.random.Generator
    ) -> Iterator[tuple[float, float | None]]:
        """How much longer than the direct path each false echo is, and its rate if it is a tone."""
        if clutter := self._scenario.clutter:
            for _ in range(
                rng.poisson(clutter.transmitter_echoes if is_own else clutter.receiver_echoes)
            ):
                yield rng.uniform(clutter.path_min_m, clutter.path_max_m), None
        for tone in truth.tones:
            yield rng.uniform(tone.path_min_m, tone.path_max_m), tone.rate_mps
