"""Stand-in radars on loopback, through the real bridge and node."""

import csv
import json
import threading

import numpy as np
import pymap3d
import pytest
from msgspec.structs import astuple

from fusion_node.config.network import load_network
from tests.support.blah2 import AIRCRAFT, ORIGIN, START_MS, StandIn, five_pairs
from tests.support.commands import PATIENCE_S, refusal, run, started


class Sky:
    """Its time steps on once each sound radar has been polled again, so a busy machine loses no frame."""

    def __init__(self, cleanup):
        self.now_s, self._polls = None, {}
        self.radars = {
            name: StandIn(pair, lambda: self.now_s) for name, pair in five_pairs().items()
        }
        cleanup.callback(lambda: [radar.close() for radar in self.radars.values()])
        self.arguments = [f"{name}={radar.url}" for name, radar in self.radars.items()]

    def step(self):
        sound = {n: r.polls for n, r in self.radars.items() if not (r.fault or r.closing.is_set())}
        if all(polls > self._polls.get(name, 1) for name, polls in sound.items()):
            self.now_s, self._polls = (self.now_s or 0.5) + 0.35, sound


@pytest.fixture
def sky(cleanup):
    return Sky(cleanup)


@pytest.fixture
def network(sky, tmp_path):
    run("fusion-node", "blah2", *sky.arguments, "--write-config", tmp_path / "node.toml")
    return load_network(tmp_path / "node.toml")


@pytest.fixture
def bridged(sky, network, start_node, cleanup):
    """The node, and the lines that the bridge has said."""
    node, said = start_node(config=network.config, timeout_s=3.0), []
    flags = "--config", network.path, "--connect", node.input
    bridge = cleanup.enter_context(started("fusion-node", "blah2", *sky.arguments, *flags))
    reader = threading.Thread(target=lambda: [said.append(line) for line in bridge.stderr])
    reader.start()
    yield node, said
    bridge.terminate()
    assert bridge.wait(PATIENCE_S) == 0
    reader.join()
    assert all(radar.routes <= {"/api/config", "/api/detection"} for radar in sky.radars.values())


def assert_are_the_aircraft(network, tracks):
    """Each track is a time, a position and a velocity."""
    assert len(tracks) == len(AIRCRAFT)
    origin, found = astuple(network.frame.origin), set()
    for time_s, *state in tracks:
        ends = np.array([state[:3], np.add(state[:3], state[3:])]).T
        at, later = np.array(pymap3d.ecef2enu(*pymap3d.enu2ecef(*ends, *origin), *ORIGIN)).T
        errors = np.linalg.norm(
            AIRCRAFT[:, :3] + (time_s - START_MS / 1e3) * AIRCRAFT[:, 3:] - at, axis=1
        )
        found.add(k := errors.argmin())
        assert errors[k] < 35  # half an integration's flight is 40 to 80 m
        assert later - at == pytest.approx(AIRCRAFT[k, 3:], abs=2)
    assert len(found) == len(AIRCRAFT)


def test_the_aircraft_get_tracks_with_their_velocities(sky, network, bridged):
    node, said = bridged
    assert len(network.illuminators_m) == 2
    node.wait_until(lambda: (sky.now_s or 0) > 20, sky.step)
    frames = lambda: sum(len(radar.served) for radar in sky.radars.values())  # noqa: E731
    node.wait_until(lambda: node.counters["reports_received"] == frames())
    assert node.counters["reports_rejected"] == 0
    assert sum(radar.polls for radar in sky.radars.values()) > 1.5 * frames()
    latest = {track["track"]: track for track in node.tracks}.values()
    assert_are_the_aircraft(
        network, [(t["time_us"] / 1e6, *t["position_m"], *t["velocity_mps"]) for t in latest]
    )
    assert {f"radar {name} is sending frames\n" for name in sky.radars} <= set(said)


def test_each_failing_radar_is_named_and_holds_up_no_other(sky, bridged):
    node, said = bridged

    def wait_for(*phrases):
        node.wait_until(lambda: all(any(p in line for line in said) for p in phrases), sky.step)

    def heard(name):
        return node.status["sensors"][name]["reports"]

    wait_for(*(f"{name} is sending" for name in sky.radars))
    a, b, c, d, _ = sky.radars.values()
    a.fault, b.fault, c.fault = "hang", "endless", "rubbish"
    d.close()
    before = heard("e")
    wait_for(
        "a hangs", "b sends an endless body", "c sends something that is no frame", "d is down"
    )
    node.wait_until(lambda: heard("e") > before + 3, sky.step)
    a.fault, b.fault, c.fault = "uneven", "trickle", "redirect"
    wait_for("1 delays have 0 Dopplers", "b hangs", "c answers /api/detection with the status 302")
    assert all(line[:-1].isprintable() for line in said)

    a.fault = b.fault = c.fault = None
    sky.radars["d"] = StandIn(d.pair, d.clock, d.port)
    sky.radars["d"].polls, before = d.polls, {name: heard(name) for name in "abcd"}
    node.wait_until(
        lambda: all(heard(name) > count + 1 for name, count in before.items()), sky.step
    )
    sky.radars["e"].clock = lambda: None
    wait_for("e has restarted")


def test_saved_files_are_solved_and_played(network, start_node, tmp_path):
    for name, pair in five_pairs().items():
        (folder := tmp_path / "saved" / name).mkdir(parents=True)
        frames = [pair.frame_by(1 + k * pair.cpi) for k in range(round(20 / pair.cpi))]
        text = json.dumps(frames[10:])
        (folder / "20231114-221320.detection").write_text(json.dumps(frames[:10], indent=1))
        (folder / "20231114-221325.detection").write_text(text[:-30] if name == "c" else text)
    config, tracks = ("--config", network.path), tmp_path / "tracks.csv"
    done = run("fusion-node", "solve", tmp_path / "saved", *config, "--tracks", tracks)
    assert "1 frames are cut short" in done.stderr
    columns = "time_s", "x_m", "y_m", "z_m", *(f"velocity_{axis}_mps" for axis in "xyz")
    rows = [
        row for row in csv.DictReader(tracks.read_text().splitlines()) if row["ended"] == "true"
    ]
    assert_are_the_aircraft(network, [[float(row[name]) for name in columns] for row in rows])

    node = start_node(config=network.config)
    run("radar-sim", "play", tmp_path / "saved", *config, "--connect", node.input, "--speed", 0)
    node.settle(3 * 40 + 2 * 27 - 1)
    assert len(node.estimates) == len(done.stdout.splitlines()) - 1

    stray = next(folder.iterdir()).rename(tmp_path / "x.detection")
    assert "such as a.detection" in refusal("fusion-node", "solve", stray, *config)
    assert 'kind = "passive"' in refusal("fusion-node", "solve", stray)


def test_bad_arguments_get_one_line(sky, network):
    url = sky.radars["a"].url
    for arguments, words in (
        ([url, url], "two radars have the id"),
        ([f"{url}/capture/toggle"], "switches the radar's recording"),
        (["a=file:///nothing"], "must look like"),
        ([f"x={url}", "--config", network.path], "has no receiver x"),
        ([url, "--write-config", network.path], "is already here"),
    ):
        assert words in refusal("fusion-node", "blah2", *arguments)
    sky.radars["a"].close()
    assert "radar a is down" in refusal(
        "fusion-node", "blah2", f"a={url}", "--write-config", network.path.with_name("new")
    )
