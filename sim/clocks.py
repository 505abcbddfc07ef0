"""Receivers' free clocks, and the beacons by which a node can set them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from scipy.interpolate import CubicSpline

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.textfile import open_text
from fusion_node.wire.messages import Arrivals
from sim.doppler import CLUTTER
from sim.flights import Flights
from sim.noise import Floats
from sim.scenario import Scenario, Target
from sim.signals import Signals
from sim.traffic import SimulatedDwell, Source

_LISTS = (
    "delays_s",
    "sigma_s",
    "signals",
    "emitters",
    "stated_heights_m",
    "rates_mps",
    "rate_sigma_mps",
)


def _curves(path: Path, count: int, rng: np.random.Generator) -> CubicSpline:
    try:
        with open_text(path) as file:
            table = np.loadtxt(file, delimiter=",", skiprows=1, ndmin=2)
        chosen = 1 + np.resize(rng.permutation(table.shape[1] - 1), count)
        return CubicSpline(table[:, 0] - table[0, 0], 1e-9 * table[:, chosen], bc_type="natural")
    except (ValueError, IndexError) as error:
        raise InputError(
            f"clocks.curves: {path} must hold time_s and columns of nanoseconds: {error}"
        ) from None


class FreeClocks:
    """What each receiver's clock shows more than the true time, which is the reference's but for its
    steps. Only differences can be seen, so that is no favour to the node."""

    def __init__(self, scenario: Scenario, network: Network, seed: int) -> None:
        settings, count = scenario.clocks, max(network.clock_of) + 1
        self._rng = rng = np.random.default_rng([seed, 1])
        most_s = (
            network.config.clocks.offset_max_s
            if settings.offset_max_s is None
            else settings.offset_max_s
        )
        self._offsets_s = rng.uniform(0, most_s, count)
        self._rates = 1e-6 * settings.rate_max_ppm * rng.uniform(-1, 1, count)
        self._curves = _curves(Path(settings.curves), count, rng) if settings.curves else None
        self._steps = {network.ids.index(each.id): each.steps for each in scenario.sensors}
        self._network, self._wander, self._time_s = network, settings.wander_per_s, 0.0

    def advance(self, time_s: float) -> None:
        step_s, self._time_s = time_s - self._time_s, time_s
        self._offsets_s += step_s * self._rates
        self._rates += self._rng.normal(0, np.sqrt(self._wander * step_s), len(self._rates))

    def errors_s(self, sensor: int, times_s: Floats) -> Floats:
        own = [self._network.clock_of[sensor], self._network.reference_clock]
        errors = self._offsets_s[own] + np.outer(times_s - self._time_s, self._rates[own])
        if curves := self._curves:  # past their end they go on straight
            within_s = np.minimum(times_s, curves.x[-1])
            errors += (curves(within_s) + np.outer(times_s - within_s, curves(curves.x[-1], 1)))[
                :, own
            ]
        stepped = sum(step.size_s * (times_s >= step.at_s) for step in self._steps.get(sensor, ()))
        return np.asarray(errors[:, 0] - errors[:, 1] + stepped)


class ClockedSignals(Source):
    """A tdoa network's traffic with beacons among it, as the receivers' own clocks time it."""

    def _prepare(self, scenario: Scenario, network: Network) -> None:
        fixed = [Target(position_m=at) for at in network.beacons_m.values()]
        if not (fixed or scenario.beacons):
            raise InputError(
                f'{network.path}: receivers have clock = "free", but there is no beacon; add '
                "[[beacons]] there, or moving ones to the scenario"
            )
        self._names = [*(f"B{k + 1}" for k in range(len(scenario.beacons))), *network.beacons_m]
        signals = replace(scenario.signals, identified=True, false_arrivals=0.0)
        moving = (replace(each, name=None) for each in scenario.beacons)  # known by their numbers
        own = replace(scenario, targets=(*moving, *fixed), random_targets=None, signals=signals)
        self._targets = Signals(scenario, network, self._snr_db, self._seed, self._start_us)
        self._beacons = Signals(
            own, network, self._snr_db, self._seed, self._start_us, transmitter=1
        )
        self._beacon_flights = Flights(own.targets, network)

    def __iter__(self) -> Iterator[SimulatedDwell]:
        tick_hz = self._scenario.clocks.tick_hz
        for dwell, clocks in self.on_true_time():
            for i, report in enumerate(dwell.reports):
                start_s, delays = (
                    1e-6 * (report.time_us - self._start_us),
                    np.array(report.delays_s),
                )
                errors = clocks.errors_s(i, start_s + np.append(delays, 0.0))
                whole_us = round(1e6 * errors[-1])
                delays += errors[:-1] - 1e-6 * whole_us
                report.time_us += whole_us
                report.delays_s = (
                    np.round(delays * tick_hz) / tick_hz if tick_hz else delays
                ).tolist()
            yield dwell

    def on_true_time(self) -> Iterator[tuple[SimulatedDwell, FreeClocks]]:
        """Each step before the clocks have timed it, with the clocks as they are then."""
        settings, rng = self._scenario.clocks, np.random.default_rng([self._seed, 2])
        clocks = FreeClocks(self._scenario, self._network, self._seed)
        lags_s = rng.uniform(0, settings.beacon_lag_max_s, len(self._names))
        for dwell, pings in zip(self._targets, self._beacons, strict=False):
            clocks.advance(time_s := 1e-6 * (dwell.time_us - self._start_us))
            sends = rng.random(len(self._names)) < settings.beacon_probability
            sends &= not settings.outage_s[0] <= time_s < settings.outage_s[1]
            places = self._stated_places(pings.targets_m, time_s, lags_s)
            for i, report in enumerate(dwell.reports):
                ping = pings.reports[i]
                assert isinstance(report, Arrivals) and isinstance(ping, Arrivals)
                self._merge(report, ping, sends.tolist(), places)
                dwell.sources[i] += [CLUTTER] * (len(report.delays_s) - len(dwell.sources[i]))
            yield dwell, clocks

    def _stated_places(
        self, true_m: Floats, time_s: float, lags_s: Floats
    ) -> list[tuple[float, ...]]:
        heights, ups = heights_and_ups(self._network.world, true_m)
        stated = true_m - lags_s[:, None] * self._beacon_flights.velocities_mps(time_s)
        stated += self._scenario.clocks.height_error_share * heights[:, None] * ups
        return [
            tuple((at + b.error_m).tolist())
            for at, b in zip(stated, self._scenario.beacons, strict=False)
        ]

    def _merge(
        self, report: Arrivals, ping: Arrivals, sends: list[bool], places: list[tuple[float, ...]]
    ) -> None:
        """Add the arrivals of the beacons that send to a report."""
        numbers = {k: int(name[1:]) - 1 for k, name in enumerate(ping.emitters or ()) if name}
        own, before = {k: n for k, n in numbers.items() if sends[n]}, len(report.delays_s)
        ping.emitters = [
            self._names[numbers[k]] if k in numbers else None for k in range(len(ping.delays_s))
        ]
        ping.signals = ping.signals and [f"b{name}" for name in ping.signals]
        for name in _LISTS if own else ():
            if added := getattr(ping, name):
                setattr(
                    report,
                    name,
                    (getattr(report, name) or [None] * before) + [added[k] for k in own],
                )
        if places:
            stated: list[Any] = [places[n] if n < len(places) else None for n in own.values()]
            report.beacon_positions_m = [None] * before + stated
