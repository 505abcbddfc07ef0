"""What a map shows of an estimate or a track, on the Earth: its facts, its ellipse, its line."""

import math
import sqlite3
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fusion_node.bridges.sbs import date_of
from fusion_node.config.geodesy import LocalFrame, turn_between
from fusion_node.config.network import Network
from fusion_node.wire.messages import Estimate, Geodetic, Track

Place = tuple[float, float, float]  # longitude, latitude, and height above the ellipsoid
Facts = dict[str, str | float | None]

_SIGMAS_95 = math.sqrt(5.991)  # χ² with two degrees of freedom
_ANGLES = np.linspace(0, 2 * math.pi, 24, endpoint=False)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_WIDEST_M = 1e6  # an ellipse is cut to this, so that it stays a small patch of the Earth


def place_of(at: Geodetic | None) -> Place:
    assert at
    return round(at.longitude_deg, 9), round(at.latitude_deg, 9), round(at.height_m, 4)


def iso_time(time_us: int) -> str:
    return f"{date_of(time_us):%Y-%m-%dT%H:%M:%S.%f}Z"


def sites_of(network: Network) -> Iterator[tuple[str, str, Place]]:
    """The kind, name and place of all that the config places."""
    assert network.frame
    roles = ["transmitter" if k == i else "receiver" for i, k in enumerate(network.transmitter_of)]
    roles[network.finders.start :] = ["direction_finder"] * len(network.finders)
    sites = list(zip(roles, network.ids, network.positions_m, strict=True))
    sites += [("illuminator", *item) for item in network.illuminators_m.items()]
    sites += [("beacon", *item) for item in network.beacons_m.items()]
    return ((role, name, place_of(network.frame.geodetic(at))) for role, name, at in sites)


def facts_and_ellipse(frame: LocalFrame, estimate: Estimate) -> tuple[Facts, list[Place]]:
    """The ellipse is level, holds the target 95 times in 100, and runs anticlockwise to its start."""
    assert estimate.geodetic
    origin = frame.origin
    turn = turn_between(Geodetic(origin.latitude_deg, origin.longitude_deg, 0.0), estimate.geodetic)
    spread = turn @ estimate.covariance_m2 @ turn.T
    (east, shared), north = spread[0, :2], spread[1, 1]
    angle = math.atan2(2 * shared, east - north) / 2
    middle = (east + north) / 2
    half = math.hypot((east - north) / 2, shared)
    sigmas = np.sqrt([middle + half, max(middle - half, 0.0)])
    (cosine, sine) = (math.cos(angle), math.sin(angle))
    level = _CIRCLE * np.minimum(_SIGMAS_95 * sigmas, _WIDEST_M) @ [[cosine, sine], [-sine, cosine]]
    ring = [
        place_of(frame.geodetic(at)) for at in (estimate.position_m + level @ turn[:2]).tolist()
    ]
    facts: Facts = {
        "time": iso_time(estimate.time_us),
        "time_s": estimate.time_us / 1e6,
        "height_m": estimate.geodetic.height_m,
        "sigma_major_m": float(sigmas[0]),
        "sigma_minor_m": float(sigmas[1]),
        "major_azimuth_deg": (90 - math.degrees(angle)) % 180,
        "sigma_height_m": math.sqrt(spread[2, 2]),
        "flags": " ".join(estimate.flags),
    }
    names = {
        "emitter": estimate.emitter,
        "signal": estimate.signal,
        "transmitter": estimate.transmitter,
    }
    return facts | {key: name for key, name in names.items() if name is not None}, [*ring, ring[0]]


def _crossing(a: Place, b: Place, longitude: float) -> Place:
    share = (longitude - a[0]) / (b[0] - a[0]) if b[0] != a[0] else 0.0
    return longitude, a[1] + share * (b[1] - a[1]), a[2] + share * (b[2] - a[2])


def at_the_meridian(a: Place, b: Place) -> tuple[Place, Place] | None:
    """Where a step across the 180th meridian leaves the map, and where it comes back."""
    if abs(b[0] - a[0]) <= 180:
        return None
    edge = math.copysign(180.0, a[0])
    leaves = _crossing(a, (b[0] + 2 * edge, *b[1:]), edge)
    return leaves, (-edge, *leaves[1:])


def cut_ring(ring: list[Place]) -> list[list[Place]]:
    """The ring, or its parts on each side of the 180th meridian."""
    if max(at[0] for at in ring) - min(at[0] for at in ring) <= 180:
        return [ring]
    sides: dict[bool, list[Place]] = {True: [], False: []}
    for a, b in pairwise(ring):
        sides[a[0] > 0].append(a)
        for at in at_the_meridian(a, b) or ():
            sides[at[0] > 0].append(at)
    return [[*side, side[0]] for side in sides.values() if len(side) > 2]


class Line(NamedTuple):
    number: int
    emitter: str | None
    start_us: int
    end_us: int
    points: int


class Lines:
    """Tracks' messages come interleaved, so they wait in a database on disk until the end."""

    def __init__(self) -> None:
        self._store = sqlite3.connect("")
        self._store.execute(
            "CREATE TABLE points (track, time_us, longitude, latitude, height, emitter)"
        )
        self._store.execute("CREATE INDEX by_track ON points (track)")

    def add(self, tracks: list[Track]) -> None:
        rows = (
            (t.track, t.time_us, *place_of(t.geodetic), t.emitter) for t in tracks if not t.ended
        )
        self._store.executemany("INSERT INTO points VALUES (?, ?, ?, ?, ?, ?)", rows)

    def __iter__(self) -> Iterator[Line]:
        columns = "track, max(emitter), min(time_us), max(time_us), count(*)"
        return map(Line._make, self._store.execute(f"SELECT {columns} FROM points GROUP BY track"))

    def points(self, line: Line) -> Iterator[tuple[int, Place]]:
        """A track of one point has it twice, since a line needs two."""
        query = (
            "SELECT time_us, longitude, latitude, height FROM points WHERE track = ? ORDER BY rowid"
        )
        for time_us, longitude, latitude, height in self._store.execute(query, (line.number,)):
            yield from [(time_us, (longitude, latitude, height))] * (2 if line.points == 1 else 1)

    def close(self) -> None:
        self._store.close()
