"""Kill a live node at random instants under the rotating example's traffic, and start it again."""

import contextlib
import signal
from itertools import islice
from typing import NamedTuple

import numpy as np
import zmq
from msgspec.structs import replace

from fusion_node.bridges.track_numbers import TrackNumbers
from fusion_node.config.schema import State
from fusion_node.service.state.store import SAVE_EVERY_S
from fusion_node.wire.messages import Track, frames_of
from sim.flights import Flights
from sim.kinds import traffic_for
from sim.scenario import load_scenario
from tests.support.live import LiveNode

_GAP_S = 5


class Outcome(NamedTuple):
    loaded: int  # restarts that found their state
    tracked: int  # aircraft with a track both before and after a restart
    kept: int  # of those, with the same number
    reused: int  # numbers, the node's or ASTERIX's, that went to a second aircraft


def killed_at_random(folder, kills, seed):
    """Each life begins with 15 s of traffic at once, and goes on in real time."""
    (scenario, network), rng = load_scenario("rotating"), np.random.default_rng(seed)
    scenario = replace(
        scenario,
        targets=tuple(
            replace(
                t, turn_rate_deg_per_s=t.turn_rate_deg_per_s or 0.6, turn_start_s=0, turn_end_s=None
            )
            for t in scenario.targets
        ),
    )
    steps, flights = (
        iter(traffic_for(scenario, network, 20, seed)),
        Flights(scenario.targets, network),
    )
    rate, asterix, owners = round(scenario.rate_hz), TrackNumbers(), {}
    loaded, tracked, kept, before = 0, 0, 0, {}
    for _ in range(kills + 1):
        with (
            LiveNode(folder, network.config, state=State("state")) as node,
            contextlib.closing(zmq.Context.instance().socket(zmq.XPUB)) as link,
        ):
            link.sndhwm = link.linger = 0
            link.connect(node.input)
            link.recv()
            for k, dwell in enumerate(
                islice(steps, round(rate * (15 + SAVE_EVERY_S * rng.uniform(1, 2))))
            ):
                for report in dwell.reports:
                    link.send_multipart(frames_of(report))
                node.listen(0 if k < 15 * rate else 1 / rate)
            node.stop(signal.SIGKILL)
        loaded, first, last = loaded + bool(node.logged("state loaded")), {}, {}
        for track in (Track(**message) for message in node.tracks):
            gaps = np.linalg.norm(
                flights.positions_m(track.time_us / 1e6) - track.position_m, axis=1
            )
            aircraft, name = int(gaps.argmin()), (track.numbering, track.track)
            for key in (name, asterix.number_of(track)[0]):
                owners.setdefault(key, set()).add(aircraft)
            if not track.ended:
                first[aircraft], last[aircraft] = first.get(aircraft, name), name
        tracked, kept = (
            tracked + len(first.keys() & before),
            kept + len(first.items() & before.items()),
        )
        before = last
        list(islice(steps, _GAP_S * rate))
    return Outcome(loaded, tracked, kept, sum(len(own) > 1 for own in owners.values()))
