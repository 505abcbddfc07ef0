"""Read the tracks of a GPX file, of version 1.0 or 1.1."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from fusion_node.config.network import Network
from fusion_node.config.schema import Site
from fusion_node.errors import InputError, printable
from fusion_node.evaluation.truth import Truth, truth_of
from fusion_node.offline.tables import times

MOST_BYTES = 100_000_000
_MOST_DEPTH, _MOST_TEXT = 32, 200


def is_gpx(path: Path) -> bool:
    if path.suffix.lower() == ".gpx" or not path.is_file():
        return path.suffix.lower() == ".gpx"
    with path.open("rb") as file:
        return b"<gpx" in file.read(1024)


class _Reader:
    def __init__(self, path: Path, geoid_height_m: float) -> None:
        self.tracks: list[tuple[str, list[tuple[float, ...]]]] = []
        self.untimed = 0
        self._path, self._geoid_height_m = path, geoid_height_m
        self._open: list[str] = []
        self._point: dict[str, str] = {}
        self._text = ""
        self.parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._add_text
        # Entities can make a small file expand without end, and only a DOCTYPE can declare them.
        parser.StartDoctypeDeclHandler = lambda *_: self._refuse(
            "has a DOCTYPE, which may declare entities; GPX needs none, so remove it"
        )

    def _refuse(self, fault: str) -> NoReturn:
        raise InputError(f"{self._path}: line {self.parser.CurrentLineNumber}: {fault}")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._open.append(name := name.rpartition(" ")[2])
        self._text = ""
        if len(self._open) > _MOST_DEPTH:
            self._refuse(f"its elements are nested over {_MOST_DEPTH} deep")
        if name == "trk":
            self.tracks.append(("", []))
        elif name == "trkpt":
            self._point = {key: attributes.get(key, "") for key in ("lat", "lon")}

    def _add_text(self, text: str) -> None:
        self._text = (self._text + text).lstrip()[:_MOST_TEXT]

    def _end(self, _: str) -> None:
        name, parent = self._open.pop(), "".join(self._open[-1:])
        if parent == "trkpt":
            self._point[name] = self._text.strip()
        elif (name, parent) == ("name", "trk"):
            self.tracks[-1] = self._text.strip(), self.tracks[-1][1]
        elif name == "trkpt" and self.tracks:
            self._add_point()

    def _number(self, key: str, default: float | None = None) -> float:
        text = self._point.get(key, "")
        try:
            if abs(value := float(text)) < 1e9:
                return value
        except ValueError:
            if not text and default is not None:
                return default
        return self._refuse(f"a point's {key} is {printable(text, 40)!r}, which is no number")

    def _add_point(self) -> None:
        if not (stamp := self._point.get("time")):
            self.untimed += 1
            return
        latitude_deg, longitude_deg = self._number("lat"), self._number("lon")
        height_m = self._number("ele", math.nan) + self._number("geoidheight", self._geoid_height_m)
        try:
            Site(latitude_deg, longitude_deg, 0.0)
        except ValueError as error:
            self._refuse(str(error))
        try:
            time_s = times.from_date(stamp, "dmy")[0] / 1e6
        except ValueError as error:
            self._refuse(f"a point's time {printable(stamp, 40)!r} {error}")
        self.tracks[-1][1].append((time_s, latitude_deg, longitude_deg, height_m))


def read_gpx(path: Path, network: Network, warn: Callable[[str], object]) -> list[Truth]:
    """Each `trk` is a target. Its `ele` is above sea level, so the geoid's height is added."""
    reader = _Reader(path, network.config.node.geoid_height_m)
    try:
        if (size := path.stat().st_size) > MOST_BYTES:
            raise InputError(
                f"{path}: has {size / 1e6:,.0f} MB, and the limit for GPX is {MOST_BYTES / 1e6:.0f} MB; "
                "cut it, or give the log as a table"
            )
        reader.parser.Parse(path.read_bytes().lstrip(), True)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from None
    except (expat.ExpatError, LookupError) as error:
        # A logger that loses its power leaves the last elements open.
        if not any(points for _, points in reader.tracks):
            raise InputError(f"{path}: is not valid GPX: {error}") from None
        warn(f"{path}: is cut short or damaged, and was read up to there: {error}")
    if reader.untimed:
        warn(f"{path}: {reader.untimed:,} points have no time, and were passed over")
    if not (tracks := [(name, points) for name, points in reader.tracks if points]):
        raise InputError(f"{path}: has no track point with a time; routes and waypoints are no log")
    return [truth_of(name or path.stem, path, points, network, True) for name, points in tracks]
