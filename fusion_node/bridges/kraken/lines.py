"""The lines of `DOA_value.html` and of a recording, as reports."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from fusion_node.config.network import Network
from fusion_node.config.schema import Site
from fusion_node.errors import InputError, printable
from fusion_node.wire.messages import VERSION, Report

_FIELDS = 17 + 360  # those before the spectrum, and one for each degree
_UNIX_MS = 1e12, 1e13
# A finder whose GPS puts it farther than this from its place in the config is in a vehicle.
_GPS_ERROR_M = 30.0
_MOST_CHANNELS = 256
_WORDS = {
    "bearings": "bearings passed on",
    "repeats": "repeats",
    "torn": "torn or damaged lines",
    "no_fix": "bearings with no GPS fix",
    "node_not_ready": "reports for which no node was ready",
}


class Line(NamedTuple):
    time_ms: int
    azimuth_deg: float  # clockwise from true north
    frequency_hz: float
    station: str
    latitude_deg: float
    longitude_deg: float


def line_of(text: str) -> Line | None:
    """None unless it is whole. The file is rewritten in place, so a read may catch a part of it."""
    cells = text.strip().rstrip(",").split(",")
    if len(cells) != _FIELDS:
        return None
    try:
        numbers = [float(cells[k]) for k in (0, 1, 4, 8, 9, 10)]
    except ValueError:
        return None
    time_ms, angle, frequency_hz, latitude, longitude, heading = numbers
    is_sound = (
        math.isfinite(sum(numbers)) and _UNIX_MS[0] < time_ms < _UNIX_MS[1] and 0 <= angle <= 360
    )
    if not (is_sound and abs(latitude) <= 90 and abs(longitude) <= 180):
        return None
    return Line(
        int(time_ms), (angle + heading) % 360, frequency_hz, cells[7].strip(), latitude, longitude
    )


class Finder:
    """One of the config's direction finders."""

    def __init__(self, name: str, network: Network, has_names: bool = True) -> None:
        names = [network.ids[i] for i in network.finders]
        if name not in names:
            mend = f"it has {', '.join(names[:20])}" if names else "add [[direction_finders]]"
            raise InputError(
                f"{network.path} has no direction finder {printable(name, 64)}; {mend}"
            )
        self.id, self.counts, self._has_names = name, Counter[str](), has_names
        self._frame, self._home_m = network.frame, network.positions_m[network.ids.index(name)]
        self._latest_ms: dict[float, int] = {}  # by frequency
        self._has_moved, self._sent = False, 0

    @property
    def account(self) -> str:
        counts = [
            f"{self.counts[name]:,} {words}" for name, words in _WORDS.items() if self.counts[name]
        ]
        return f"{self.id}: {'; '.join(counts) or 'nothing has come'}"

    def reports(self, texts: Iterable[str]) -> Iterator[Report]:
        for time_ms, group in groupby(self._new_lines(texts), lambda line: line.time_ms):
            lines = list(group)
            report = Report(VERSION, self.id, 1000 * time_ms, [], self._sent)
            if not self._place(report, lines[0]):
                self.counts["no_fix"] += len(lines)
                continue
            report.azimuths_deg = [line.azimuth_deg for line in lines]
            if self._has_names:
                report.emitters = [f"{line.frequency_hz / 1e6:.7g} MHz" for line in lines]
            self._sent += 1
            self.counts["bearings"] += len(lines)
            yield report

    def _new_lines(self, texts: Iterable[str]) -> Iterator[Line]:
        for text in filter(str.strip, texts):
            if (line := line_of(text)) is None:
                self.counts["torn"] += 1
            elif self._latest_ms.get(line.frequency_hz) == line.time_ms:
                self.counts["repeats"] += 1
            else:
                if len(self._latest_ms) > _MOST_CHANNELS:
                    self._latest_ms.clear()
                self._latest_ms[line.frequency_hz] = line.time_ms
                yield line

    def _place(self, report: Report, line: Line) -> bool:
        """Whether its place is known. It keeps the config's height, since the device states none."""
        if not (self._frame and (line.latitude_deg or line.longitude_deg)):
            return not self._has_moved
        height_m = self._frame.geodetic(self._home_m).height_m
        place_m = self._frame.local(Site(line.latitude_deg, line.longitude_deg, height_m))
        self._has_moved |= math.dist(place_m, self._home_m) > _GPS_ERROR_M
        report.position_m = place_m if self._has_moved else None
        return True
