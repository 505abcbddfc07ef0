"""A real sky's echoes: an antenna pattern, a threshold, and things that are no targets."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fusion_node.config.air import apparent_offsets_m, leg_lengths_m
from fusion_node.config.network import Network
from fusion_node.config.view import in_beam
from fusion_node.solver.model.beam import Beam, beam_axes, range_limits
from sim.doppler import CLUTTER, leg_rates_mps
from sim.noise import Floats
from sim.scenario import Scenario, SensorTruth
from sim.sky_tables import Scatterers

_SIDELOBES = 360


class Echo(NamedTuple):
    path_m: float
    rate_mps: float
    source: int  # its target, or CLUTTER


class Things(NamedTuple):
    """What reflects at one time. The scenario's targets come first."""

    points_m: Floats
    velocities_mps: Floats
    rcs_m2: Floats
    rate_spreads_mps: Floats


class SkyModel:
    def __init__(self, scenario: Scenario, network: Network, seed: int, noise: float) -> None:
        """`seed` places the scatterers, and `noise` multiplies the config's."""
        assert scenario.sky
        self._scenario, self._sky, self._network, self._noise = (
            scenario,
            scenario.sky,
            network,
            noise,
        )
        rng = np.random.default_rng((seed, 2))
        low_db, high_db = sorted(self._sky.sidelobes_db or (0, 0))
        self._sidelobes_db = rng.uniform(low_db, high_db, _SIDELOBES)
        rcs = [(target.rcs_m2, 0.0) for target in scenario.targets]
        rcs += [(g.rcs_m2, g.rate_spread_mps) for g in self._sky.scatterers for _ in range(g.count)]
        self._rcs, self._spreads = np.reshape(rcs, (-1, 2)).T
        placed = [each for group in self._sky.scatterers for each in _placed(group, rng)]
        self._starts, self._velocities = np.reshape(placed, (-1, 2, 3)).transpose(1, 0, 2)
        known = {sensor.id: sensor for sensor in scenario.sensors}
        self._truths = [known.get(name, SensorTruth(name)) for name in network.ids]

    def things(self, time_s: float, targets_m: Floats, velocities_mps: Floats) -> Things:
        return Things(
            np.concatenate([targets_m, self._starts + time_s * self._velocities]),
            np.concatenate([velocities_mps, self._velocities]),
            self._rcs,
            self._spreads,
        )

    def echoes(
        self,
        sensors: list[int],
        sites_m: Floats,
        beam: Beam | None,
        things: Things,
        time_s: float,
        rng: np.random.Generator,
    ) -> list[list[Echo]]:
        """For each of these sensors. The sites are their transmitter's, and then theirs."""
        legs = leg_lengths_m(self._network.world, sites_m[:, None], things.points_m)
        is_own = np.array([[self._network.transmitter_of[i] == i] for i in sensors])
        chances = self._scenario.detection
        is_heard = rng.random(legs[1:].shape) < np.where(
            is_own, chances.transmitter_probability, chances.receiver_probability
        )
        gains = self._gains(beam, sites_m[0], things.points_m)
        if self._sky.threshold_db is None:
            is_heard &= gains >= 0.5
        else:
            snrs = things.rcs_m2 * gains ** (1 + is_own) * 10 ** (self._sky.snr_db / 10)
            snrs *= (self._sky.reference_range_m**2 / (legs[0] * legs[1:])) ** 2
            if self._sky.swerling:
                snrs *= rng.exponential(size=snrs.shape)
            is_heard &= snrs > 10 ** (self._sky.threshold_db / 10)
        found, rates = [], np.zeros_like(legs)
        if is_heard.any():
            rates = leg_rates_mps(sites_m, 0 * sites_m, things.points_m, things.velocities_mps)
        for k, i in enumerate(sensors, 1):
            own = [
                Echo(
                    legs[0, n] + legs[k, n],
                    rates[0, n] + rates[k, n] + things.rate_spreads_mps[n] * rng.uniform(-1, 1),
                    n if n < len(self._scenario.targets) else CLUTTER,
                )
                for n in is_heard[k - 1].nonzero()[0].tolist()
                if not self._is_shadowed(i, things.points_m[n] - sites_m[k])
            ]
            lines = {e: things.points_m[e.source] - sites_m[k] for e in own if e.source != CLUTTER}
            own += self._copies(i, lines, rng)
            own += self._rain(ends_m := sites_m[: k + 1 : k], beam, time_s, rng)
            own += self._even_clutter(ends_m, bool(is_own[k - 1, 0]), rng)
            found.append(self._measured(i, own, rng))
        return found

    def _gains(self, beam: Beam | None, origin_m: Floats, points_m: Floats) -> Floats:
        """One way, over that on the beam's axis."""
        if beam is None or beam.pattern == "hard":
            return in_beam(self._network.world, beam, origin_m, points_m).astype(float)
        offsets = apparent_offsets_m(self._network.world, origin_m, points_m)
        x, y, z = np.array(beam_axes(beam)) @ offsets.T
        aside, above = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
        gains = 0.5 ** (
            (aside / beam.half_azimuth_deg) ** 2 + (above / beam.half_elevation_deg) ** 2
        )
        if self._sky.sidelobes_db:
            strong = slice(
                None if self._sky.scatterers_in_sidelobes else len(self._scenario.targets)
            )
            lobes_db = self._sidelobes_db[aside[strong].astype(int)]
            gains[strong] = np.maximum(gains[strong], 10 ** (lobes_db / 10))
        (nearest_m, farthest_m), ranges_m = range_limits(beam), np.linalg.norm(offsets, axis=1)
        return np.asarray(gains * ((nearest_m <= ranges_m) & (ranges_m <= farthest_m)))

    def _is_shadowed(self, sensor: int, line_m: Floats) -> bool:
        azimuth = math.degrees(math.atan2(line_m[0], line_m[1]))
        elevation = math.degrees(math.atan2(line_m[2], math.hypot(line_m[0], line_m[1])))
        return any(
            (azimuth - each.from_deg) % 360 <= (each.to_deg - each.from_deg) % 360
            and elevation < each.below_deg
            for each in self._truths[sensor].shadows
        )

    def _copies(
        self, sensor: int, lines_m: dict[Echo, Floats], rng: np.random.Generator
    ) -> Iterator[Echo]:
        """Each target's second plot, and its echo by way of a reflector."""
        reflector, sigma_m = self._truths[sensor].reflector, self._network.sigmas_m[sensor]
        for echo, line_m in lines_m.items():
            if rng.random() < self._sky.split_probability:
                yield echo._replace(path_m=echo.path_m + rng.uniform(2, 6) * sigma_m)
            if reflector and rng.random() < reflector.probability:
                excess_m = math.dist(line_m, reflector.offset_m) + math.hypot(*reflector.offset_m)
                yield Echo(echo.path_m + excess_m - math.hypot(*line_m), echo.rate_mps, CLUTTER)

    def _rain(
        self, ends_m: Floats, beam: Beam | None, time_s: float, rng: np.random.Generator
    ) -> Iterator[Echo]:
        for cell in self._sky.rain:
            centre_m = np.add(cell.position_m, np.multiply(cell.velocity_mps, time_s))
            line_m = centre_m - ends_m[0]
            count, points = rng.poisson(cell.echoes), centre_m[None]
            if beam:  # along the chord that the beam cuts
                ahead = np.array([math.sin(a := math.radians(beam.azimuth_deg)), math.cos(a), 0])
                along_m = line_m @ ahead
                chord2 = cell.radius_m**2 - (line_m[:2] @ line_m[:2] - along_m**2)
                if chord2 <= 0:
                    continue
                ways_m = along_m + math.sqrt(chord2) * rng.uniform(-1, 1, count)
                points = ends_m[0] + np.outer(ways_m[ways_m > 0], ahead) + (0, 0, line_m[2])
            else:
                points = points + cell.radius_m * rng.uniform(-0.8, 0.8, (count, 3)) * (1, 1, 0)
            winds = rng.normal(cell.velocity_mps, cell.turbulence_mps, points.shape)
            paths = np.linalg.norm(points - ends_m[:, None], axis=2).sum(axis=0)
            rates = leg_rates_mps(ends_m, np.zeros((2, 3)), points, winds).sum(axis=0)
            yield from (Echo(*pair, CLUTTER) for pair in zip(paths, rates, strict=True))

    def _even_clutter(
        self, ends_m: Floats, is_own: bool, rng: np.random.Generator
    ) -> Iterator[Echo]:
        if clutter := self._scenario.clutter:
            direct_m = math.dist(*ends_m) if self._network.is_passive else 0.0
            widest = 2 * (self._scenario.doppler.speed_max_mps if self._scenario.doppler else 300.0)
            for _ in range(
                rng.poisson(clutter.transmitter_echoes if is_own else clutter.receiver_echoes)
            ):
                path_m = direct_m + rng.uniform(clutter.path_min_m, clutter.path_max_m)
                yield Echo(path_m, rng.uniform(-widest, widest), CLUTTER)

    def _measured(self, sensor: int, echoes: list[Echo], rng: np.random.Generator) -> list[Echo]:
        """With noise, less what the notch hides, and with the echoes of one cell as one."""
        if not echoes:
            return []
        network, (cell_m, cell_mps) = self._network, self._sky.resolution
        fold = self._truths[sensor].rate_ambiguity_mps or network.folds_mps[sensor]
        notch, kept = network.config.sensors[sensor].rate_notch_mps, list[Echo]()
        for echo in sorted(echoes):
            last = kept[-1] if kept else None
            if last and echo[0] - last[0] < cell_m and abs(echo[1] - last[1]) < cell_mps:
                kept[-1] = Echo(
                    (echo[0] + last[0]) / 2, (echo[1] + last[1]) / 2, max(echo[2], last[2])
                )
            else:
                kept.append(echo)
        measured = []
        rng.shuffle(kept)  # the order must give nothing away
        for echo in kept:
            path_m = rng.normal(echo.path_m, self._noise * network.sigmas_m[sensor])
            rate = rng.normal(echo.rate_mps, network.rate_sigmas_mps[sensor])
            rate = math.remainder(rate, fold) if fold else rate
            if abs(rate) >= notch:
                measured.append(Echo(path_m, rate, echo.source))
        return measured


def _placed(group: Scatterers, rng: np.random.Generator) -> Iterator[tuple[Floats, Floats]]:
    """Each one's start and velocity."""
    for _ in range(group.count):
        way, heading = np.exp(2j * np.pi * rng.random(2))
        way *= group.radius_m * math.sqrt(rng.random())
        start = np.add(group.position_m, (way.real, way.imag, group.depth_m * rng.random()))
        yield start, group.speed_mps * np.array([heading.real, heading.imag, 0.0])
