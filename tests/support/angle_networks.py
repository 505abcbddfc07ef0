"""Random networks that mix delays, azimuths, elevations and bearings, with the model written out anew."""

import numpy as np
import pymap3d

from fusion_node.config.network import Network
from fusion_node.config.schema import (
    Config,
    DirectionFinder,
    Node,
    Receiver,
    Site,
    Targets,
    Transmitter,
)
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.solver.model.beam import SPEED_OF_LIGHT_MPS
from fusion_node.wire.messages import VERSION, Report, frames_of
from tests.support.geometry import finite_differences

ORIGIN = 58.0, 11.0, 0.0


def random_network(rng, centre_m=(0.0, 0.0), **tables):
    """A transmitter with azimuths, up to three receivers, and one or two direction finders."""

    def place():
        east, north = centre_m + rng.uniform(-20e3, 20e3, 2)
        latitude, longitude, _ = pymap3d.enu2geodetic(east, north, 0.0, *ORIGIN)
        return Site(float(latitude), float(longitude), rng.uniform(0, 300))

    def angles(azimuth, elevation):
        return {
            "azimuth_sigma_deg": rng.uniform(0.05, 0.3) if rng.random() < azimuth else None,
            "elevation_sigma_deg": rng.uniform(0.1, 0.4) if rng.random() < elevation else None,
        }

    config = Config(
        node=Node(origin=Site(*ORIGIN)),
        transmitters=(Transmitter("tx", site=place(), range_sigma_m=15.0, **angles(1, 0.5)),),
        receivers=tuple(
            Receiver(f"rx{k}", 1e-7, site=place(), **angles(0.5, 0.5))
            for k in range(rng.integers(4))
        ),
        direction_finders=tuple(
            DirectionFinder(f"df{k}", site=place(), **angles(1, 0.5 if k else 1))
            for k in range(rng.integers(1, 3))
        ),
        **{"targets": Targets(height_min_m=0.0)} | tables,
    )
    return Network(config)


def above(network, sensor, east_m, north_m, up_m):
    """A local point, from a sensor's own axes."""
    site = network.config.sensors[sensor].site
    on_earth = pymap3d.enu2ecef(
        east_m, north_m, up_m, site.latitude_deg, site.longitude_deg, site.height_m
    )
    return np.array(pymap3d.ecef2enu(*on_earth, *ORIGIN))


def measured(network, point_m):
    """Each sensor's path, azimuth and elevation, in metres and degrees."""
    on_earth, values = pymap3d.enu2ecef(*point_m, *ORIGIN), []
    for sensor in network.config.sensors:
        site = sensor.site
        east, north, up = pymap3d.ecef2enu(
            *on_earth, site.latitude_deg, site.longitude_deg, site.height_m
        )
        angles = np.degrees([np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))])
        values.append([np.linalg.norm([east, north, up]), *angles])
    values = np.array(values)
    values[:, 0] += values[0, 0]
    return values


def sigmas(network):
    """In the shape of `measured`, with NaN for what a sensor does not measure."""
    rows = [
        (
            None if i in network.finders else network.sigmas_m[i],
            s.azimuth_sigma_deg,
            s.elevation_sigma_deg,
        )
        for i, s in enumerate(network.config.sensors)
    ]
    return np.array(rows, float)


def bound_m2(network, point_m):
    """The Cramér-Rao bound."""
    own, centre = sigmas(network), measured(network, point_m)

    def whitened(point):
        gaps = measured(network, point) - centre
        gaps[:, 1] = (gaps[:, 1] + 180) % 360 - 180
        return (gaps / own)[~np.isnan(own)]

    slopes = finite_differences(whitened, point_m, 0.1)
    return np.linalg.inv(slopes.T @ slopes)


def reports_of(network, values, time_us):
    """`values` has the shape of `measured` for each target."""
    reports = []
    for i, name in enumerate(network.ids):
        paths, azimuths, elevations = (None if np.isnan(x).all() else x for x in values[:, i].T)
        report = Report(
            VERSION, name, time_us, [] if paths is None else (paths / SPEED_OF_LIGHT_MPS).tolist()
        )
        report.azimuths_deg = None if azimuths is None else (azimuths % 360).tolist()
        report.elevations_deg = None if elevations is None else np.minimum(elevations, 90).tolist()
        reports.append(report)
    return reports


def through_stages(network, reports):
    """The estimates, the tracks and the counters, for reports that each arrive at their own time."""
    counters, estimates, tracks = new_counters(), [], []
    intake, pipeline = Intake(network, counters), Pipeline(network, counters)

    def solve():
        dwells = intake.join.backlog.take(-np.inf, 1 << 60)
        estimates.extend(each.estimate for each in (pipeline.solve(dwells) if dwells else ()))
        tracks.extend(pipeline.take_tracks())

    for report in reports:
        intake.join.expire(now := report.time_us / 1e6)
        intake.take_all([frames_of(report)], now)
        solve()
    intake.join.close_all(now)
    solve()
    return estimates, tracks + pipeline.take_tracks(is_last=True), counters
