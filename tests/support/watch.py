"""Random drone sites with a masked road and a fence, and what the tracks and the events make of them."""

from collections import Counter, defaultdict

import numpy as np
import structlog
from matplotlib.path import Path as Outline
from msgspec.structs import replace
from structlog.testing import ReturnLogger

from fusion_node.config.network import Network
from fusion_node.config.schema import Zone
from fusion_node.fusion.counters import new_counters
from fusion_node.offline.replay import solve_messages
from fusion_node.offline.run import Run
from fusion_node.service.events import Events
from sim.flights import Flights
from sim.scenario import Target
from sim.study.faults import flown
from tests.support.commands import started
from tests.support.example_scenes import drawn_network

_GROUND_M, _OWN_M = 400.0, 20.0  # a track within the second of a target is that target's


def simulator(node):
    """It sends the shipped scenario `watch` to a live node."""
    return started("radar-sim", "--scenario", "watch", "--snr", 20, "--connect", node.input)


def ring_of(corners):
    return tuple(map(tuple, np.asarray(corners, float).tolist()))


def star(rng, corners, radius_m, middle_m=(0.0, 0.0), least_share=0.4):
    """Its corners go round its middle in order, so it cannot cross itself."""
    angles = 2 * np.pi * (np.arange(corners) + rng.uniform(0, 0.8, corners)) / corners
    radii_m = radius_m * rng.uniform(least_share, 1, corners)
    return ring_of(middle_m + radii_m[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]))


def _level(place_m, up_m, velocity_mps, **more):
    return Target((*place_m.tolist(), up_m), (*velocity_mps.tolist(), 0.0), **more)


class Site:
    def __init__(self, seed):
        self.seed, self.rng = seed, np.random.default_rng(seed)
        self._scenario, self._network = drawn_network("drone", self.rng)

    def direction(self):
        angle = self.rng.uniform(0, 2 * np.pi)
        return np.array([np.cos(angle), np.sin(angle)])

    def fly(self, zones, targets, seconds):
        """Returns the track messages, each with the number of its target or None, and the events."""
        network = Network(replace(self._network.config, zones=zones, state=None, history=None))
        scenario, tracks = replace(self._scenario, targets=tuple(targets)), []
        run = Run(network.unhurried(), take_tracks=tracks.extend)
        for _ in solve_messages(run, flown(scenario, network, seconds, self.seed)):
            pass
        self.flights = Flights(scenario.targets, network)
        log = structlog.wrap_logger(ReturnLogger())
        events = Events(network, new_counters(), 0, log).of_tracks(tracks)
        return [(self.target_of(track), track) for track in tracks], events

    def target_of(self, message):
        places_m = self.flights.positions_m(message.time_us / 1e6)
        gaps_m = np.linalg.norm(places_m - message.position_m, axis=1)
        return int(gaps_m.argmin()) if gaps_m.min() < _OWN_M else None


def road_outcome(seed, is_masked=True):
    """Four cars drive along a road that is 20 m wide. Four drones cross it, two of them through its mask.

    Returns how many tracks were mostly of a car, and how many numbers each drone had.
    """
    site = Site(seed)
    rng, along = site.rng, site.direction()
    across = np.array([-along[1], along[0]])
    middle_m = rng.uniform(0, 600) * across
    corners = [
        middle_m + 1200 * u * along + 10 * v * across
        for u, v in ((-1, -1), (1, -1), (1, 1), (-1, 1))
    ]
    road = Zone("road", "mask", ring_of(corners), height_max_m=_GROUND_M + 30)
    cars = [
        _level(
            middle_m - way * rng.uniform(200, 700) * along + 4 * way * across,
            1.0,
            way * rng.uniform(8, 25) * along,
        )
        for way in (1, -1, 1, -1)
    ]
    drones = []
    for way, up_m in zip((1, -1, 1, -1), (15, 25, 60, 120), strict=True):
        velocity = rng.uniform(6, 18) * (way * across + rng.uniform(-0.7, 0.7) * along)
        drones.append(
            _level(middle_m + rng.uniform(-400, 400) * along - 25 * velocity, up_m, velocity)
        )
    messages, _ = site.fly((road,) * is_masked, cars + drones, 50)
    owners = defaultdict(Counter)
    for target, track in messages:
        owners[track.track][target] += 1
    of_cars = sum(own.most_common(1)[0][0] in range(4) for own in owners.values())
    return of_cars, [len({t.track for own, t in messages if own == 4 + k}) for k in range(4)]


def fence_outcome(seed):
    """Four drones fly through a fence of eight corners, and a fifth stops on it for a minute.

    Returns, for each of the four, its true crossings and its events; and the fifth's events.
    """
    site = Site(seed)
    rng, corners = site.rng, star(site.rng, 8, 350, least_share=0.8)
    drones = []
    for up_m in (40, 70, 100, 130):
        velocity = rng.uniform(12, 20) * site.direction()
        drones.append(
            _level(rng.uniform(0, 150) * site.direction() - 45 * velocity, up_m, velocity)
        )
    edge_m = np.mean(corners[:2], axis=0)
    # While it brakes for 20 s, it goes as far as in 10 s before.
    velocity = -8 * edge_m / np.linalg.norm(edge_m)
    drones.append(_level(edge_m - 20 * velocity, 160, velocity, stop_s=10.0, braking_s=20.0))
    _, events = site.fly((Zone("fence", "alert", corners),), drones, 90)
    paths_m = site.flights.positions_m(np.arange(0, 90, 0.1)[:, None])
    assert np.abs(paths_m[300:, 4, :2] - edge_m).max() < 0.01
    kinds = [[e.kind for e in events if site.target_of(e) == k] for k in range(5)]
    assert sum(map(len, kinds)) == len(events)
    inside = [Outline(corners).contains_points(paths_m[:, k, :2]).astype(int) for k in range(4)]
    truth = [["entered" if step > 0 else "left" for step in np.diff(own) if step] for own in inside]
    return truth, kinds[:4], kinds[4]
