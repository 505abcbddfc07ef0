"""Tracks as lines of SBS, the text that BaseStation wrote and that map programs still read."""

import math
import re
from datetime import UTC, datetime, timedelta

import numpy as np

from fusion_node.bridges.heights import is_height_known
from fusion_node.config.geodesy import turn_between
from fusion_node.wire.messages import Geodetic, Track

_FOOT_M, _KNOT_MPS = 0.3048, 1852 / 3600
_UNASSIGNED = 0xFF0000  # no state's aircraft have these addresses


def address_of(emitter: str | None) -> int | None:
    """A Mode S address, if the name is one."""
    return int(emitter, 16) if emitter and re.fullmatch("[0-9a-fA-F]{6}", emitter) else None


def date_of(time_us: int) -> datetime:
    """A time that is no date, such as a count from some start, becomes the nearest that is."""
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(
        microseconds=min(max(time_us, 0), 2 * 10**17)
    )


def _date_and_time(when: datetime) -> str:
    return f"{when:%Y/%m/%d,%H:%M:%S.%f}"[:-3]


def sbs_line(track: Track, origin: Geodetic, geoid_height_m: float, style: str) -> bytes:
    at = track.geodetic
    assert at
    turn = turn_between(origin, at)
    east, north, up = (turn @ track.velocity_mps).tolist()
    spread = turn @ track.covariance_m2 @ turn.T
    error_m = math.sqrt(np.trace(spread[:2, :2]))
    vertical = round((at.height_m - geoid_height_m) / _FOOT_M), round(60 * up / _FOOT_M)
    altitude, climb = vertical if is_height_known(spread) else ("", "")
    address = address_of(track.emitter) or _UNASSIGNED + track.track % 0xFFFF
    fields = (
        *("MLAT" if style == "vrs" else "MSG", 3, 1, 1, f"{address:06X}", 1),
        *(_date_and_time(date_of(track.time_us)), _date_and_time(datetime.now(UTC)), ""),
        altitude,
        *(
            round(math.hypot(east, north) / _KNOT_MPS),
            round(math.degrees(math.atan2(east, north))) % 360,
        ),
        *(f"{at.latitude_deg:.6f}", f"{at.longitude_deg:.6f}", climb, ""),
        *("", "" if style == "vrs" else round(error_m), "", ""),
    )
    return (",".join(map(str, fields)) + "\r\n").encode()
