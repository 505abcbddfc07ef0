"""Sensors that keep a schedule of their own: radars that send plots, and direction finders."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import count

import numpy as np

from fusion_node.config.air import heights_and_ups, leg_lengths_m
from fusion_node.config.network import Network
from fusion_node.wire.messages import VERSION, Report
from sim.angles import angles_deg
from sim.details import Details
from sim.doppler import CLUTTER, Rates, leg_rates_mps
from sim.flights import Flights
from sim.noise import Floats
from sim.scenario import Scenario

Heard = tuple[Report, list[int]]  # a report, and the source of each of its detections

# False plots begin at this share of the cover, and reach this far where the config sets no limit.
_NEAREST_FALSE, _USUAL_COVER_M = 0.01, 100e3
_USUAL_DEPTH = 0.1  # of the cover: how high they reach where the config has no ceiling


class Station(ABC):
    """One sensor, with any receivers of its own. `noise` multiplies the config's deviations."""

    def __init__(
        self,
        scenario: Scenario,
        network: Network,
        sensor: int,
        noise: float,
        seed: int,
        start_us: int,
    ) -> None:
        self._scenario, self._network, self._sensor = scenario, network, sensor
        self._noise, self._start_us = noise, start_us
        self._rng = np.random.default_rng((seed, 3, sensor))
        self._flights = Flights(scenario.targets, network)
        self._members = [i for i, k in enumerate(network.transmitter_of) if k == sensor] or [sensor]
        self._truths = {i: scenario.truth_of(network.ids[i]) for i in self._members}
        self._details = {i: Details(scenario, network, i, noise, self._rng) for i in self._members}
        self._numbers = {i: count() for i in self._members}
        doppler = scenario.doppler
        self._rates = doppler and Rates(doppler, network, seed + (sensor + 1 << 96))
        self._phase = self._rng.random()

    @abstractmethod
    def between(self, start_s: float, end_s: float) -> Iterator[Heard]:
        """The reports of a step, in the order of their times."""

    def _site_m(self, i: int, time_s: float) -> Floats:
        velocity = np.array(self._truths[i].velocity_mps or (0.0, 0.0, 0.0))
        return np.asarray(self._network.positions_m[i] + time_s * velocity)

    def _looks_between(self, start_s: float, end_s: float) -> list[float]:
        period_s = self._truths[self._sensor].period_s or 1 / self._scenario.rate_hz
        first, last = (math.ceil(each / period_s - self._phase) for each in (start_s, end_s))
        return [(k + self._phase) * period_s for k in range(first, last)]

    def _detected(self, i: int, time_s: float, points_m: Floats, chance: float) -> list[int]:
        is_heard = self._details[i].covers(self._site_m(i, time_s), points_m)
        return list(np.flatnonzero(is_heard & (self._rng.random(len(points_m)) < chance)).tolist())

    def _new_report(self, i: int, time_s: float) -> Report:
        time_us, truth = self._start_us + round(1e6 * time_s), self._truths[i]
        report = Report(VERSION, truth.id, time_us, [], next(self._numbers[i]))
        if truth.velocity_mps:
            report.position_m = tuple(self._site_m(i, time_s).tolist())
            report.velocity_mps = truth.velocity_mps if self._rates else None
        return report


class DirectionFinder(Station):
    """Each of its reports is a look all round."""

    def between(self, start_s: float, end_s: float) -> Iterator[Heard]:
        scenario, i = self._scenario, self._sensor
        for time_s in self._looks_between(start_s, end_s):
            site_m, targets_m = self._site_m(i, time_s), self._flights.positions_m(time_s)
            sources = self._detected(i, time_s, targets_m, scenario.detection.finder_probability)
            ranges_m = np.linalg.norm(targets_m - site_m, axis=1)
            sources = [k for k in sources if ranges_m[k] <= self._network.world.reach_m]
            sources += [CLUTTER] * self._rng.poisson(scenario.false_alarms.bearings)
            self._rng.shuffle(sources)  # the order must give nothing away
            report = self._new_report(i, time_s)
            self._details[i].add(report, sources, site_m, np.vstack([targets_m, site_m])[sources])
            yield report, sources


class PlotRadar(Station):
    """A false plot is the echo of a point that is there for that moment alone."""

    def _false_points_m(self, time_s: float, azimuths_deg: Floats) -> Floats:
        """Uniform in range over the cover, and in height within the limits."""
        world, config = self._network.world, self._network.config.sensors[self._sensor]
        site_m, size = self._site_m(self._sensor, time_s), len(azimuths_deg)
        far_m = config.range_max_m or self._network.config.targets.range_max_m
        far_m = far_m or config.range_min_m + _USUAL_COVER_M
        ranges_m = self._rng.uniform(max(config.range_min_m, _NEAREST_FALSE * far_m), far_m, size)
        own_m, up = heights_and_ups(world, site_m)
        low_m = world.height_min_m if world.height_min_m > -math.inf else own_m
        high_m = (
            world.height_max_m if world.height_max_m < math.inf else low_m + _USUAL_DEPTH * far_m
        )
        rises_m = low_m + (high_m - low_m) * self._rng.random(size) - own_m
        north = np.array((0.0, 1.0, 0.0))
        if world.earth:
            rises_m -= ranges_m**2 / (2 * math.dist(world.earth[0], site_m))
            north = world.earth[1] - up * (world.earth[1] @ up)
            north /= np.linalg.norm(north)
        rises_m, turns = np.clip(rises_m, -0.9 * ranges_m, 0.9 * ranges_m), np.radians(azimuths_deg)
        level = np.outer(np.sin(turns), np.cross(north, up)) + np.outer(np.cos(turns), north)
        across_m = np.sqrt(ranges_m**2 - rises_m**2)
        return np.asarray(site_m + across_m[:, None] * level + np.outer(rises_m, up))

    def _reports(self, time_s: float, sources: list[int], points_m: Floats) -> Iterator[Heard]:
        """Of the radar and then of each of its receivers, when these points are lit."""
        detection = self._scenario.detection
        for i in self._members:
            is_own = i == self._sensor
            chance = detection.transmitter_probability if is_own else detection.receiver_probability
            heard = set(self._detected(i, time_s, points_m, chance))
            rows = [n for n, k in enumerate(sources) if (is_own if k == CLUTTER else n in heard)]
            if is_own and not rows and i in self._network.scan_periods_s:
                return  # a turning radar sends no empty dwells
            self._rng.shuffle(rows)
            own = [sources[n] for n in rows]
            yield self._report(i, time_s, own, points_m[rows]), own

    def _report(self, i: int, time_s: float, sources: list[int], points_m: Floats) -> Report:
        network, report, pair = self._network, self._new_report(i, time_s), (self._sensor, i)
        sites_m = np.array([self._site_m(each, time_s) for each in pair])
        paths_m = leg_lengths_m(network.world, sites_m[:, None], points_m).sum(axis=0)
        paths_m = self._rng.normal(paths_m, self._noise * network.sigmas_m[i])
        if (outliers := self._scenario.outliers) and i != self._sensor:
            excess_m = self._rng.uniform(outliers.excess_min_m, outliers.excess_max_m, len(paths_m))
            paths_m += excess_m * (self._rng.random(len(paths_m)) < outliers.probability)
        paths_m -= network.pair_offset_m(i, *map(tuple, sites_m.tolist()))
        report.delays_s = (paths_m / network.speed_mps + self._truths[i].bias_s).tolist()
        if sources and 0 < self._noise != 1:
            report.sigma_s = [self._noise * network.sigmas_s[i]] * len(sources)
        if self._rates:
            own = np.array([self._truths[each].velocity_mps or (0.0, 0.0, 0.0) for each in pair])
            flown = self._flights.positions_m(time_s), self._flights.velocities_mps(time_s)
            self._rates.add(report, i, sources, leg_rates_mps(sites_m, own, *flown).sum(axis=0))
        self._details[i].add(report, sources, sites_m[1], points_m, are_false_placed=True)
        return report


class StaringRadar(PlotRadar):
    """Each of its reports is a look at its whole cover."""

    def between(self, start_s: float, end_s: float) -> Iterator[Heard]:
        for time_s in self._looks_between(start_s, end_s):
            false = self._rng.poisson(self._scenario.false_alarms.plots)
            false_m = self._false_points_m(time_s, self._rng.uniform(0, 360, false))
            sources = [*range(len(self._scenario.targets)), *[CLUTTER] * false]
            points_m = np.vstack([self._flights.positions_m(time_s), false_m])
            yield from self._reports(time_s, sources, points_m)


class TurningRadar(PlotRadar):
    """It reports each plot alone, at the time at which its beam passes."""

    def between(self, start_s: float, end_s: float) -> Iterator[Heard]:
        period_s = self._network.scan_periods_s[self._sensor]
        lit = list(self._passes(start_s, end_s, period_s))
        false = self._rng.poisson(self._scenario.false_alarms.plots * (end_s - start_s) / period_s)
        for time_s in self._rng.uniform(start_s, end_s, false).tolist():
            beam_deg = np.array([360 * (self._phase + time_s / period_s)])
            lit.append((time_s, CLUTTER, self._false_points_m(time_s, beam_deg)))
        for time_s, source, point_m in sorted(lit, key=lambda each: each[0]):
            yield from self._reports(time_s, [source], point_m)

    def _passes(
        self, start_s: float, end_s: float, period_s: float
    ) -> Iterator[tuple[float, int, Floats]]:
        """When the beam passes which target, and where. Within a step an azimuth changes evenly."""
        first, last = (self._azimuths_turns(time_s) for time_s in (start_s, end_s))
        ahead = (first - self._phase - start_s / period_s) % 1  # of the beam, in turns
        gained = (end_s - start_s) / period_s - ((last - first + 0.5) % 1 - 0.5)
        while (passed := np.flatnonzero(ahead < gained)).size:
            times_s = np.full(len(ahead), start_s)
            times_s[passed] += (end_s - start_s) * ahead[passed] / gained[passed]
            points_m = self._flights.positions_m(times_s)
            yield from ((times_s[k].item(), k, points_m[[k]]) for k in passed.tolist())
            ahead += 1

    def _azimuths_turns(self, time_s: float) -> Floats:
        site_m = self._site_m(self._sensor, time_s)
        return angles_deg(self._network, site_m, self._flights.positions_m(time_s))[0] / 360
