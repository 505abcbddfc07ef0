"""The traffic of a network with angles, names or heights: its kind's own, and its stations'."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from fusion_node.config.network import Network
from sim.details import Details
from sim.looks import DirectionFinder, Heard, StaringRadar, Station, TurningRadar
from sim.scenario import Scenario
from sim.schedule import dwelling_transmitters, has_stations, station_radars
from sim.traffic import SimulatedDwell, Source


def with_reports(dwell: SimulatedDwell, heard: list[Heard]) -> SimulatedDwell:
    heard = sorted(heard, key=lambda each: each[0].time_us)
    return dwell._replace(reports=[each[0] for each in heard], sources=[each[1] for each in heard])


class Stations(Source):
    """Each step is one dwell, with whatever the plot radars and the direction finders report in it."""

    def _prepare(self, scenario: Scenario, network: Network) -> None:
        self._kinds: dict[int, type[Station]] = {
            k: TurningRadar if k in network.scan_periods_s else StaringRadar
            for k in station_radars(network)
        }
        self._kinds |= dict.fromkeys(network.finders, DirectionFinder)

    def __iter__(self) -> Iterator[SimulatedDwell]:
        run, rate_hz = (self._noise, self._seed, self._start_us), self._scenario.rate_hz
        stations = [kind(self._scenario, self._network, i, *run) for i, kind in self._kinds.items()]
        middles = self._flights.steps(lambda number: (number + 0.5) / rate_hz)
        for number, (time_s, targets_m, velocities_mps) in zip(count(), middles):
            span_s = number / rate_hz, (number + 1) / rate_hz
            time_us = self._start_us + round(1e6 * time_s)
            dwell = SimulatedDwell(time_us, [], targets_m, [], velocities_mps, is_staggered=True)
            yield with_reports(dwell, [each for own in stations for each in own.between(*span_s)])


class Mixed(Source):
    """The details have random numbers of their own, so a seed gives the same delays without them."""

    def __init__(
        self,
        usual: Source,
        scenario: Scenario,
        network: Network,
        snr_db: float,
        seed: int,
        start_us: int,
    ) -> None:
        self._usual, self.pointings = usual, usual.pointings
        super().__init__(scenario, network, snr_db, seed, start_us)

    def _prepare(self, scenario: Scenario, network: Network) -> None:
        self._stations = Stations(scenario, network, self._snr_db, self._seed, self._start_us)
        self.pointings *= 1 + has_stations(network)

    def __iter__(self) -> Iterator[SimulatedDwell]:
        return self._interleaved() if has_stations(self._network) else self._detailed()

    def _detailed(self) -> Iterator[SimulatedDwell]:
        network, rng = self._network, np.random.default_rng((self._seed, 4))
        sensors = {
            name: (network.positions_m[i], Details(self._scenario, network, i, self._noise, rng))
            for i, name in enumerate(network.ids)
        }
        for dwell in self._usual:
            for report, sources in zip(dwell.reports, dwell.sources, strict=True):
                place_m, details = sensors[report.sensor]
                site_m = np.array(report.position_m or place_m)
                points = [dwell.truth_m(k, report.time_us) if k >= 0 else site_m for k in sources]
                points_m = np.reshape(points, (-1, 3))
                kept = details.keep_covered(report, sources, site_m, points_m)
                details.add(report, sources, site_m, points_m[kept], report.beam)
            yield dwell

    def _interleaved(self) -> Iterator[SimulatedDwell]:
        """Each of the kind's dwells, and then what the stations report before the next."""
        usual, turns = self._detailed(), max(len(dwelling_transmitters(self._network)), 1)
        turn_us = 1e6 / self._scenario.rate_hz / turns
        for step in self._stations:
            shares: list[list[Heard]] = [[] for _ in range(turns)]
            for report, sources in zip(step.reports, step.sources, strict=True):
                turn = int((report.time_us - step.time_us) / turn_us + turns / 2)
                shares[min(turn, turns - 1)].append((report, sources))
            for share, dwell in zip(shares, usual, strict=False):
                if dwell.is_staggered:
                    own = zip(dwell.reports, dwell.sources, strict=True)
                    yield with_reports(dwell, [*own, *share])
                else:
                    yield from (dwell, with_reports(step, share))
