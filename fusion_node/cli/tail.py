"""`fusion-node tail`: print estimates as they come."""

import argparse
import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import islice

import msgspec

from fusion_node.cli.common import keys_of, note
from fusion_node.client import Estimate, Subscriber
from fusion_node.errors import printable

_PATIENCE_S = 3.0
_HEADING = "time (UTC)       seq {:>11} {:>11} {:>10}      ± m used  flags"
_LOCAL, _GEODETIC = ("east m", "north m", "up m"), ("latitude °", "longitude °", "height m")


def run(arguments: argparse.Namespace) -> None:
    with Subscriber(arguments.endpoint, timeout_s=_PATIENCE_S, keys=keys_of(arguments)) as node:
        shown = None
        for estimate in islice(_estimates(node, arguments.endpoint), arguments.count):
            if arguments.json:
                print(msgspec.json.encode(estimate).decode(), flush=True)
                continue
            if (columns := _GEODETIC if estimate.geodetic else _LOCAL) != shown:
                print(_HEADING.format(*(shown := columns)))
            print(_line(estimate), flush=True)


def _estimates(node: Subscriber, endpoint: str) -> Iterator[Estimate]:
    """The estimates; while there are none, standard error says why, once."""
    said, lost = None, 0
    while True:
        node.status = None
        try:
            yield node.receive()
            said = None
        except TimeoutError:
            if (cause := _why_none(node, endpoint))[0] != said:
                said = cause[0]
                note(printable(cause[1], 1000))
        if node.lost > lost:
            note(f"{node.lost - lost} estimates were lost on the way")
            lost = node.lost


def _why_none(node: Subscriber, endpoint: str) -> tuple[str, str]:
    if node.status is None:
        return (
            "absent",
            f"no node answers at {endpoint}; waiting (is it running, and does it need keys?)",
        )
    if node.status.get("state") == "starting":
        return "starting", "the node is starting; waiting"
    for problem in node.status.get("problems", ()):
        return problem["code"], f"no estimates: {problem['message']} {problem['mend']}"
    return "idle", "no estimates: the node is well, but has no detections"


def _line(estimate: Estimate) -> str:
    spread = math.sqrt(sum(estimate.covariance_m2[i][i] for i in range(3)))
    digits = 1 if spread >= 1 else 3
    place = "{1:>11.{0}f} {2:>11.{0}f} {3:>10.{0}f}".format(digits, *estimate.position_m)
    if at := estimate.geodetic:
        place = f"{at.latitude_deg:>11.6f} {at.longitude_deg:>11.6f} {at.height_m:>10.{digits}f}"
    used = sum(not echo.outlier for echo in estimate.measurements)
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(
        microseconds=estimate.time_us % 86_400_000_000
    )
    return (
        f"{moment.time().isoformat('milliseconds')} {estimate.seq:>7} {place} "
        f"{spread:>8.{digits}f} {used:>4}  "
        f"{printable(' '.join([*estimate.flags, estimate.emitter or '']))}"
    ).rstrip()
