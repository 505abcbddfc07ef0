"""The traffic of a tdoa network: each target sends a signal in each step, and receivers time it."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from fusion_node.config.air import heights_and_ups, leg_lengths_m
from fusion_node.config.network import Network
from fusion_node.config.view import draw_targets
from fusion_node.wire.messages import VERSION, Arrivals, Report
from sim.doppler import CLUTTER, Rates, leg_rates_mps
from sim.noise import Floats
from sim.scenario import Scenario
from sim.traffic import SimulatedDwell, Source

# For each arrival at one receiver: its path from the step's start, its target, and its source.
Heard = list[tuple[float, int, int]]


class Signals(Source):
    """The noise is the config's at the usual SNR."""

    def _prepare(self, scenario: Scenario, network: Network) -> None:
        self._receivers = slice(network.finders.start)
        truths = [scenario.truth_of(name) for name in network.ids[self._receivers]]
        self._biases_s = np.array([each.bias_s for each in truths])
        self._velocities = np.array([each.velocity_mps or (0.0, 0.0, 0.0) for each in truths])

    def __iter__(self) -> Iterator[SimulatedDwell]:
        rng = np.random.default_rng(self._seed)
        rates = (
            Rates(doppler, self._network, self._seed)
            if (doppler := self._scenario.doppler)
            else None
        )
        return (self._step(number, rng, rates) for number in count())

    def _step(self, number: int, rng: np.random.Generator, rates: Rates | None) -> SimulatedDwell:
        scenario, network, step_s = self._scenario, self._network, 1 / self._scenario.rate_hz
        time_s, speed = number * step_s, network.speed_mps
        sensors = np.array(network.positions_m[self._receivers]) + time_s * self._velocities
        sent_s = rng.uniform(0, step_s, len(scenario.targets))
        targets = self._flights.positions_m(time_s + sent_s)
        if drawn := scenario.random_targets:
            ranges_m = drawn.range_min_m, drawn.range_max_m
            new = draw_targets(
                network.world, None, sensors, ranges_m, drawn.count, rng, network.centre_m
            )
            targets, sent_s = (
                np.vstack([targets, new]),
                np.append(sent_s, rng.uniform(0, step_s, len(new))),
            )
        heights = rng.normal(
            heights_and_ups(network.world, targets)[0], self._noise * network.stated_height_sigma_m
        )

        time_us, reports, sources = self._start_us + round(1e6 * time_s), [], []
        for i, heard in enumerate(self._arrivals(targets, speed * sent_s, sensors, rng)):
            # Each receiver stamps its report in its own way.
            early_us = i % max(round(1e6 * step_s), 1)
            offset_m = network.path_offset_m(i, network.positions_m)
            shift_s = 1e-6 * early_us + self._biases_s[i] - offset_m / speed
            report = Arrivals(
                VERSION,
                network.ids[i],
                time_us - early_us,
                [float(p / speed + shift_s) for p, _, _ in heard],
                number,
            )
            self._describe(report, i, number, heard, heights)
            if self._velocities[i].any():
                report.position_m = tuple(sensors[i].tolist())
            reports.append(report)
            sources.append([source for _, _, source in heard])
        velocities = None
        if rates:
            flown = self._flights.velocities_mps(time_s + sent_s[: len(scenario.targets)])
            velocities = rates.with_random_targets(flown, len(targets))
            legs = leg_rates_mps(sensors, self._velocities, targets, velocities)
            for i, report in enumerate(reports):
                rates.add(report, i, sources[i], legs[i])
                report.velocity_mps = (
                    tuple(self._velocities[i].tolist()) if report.position_m else None
                )
        return SimulatedDwell(time_us, list[Report](reports), targets, sources, velocities)

    def _arrivals(
        self, targets: Floats, sent_m: Floats, sensors: Floats, rng: np.random.Generator
    ) -> Iterator[Heard]:
        scenario, network = self._scenario, self._network
        legs = leg_lengths_m(network.world, sensors[:, None], targets)
        paths = rng.normal(
            legs + sent_m, self._noise * np.array(network.sigmas_m)[self._receivers, None]
        )
        if outliers := scenario.outliers:
            excess = rng.uniform(outliers.excess_min_m, outliers.excess_max_m, paths.shape)
            paths += excess * (rng.random(paths.shape) < outliers.probability)
        audible = (legs <= network.world.reach_m) & (
            rng.random(paths.shape) < scenario.detection.receiver_probability
        )
        step_m, signals = network.speed_mps / scenario.rate_hz, scenario.signals
        for own, mask in zip(paths.tolist(), audible, strict=True):
            heard = [(own[k], k, k) for k in np.flatnonzero(mask).tolist()]
            if echoes := signals.echoes:
                late = [(path, k) for path, k, _ in heard if rng.random() < echoes.probability]
                heard += [
                    (path + rng.uniform(echoes.excess_min_m, echoes.excess_max_m), k, CLUTTER)
                    for path, k in late
                ]
            heard += [
                (path, CLUTTER, CLUTTER)
                for path in rng.uniform(0, step_m, rng.poisson(signals.false_arrivals))
            ]
            yield sorted(heard)

    def _describe(
        self, report: Arrivals, i: int, number: int, heard: Heard, heights_m: Floats
    ) -> None:
        signals, targets = self._scenario.signals, [target for _, target, _ in heard]
        if heard and 0 < self._noise != 1:
            report.sigma_s = [self._noise * self._network.sigmas_s[i]] * len(heard)
        if signals.named:
            report.signals = [
                f"{number}-{k}" if k != CLUTTER else f"noise-{number}-{i}-{n}"
                for n, k in enumerate(targets)
            ]
        if signals.named or signals.identified:
            report.emitters = [self._scenario.name_of(k) if k != CLUTTER else None for k in targets]
        if signals.states_height:
            report.stated_heights_m = [
                float(heights_m[k]) if k != CLUTTER else None for k in targets
            ]
