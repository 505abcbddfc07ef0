"""What a network's geometry can resolve, found by solving simulated dwells."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.config.view import Mask, draw_targets, within_limits
from fusion_node.numerics.arrays import Floats
from fusion_node.offline.angle_bounds import angle_bounds_at
from fusion_node.offline.coverage import bounds_at, covers_m, median
from fusion_node.offline.geometry import flat_axes
from fusion_node.solver.locate import Fix, locate_in
from fusion_node.solver.locate_emitter import locate_emitter_in
from fusion_node.solver.model.beam import Beam, beam_axes, range_limits
from fusion_node.solver.model.predictions import predict_arrays
from fusion_node.solver.model.quantities import PATH

# Trials of one case, and the most delays that they may hold.
_TRIALS, _DELAYS = 1000, 40_000
# In deviations of a path: a network that is no larger has no baseline, and a usual cover is so long.
_ONE_MAST_SIGMAS, _COVER_SIGMAS = 1.0, 1000.0


class Resolution(NamedTuple):
    """Root mean square errors at one range, for targets anywhere in the beam."""

    range_m: float
    range_error_m: float
    azimuth_error_deg: float
    height_error_m: float
    fix_error_m: float
    posterior_error_m: float
    beam_error_m: float  # of the beam's centre at the measured range, which needs no receiver
    ambiguous: float  # the share of fixes with that flag


def receivers_reach_m(network: Network) -> float:
    return max(math.dist(network.coverage_centre_m, site) for site in network.positions_m)


class Accuracy(ABC):
    """How the errors of a network's fixes are found. `accuracy_of` gives each network its own."""

    map_label = "RMS error of the fix (m)"

    def __init__(self, network: Network) -> None:
        self.network = network

    def ranges_m(self) -> list[float]:
        """Ranges that lie among the sites and round them."""
        network, reach_m = self.network, self.network.reach_m
        # Illuminators may be far off, and the outermost ring stays where the receivers can still hear.
        if network.illuminators_m:
            reach_m = min(reach_m, (receivers_reach_m(network) + network.world.reach_m) / 2)
        size = float(f"{reach_m:.1e}")
        return [k * size for k in (0.1, 0.3, 0.6, 1, 2)]

    @abstractmethod
    def error_m(self, beam: Beam | None, targets_m: Floats, rng: np.random.Generator) -> float:
        """The typical error of these targets' fixes."""

    def seen_by_only_three(self, azimuths_deg: Floats, ranges_m: list[float]) -> Mask:
        """By azimuth and range, where no fourth link can expose a ghost."""
        return np.zeros((len(azimuths_deg), len(ranges_m)), bool)


class SimulatedAccuracy(Accuracy):
    """It is found by solving simulated paths, as the node would."""

    def error_m(self, beam: Beam | None, targets_m: Floats, rng: np.random.Generator) -> float:
        found_m = self.fixes(beam, targets_m, rng).position_m
        return rms(np.linalg.norm(found_m - targets_m, axis=1))

    @abstractmethod
    def fixes(self, beam: Beam | None, targets_m: Floats, rng: np.random.Generator) -> Fix:
        """One for each target, from paths with the config's noise."""

    def _true_paths_m(self, targets_m: Floats) -> Floats:
        network = self.network
        ends_m = network.positions_m, network.sources_m
        return predict_arrays(
            network.world, PATH, targets_m[:, None], *ends_m, legs=network.legs_of
        ).value


class RadarAccuracy(SimulatedAccuracy):
    def ranges_m(self) -> list[float]:
        """Ranges across the beam, or else in proportion to the network."""
        network = self.network
        low, high = range_limits(network.beam)
        high = min(high, network.world.reach_m)
        if high < math.inf:
            return [low + share * (high - low) for share in (0.1, 0.3, 0.5, 0.7, 0.9)]
        size = float(f"{network.reach_m:.0e}") or 1000.0
        is_compact = network.beam and size <= 5000
        return [low + k * size for k in ((2, 5, 10, 20, 50) if is_compact else (0.2, 0.5, 1, 2, 5))]

    def fixes(self, beam: Beam | None, targets_m: Floats, rng: np.random.Generator) -> Fix:
        network, solver = self.network, self.network.config.solver
        paths = rng.normal(self._true_paths_m(targets_m), network.sigmas_m)
        sensors = np.array(network.positions_m)
        sigmas = np.broadcast_to(network.sigmas_m, paths.shape)
        return locate_in(
            network.world, sensors, paths, sigmas, beam, solver.estimator, solver.refine
        )


class EmitterAccuracy(SimulatedAccuracy):
    def fixes(self, beam: Beam | None, targets_m: Floats, rng: np.random.Generator) -> Fix:
        network, true_m = self.network, self._true_paths_m(targets_m)
        paths = rng.normal(true_m, network.sigmas_m)
        paths[true_m > network.world.reach_m] = np.nan  # too far to hear it
        sensors = np.array(network.positions_m)
        sigmas = np.broadcast_to(network.sigmas_m, paths.shape)
        no_heights = np.tile((np.nan, 1.0), (len(paths), 1))
        return locate_emitter_in(
            network.world, sensors, paths, sigmas, no_heights, network.speed_mps
        )


class LinkAccuracy(Accuracy):
    """Of links whose paths begin at several places: the median Cramér-Rao bound, where enough see."""

    map_label = "least error of a fix (m); hatched where only three links see"

    def __init__(self, network: Network, fewest_links: int = 3) -> None:
        super().__init__(network)
        self._fewest_links = fewest_links

    def error_m(self, beam: Beam | None, targets_m: Floats, rng: np.random.Generator) -> float:
        return median(np.hypot(*bounds_at(self.network, targets_m, self._fewest_links)[:2]))

    def seen_by_only_three(self, azimuths_deg: Floats, ranges_m: list[float]) -> Mask:
        return np.isnan(errors_by_azimuth(LinkAccuracy(self.network, 4), azimuths_deg, ranges_m))


class AngleAccuracy(Accuracy):
    """Of a network that measures angles, or mixes arrivals with echoes: the median Cramér-Rao bound, where
    there is a position. It is of the level error, since many such networks cannot tell a height."""

    map_label = "least level error of a fix (m)"

    def ranges_m(self) -> list[float]:
        """Across the cover of the radars that each give a fix alone, or else among the sites."""
        network = self.network
        covers, radars = covers_m(network)[:, 1], range(len(network.config.all_transmitters))
        cover_m = max((covers[k] for k in radars if network.azimuths[k]), default=math.inf)
        # Sensors on one mast have no size of their own to go by.
        if cover_m == math.inf and network.reach_m <= _ONE_MAST_SIGMAS * min(network.sigmas_m):
            cover_m = min(covers.max(), _COVER_SIGMAS * min(network.sigmas_m))
        if cover_m == math.inf:
            return super().ranges_m()
        return [share * float(f"{cover_m:.1e}") for share in (0.1, 0.3, 0.5, 0.7, 0.9)]

    def error_m(self, beam: Beam | None, targets_m: Floats, rng: np.random.Generator) -> float:
        return median(angle_bounds_at(self.network, targets_m).level_m)


def accuracy_of(network: Network) -> Accuracy:
    if network.has_angles or (network.listeners and network.is_scattered):
        return AngleAccuracy(network)
    if network.is_scattered:
        return LinkAccuracy(network)
    return RadarAccuracy(network) if network.is_one_radar else EmitterAccuracy(network)


def typical_ranges_m(network: Network) -> list[float]:
    """Ranges from the network's centre, within the limits and in proportion to the network."""
    ranges, rng = accuracy_of(network).ranges_m(), np.random.default_rng(0)
    return [r for r in ranges if len(targets_at(network, network.beam, r, 1, rng))] or ranges


def targets_at(
    network: Network, beam: Beam | None, range_m: float, count: int, rng: np.random.Generator
) -> Floats:
    """None if the limits leave no room at that range."""
    world = network.world
    if beam is None and world.height_min_m == -math.inf and flat_axes(network):
        # A flat network's targets are above it.
        world = world._replace(
            height_min_m=float(heights_and_ups(world, network.positions_m[0])[0])
        )
    return draw_targets(
        world, beam, network.positions_m, (range_m, range_m), count, rng, network.coverage_centre_m
    )


def trials_for(network: Network, cases: int = 1) -> int:
    return max(min(_TRIALS, _DELAYS // len(network.ids)) // cases, 2)


def resolution_at(accuracy: SimulatedAccuracy, range_m: float) -> Resolution:
    """All but the range is NaN if nothing can be there."""
    network = accuracy.network
    rng, origin = np.random.default_rng(0), np.array(network.coverage_centre_m)
    targets = targets_at(network, network.beam, range_m, trials_for(network), rng)
    if not len(targets):
        return Resolution(range_m, *[math.nan] * 7)
    fix = accuracy.fixes(network.beam, targets, rng)
    found, true = fix.position_m - origin, targets - origin
    turn = np.arctan2(found[:, 0], found[:, 1]) - np.arctan2(true[:, 0], true[:, 1])
    centre = fix.ranges_m[:, :1] * beam_axes(network.beam)[0] if network.beam else 0.0
    return Resolution(
        range_m,
        rms(np.linalg.norm(found, axis=1) - range_m),
        math.degrees(rms((turn + math.pi) % math.tau - math.pi)),
        rms(found[:, 2] - true[:, 2]),
        rms(np.linalg.norm(found - true, axis=1)),
        rms(np.linalg.norm(fix.posterior_mean_m - targets, axis=1)),
        rms(np.linalg.norm(centre - true, axis=1)),
        float(np.mean(["ambiguous" in flags and "beam_edge" not in flags for flags in fix.flags])),
    )


def errors_by_azimuth(accuracy: Accuracy, azimuths_deg: Floats, ranges_m: list[float]) -> Floats:
    """(azimuths, ranges) typical errors of the fix, with any beam turned to each azimuth."""
    network = accuracy.network
    rng, origin = np.random.default_rng(0), np.array(network.coverage_centre_m)
    errors, count = np.full((len(azimuths_deg), len(ranges_m)), np.nan), trials_for(network, 5)
    for k, range_m in enumerate(ranges_m):
        around = (
            targets_at(network, None, range_m, count, rng) - origin if not network.beam else None
        )
        for j, azimuth in enumerate(azimuths_deg.tolist()):
            beam = replace(network.beam, azimuth_deg=azimuth) if network.beam else None
            if around is None:
                targets = targets_at(network, beam, range_m, count, rng)
            else:
                level = np.hypot(around[:, 0], around[:, 1])
                east, north = math.sin(math.radians(azimuth)), math.cos(math.radians(azimuth))
                targets = origin + np.column_stack([level * east, level * north, around[:, 2]])
                targets = targets[within_limits(network.world, network.positions_m, targets)]
            if len(targets):
                errors[j, k] = accuracy.error_m(beam, targets, rng)
    return errors


def rms(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return math.sqrt(float(np.mean(finite**2))) if len(finite) else math.nan
