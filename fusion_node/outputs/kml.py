"""KML, for Google Earth. Heights are above sea level, by the config's geoid height."""

import shutil
import tempfile
from collections.abc import Iterable, Sequence
from typing import IO
from xml.sax.saxutils import escape

from fusion_node.config.network import Network
from fusion_node.errors import printable
from fusion_node.outputs import shapes
from fusion_node.outputs.writer import Writer
from fusion_node.wire.messages import Estimate, Track

_START = """<?xml version="1.0" encoding="UTF-8"?>
<kml xmlns="http://www.opengis.net/kml/2.2" xmlns:gx="http://www.google.com/kml/ext/2.2">
<Document>
<Style id="estimate"><IconStyle><scale>0.5</scale></IconStyle>
<LabelStyle><scale>0</scale></LabelStyle></Style>
<Style id="ellipse"><LineStyle><color>b0ffc85c</color></LineStyle>
<PolyStyle><fill>0</fill></PolyStyle></Style>
<Style id="track"><LineStyle><color>ff6de8f2</color><width>2</width></LineStyle></Style>
"""
_ABSOLUTE = "<altitudeMode>absolute</altitudeMode>"


def _text(value: object) -> str:
    """XML cannot hold control characters, even escaped."""
    return escape(printable(text := str(value), len(text)), {'"': "&quot;"})


def _placemark(name: object, style: str, when: str, facts: shapes.Facts) -> str:
    """Up to its geometry."""
    data = "".join(
        f'<Data name="{_text(k)}"><value>{_text(v)}</value></Data>' for k, v in facts.items()
    )
    link = f"<styleUrl>#{style}</styleUrl>" if style else ""
    return f"<Placemark><name>{_text(name)}</name>{when}{link}<ExtendedData>{data}</ExtendedData>"


class KmlWriter(Writer):
    def __init__(self, file: IO[str], network: Network, kept: Sequence[str]) -> None:
        super().__init__(file, network, kept)
        self._lines, self._has_estimates = shapes.Lines(), False
        self._ellipses = tempfile.TemporaryFile("w+", encoding="utf-8")  # noqa: SIM115 (`finish` closes it)
        file.write(_START)

    def _numbers(self, at: shapes.Place, between: str = ",") -> str:
        height_m = at[2] - self._network.config.node.geoid_height_m
        return f"{at[0]:.9f}{between}{at[1]:.9f}{between}{height_m:.4f}"

    def _coordinates(self, places: Iterable[shapes.Place]) -> str:
        return f"<coordinates>{' '.join(map(self._numbers, places))}</coordinates>"

    def _point(self, at: shapes.Place) -> str:
        return f"<Point>{_ABSOLUTE}{self._coordinates([at])}</Point></Placemark>\n"

    def estimate(self, estimate: Estimate, kept: Sequence[str]) -> None:
        assert self._network.frame
        if not self._has_estimates:
            self._has_estimates = True
            self._file.write("<Folder><name>estimates</name>\n")
        facts, ring = shapes.facts_and_ellipse(self._network.frame, estimate)
        name = estimate.emitter or facts["time"]
        when = f"<TimeStamp><when>{facts['time']}</when></TimeStamp>"
        facts = {"kind": "estimate"} | facts | dict(zip(self._kept, kept, strict=True))
        self._file.write(
            _placemark(name, "estimate", when, facts)
            + self._point(shapes.place_of(estimate.geodetic))
        )
        polygons = "".join(
            f"<Polygon>{_ABSOLUTE}<outerBoundaryIs><LinearRing>{self._coordinates(part)}</LinearRing>"
            "</outerBoundaryIs></Polygon>"
            for part in shapes.cut_ring(ring)
        )
        start = _placemark(name, "ellipse", when, {"kind": "ellipse"})
        self._ellipses.write(f"{start}<MultiGeometry>{polygons}</MultiGeometry></Placemark>\n")

    def tracks(self, tracks: list[Track]) -> None:
        self._lines.add(tracks)

    def finish(self) -> None:
        file, points = self._file, self._lines.points
        if self._has_estimates:
            file.write("</Folder>\n<Folder><name>ellipses</name>\n")
            self._ellipses.seek(0)
            shutil.copyfileobj(self._ellipses, file)
        else:
            file.write("<Folder><name>tracks</name>\n")
        for line in self._lines:
            facts: shapes.Facts = {
                "kind": "track",
                "track": line.number,
                "emitter": line.emitter or "",
            }
            file.write(
                f"{_placemark(line.emitter or line.number, 'track', '', facts)}<gx:Track>{_ABSOLUTE}\n"
            )
            file.writelines(
                f"<when>{shapes.iso_time(time_us)}</when>\n" for time_us, _ in points(line)
            )
            file.writelines(
                f"<gx:coord>{self._numbers(at, ' ')}</gx:coord>\n" for _, at in points(line)
            )
            file.write("</gx:Track></Placemark>\n")
        file.write("</Folder>\n<Folder><name>sensors</name>\n")
        for kind, name, at in shapes.sites_of(self._network):
            file.write(_placemark(name, "", "", {"kind": kind}) + self._point(at))
        file.write("</Folder>\n</Document>\n</kml>\n")
        self._ellipses.close()
        self._lines.close()
        super().finish()
