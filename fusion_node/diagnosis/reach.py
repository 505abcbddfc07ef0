"""Targets that the config puts out of reach: beyond its limits, or below the sensors' horizons."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from fusion_node.config.air import heights_and_ups, horizons_m
from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.wire.messages import Estimate

_NOTED, _KEPT, _ENOUGH = 16, 128, 8  # the first is of dwells in a second
_MAST_M = 20.0  # above the lowest ground, for a site or a target that is said to lie on it
_SKY_M = 10e3  # the most that is allowed for the error of a height
_BEYOND = 1.5  # times the horizon, which ducts and hills stretch
_DEGREE_M = 111e3
_SIGMAS = 3.0  # sensors that are closer than this many deviations of a path give no baseline
_MAST_SLENDERNESS = 10.0  # an array that is this many times as tall as wide has no level baseline
_STRAIGHT = "The node takes paths as straight, and a signal that follows the ground goes farther."


def _limits(network: Network) -> str:
    targets = network.config.targets
    names = "height_min_m", "height_max_m", "range_max_m"
    return ", ".join(
        f"targets.{n} = {getattr(targets, n):g}" for n in names if getattr(targets, n) is not None
    )


def _sites(network: Network) -> str:
    heights = heights_and_ups(network.world, network.positions_m)[0]
    return f"The sensors are at heights of {heights.min():,.0f} to {heights.max():,.0f} m."


def _horizons_m(network: Network, target_height_m: float) -> np.ndarray:
    """How far each sensor sees a target at this height."""
    sites = heights_and_ups(network.world, network.positions_m)[0]
    ground_m = min(sites.min(), target_height_m, 0.0) - _MAST_M
    return np.asarray(horizons_m(sites - ground_m) + horizons_m(target_height_m - ground_m))


def reach_of_delays_m(network: Network) -> float:
    """The network's reach, leaving out the sensors that need no others near them."""
    apart = {*network.plot_radars, *network.finders}
    if not apart:
        return network.reach_m
    sites_m = [site for i, site in enumerate(network.sites_m) if i not in apart]
    return max((math.dist(sites_m[0], site) for site in sites_m), default=0.0) / 2


def sites_in_degrees(network: Network) -> Problem | None:
    """Degrees that are read as metres shrink a network to a spot or a mast, away from the origin."""
    if any(sensor.site for sensor in network.config.sensors):
        return None
    sites = np.array(network.sites_m)
    # Sensors of angles may well share a mast. Metres are then given to a few decimals, unlike degrees.
    if network.has_angles and (sites[:, :2] == sites[:, :2].round(3)).all():
        return None
    least, most = sorted(abs(sites[:, :2]).max(axis=0))
    width = math.hypot(*np.ptp(sites[:, :2], axis=0))
    if least > 90 or most > 180 or width >= math.hypot(*sites[:, :2].mean(axis=0)):
        return None
    unresolved_m = max(_SIGMAS * min(network.sigmas_m), np.ptp(sites[:, 2]) / _MAST_SLENDERNESS)
    # As degrees, the places must make a network whose sensors can hear the same targets.
    widest_m = 2 * len(sites) * network.world.reach_m
    if not width < unresolved_m < width * _DEGREE_M < widest_m:
        return None
    return Problem(
        "sites_in_degrees",
        f"The sensors' position_m seem to be degrees of longitude and latitude: as metres, they all "
        f"lie within {width:.2g} m of each other on the ground.",
    )


def config_problems(network: Network) -> Iterator[Problem]:
    """What needs no data to see."""
    if problem := sites_in_degrees(network):
        yield problem
    world, sites = network.world, np.array(network.positions_m)
    # A sensor of angles needs no baseline, and may look down from a cliff on all that is in its cover.
    covers_m = [
        own.range_max_m or world.reach_m for own in network.config.sensors if own.azimuth_sigma_deg
    ]
    depth_m = heights_and_ups(world, sites)[0].min() - world.height_max_m
    if depth_m > max([2 * network.reach_m, *covers_m]):
        message = (
            f"Every target must lie far below the sensors: {_limits(network)}. {_sites(network)}"
        )
        yield Problem("wrong_limits", message)
    if network.frame and world.height_max_m < math.inf and len(sites) <= 256 and not covers_m:
        # A fix needs three sensors, and a target is at least half way from one to the second nearest.
        apart_m = np.sort(np.linalg.norm(sites - sites[:, None], axis=2))[:, min(2, len(sites) - 1)]
        if len(sites) > 2 and apart_m.min() / 2 > (
            horizon_m := _horizons_m(network, world.height_max_m).max()
        ):
            yield Problem(
                "below_horizon",
                f"Targets below targets.height_max_m lie below the sensors' horizons, which end within "
                f"{horizon_m / 1e3:,.0f} km. {_STRAIGHT}",
            )


def _confirms_sites(estimate: Estimate) -> bool:
    """Whether more paths than unknowns agree, which shows that an odd layout is the true one."""
    echoes = estimate.measurements
    is_doubtful = "poor_fit" in estimate.flags or any(echo.outlier for echo in echoes)
    return len(echoes) > 4 and not is_doubtful


class ReachWatch:
    def __init__(self, network: Network) -> None:
        self._network, self._standing = network, list(config_problems(network))
        self.explains_all = False  # whether the data shows a problem, and not the config alone
        self._index = {name: i for i, name in enumerate(network.ids)}
        self._dwells, self._solved = list[Dwell](), Solved()
        self._is_outside, self._is_hidden = deque[bool](maxlen=_KEPT), deque[bool](maxlen=_KEPT)
        self._is_confirmed = deque[bool](maxlen=_KEPT)

    def note(self, dwells: list[Dwell], solved: Solved) -> None:
        if len(self._dwells) < _NOTED:
            self._dwells += dwells
            self._solved += solved

    def problems(self, _: float) -> Iterator[Problem]:
        network = self._network
        self._is_outside += (
            not d.estimates for d in self._dwells if d.estimates or d.failure == "outside_limits"
        )
        for estimate in [each.estimate for each in self._solved[: _NOTED // 2]]:
            if estimate.geodetic and not network.is_sound:
                height_m = estimate.geodetic.height_m + min(
                    2 * math.sqrt(estimate.covariance_m2[2][2]), _SKY_M
                )
                seen_m = _BEYOND * _horizons_m(network, min(height_m, network.world.height_max_m))
                self._is_hidden.append(
                    any(e.range_m > seen_m[self._index[e.sensor]] for e in estimate.measurements)
                )
        self._is_confirmed += (
            _confirms_sites(each.estimate) for each in self._solved[: _NOTED // 2]
        )
        self._dwells, self._solved = [], []
        shown = list(self._shown())
        self.explains_all = bool(shown)
        standing = self._standing
        if sum(self._is_confirmed) >= max(_ENOUGH, len(self._is_confirmed) / 2):
            standing = [problem for problem in standing if problem.code != "sites_in_degrees"]
        yield from standing or shown

    def _shown(self) -> Iterator[Problem]:
        network = self._network
        if sum(self._is_hidden) >= max(_ENOUGH, len(self._is_hidden) / 2):
            yield Problem(
                "below_horizon",
                f"Most targets lie below the horizon of a sensor that hears them. {_STRAIGHT}",
            )
        # A radar that hears its own direct signal drops it so in each dwell, between its targets too.
        elif sum(self._is_outside) >= (
            _KEPT if network.config.all_transmitters else max(_ENOUGH, 0.9 * len(self._is_outside))
        ):
            limits = _limits(network) or "the beam's range"
            yield Problem(
                "wrong_limits", f"The targets lie outside the limits: {limits}. {_sites(network)}"
            )
