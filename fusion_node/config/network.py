"""A loaded config, with its sensors placed in local coordinates."""

import math
import statistics
from collections.abc import Sequence
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import astuple, replace

from fusion_node.config.air import heights_and_ups, leg_lengths_m
from fusion_node.config.geodesy import LocalFrame
from fusion_node.config.kinds import KINDS, check_kind
from fusion_node.config.schema import (
    DEFAULT_CONFIG,
    FASTEST_SOUND_MPS,
    Beacon,
    Clocks,
    Config,
    DirectionFinder,
    Illuminator,
    Receiver,
    Sensor,
    Tracking,
    Transmitter,
)
from fusion_node.config.tomlfile import load_toml
from fusion_node.config.zones import PlacedZone, zones_of
from fusion_node.errors import InputError
from fusion_node.numerics.arrays import Floats
from fusion_node.solver.model.beam import Beam, Vector, beam_axes, beam_tangents, range_limits
from fusion_node.solver.model.world import World
from fusion_node.wire.messages import Arrivals, Report

# No echo travels farther than this; a longer path is a delay in the wrong unit.
MAX_PATH_M = 3e7
# A sensor this far from the others is a mistake. Receivers alone can span a continent.
_STRAY_M, _STRAY_LISTENER_M = 1e6, 3.5e6
# An arrival may count from a time up to this far from it.
MAX_ARRIVAL_S = 86_400.0
# A miss is never taken as impossible, or one lost echo would cost the whole target.
_LEAST_MISS_PROBABILITY = 1e-3
# How far below a passive radar's lowest site the ground is taken to reach.
_VALLEY_SPANS = 0.002
# A known height is a layer this thick each way, in the finest sensor's deviations.
_LAYER_SIGMAS = 0.01
UNHURRIED = 100
# As a dwell's `transmitter`, each of these names the search that takes it: that of emissions or of
# frames; that of looks; and that of frames, in a network that has emissions too.
NO_TRANSMITTER, LOOKS, FRAMES = -1, -2, -3
# Where no sensor can tell a height and the config gives no limit, targets fly up to this far above it.
_CEILING_M = 20_000.0


class Motion(NamedTuple):
    """The most that a target does."""

    speed_mps: float
    climb_mps: float
    acceleration_mps2: float


def _motion_of(config: Config) -> Motion:
    """By default an aircraft's, which turns at 3 g; slower where the signal is slow."""
    targets = config.targets
    speed = targets.speed_max_mps or min(400.0, 0.1 * config.node.propagation_speed_mps)
    climb = targets.climb_max_mps or max(speed / 8, min(speed / 2, 10.0))
    if targets.height_min_m == targets.height_max_m is not None:
        climb = 1e-3 * speed  # level flight follows the round Earth
    return Motion(speed, climb, targets.acceleration_max_mps2 or min(30.0, speed / 3))


class Angle(NamedTuple):
    """How a sensor measures an azimuth or an elevation, in radians."""

    sigma: float
    offset: float


def _angle(sigma_deg: float | None, offset_deg: float) -> Angle | None:
    return Angle(math.radians(sigma_deg), math.radians(offset_deg)) if sigma_deg else None


class Radar(NamedTuple):
    """A transmitter that has enough receivers for a fix in each dwell."""

    sensors: tuple[int, ...]  # the transmitter first
    network: "Network"  # of these alone


class Network:
    """Its sequences have one item for each sensor, any transmitters first."""

    def __init__(self, config: Config, path: Path = Path("node.toml"), effort: int = 1) -> None:
        self.effort = effort  # times a live node's limits on work and on what may wait
        self.config, self.path, self._sensors = config, path, config.sensors
        self.kind = KINDS[config.node.kind]
        self.speed_mps = config.node.propagation_speed_mps
        self.is_sound = self.speed_mps < FASTEST_SOUND_MPS
        timed, finders = (
            len(config.sensors) - len(config.direction_finders),
            config.direction_finders,
        )
        self.finders = range(timed, len(config.sensors))
        sources = list(
            enumerate(map(config.source_of, config.receivers), len(config.all_transmitters))
        )
        # The receivers that time the targets' own emissions, and those of passive pairs.
        self.listeners = [i for i, source in sources if source == "emitter"]
        self.pairs = [i for i, source in sources if source == "illuminator"]
        # Whether all the sensors that measure times are of one sort.
        self.is_radar = not (self.listeners or self.pairs)
        self.is_tdoa, self.is_passive = (
            0 < len(own) == timed for own in (self.listeners, self.pairs)
        )
        # For each sensor's link: whether its paths share an unknown offset, as arrivals share the time
        # of their emission; and its number of legs.
        listeners = set(self.listeners)
        self.shares_offset = tuple(i in listeners for i in range(len(config.sensors)))
        self.legs_of = tuple(
            1 if own or i >= timed else 2 for i, own in enumerate(self.shares_offset)
        )
        self.is_from_direct_path = tuple(
            isinstance(each, Receiver) and each.delay_reference == "direct_path"
            for each in config.sensors
        )
        self.position_sigmas_m = np.array(
            [np.broadcast_to(each.position_sigma_m, 3) for each in config.sensors], np.float64
        )
        self.azimuths = tuple(
            _angle(each.azimuth_sigma_deg, each.azimuth_offset_deg) for each in config.sensors
        )
        self.elevations = tuple(
            _angle(each.elevation_sigma_deg, each.elevation_offset_deg) for each in config.sensors
        )
        self.has_angles = any(self.azimuths) or any(self.elevations)
        self.motion = _motion_of(config)
        self.rate_sigmas_mps = tuple(sensor.rate_sigma_mps for sensor in config.sensors)
        self.folds_mps = tuple(sensor.rate_ambiguity_mps or 0.0 for sensor in config.sensors)
        if config.targets.speed_min_mps > self.motion.speed_mps:
            raise InputError(
                f"{path}: targets.speed_min_mps {config.targets.speed_min_mps:g} is above the "
                f"greatest speed, {self.motion.speed_mps:g}; lower it, or raise speed_max_mps"
            )
        self.max_delay_s = MAX_ARRIVAL_S if listeners else MAX_PATH_M / self.speed_mps
        self.stated_height_sigma_m = config.targets.stated_height_sigma_m
        self.ids = tuple(sensor.id for sensor in config.sensors)
        transmitters = config.all_transmitters
        self.beams = tuple(each.beam and Beam(*astuple(each.beam)) for each in transmitters)
        self.beam = self.beams[0] if len(transmitters) == 1 else None
        places = {each.id: k for k, each in enumerate(transmitters)}
        self.transmitter_of = (
            *places.values(),
            *(
                places.get(r.transmitter or "", 0) if source == "transmitter" else NO_TRANSMITTER
                for r, (_, source) in zip(config.receivers, sources, strict=True)
            ),
            *(NO_TRANSMITTER for _ in finders),
        )
        members: list[list[int]] = [[] for _ in transmitters]
        for i, k in enumerate(self.transmitter_of):
            if k != NO_TRANSMITTER:
                members[k].append(i)
        self._radars = [tuple(own) for own in members if len(own) > config.solver.min_receivers]
        self.is_one_radar = [len(own) for own in self._radars] == [len(self.ids)]
        self.is_scattered = not (self.is_one_radar or self.is_tdoa)  # paths begin at several places
        self.in_radars = in_radars = [i for own in self._radars for i in own]
        # The other transmitters that measure azimuths. Each of their echoes, or plots, is a fix.
        self.plot_radars = [
            k for k in range(len(transmitters)) if self.azimuths[k] and k not in in_radars
        ]
        self.scan_periods_s = {
            k: each.scan_period_s for k, each in enumerate(transmitters) if each.scan_period_s
        }
        # The links that are left, but for emitters' receivers, are joined into frames.
        joined = {*in_radars, *self.plot_radars, *listeners}
        # Whether its sorts of sensor come by ways of their own, and so are late by different amounts.
        self.has_own_delays = bool(finders) or config.node.kind == "mixed"
        self.loose = [i for i in range(len(self.ids)) if i not in joined]
        self.frames_key = FRAMES if listeners else NO_TRANSMITTER
        low_m, high_m = config.targets.height_min_m, config.targets.height_max_m
        self.known_height_m = low_m if low_m is not None and low_m == high_m else math.nan
        self.frame = self._local_frame()
        self.positions_m = tuple(self._position_of(sensor) for sensor in config.sensors)
        self.illuminators_m = {each.id: self._position_of(each) for each in config.illuminators}
        self.beacons_m = {each.emitter: self._position_of(each) for each in config.beacons}
        self._number_clocks()
        self.sites_m = (*self.positions_m, *self.illuminators_m.values())
        self.sources_m = self.sources_at(self.positions_m)
        # Ranges count from the transmitter, or with several or none from the middle of the sites.
        x, y, z = (
            self.positions_m[0]
            if len(transmitters) == 1
            else np.mean(self.sites_m, axis=0).tolist()
        )
        self.centre_m = x, y, z
        self.reach_m = max(math.dist(self.centre_m, other) for other in self.sites_m)
        self.span_m = 2 * self.reach_m  # no two sensors are farther apart
        # Coverage is shown round this. A passive radar's illuminators may be far from what it sees.
        x, y, z = np.mean(self.positions_m, axis=0).tolist() if self.is_passive else self.centre_m
        self.coverage_centre_m = x, y, z
        self.sigmas_s = tuple(map(self._sigma_s_of, config.sensors))
        self.sigmas_m = tuple(self.speed_mps * sigma for sigma in self.sigmas_s)
        self.world = self._world()
        if config.http and (config.http.tiles or config.http.overlays) and not self.frame:
            raise InputError(
                f"{path}: http.tiles and http.overlays need node.origin, or sensors with sites"
            )
        self._refuse_strays()
        self._refuse_wrong_units()
        self._refuse_limits_without_room()
        self._refuse_short_counters()

    def _sigma_s_of(self, sensor: Sensor) -> float:
        """Of its delays. For a direction finder it stands for the error across a bearing, at the
        network's own scale, so that every sensor has a length by which to judge distances."""
        if isinstance(sensor, Transmitter) and sensor.range_sigma_m:
            return 2 * sensor.range_sigma_m / self.speed_mps
        if sensor.sigma_s:
            return sensor.sigma_s
        scale_m = self.reach_m or sensor.range_max_m or self.config.targets.range_max_m
        if not scale_m:
            raise InputError(
                f"{self.path}: bearings from one place say nothing of range; give {sensor.id} a "
                "range_max_m, or add a sensor elsewhere"
            )
        return math.radians(sensor.azimuth_sigma_deg or 0.0) * scale_m / self.speed_mps

    def _number_clocks(self) -> None:
        """Each free receiver has a clock, and the others have the first between them."""
        is_free = [isinstance(s, Receiver) and s.clock == "free" for s in self._sensors]
        # Only an arrival's time need be precise, so the other sensors have no say in the clocks.
        are_all_free = any(is_free) and all(is_free[i] for i in self.listeners)
        self.has_free_clocks, self.shared_clock = any(is_free), None if are_all_free else 0
        numbers = count(0 if are_all_free else 1)
        self.clock_of = [next(numbers) if own else 0 for own in is_free]
        self.counter_periods_s = [
            s.counter_period_s if isinstance(s, Receiver) else None for s in self._sensors
        ]
        reference = self.config.clocks.reference
        self.reference_clock = self.clock_of[self.ids.index(reference)] if reference else 0

    def _refuse_short_counters(self) -> None:
        """Arrivals may be out of order by a flight across the network, which must not pass for a wrap."""
        least_s = 2 * self.span_m / self.speed_mps
        for name, period_s in zip(self.ids, self.counter_periods_s, strict=True):
            if period_s and period_s <= least_s:
                raise InputError(
                    f"{self.path}: counter_period_s of {name} is {period_s:g} s, which is too short to "
                    f"unwrap; it must be over {least_s:.3g} s, twice a signal's flight across the network"
                )

    def beam_of(self, transmitter: int, stated: Beam | None) -> Beam | None:
        """A report's beam replaces the config's, but for a pattern that it does not state."""
        fixed = self.beams[transmitter]
        if stated and fixed and fixed.pattern != stated.pattern == "hard":
            return replace(stated, pattern=fixed.pattern)
        return stated or fixed

    def with_tracking(self, is_on: bool = True) -> "Network":
        tracking = (self.config.tracking or Tracking()) if is_on else None
        return Network(replace(self.config, tracking=tracking), self.path, self.effort)

    def uncorrected(self) -> "Network":
        """Its faults are only named."""
        solver = replace(self.config.solver, correct_biases=False)
        return Network(replace(self.config, solver=solver), self.path, self.effort)

    def unhurried(self) -> "Network":
        """For a file, where nothing is gained by keeping up."""
        return self if self.effort > 1 else Network(self.config, self.path, UNHURRIED)

    def wavelength_m(self, sensor: int) -> float | None:
        """Of the signal that it hears, if the config gives the frequency."""
        own, k = self._sensors[sensor], self.transmitter_of[sensor]
        hertz = self.config.all_transmitters[k].frequency_hz if k != NO_TRANSMITTER else None
        if isinstance(own, Receiver) and sensor in self.pairs:
            hertz = self.config.illuminator_of(own).frequency_hz
        return self.speed_mps / hertz if hertz else None

    def for_estimates(self) -> "Network":
        """With no tracks, unless its estimates depend on them, as those of frames and aligned radars do."""
        has_plots_to_align = self.plot_radars and len(self.ids) > 1
        return self if self.loose or has_plots_to_align else self.with_tracking(False)

    @cached_property
    def zones(self) -> tuple[PlacedZone, ...]:
        """It reads their files, and raises InputError for a bad one."""
        return zones_of(self)

    def checked(self) -> "Network":
        """Itself, once all that it reads only on demand has been read."""
        _ = self.zones
        return self

    @cached_property
    def radars(self) -> list[Radar]:
        if self.is_one_radar:
            return [Radar(self._radars[0], self)]
        return [Radar(own, self.part(own)) for own in self._radars]

    @cached_property
    def groups(self) -> dict[int, Sequence[int]]:
        """The sensors whose reports are joined together, by the `transmitter` of their dwells."""
        groups: dict[int, Sequence[int]] = {own[0]: own for own in self._radars}
        if self.loose:
            groups[self.frames_key] = self.loose
        if self.listeners:
            groups[NO_TRANSMITTER] = self.listeners
        return groups

    def part(self, sensors: Sequence[int], kind: str = "active") -> "Network":
        """Some sensors as a network of their own, in the same coordinates."""
        own, config = [self._sensors[i] for i in sensors], self.config
        config = replace(
            config,
            node=replace(config.node, kind=kind, origin=self.frame and self.frame.origin),
            transmitter=None,
            transmitters=tuple(each for each in own if isinstance(each, Transmitter)),
            receivers=tuple(each for each in own if isinstance(each, Receiver)),
            direction_finders=tuple(each for each in own if isinstance(each, DirectionFinder)),
            illuminators=config.illuminators if kind == "passive" else (),
            beacons=config.beacons if kind == "tdoa" else (),
            clocks=config.clocks if kind == "tdoa" else Clocks(),
            zones=(),
        )
        return Network(config, self.path, self.effort)

    def report_type(self, sensor: int) -> type[Report]:
        """What it sends."""
        return Arrivals if self.shares_offset[sensor] else Report

    def longest_delay_s(self, sensor: int) -> float:
        return MAX_ARRIVAL_S if self.shares_offset[sensor] else MAX_PATH_M / self.speed_mps

    @property
    def clutter(self) -> tuple[float, float]:
        """What is assumed of false echoes: their density in path, and the span of their rates."""
        density = self.config.association.clutter_density_per_m
        if self.is_tdoa:
            density = 1 / (self.span_m + 1e-9)
        return density, 2 * max(self.legs_of) * self.motion.speed_mps

    @property
    def echo_odds(self) -> tuple[float, float, float]:
        """As logs: the chance of an echo over the clutter's density in path; the span of the
        clutter's rates; and the chance of a miss."""
        settings, (density, rate_span) = self.config.association, self.clutter
        return (
            math.log(settings.detection_probability / density),
            math.log(rate_span),
            math.log(max(1 - settings.detection_probability, _LEAST_MISS_PROBABILITY)),
        )

    def path_offsets_m(self, positions_m: Sequence[Vector]) -> list[float]:
        """What to add to speed × reported delay to get the path transmitter → target → sensor."""
        return [self.path_offset_m(i, positions_m) for i in range(len(positions_m))]

    def path_offset_m(self, i: int, positions_m: Sequence[Vector]) -> float:
        k = self.transmitter_of[i]
        source_m = self.sources_m[i] if k == NO_TRANSMITTER else positions_m[k]
        return self.pair_offset_m(i, source_m, positions_m[i])

    def pair_offset_m(self, i: int, source_m: Vector, site_m: Vector) -> float:
        added_m = 0.0
        if self.is_from_direct_path[i]:
            added_m = self.path_m(source_m, site_m)
        elif any(wind_mps := self.config.node.wind_mps):
            added_m = -float(self.wind_slopes_s(i, source_m, site_m) @ wind_mps)
        return added_m - self.speed_mps * self._sensors[i].delay_offset_s

    def wind_slopes_s(self, i: int, source_m: Vector, site_m: Vector) -> Floats:
        """What each m/s of wind towards the east, the north and up adds to a link's paths, in metres.

        To first order a wind w shortens a leg d by w·d / c, so a path depends only on its two ends. An
        emitter's own part is the same for all receivers, and goes into the time of its emission.
        """
        if self.is_from_direct_path[i]:  # The direct signal gains as much as the echo.
            return np.zeros(3)
        start_m = self.centre_m if self.shares_offset[i] else source_m
        return np.asarray(np.subtract(start_m, site_m) / self.speed_mps)

    def path_m(self, *points_m: Sequence[float]) -> float:
        """The length of the path through these points, as the air makes it."""
        if self.world.refractivity:
            return float(leg_lengths_m(self.world, points_m[:-1], points_m[1:]).sum())
        return sum(map(math.dist, points_m, points_m[1:]))

    def _local_frame(self) -> LocalFrame | None:
        if self.config.node.origin:
            return LocalFrame(self.config.node.origin)
        sited = [sensor.id for sensor in self._placed() if sensor.site]
        local = [sensor.id for sensor in self._placed() if not sensor.site]
        if sited and local:
            raise InputError(
                f"{self.path}: sensor {sited[0]} has a site and {local[0]} a position_m, but nothing "
                "ties the two together; add node.origin, or give every sensor a site"
            )
        site = self._sensors[0].site
        return LocalFrame(site) if site else None

    def _world(self) -> World:
        targets, refractivity = self.config.targets, self.config.node.refractivity
        if refractivity and self.frame is None:
            raise InputError(
                f"{self.path}: node.refractivity needs heights on the Earth; add node.origin, or "
                "give every sensor a site"
            )
        world = World(
            -math.inf if targets.height_min_m is None else targets.height_min_m,
            math.inf if targets.height_max_m is None else targets.height_max_m,
            targets.range_max_m or math.inf,
            refractivity,
            self.frame.earth if self.frame else None,
        )
        if not math.isnan(height_m := self.known_height_m):
            layer_m = _LAYER_SIGMAS * min(self.sigmas_m)
            return world._replace(
                height_min_m=height_m - layer_m, height_max_m=height_m + layer_m, is_level=True
            )
        # With no floor, each target of a passive radar has a twin below. With no limits at all, a
        # range and an azimuth fit anywhere on half a circle.
        has_receivers = len(self.config.receivers) > len(self.listeners + self.pairs) * bool(
            self.plot_radars
        )
        is_flat = self.has_angles and not (any(self.elevations) or has_receivers)
        if (self.pairs or is_flat) and targets.height_min_m is None:
            floor_m = heights_and_ups(world, self.sites_m)[0].min() - _VALLEY_SPANS * self.span_m
            if floor_m < world.height_max_m:
                world = world._replace(height_min_m=float(floor_m))
        if is_flat and targets.height_max_m is None:
            return world._replace(height_max_m=world.height_min_m + _CEILING_M)
        return world

    def _placed(self) -> tuple[Sensor | Illuminator, ...]:
        return (*self._sensors, *self.config.illuminators)

    def sources_at(self, positions_m: Sequence[Vector]) -> tuple[Vector, ...]:
        """Where each sensor's paths begin, when the sensors are at these places."""
        sources = [positions_m[max(k, 0)] for k in self.transmitter_of[: self.finders.start]]
        first = len(self.beams)
        for i in self.pairs:
            sources[i] = self.illuminators_m[
                self.config.illuminator_of(self.config.receivers[i - first]).id
            ]
        return (*sources, *positions_m[self.finders.start :])

    def _position_of(self, sensor: Sensor | Illuminator | Beacon) -> Vector:
        if sensor.site and self.frame:
            return self.frame.local(sensor.site)
        if sensor.position_m is None:
            raise InputError(f"{self.path}: beacons: a site needs an origin; add node.origin")
        return sensor.position_m

    def _refuse_strays(self) -> None:
        middle = [statistics.median(axis) for axis in zip(*self.sites_m, strict=True)]
        distances = [math.dist(position, middle) for position in self.sites_m]
        limit = max(
            _STRAY_LISTENER_M if self.listeners else _STRAY_M, 5 * statistics.median(distances)
        )
        for sensor, distance in zip(self._placed(), distances, strict=True):
            if distance > limit:
                cause = "is position_m in metres, from the same origin?"
                if sensor.site:
                    cause = "are its latitude and longitude swapped, or is a sign wrong?"
                raise InputError(
                    f"{self.path}: sensor {sensor.id} is {distance / 1e3:,.0f} km from the others; {cause}"
                )

    def _refuse_wrong_units(self) -> None:
        for i, sensor in enumerate(self.config.sensors):
            for key in ("sigma_s", "delay_offset_s"):
                longest_s = (
                    MAX_PATH_M / self.speed_mps if key == "sigma_s" else self.longest_delay_s(i)
                )
                if abs(getattr(sensor, key) or 0.0) > longest_s:
                    raise InputError(
                        f"{self.path}: sensor {sensor.id}: {key} = {getattr(sensor, key)} is longer "
                        "than any echo's delay; give it in seconds"
                    )

    def _refuse_limits_without_room(self) -> None:
        world, (nearest, farthest) = self.world, range_limits(self.beam)
        heights = heights_and_ups(world, self.positions_m)[0]
        low, high = heights.min() - world.reach_m, heights.max() + world.reach_m
        bound_by = "targets.range_max_m"
        if nearest > world.reach_m + self.reach_m:
            raise InputError(
                f"{self.path}: targets.range_max_m ends before the beam's range_min_m begins, "
                "which leaves no room for a target"
            )
        if self.beam and low < world.height_max_m and high > world.height_min_m:
            low, high = self._heights_in_beam(
                self.beam, nearest, min(farthest, world.reach_m + self.reach_m)
            )
            bound_by = "transmitter.beam"
        if high <= world.height_min_m or low >= world.height_max_m:
            key = "height_min_m" if high <= world.height_min_m else "height_max_m"
            raise InputError(
                f"{self.path}: targets.{key} leaves no room for a target: {bound_by} reaches "
                f"heights from {low:,.0f} to {high:,.0f} m only"
            )

    def _heights_in_beam(
        self, beam: Beam, nearest_m: float, farthest_m: float
    ) -> tuple[float, float]:
        u, v = np.meshgrid(*(np.linspace(-tangent, tangent, 9) for tangent in beam_tangents(beam)))
        rays = np.column_stack([np.ones(u.size), u.ravel(), v.ravel()]) @ np.array(beam_axes(beam))
        ranges = np.linspace(nearest_m, max(min(farthest_m, MAX_PATH_M), nearest_m), 100)
        lines = ranges[:, None, None] * rays / np.linalg.norm(rays, axis=1, keepdims=True)
        heights = heights_and_ups(self.world, self.positions_m[0] + lines)[0]
        return float(heights.min()), float(heights.max())


def load_network(path: Path | None = None) -> Network:
    """The network of a config file, or with no file the paper's."""
    path = path or DEFAULT_CONFIG
    if not path.exists():
        raise InputError(
            f"{path}: cannot be read: no such file; check the path, or write one with fusion-node init"
        )
    return Network(load_toml(path, Config, check_kind), path).checked()
