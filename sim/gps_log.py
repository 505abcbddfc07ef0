"""The log that a GPS receiver on each of a scenario's targets would have written, as GPX."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from fusion_node.config.network import Network
from fusion_node.errors import InputError
from sim.flights import Flights
from sim.scenario import Scenario

_RATE_HZ, _MOST_POINTS = 5, 500_000


def _lines(
    scenario: Scenario, network: Network, start_us: int, times_s: list[float]
) -> Iterator[str]:
    assert network.frame
    geoid_m = network.config.node.geoid_height_m
    places_m = Flights(scenario.targets, network).positions_m(np.array(times_s)[:, None])
    yield '<gpx version="1.1" creator="radar-sim" xmlns="http://www.topografix.com/GPX/1/1">'
    for k, target in enumerate(scenario.targets):
        yield f"<trk><name>{escape(target.name or f'target {k + 1}')}</name><trkseg>"
        for time_s, place_m in zip(times_s, places_m[:, k].tolist(), strict=True):
            at, when = (
                network.frame.geodetic(place_m),
                datetime.fromtimestamp(start_us / 1e6 + time_s, UTC),
            )
            yield (
                f'<trkpt lat="{at.latitude_deg:.9f}" lon="{at.longitude_deg:.9f}">'
                f"<ele>{at.height_m - geoid_m:.3f}</ele><time>{when:%Y-%m-%dT%H:%M:%S.%f}Z</time>"
                f"<geoidheight>{geoid_m}</geoidheight></trkpt>"
            )
        yield "</trkseg></trk>"
    yield "</gpx>"


def write_gpx(
    path: Path, scenario: Scenario, network: Network, start_us: int, seconds: float
) -> None:
    if network.frame is None:
        raise InputError(f"--gpx needs latitude and longitude; add node.origin to {network.path}")
    if seconds * _RATE_HZ * len(scenario.targets) > _MOST_POINTS or start_us > 2e17:
        raise InputError(
            f"--gpx: a log has at most {_MOST_POINTS:,} points, of dates before the year 8000"
        )
    times_s = np.arange(0, seconds + 1 / _RATE_HZ, 1 / _RATE_HZ).tolist()
    with path.open("w", encoding="utf-8") as file:
        file.writelines(f"{line}\n" for line in _lines(scenario, network, start_us, times_s))
