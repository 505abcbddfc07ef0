"""Networks for the node, from arrays; and delays through the air, integrated here."""

import numpy as np
import pymap3d
from msgspec.structs import astuple

from fusion_node.config.network import Network
from fusion_node.config.schema import Config, FixedBeam, Receiver, Site, Transmitter
from fusion_node.wire.messages import Report
from tests.support.offline import OfflineNode
from tests.support.scenes import C

ORIGIN = Site(48.4, 9.5, 300.0)


def network_of(sensors_m, sigmas_m, beam=None, **tables):
    sites = [tuple(site) for site in np.asarray(sensors_m, float).tolist()]
    sigmas = (np.broadcast_to(sigmas_m, len(sites)) / C).tolist()
    transmitter = Transmitter("tx", sigmas[0], sites[0], beam=beam and FixedBeam(*astuple(beam)))
    receivers = tuple(Receiver(f"rx{i}", sigmas[i], sites[i]) for i in range(1, len(sites)))
    return Network(Config(transmitter=transmitter, receivers=receivers, **tables))


def reports_of(network, time_us, paths_m):
    """For each sensor a path, NaN, or a list of paths."""
    return [
        Report(1, name, time_us, [p / C for p in np.atleast_1d(own).tolist() if p == p])
        for name, own in zip(network.ids, paths_m, strict=True)
    ]


def solve_paths(network, paths_m):
    """The estimates of one dwell for each row, and the node that made them."""
    node = OfflineNode(network)
    rows = enumerate(paths_m)
    return [e for k, row in rows for e in node.estimates_of(reports_of(network, k, row))], node


def heights_m(points_m):
    return pymap3d.enu2geodetic(*np.moveaxis(points_m, -1, 0), *astuple(ORIGIN))[2]


def paths_through_air(sensors_m, targets_m, refractivity=315.0):
    """By the midpoint rule over pymap3d's heights."""
    lines = targets_m[:, None] - sensors_m
    points = sensors_m[:, None] + lines[:, :, None] * (np.arange(100)[:, None] + 0.5) / 100
    index = 1 + 1e-6 * refractivity * np.exp(-heights_m(points) / 7350).mean(axis=-1)
    legs = np.linalg.norm(lines, axis=-1) * index
    return legs + legs[:, :1]
