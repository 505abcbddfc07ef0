"""The shipped examples as traffic for a simulated service, on their own layouts or on drawn ones."""

from itertools import islice

import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import State
from sim.flights import Flights
from sim.kinds import dwells_a_step, traffic_for
from sim.scenario import load_scenario

_MOVED_SPANS = 0.04  # the deviation by which each receiver is moved from its place in the example


def drawn_network(name, rng):
    """An example whose receivers have been moved at random."""
    scenario, network = load_scenario(name)
    config, first = network.config, len(network.config.all_transmitters)
    steps = rng.normal(0, _MOVED_SPANS * network.span_m, (len(config.receivers), 3)) * (1, 1, 0)
    receivers = tuple(
        replace(receiver, site=None, position_m=tuple((place + step).tolist()))
        for receiver, place, step in zip(
            config.receivers, network.positions_m[first:], steps, strict=True
        )
    )
    node = replace(config.node, origin=network.frame and network.frame.origin)
    config = replace(config, node=node, receivers=receivers, http=None, state=State("state"))
    return scenario, Network(config)


class Scene:
    def __init__(self, name, seed=0):
        rng = np.random.default_rng(seed)
        self.scenario, self.network = drawn_network(name, rng) if seed else load_scenario(name)
        self.config = replace(self.network.config, state=None)
        self.rate_hz = self.scenario.rate_hz * dwells_a_step(self.network)
        self._traffic = iter(traffic_for(self.scenario, self.network, 20, seed))

    def steps(self, seconds, sensors=(), lead_s=0.0):
        """The next so many seconds, in which the clocks of these sensors are ahead."""
        return [
            [
                replace(r, time_us=r.time_us + round(1e6 * lead_s) * (r.sensor in sensors))
                for r in step.reports
            ]
            for step in islice(self._traffic, round(seconds * self.rate_hz))
        ]

    def nees(self, tracks):
        """Of each message, against the nearest target."""
        flights = Flights(self.scenario.targets, self.network)
        for track in tracks:
            errors = flights.positions_m(track.time_us / 1e6) - track.position_m
            error = errors[np.linalg.norm(errors, axis=1).argmin()]
            yield error @ np.linalg.solve(track.covariance_m2, error)
