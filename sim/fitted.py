"""A scenario for a network that comes with none."""

import math
import statistics

import numpy as np

from fusion_node.config.air import heights_and_ups, leg_lengths_m
from fusion_node.config.network import Network
from fusion_node.config.view import draw_targets
from fusion_node.errors import InputError
from fusion_node.offline.resolution import typical_ranges_m
from sim.noise import USUAL_SNR_DB, Noise
from sim.scenario import Detection, RandomTargets, Scan, Scenario, Target
from sim.schedule import has_stations

# With no cover in the config, targets are as far away as the fastest flies in this long.
_FLOWN_S = 100.0


def _scale_m(network: Network) -> float:
    """How far from the middle its targets are. A radar that sends plots sees far beyond its net."""
    if network.reach_m and not network.plot_radars:
        return network.reach_m
    covers_m = [each.range_max_m or network.world.reach_m for each in network.config.sensors]
    return max(network.reach_m, min(min(covers_m) / 3, _FLOWN_S * network.motion.speed_mps))


def _circling(network: Network) -> Scenario:
    """Four targets that stay over a network of several transmitters, which needs time to be sure of one."""
    scale_m = _scale_m(network)
    ranges_m, rng = (0.3 * scale_m, 1.2 * scale_m), np.random.default_rng(0)
    floor_m = max(
        network.world.height_min_m, heights_and_ups(network.world, network.sites_m)[0].max()
    )
    world = network.world
    if not world.is_level:
        world = world._replace(
            height_min_m=min(floor_m + 0.05 * scale_m, world.height_max_m - 1),
            height_max_m=min(floor_m + 0.4 * scale_m, world.height_max_m),
        )
    starts = draw_targets(world, None, network.positions_m, ranges_m, 4, rng, network.centre_m)
    if not len(starts):
        raise InputError(
            f"{network.path}: [targets] leaves no room above the sites; give a --scenario"
        )
    speed = min(network.motion.speed_mps / 2, scale_m / 50)
    turn = math.degrees(speed / (0.4 * scale_m))
    velocities = (speed, 0.0, 0.0), (0.0, speed, 0.0), (-speed, 0.0, 0.0), (0.0, -speed, 0.0)
    pairs = zip(starts.tolist(), velocities, strict=False)
    targets = tuple(Target(tuple(at), v, turn) for at, v in pairs)
    if not any(network.beams):
        # Bearings alone cannot say which of several targets each is of.
        is_named = len(network.finders) == len(network.ids)
        return Scenario(rate_hz=2.0, targets=targets, detection=Detection(named=is_named))
    step_deg = min(2 * beam.half_azimuth_deg for beam in network.beams if beam)
    return Scenario(rate_hz=90 / step_deg, scan=Scan(step_deg=step_deg), targets=targets)


def scenario_for(network: Network) -> Scenario:
    """A new target in view in each dwell, with about the config's sigma_s at the usual SNR."""
    if network.is_scattered or has_stations(network):
        return _circling(network)
    ranges_m = typical_ranges_m(network)
    near_m, far_m = ranges_m[len(ranges_m) // 4], ranges_m[(3 * len(ranges_m)) // 4]
    rng, sensors = np.random.default_rng(0), network.positions_m
    targets = draw_targets(
        network.world, network.beam, sensors, (near_m, far_m), 50, rng, network.centre_m
    )
    if not len(targets):
        raise InputError(
            f"{network.path}: nothing from {near_m:,.0f} to {far_m:,.0f} m away is both in the beam and "
            "within [targets]; widen one of them, or give a --scenario"
        )
    if not network.is_radar:
        return Scenario(rate_hz=100.0, random_targets=RandomTargets(1, near_m, far_m))
    plain = Noise(1.0, far_m, receiver_loss_db=0.0)
    sigmas = plain.sigmas_s(leg_lengths_m(network.world, sensors, targets[:, None]), USUAL_SNR_DB)
    own, *others = (np.median(sigmas, axis=0) / network.sigmas_s).tolist()
    losses_db = [-20 * math.log10(factor) for factor in (own, statistics.median(others))]
    return Scenario(
        rate_hz=100.0,
        noise=Noise(1.0, far_m, *losses_db),
        random_targets=RandomTargets(1, near_m, far_m),
    )
