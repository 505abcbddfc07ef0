"""One target on a network of any kind and size. Its reports are made here, not by the simulator."""

import math
from typing import NamedTuple

import numpy as np

from fusion_node.config import schema
from fusion_node.config.network import Network
from fusion_node.wire.messages import Arrivals, Report
from tests.support.offline import OfflineNode

C = 299_792_458.0
KINDS = ("radar", "named", "nameless", "passive", "anchors")


class Run(NamedTuple):
    network: Network
    track_rmse_m: float
    fix_rmse_m: float
    tracks: list
    fixes: int
    about: str


def _network(kind, sites, sigma_m, rate_sigma, targets, silence_s):
    def sensors(make, places, **keys):
        return tuple(
            make(f"s{i}", sigma_m / C, place, rate_sigma_mps=rate_sigma, **keys)
            for i, place in places
        )

    places = list(enumerate(map(tuple, sites.tolist())))
    tables = {"targets": targets, "tracking": schema.Tracking(coast_s=max(30.0, 4 * silence_s))}
    if kind == "anchors":
        tables["transmitters"] = sensors(schema.Transmitter, places)
    elif kind == "radar":
        tables["transmitter"] = sensors(schema.Transmitter, places[:1])[0]
        tables["receivers"] = sensors(schema.Receiver, places[1:])
    elif kind == "passive":
        tables["node"] = schema.Node(kind="passive")
        tables["illuminators"] = (schema.Illuminator("tower", places[0][1]),)
        tables["receivers"] = sensors(schema.Receiver, places[1:])
    else:
        tables |= {"node": schema.Node(kind="tdoa"), "receivers": sensors(schema.Receiver, places)}
    return Network(schema.Config(**tables))


def run_any(seed, steps=80):
    """The target circles within the network, at a speed from zero to the limit."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def spread(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    size_m, silence_s = spread(4, 400e3), spread(0.05, 300)
    sigma_m, limit_mps = size_m * spread(1e-4, 3e-3), min(size_m / spread(10, 300), 400.0)
    speed, rate_sigma = limit_mps * np.clip(rng.uniform(-0.2, 1.2), 0, 1), limit_mps / 200
    has_rates, count = kind == "passive" or rng.random() < 0.3, rng.integers(6, 9)
    angles = math.tau * (np.arange(count) + rng.uniform(-0.3, 0.3, count)) / count
    level = size_m * rng.uniform(0.25, 0.5, count) * np.exp(1j * angles)
    sites = np.column_stack([level.real, level.imag, size_m * rng.uniform(0, 0.02, count)])
    ceiling_m = size_m * spread(0.03, 0.3)
    targets = schema.Targets(0.0, ceiling_m, size_m, speed_max_mps=limit_mps)
    network = _network(kind, sites, sigma_m, rate_sigma, targets, silence_s)
    radius_m, height_m = size_m * rng.uniform(0.1, 0.4), ceiling_m * rng.uniform(0.05, 0.95)
    speed = min(speed, math.sqrt(radius_m * network.motion.acceleration_mps2))

    def truth(time_s):
        at = radius_m * np.exp(1j * (seed + speed * time_s / radius_m))
        way = 1j * at * speed / radius_m
        return np.array([at.real, at.imag, height_m]), np.array([way.real, way.imag, 0.0])

    node, estimates, time_us = OfflineNode(network), [], 0
    for step in range(steps):
        wait_s = silence_s * rng.uniform(0.7, 1.3)
        time_us += round(1e6 * wait_s)
        position, velocity = truth(time_us / 1e6)
        legs = np.linalg.norm(position - sites, axis=1)
        leg_rates = (position - sites) @ velocity / legs
        for name in network.ids:
            i = int(name[1:])
            own = [i] if network.is_tdoa else [i, i if kind == "anchors" else 0]
            report = (Arrivals if network.is_tdoa else Report)(
                1, name, time_us, [rng.normal(legs[own].sum(), sigma_m) / C]
            )
            report.rates_mps = [rng.normal(leg_rates[own].sum(), rate_sigma)] if has_rates else None
            if network.is_tdoa:
                report.signals, report.emitters = [str(step)], ["tag"] if kind == "named" else None
            node.take(report)
        estimates += node.solve()
        node.solve(after_s=wait_s)

    def rmse_m(messages):
        errors = [math.dist(m.position_m, truth(m.time_us / 1e6)[0]) for m in messages]
        return math.sqrt(np.mean(np.square(errors))) if errors else math.nan

    tracks = [track for track in node.tracks if not track.ended]
    own = [e for e in estimates if tracks and e.time_us >= tracks[0].time_us]
    about = f"{kind}, {size_m:.3g} m, {speed:.3g} of {limit_mps:.3g} m/s, every {silence_s:.3g} s"
    return Run(network, rmse_m(tracks), rmse_m(own), tracks, len(own), about)
