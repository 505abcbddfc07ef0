"""A scenario's dwells: the reports that its sensors send, and the truth that they do not."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import chain, compress
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fusion_node.config.air import leg_lengths_m
from fusion_node.config.network import Network
from fusion_node.config.view import draw_targets, in_beam
from fusion_node.solver.model.beam import Beam
from fusion_node.wire.messages import VERSION, Report
from sim.doppler import CLUTTER, Rates, leg_rates_mps
from sim.flights import Flights
from sim.noise import USUAL_SNR_DB, Floats
from sim.scenario import Scenario
from sim.schedule import dwelling_transmitters

Echo = tuple[float, float, int]  # its noisy path, its delay's sigma, and its target or CLUTTER


class SimulatedDwell(NamedTuple):
    time_us: int
    reports: list[Report]  # one for each sensor that takes part, any transmitter first
    targets_m: Floats  # (targets, 3), in the beam or not
    sources: list[list[int]]  # for each delay of each report: its target, or CLUTTER
    velocities_mps: Floats | None = None  # of the targets, where there are rates
    is_staggered: bool = False  # whether each report holds at its own time

    def truth_m(self, target: int, time_us: int) -> Floats:
        """Where a target is, as a report or an estimate of that time should have it."""
        truth: Floats = self.targets_m[target]
        if self.is_staggered and self.velocities_mps is not None:
            truth = truth + self.velocities_mps[target] * (time_us - self.time_us) / 1e6
        return truth


def pointings_of(scenario: Scenario, network: Network, transmitter: int) -> list[Beam | None]:
    if not (beam := network.beams[transmitter]):
        return [None]
    own = (each.scan for each in scenario.sensors if each.id == network.ids[transmitter])
    scan = next(own, None) or scenario.scan
    return [
        replace(beam, azimuth_deg=azimuth, elevation_deg=elevation)
        for elevation in scan.elevations_deg or [beam.elevation_deg]
        for azimuth in scan.azimuths_from(beam.azimuth_deg)
    ]


class Source(ABC):
    """A kind's traffic. It is endless, and the same for the same seed."""

    pointings = 1

    def __init__(
        self,
        scenario: Scenario,
        network: Network,
        snr_db: float,
        seed: int = 0,
        start_us: int = 0,
        transmitter: int = 0,
    ) -> None:
        self._scenario, self._network, self._transmitter = scenario, network, transmitter
        self._snr_db, self._seed, self._start_us = snr_db, seed + (transmitter << 64), start_us
        self._noise = 10 ** ((USUAL_SNR_DB - snr_db) / 20)  # over the config's, where that is used
        self._flights = Flights(scenario.targets, network)
        self._prepare(scenario, network)

    @abstractmethod
    def _prepare(self, scenario: Scenario, network: Network) -> None: ...

    @abstractmethod
    def __iter__(self) -> Iterator[SimulatedDwell]: ...


class Traffic(Source):
    """An active radar's: that of one transmitter and its receivers."""

    def _prepare(self, scenario: Scenario, network: Network) -> None:
        self._members = [i for i, k in enumerate(network.transmitter_of) if k == self._transmitter]
        self._ids = [network.ids[i] for i in self._members]
        self._sites = np.array(network.positions_m)[self._members]
        # Several transmitters take turns within each step.
        turns = dwelling_transmitters(network) or [self._transmitter]
        self._phase = turns.index(self._transmitter) / len(turns)
        faults = {
            self._ids.index(each.id): each for each in scenario.sensors if each.id in self._ids
        }
        self._biases_s = {i: sensor.bias_s for i, sensor in faults.items()}
        self._velocities = {
            i: np.array(s.velocity_mps) for i, s in faults.items() if s.velocity_mps
        }
        self._offsets_m = self._offsets_at(self._sites)
        self._chances = np.full(len(self._ids), scenario.detection.receiver_probability)
        self._chances[0] = scenario.detection.transmitter_probability
        # Of an echo with a path of one metre, at the transmitter and at a receiver.
        self._unit_sigmas_s = scenario.noise.sigmas_s(np.full(2, 0.5), self._snr_db).tolist()
        self._beams = pointings_of(scenario, network, self._transmitter)
        self.pointings = len(self._beams)

    def __iter__(self) -> Iterator[SimulatedDwell]:
        rng = np.random.default_rng(self._seed)
        steps = self._flights.steps(lambda k: (k + self._phase) / self._scenario.rate_hz)
        doppler = self._scenario.doppler
        rates = Rates(doppler, self._network, self._seed) if doppler else None
        for number, (time_s, flying_m, flown) in enumerate(steps):
            if self._network.is_sound and len(flying_m):
                # A target moves while the ping flies, and its echoes are of where the two meet.
                flights_s = (
                    np.linalg.norm(flying_m - self._sites[0], axis=1) / self._network.speed_mps
                )
                flying_m = flying_m + flights_s[:, None] * flown
            dwell = self._dwell(number, time_s, flying_m, rng)
            yield self._with_rates(dwell, flown, rates) if rates else dwell

    def _with_rates(self, dwell: SimulatedDwell, flown: Floats, rates: Rates) -> SimulatedDwell:
        velocities = rates.with_random_targets(flown, len(dwell.targets_m))
        sites = self._sites.copy()
        own = np.zeros_like(sites)
        for i, velocity in self._velocities.items():
            sites[i], own[i] = dwell.reports[i].position_m, velocity
            dwell.reports[i].velocity_mps = tuple(velocity.tolist())
        legs = leg_rates_mps(sites, own, dwell.targets_m, velocities)
        for i, (report, sources) in enumerate(zip(dwell.reports, dwell.sources, strict=True)):
            rates.add(report, i, sources, legs[0] + legs[i])
        return dwell._replace(velocities_mps=velocities)

    def _dwell(
        self, number: int, time_s: float, targets: Floats, rng: np.random.Generator
    ) -> SimulatedDwell:
        network, sensors, offsets = self._network, self._sites, self._offsets_m
        time_us, beam = self._start_us + round(time_s * 1e6), self._beams[number % len(self._beams)]
        if self._velocities:
            sensors = sensors.copy()
            for i, velocity in self._velocities.items():
                sensors[i] += velocity * time_s
            offsets = self._offsets_at(sensors)
        if drawn := self._scenario.random_targets:
            ranges_m = drawn.range_min_m, drawn.range_max_m
            new = draw_targets(network.world, beam, sensors, ranges_m, drawn.count, rng)
            targets = np.concatenate([targets, new])
        lit = in_beam(network.world, beam, sensors[0], targets).nonzero()[0].tolist()
        heard = self._echoes(targets, lit, sensors, rng)

        reports, sources, speed = [], [], network.speed_mps
        for i, (name, echoes) in enumerate(zip(self._ids, heard, strict=True)):
            echoes += self._clutter(i, rng)
            if len(echoes) > 1:
                rng.shuffle(echoes)  # the order must give nothing away
            paths, sigmas, own = zip(*echoes, strict=True) if echoes else ((), (), ())
            bias_s = self._biases_s.get(i, 0.0)
            delays = [(path - offsets[i]) / speed + bias_s for path in paths]
            report = Report(VERSION, name, time_us, delays, number, beam=None if i else beam)
            if echoes and min(sigmas) > 0:  # with no noise, the config's hold
                report.sigma_s = list(sigmas)
            if i in self._velocities:
                report.position_m = tuple(sensors[i].tolist())
            reports.append(report)
            sources.append(list(own))
        return SimulatedDwell(time_us, reports, targets, sources)

    def _offsets_at(self, sensors: Floats) -> list[float]:
        origin, *_ = places = sensors.tolist()
        pairs = zip(self._members, places, strict=True)
        return [self._network.pair_offset_m(i, origin, at) for i, at in pairs]

    def _echoes(
        self, targets: Floats, lit: list[int], sensors: Floats, rng: np.random.Generator
    ) -> list[list[Echo]]:
        """For each sensor, what it hears of the lit targets."""
        scenario = self._scenario
        if not lit:
            return [[] for _ in self._ids]
        distances = leg_lengths_m(self._network.world, sensors, targets[lit, None])
        sigmas_s = scenario.noise.sigmas_s(distances, self._snr_db)
        paths = (
            distances
            + distances[:, :1]
            + sigmas_s * self._network.speed_mps * rng.standard_normal(distances.shape)
        )
        if outliers := scenario.outliers:
            excess = rng.uniform(outliers.excess_min_m, outliers.excess_max_m, paths.shape)
            paths[:, 1:] += (excess * (rng.random(paths.shape) < outliers.probability))[:, 1:]
        is_heard = rng.random(paths.shape) < self._chances
        return [
            list(compress(zip(own_m, own_s, lit, strict=True), heard))
            for own_m, own_s, heard in zip(
                paths.T.tolist(), sigmas_s.T.tolist(), is_heard.T.tolist(), strict=True
            )
        ]

    def _clutter(self, sensor: int, rng: np.random.Generator) -> list[Echo]:
        clutter = self._scenario.clutter
        if clutter is None:
            return []
        number = rng.poisson(clutter.receiver_echoes if sensor else clutter.transmitter_echoes)
        if not number:
            return []
        paths = rng.uniform(clutter.path_min_m, clutter.path_max_m, number).tolist()
        # A false echo states the sigma that a target at its range would have.
        unit_s = self._unit_sigmas_s[min(sensor, 1)]
        return [(path, unit_s * path * path, CLUTTER) for path in paths]


class Radars(Source):
    """The dwells of several transmitters, each in turn."""

    def _prepare(self, scenario: Scenario, network: Network) -> None:
        run = self._snr_db, self._seed, self._start_us
        self._radars = [Traffic(scenario, network, *run, k) for k in dwelling_transmitters(network)]
        self.pointings = len(self._radars) * max(radar.pointings for radar in self._radars)

    def __iter__(self) -> Iterator[SimulatedDwell]:
        return chain.from_iterable(zip(*self._radars, strict=True))
