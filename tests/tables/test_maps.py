"""GeoJSON and KML as GDAL reads them, and Cursor-on-Target on loopback."""

import contextlib
import csv
import json
import re
import socket
import subprocess
from xml.etree import ElementTree

import numpy as np
import pymap3d
import pytest

from sim.scenario import load_scenario
from tests.support.commands import started, system_program
from tests.support.tables import IDS, MICROPHONES_M, solve, wood, write_rows

NAME = '<b a="1">&\x07]]>'
PLACE = "longitude_deg", "latitude_deg", "height_m"


def features_in(path):
    """Each one's fields, and the lists of points in its geometry."""
    text = subprocess.run(
        [system_program("ogrinfo"), "-ro", "-al", "-q", path],
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    for feature in text.split("OGRFeature(")[1:]:
        shape = re.search(r"(?m)^  [A-Z]+ Z (.*)", feature)[1]
        parts = [
            np.array([point.split() for point in part.split(",")], float)
            for part in re.findall(r"\(([^()]+)\)", shape)
        ]
        yield dict(re.findall(r"(?m)^  (\w+) \(\w+\) = (.*)", feature)), parts


def gaps_m(places, rows, geoid_m):
    expected = np.array([[float(row[name]) for name in PLACE] for row in rows])
    return np.linalg.norm(
        pymap3d.geodetic2enu(
            places[:, 1], places[:, 0], places[:, 2] + geoid_m, *expected.T[[1, 0, 2]]
        ),
        axis=0,
    )


@pytest.mark.parametrize("longitude", [8.0, 179.999475])
@pytest.mark.parametrize(("suffix", "geoid_m"), [("geojson", 0.0), ("kml", 47.0)])
def test_gdal_reads_the_maps_back_within_a_centimetre(suffix, geoid_m, longitude, tmp_path):
    network, way = wood((-17.0, longitude, 450.0)), np.linspace((20, 50, 12), (90, 70, 12), 40)
    times = np.arange(40)[:, None] + np.linalg.norm(way[:, None] - MICROPHONES_M, axis=2) / 340
    table = write_rows(
        tmp_path / "t.csv",
        [["emitter", "Species", *IDS], *([NAME, NAME, *row] for row in times.tolist())],
    )
    rows, _ = solve(table, network, "--tracks", tmp_path / "tracks.csv")
    points, lines = tmp_path / f"points.{suffix}", tmp_path / f"lines.{suffix}"
    solve(table, network, "--output", points, "--tracks", lines, "--keep", "Species")

    found = list(features_in(points))
    estimates, ellipses, sensors = (
        [f for f in found if f[0]["kind"] == kind] for kind in ("estimate", "ellipse", "receiver")
    )
    assert gaps_m(np.vstack([parts[0] for _, parts in estimates]), rows, geoid_m).max() < 0.01
    assert {fields["Species"].replace("\\x07", "\x07") for fields, _ in estimates} == {NAME}
    assert len(sensors) == 6
    for (_, parts), row in zip(ellipses, rows, strict=True):
        assert all(np.ptp(part[:, 0]) < 0.01 for part in parts)
        spread = [
            [float(row[f"covariance_{pair}_m2"]) for pair in line]
            for line in (("xx", "xy"), ("xy", "yy"))
        ]
        ring = np.vstack(parts)
        offsets = np.array(
            pymap3d.geodetic2enu(
                ring[:, 1], ring[:, 0], 462, float(row[PLACE[1]]), float(row[PLACE[0]]), 462
            )
        )[:2]
        assert (offsets * np.linalg.solve(spread, offsets)).sum(axis=0) == pytest.approx(
            5.99, rel=0.025
        )
    assert any(len(parts) > 1 for _, parts in ellipses) == (longitude > 179)

    ((_, parts),) = (feature for feature in features_in(lines) if feature[0]["kind"] == "track")
    assert len(parts) == 1 + (longitude > 179 and suffix == "geojson")
    line = np.vstack(parts)
    updates = [
        row
        for row in csv.DictReader((tmp_path / "tracks.csv").read_text().splitlines())
        if row["ended"] == "false"
    ]
    assert gaps_m(line[abs(line[:, 0]) != 180], updates, geoid_m).max() < 0.01
    if suffix == "geojson":
        assert np.size(
            np.hstack(json.loads(lines.read_text())["features"][0]["properties"]["times"])
        ) == len(line)


def test_a_map_needs_an_origin(tmp_path):
    (line,) = solve(
        write_rows(tmp_path / "t.csv", [IDS]), wood(None), "--output", tmp_path / "m.kml"
    )[1].splitlines()
    assert "node.origin" in line and not (tmp_path / "m.kml").exists()


def test_cot_events_have_a_lasting_uid_and_an_end(start_node, cleanup):
    node, events = start_node(config=load_scenario("aircraft")[1].config), {}
    listener = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    listener.bind(("127.0.0.1", 0))

    def listen():
        with contextlib.suppress(BlockingIOError):
            while True:
                event = ElementTree.fromstring(listener.recv(2048, socket.MSG_DONTWAIT))
                events.setdefault(event.get("uid"), []).append(event)

    bridge = cleanup.enter_context(
        started("fusion-node", "cot", node.output, "--to", f"127.0.0.1:{listener.getsockname()[1]}")
    )
    assert "sending" in bridge.stderr.readline()
    with started("radar-sim", "--scenario", "aircraft", "--snr", 20, "--connect", node.input):
        node.wait_until(lambda: len(events) == 6 and min(map(len, events.values())) > 1, listen)
    node.stop()
    listener.settimeout(30)
    while not all(own[-1].get("stale") == own[-1].get("time") for own in events.values()):
        event = ElementTree.fromstring(listener.recv(2048))
        events[event.get("uid")].append(event)
    for track in (track for track in node.tracks if track["ended"]):
        *earlier, last = events.pop(f"aircraft-{track['numbering']}-{track['track']}")
        assert all(event.get("stale") > event.get("time") for event in earlier)
        assert [
            float(last.find("point").get(key)) for key in ("lat", "lon", "hae")
        ] == pytest.approx(list(track["geodetic"].values()), abs=1e-3)
        assert last.find("detail/contact").get("callsign") == track["emitter"]
    assert not events
