"""GeoJSON (RFC 7946), a feature a line. Heights are above the ellipsoid."""

import json
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import IO, Any

from fusion_node.config.network import Network
from fusion_node.outputs import shapes
from fusion_node.outputs.writer import Writer
from fusion_node.wire.messages import Estimate, Track

_as_json = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode


class GeoJsonWriter(Writer):
    def __init__(self, file: IO[str], network: Network, kept: Sequence[str]) -> None:
        super().__init__(file, network, kept)
        self._lines, self._separator = shapes.Lines(), "\n"
        file.write('{"type":"FeatureCollection","features":[')

    def _feature(self, shape: str, coordinates: Any, facts: shapes.Facts) -> None:
        geometry = {"type": shape, "coordinates": coordinates}
        self._start(_as_json({"type": "Feature", "properties": facts, "geometry": geometry}))

    def _start(self, text: str) -> None:
        self._file.write(self._separator + text)
        self._separator = ",\n"

    def estimate(self, estimate: Estimate, kept: Sequence[str]) -> None:
        assert self._network.frame
        facts, ring = shapes.facts_and_ellipse(self._network.frame, estimate)
        own = dict(zip(self._kept, kept, strict=True))
        self._feature(
            "Point", shapes.place_of(estimate.geodetic), {"kind": "estimate"} | facts | own
        )
        rings = shapes.cut_ring(ring)
        facts = {"kind": "ellipse", "time": facts["time"], "probability": 0.95}
        if len(rings) == 1:
            self._feature("Polygon", rings, facts)
        else:
            self._feature("MultiPolygon", [[part] for part in rings], facts)

    def tracks(self, tracks: list[Track]) -> None:
        self._lines.add(tracks)

    def _steps(self, line: shapes.Line) -> Iterator[tuple[str, int, shapes.Place]]:
        """Each point, with what stands before it in a list of lists that is cut at the meridian."""
        yield "[", *next(self._lines.points(line))
        for (_, before), (time_us, at) in pairwise(self._lines.points(line)):
            if ends := shapes.at_the_meridian(before, at):
                yield from ((",", time_us, ends[0]), ("],[", time_us, ends[1]))
            yield ",", time_us, at

    def _write_line(self, line: shapes.Line) -> None:
        is_cut, write = any(mark == "],[" for mark, _, _ in self._steps(line)), self._file.write
        start, end = ("[", "]]") if is_cut else ("", "]")
        facts = {"kind": "track", "track": line.number, "emitter": line.emitter}
        facts |= {"start": shapes.iso_time(line.start_us), "end": shapes.iso_time(line.end_us)}
        self._start(f'{{"type":"Feature","properties":{_as_json(facts)[:-1]},"times":{start}')
        self._file.writelines(
            f'{mark}"{shapes.iso_time(time_us)}"' for mark, time_us, _ in self._steps(line)
        )
        write(f'{end}}},"geometry":{{"type":"{"Multi" * is_cut}LineString","coordinates":{start}')
        self._file.writelines(mark + _as_json(at) for mark, _, at in self._steps(line))
        write(end + "}}")

    def finish(self) -> None:
        for line in self._lines:
            self._write_line(line)
        self._lines.close()
        for kind, name, at in shapes.sites_of(self._network):
            self._feature("Point", at, {"kind": kind, "name": name})
        self._file.write("\n]}\n")
        super().finish()
