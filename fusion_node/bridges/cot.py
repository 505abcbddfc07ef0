"""Tracks as Cursor-on-Target events, which TAK clients and servers show."""

import math
from datetime import timedelta
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from fusion_node.bridges.sbs import date_of
from fusion_node.config.geodesy import turn_between
from fusion_node.errors import printable
from fusion_node.wire.messages import Geodetic, Track


def cot_event(track: Track, origin: Geodetic, kind: str, now_us: int, lasts_s: float) -> bytes:
    """An ended track's event is stale at once. A replay's times become the present, or TAK would hide it."""
    at = track.geodetic
    assert at
    turn = turn_between(origin, at)
    (east, north, _), spread = turn @ track.velocity_mps, turn @ track.covariance_m2 @ turn.T
    start = date_of(track.time_us if 0 <= now_us - track.time_us < 1e6 * lasts_s else now_us)
    now = date_of(now_us)
    start = now if track.ended else start
    times = {
        "time": start,
        "start": start,
        "stale": now + timedelta(seconds=0 if track.ended else lasts_s),
    }
    event = Element(
        "event",
        {name: f"{when:%Y-%m-%dT%H:%M:%S.%f}"[:-3] + "Z" for name, when in times.items()},
        version="2.0",
        uid=f"{track.node}-{track.numbering or track.run}-{track.track}",
        type=kind,
        how="m-f",  # by a machine, fused from several sensors
    )
    sigmas = {"ce": math.sqrt(np.linalg.eigvalsh(spread[:2, :2])[1]), "le": math.sqrt(spread[2, 2])}
    place = {
        "lat": f"{at.latitude_deg:.8f}",
        "lon": f"{at.longitude_deg:.8f}",
        "hae": f"{at.height_m:.3f}",
    }
    SubElement(event, "point", place | {name: f"{sigma:.3f}" for name, sigma in sigmas.items()})
    detail, course = SubElement(event, "detail"), math.degrees(math.atan2(east, north)) % 360
    SubElement(
        detail, "contact", callsign=printable(track.emitter or f"{track.node} {track.track}")
    )
    SubElement(detail, "track", course=f"{course:.1f}", speed=f"{math.hypot(east, north):.2f}")
    return bytes(tostring(event, "utf-8", xml_declaration=True))
