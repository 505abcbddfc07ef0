"""`fusion-node tail`: print estimates, tracks or events as they come."""

import argparse
import contextlib
import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import islice

import msgspec

from fusion_node.cli.common import keys_of, note
from fusion_node.client import Estimate, Event, EventSubscriber, Subscriber, Track, TrackSubscriber
from fusion_node.config.geodesy import turn_between
from fusion_node.errors import printable
from fusion_node.wire.messages import Geodetic

_PATIENCE_S = 3.0
_HEADING = "time (UTC)   {:>7} {:>11} {:>11} {:>10}      ± m {}"
_LOCAL, _GEODETIC = ("east m", "north m", "up m"), ("latitude °", "longitude °", "height m")

Node = Subscriber | TrackSubscriber | EventSubscriber
_NOUNS = {Subscriber: "estimates", TrackSubscriber: "tracks", EventSubscriber: "events"}


def run(arguments: argparse.Namespace) -> None:
    kind: type[Node] = (
        TrackSubscriber if arguments.tracks else EventSubscriber if arguments.events else Subscriber
    )
    first, last = (
        ("track", " m/s course ° climb m/s") if arguments.tracks else ("seq", "used  flags")
    )
    with kind(arguments.endpoint, timeout_s=_PATIENCE_S, keys=keys_of(arguments)) as node:
        shown, origins = None, _Origins(node)
        for message in islice(_messages(node, arguments.endpoint), arguments.count):
            if arguments.json:
                print(msgspec.json.encode(message).decode(), flush=True)
                continue
            if isinstance(message, Event):
                print(_line_of_event(message), flush=True)
                continue
            if (columns := _GEODETIC if message.geodetic else _LOCAL) != shown:
                print(_HEADING.format(first, *(shown := columns), last))
            print(_line(message, origins), flush=True)


class _Origins:
    """A velocity is on the axes of the node's origin, which only a status tells, and which a restart
    may change."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._run: int | None = None
        self._origin: Geodetic | None = None

    def of(self, track: Track) -> Geodetic | None:
        """For a run's first track it waits for a status. It is None if that run has sent none."""
        if track.run != self._run:
            self._run, self._origin = track.run, None
            if (self._node.status or {}).get("run") != track.run:
                with contextlib.suppress(TimeoutError):
                    self._node.receive_status()
        if (status := self._node.status) and status.get("run") == track.run:
            self._origin = msgspec.convert(status.get("origin"), Geodetic | None)
        return self._origin


def _messages(node: Node, endpoint: str) -> Iterator[Estimate | Track | Event]:
    """While there are none, standard error says why, once."""
    said, lost, noun = None, 0, _NOUNS[type(node)]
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
            said = "idle" if noun == "events" else None  # A pause between events is no news.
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
    if noun == "events":
        return "idle", "the node answers; waiting for events"
    for problem in node.status.get("problems", ()):
        return problem["code"], f"no {noun}: {problem['message']} {problem['mend']}"
    lacking = "no detections" if noun == "estimates" else "none"
    return "idle", f"no {noun}: the node is well, but has {lacking}"


def _motion(track: Track, origins: _Origins) -> str:
    """Ground speed, course and climb, on the target's own north and up."""
    east, north, up = track.velocity_mps
    if track.geodetic:
        if not (origin := origins.of(track)):
            return f"{'?':>4} {'?':>8} {'?':>9}"
        east, north, up = turn_between(origin, track.geodetic) @ track.velocity_mps
    course = round(math.degrees(math.atan2(east, north))) % 360
    return f"{math.hypot(east, north):>4.0f} {course:>8} {up:>z9.1f}"


def _time_of_day(time_us: int) -> str:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=time_us % 86_400_000_000)
    return moment.time().isoformat("milliseconds")


def _line_of_event(event: Event) -> str:
    if event.zone is None:
        parts = [
            event.code,
            event.sensor and f" of {event.sensor}",
            event.message and f": {event.message}",
        ]
    else:
        parts = [f"{event.zone}: track {event.track}", event.emitter and f" ({event.emitter})"]
        parts.append(", which ended" if event.ended else None)
    subject = "".join(filter(None, parts))
    return f"{_time_of_day(event.time_us)} {event.kind:<15} {printable(subject, 1000)}"


def _line(message: Estimate | Track, origins: _Origins) -> str:
    spread = math.sqrt(sum(message.covariance_m2[i][i] for i in range(3)))
    digits = 1 if spread >= 1 else 3
    place = "{1:>11.{0}f} {2:>11.{0}f} {3:>10.{0}f}".format(digits, *message.position_m)
    if at := message.geodetic:
        place = f"{at.latitude_deg:>11.6f} {at.longitude_deg:>11.6f} {at.height_m:>10.{digits}f}"
    if isinstance(message, Track):
        number, figures = message.track, _motion(message, origins)
        words = ["ended"] * message.ended + [f"in {zone}" for zone in message.zones]
    else:
        used = sum(not echo.outlier for echo in message.measurements)
        used += sum(not angle.outlier for angle in message.angles)
        number, figures, words = message.seq, f"{used:>4}", list(message.flags)
    return (
        f"{_time_of_day(message.time_us)} {number:>7} {place} "
        f"{spread:>8.{digits}f} {figures}  {printable(' '.join([*words, message.emitter or '']))}"
    ).rstrip()
