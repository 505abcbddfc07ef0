"""`fusion-node tail`: print estimates, or tracks, as they come."""

import argparse
import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import islice

import msgspec

from fusion_node.cli.common import keys_of, note
from fusion_node.client import Estimate, Subscriber, Track, TrackSubscriber
from fusion_node.errors import printable

_PATIENCE_S = 3.0
_HEADING = "time (UTC)   {:>7} {:>11} {:>11} {:>10}      ± m {}"
_LOCAL, _GEODETIC = ("east m", "north m", "up m"), ("latitude °", "longitude °", "height m")

Node = Subscriber | TrackSubscriber


def run(arguments: argparse.Namespace) -> None:
    kind = TrackSubscriber if arguments.tracks else Subscriber
    first, last = (
        ("track", " m/s course ° climb m/s") if arguments.tracks else ("seq", "used  flags")
    )
    with kind(arguments.endpoint, timeout_s=_PATIENCE_S, keys=keys_of(arguments)) as node:
        shown = None
        for message in islice(_messages(node, arguments.endpoint), arguments.count):
            if arguments.json:
                print(msgspec.json.encode(message).decode(), flush=True)
                continue
            if (columns := _GEODETIC if message.geodetic else _LOCAL) != shown:
                print(_HEADING.format(first, *(shown := columns), last))
            print(_line(message), flush=True)


def _messages(node: Node, endpoint: str) -> Iterator[Estimate | Track]:
    """While there are none, standard error says why, once."""
    said, lost, noun = None, 0, "estimates" if isinstance(node, Subscriber) else "tracks"
    restarts = 0
    while True:
        node.status = None
        try:
            message = node.receive()
            if node.restarts > restarts:
                restarts = node.restarts
                is_new = isinstance(message, Track) and message.numbering in (None, message.run)
                note(
                    "the node has restarted"
                    + ("; its tracks are numbered afresh" if is_new else "")
                )
            yield message
            said = None
        except TimeoutError:
            if (cause := _why_none(node, endpoint, noun))[0] != said:
                said = cause[0]
                note(printable(cause[1], 1000))
        if node.lost > lost:
            note(f"{node.lost - lost} {noun} were lost on the way")
            lost = node.lost


def _why_none(node: Node, endpoint: str, noun: str) -> tuple[str, str]:
    if node.status is None:
        return (
            "absent",
            f"no node answers at {endpoint}; waiting (is it running, and does it need keys?)",
        )
    if node.status.get("state") == "starting":
        return "starting", "the node is starting; waiting"
    if noun == "tracks" and node.status.get("tracks") is None:
        return "off", "no tracks: add a [tracking] table to the node's config"
    for problem in node.status.get("problems", ()):
        return problem["code"], f"no {noun}: {problem['message']} {problem['mend']}"
    lacking = "no detections" if noun == "estimates" else "none"
    return "idle", f"no {noun}: the node is well, but has {lacking}"


def _line(message: Estimate | Track) -> str:
    spread = math.sqrt(sum(message.covariance_m2[i][i] for i in range(3)))
    digits = 1 if spread >= 1 else 3
    place = "{1:>11.{0}f} {2:>11.{0}f} {3:>10.{0}f}".format(digits, *message.position_m)
    if at := message.geodetic:
        place = f"{at.latitude_deg:>11.6f} {at.longitude_deg:>11.6f} {at.height_m:>10.{digits}f}"
    if isinstance(message, Track):
        east, north, up = message.velocity_mps
        course = round(math.degrees(math.atan2(east, north))) % 360
        number, figures = message.track, f"{math.hypot(east, north):>4.0f} {course:>8} {up:>9.1f}"
        words = ["ended"] * message.ended
    else:
        used = sum(not echo.outlier for echo in message.measurements)
        number, figures, words = message.seq, f"{used:>4}", list(message.flags)
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(
        microseconds=message.time_us % 86_400_000_000
    )
    return (
        f"{moment.time().isoformat('milliseconds')} {number:>7} {place} "
        f"{spread:>8.{digits}f} {figures}  {printable(' '.join([*words, message.emitter or '']))}"
    ).rstrip()
