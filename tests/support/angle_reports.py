"""Small networks that measure angles, and their reports, made with plain trigonometry."""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import (
    Config,
    DirectionFinder,
    Node,
    Receiver,
    Targets,
    Tracking,
    Transmitter,
)
from fusion_node.wire.messages import VERSION, Report
from tests.support.tables import write_rows

AIR = Targets(0.0, 12_000.0, speed_max_mps=300.0, acceleration_max_mps2=15.0)
SEA = Targets(0.0, 0.0, 15_000.0, speed_max_mps=20.0, acceleration_max_mps2=1.0)


def radar(name, at, period_s=None, **keys):
    keys = {"range_sigma_m": 20.0, "azimuth_sigma_deg": 0.15, "range_max_m": 1e5} | keys
    return Transmitter(name, position_m=at, scan_period_s=period_s, **keys)


def finder(name, at, sigma_deg=1.0):
    return DirectionFinder(name, position_m=at, azimuth_sigma_deg=sigma_deg)


def _network(targets, **sensors):
    return Network(Config(targets=targets, tracking=Tracking(), **sensors))


WEST, EAST = radar("west", (-2e4, 3e3, 50), 4.0), radar("east", (2.5e4, -4e3, 80), 12.0)
_CORNERS = (-2e4, -2e4, 0), (2.2e4, -1.8e4, 300), (1.9e4, 2.1e4, 50), (-2.1e4, 1.7e4, 600)
_LISTENERS = [Receiver(f"rx{k}", 3e-8, at) for k, at in enumerate((*_CORNERS, (0, 1e3, 900)))]
_HARBOUR = [finder(f"df{k}", (x / 5, y / 5, 0)) for k, (x, y, _) in enumerate(_CORNERS)]
NETWORKS = {
    "lone": _network(AIR, transmitters=(EAST,)),
    "two": _network(AIR, transmitters=(WEST, EAST)),
    "3d": _network(
        AIR, transmitters=tuple(replace(own, elevation_sigma_deg=0.2) for own in (WEST, EAST))
    ),
    "cliff": _network(SEA, transmitters=(radar("cliff", (10, 20, 90), range_max_m=8e3),)),
    "finders": _network(SEA, direction_finders=tuple(_HARBOUR)),
    "radar-finder": _network(
        SEA,
        transmitters=(radar("quay", (2e3, 0, 15), 2.5, range_max_m=9e3),),
        # Its targets lie neither north nor north-east, where a mirror would leave them in place.
        direction_finders=(finder("df0", (-4.4e3, -1.5e3, 0)),),
    ),
    "receivers": _network(
        AIR,
        transmitter=radar("tx", (0, 0, 20), elevation_sigma_deg=0.3),
        receivers=tuple(_LISTENERS[:4]),
    ),
    "pair": _network(AIR, transmitters=(radar("tx", (0, 0, 20)),), receivers=(_LISTENERS[1],)),
    "tdoa": _network(
        AIR,
        node=Node(kind="tdoa"),
        receivers=tuple(_LISTENERS),
        direction_finders=(finder("tower", (4e3, -3e3, 30), 0.5),),
    ),
}


class Heard(NamedTuple):
    sensor: int
    report: Report
    truths_m: list  # of each detection; None for clutter


def _targets(network, count, rng):
    """A function from a time to the places of targets that go straight and level."""
    size_m, speed_mps = (2.5e3, 10.0) if network.world.is_level else (3e4, 180.0)
    starts = rng.uniform(-size_m, size_m, (count, 3))
    starts[:, 2] = 0.0 if network.world.is_level else rng.uniform(3e3, 9e3, count)
    headings = rng.uniform(0, math.tau, count)
    velocities = speed_mps * np.column_stack([np.sin(headings), np.cos(headings), 0 * headings])
    return lambda time_s: starts + time_s * velocities


def _report(network, i, time_s, places_m, rng):
    own, site = network.config.sensors[i], np.array(network.positions_m[i])
    east, north, up = (np.reshape(places_m, (-1, 3)) - site).T
    report = network.report_type(network.ids.index(own.id))(
        VERSION, own.id, round(1e6 * time_s), []
    )
    if i not in network.finders:
        paths_m = np.sqrt(east**2 + north**2 + up**2)
        if network.legs_of[i] == 2:
            paths_m += np.linalg.norm(np.reshape(places_m, (-1, 3)) - network.sources_m[i], axis=1)
        report.delays_s = (rng.normal(paths_m, network.sigmas_m[i]) / network.speed_mps).tolist()
    if own.azimuth_sigma_deg:
        azimuths_deg = rng.normal(np.degrees(np.arctan2(east, north)), own.azimuth_sigma_deg)
        report.azimuths_deg = (azimuths_deg % 360).tolist()
    if own.elevation_sigma_deg:
        elevations_deg = np.degrees(np.arctan2(up, np.hypot(east, north)))
        report.elevations_deg = rng.normal(elevations_deg, own.elevation_sigma_deg).tolist()
    return report


def reports_of(network, seconds, seed=0, count=5, clutter=1.0):
    """In the order of time. A sensor that does not turn looks once a second."""
    rng, heard = np.random.default_rng(seed), []
    places_at = _targets(network, count, rng)
    for i, site in enumerate(network.positions_m):
        period_s, is_emitted = network.scan_periods_s.get(i), network.shares_offset[i]
        for start_s in np.arange(0.0, seconds, period_s or 1.0):
            false = list(_targets(network, rng.poisson(clutter * (not is_emitted)), rng)(0.0))
            seen = [k for k in range(count) if rng.random() < 0.95]
            if not (period_s or is_emitted):
                truths = [places_at(start_s)[k] for k in seen]
                report = _report(network, i, start_s, truths + false, rng)
                heard.append(Heard(i, report, truths + [None] * len(false)))
                continue
            for k, place in [
                *((k, places_at(start_s)[k]) for k in seen),
                *((None, f) for f in false),
            ]:
                turn = math.atan2(*(place - site)[:2]) / math.tau % 1
                time_s = start_s + (period_s * turn if period_s else k / count)
                place = place if k is None else places_at(time_s)[k]
                report = _report(network, i, time_s, [place], rng)
                if is_emitted:
                    report.signals = [f"{k} at {start_s:g}"]
                heard.append(Heard(i, report, [None if k is None else place]))
    return sorted(heard, key=lambda each: each.report.time_us)


def misstated(heard, sensors, change, until_s=math.inf, key="azimuths_deg"):
    def changed(report):
        if report.sensor not in sensors or report.time_us > 1e6 * until_s:
            return report
        return replace(report, **{key: [change(angle) for angle in getattr(report, key)]})

    return [each._replace(report=changed(each.report)) for each in heard]


def write_table(path, heard, has_truth=False):
    header = ["time_us", "sensor", "delay_s", "azimuth_deg", "elevation_deg", "signal"]
    rows = [header + ["true_x_m", "true_y_m", "true_z_m"] * has_truth]
    for _, report, truths_m in heard:
        lists = report.delays_s, report.azimuths_deg, report.elevations_deg
        for k, truth_m in enumerate(truths_m):
            cells = [own[k] if own else "" for own in (*lists, getattr(report, "signals", None))]
            truth = list(truth_m) if has_truth and truth_m is not None else []
            rows.append([report.time_us, report.sensor, *cells, *truth])
        if not truths_m:
            rows.append([report.time_us, report.sensor])
    used = [
        k for k in range(len(rows[0])) if any(row[k : k + 1] not in ([], [""]) for row in rows[1:])
    ]
    return write_rows(path, ([row[k] for k in used if k < len(row)] for row in rows))
