"""KrakenSDR direction finders, against a stand-in."""

import csv
import math
import time

import numpy as np
import pytest

from fusion_node.bridges.kraken.lines import Finder
from fusion_node.config.network import load_network
from tests.support.commands import refusal, run, started
from tests.support.kraken import line_of, serving

START_MS, EMITTER_M = 1_800_000_000_000, (900.0, 1500.0)
CONFIG = """
[targets]
height_min_m = 0.0
height_max_m = 0.0
range_max_m = 10000.0
speed_max_mps = 0.01
[tracking]
[[direction_finders]]
id = "tower"
site = { latitude_deg = 48.0, longitude_deg = 9.0, height_m = 0.0 }
azimuth_sigma_deg = 2.0
[[direction_finders]]
id = "car"
site = { latitude_deg = 48.0, longitude_deg = 9.03, height_m = 0.0 }
azimuth_sigma_deg = 2.0
"""


@pytest.fixture
def network(tmp_path):
    (tmp_path / "node.toml").write_text(CONFIG)
    return load_network(tmp_path / "node.toml")


def line_from(network, site_m, time_ms, **more):
    at, (east, north) = network.frame.geodetic(site_m), np.subtract(EMITTER_M, site_m[:2])
    place = at.latitude_deg, at.longitude_deg
    return line_of(time_ms, math.degrees(math.atan2(east, north)), place=place, **more)


def test_headings_channels_repeats_torn_lines_and_a_lost_fix(network):
    finder, away = Finder("car", network), (48.01, 9.0)
    texts = [
        line_of(START_MS, 30.0, heading_deg=30.0),  # whose angle is 360
        line_of(START_MS, 10.0, 433_920_000, heading_deg=30.0),
        line_of(START_MS, 30.0, heading_deg=30.0),
        line_of(START_MS + 1000, 50.0)[:900],
        line_of(START_MS + 2000, 200.0, place=away, heading_deg=270.0),
        line_of(START_MS + 3000, 200.0),
    ]
    fixed, moved = finder.reports(texts)
    assert (fixed.azimuths_deg, fixed.emitters, fixed.position_m) == (
        [30, 10],
        ["145.8 MHz", "433.92 MHz"],
        None,
    )
    assert moved.azimuths_deg == [200] and moved.position_m == pytest.approx((0, 1112, 0), abs=1)
    assert finder.counts == {"bearings": 3, "repeats": 1, "torn": 1, "no_fix": 1}


def test_a_cars_recording_locates_an_emitter(network, tmp_path):
    lines = [
        line_from(network, (15.0 * k, 0.0, 0.0), START_MS + 1000 * k, heading_deg=90.0)
        for k in range(120)
    ]
    (tmp_path / "car.csv").write_text("".join(lines))
    flags = "--config", network.path, "--tracks", tmp_path / "tracks.csv"
    assert "car: 120 bearings" in run("fusion-node", "solve", tmp_path / "car.csv", *flags).stderr
    last = list(csv.DictReader((tmp_path / "tracks.csv").read_text().splitlines()))[-1]
    assert math.dist((float(last["x_m"]), float(last["y_m"])), EMITTER_M) < 30
    (tmp_path / "other.csv").write_text(lines[0])
    assert "name the file after" in refusal("fusion-node", "solve", tmp_path / "other.csv", *flags)


def test_two_live_finders_give_a_named_track(network, start_node, cleanup):
    node, servers = (
        start_node(config=network.config),
        [cleanup.enter_context(serving()) for _ in range(2)],
    )
    words = [f"{name}={server.url}" for name, server in zip(network.ids, servers, strict=True)]
    bridge = cleanup.enter_context(
        started("fusion-node", "kraken", *words, "--config", network.path, "--connect", node.input)
    )

    def write_pages():
        for server, site_m in zip(servers, network.positions_m, strict=True):
            server.page = line_from(network, site_m, 400 * int(time.time() / 0.4), heading_deg=77.0)

    node.wait_until(lambda: len(node.tracks) > 2, write_pages)
    assert node.tracks[-1]["emitter"] == "145.8 MHz" and node.tracks[-1]["sensors"] == [
        "tower",
        "car",
    ]
    assert math.dist(node.tracks[-1]["position_m"][:2], EMITTER_M) < 40
    bridge.terminate()
    assert bridge.wait(20) == 0 and "repeats" in bridge.stderr.read()


def test_wrong_arguments_are_named(network):
    assert "it has tower, car" in refusal(
        "fusion-node", "kraken", "mast=127.0.0.1:1", "--config", network.path
    )
    assert "must look like" in refusal("fusion-node", "kraken", "tower", "--config", network.path)
