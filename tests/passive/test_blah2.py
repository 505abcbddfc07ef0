"""Stand-in radars on loopback, through the real bridge and node."""

import csv
import json
import re
import threading
from types import SimpleNamespace

import numpy as np
import pymap3d
import pytest
from msgspec.structs import astuple

from fusion_node.bridges.blah2.frames import Frame, RadarConfig, parsed
from fusion_node.bridges.blah2.relay import Relay
from fusion_node.bridges.blah2.saved import saved_messages
from fusion_node.config.network import load_network
from fusion_node.errors import InputError
from fusion_node.offline.coverage import seen_by
from fusion_node.wire.messages import Report
from tests.support.blah2 import AIRCRAFT, ORIGIN, START_MS, StandIn, five_pairs
from tests.support.commands import PATIENCE_S, refusal, run, started
from tests.support.offline import OfflineNode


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


@pytest.mark.sweep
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


def tracks_through_the_relay(network, slow):
    """The bridge's own logic on 60 s of frames, with no sockets. Also gives what it said."""
    reports, said = [], []
    for name, pair in five_pairs().items():
        pair.pace = 1.4 if name in slow else 1.0
        frames = (
            parsed(json.dumps(pair.frame_by(t)).encode(), Frame) for t in np.arange(2, 60, 0.2)
        )
        config = parsed(json.dumps(pair.config).encode(), RadarConfig)
        radar = SimpleNamespace(id=name, config=lambda own=config: own, frame=frames.__next__)

        def send(time_us, delays_s, rates_mps, name=name):
            return not reports.append(Report(1, name, time_us, delays_s, rates_mps=rates_mps))

        relay = Relay(radar, SimpleNamespace(send=send), said.append)
        for _ in range(289):
            relay._poll()
    node = OfflineNode(network)
    for report in sorted(reports, key=lambda report: report.time_us):
        node.take(report)
        node.solve(0.1)
    origin, tracks = astuple(network.frame.origin), node.tracks[len(node.tracks) // 4 :]
    at = np.array(
        pymap3d.ecef2enu(
            *pymap3d.enu2ecef(*np.array([t.position_m for t in tracks]).T, *origin), *ORIGIN
        )
    ).T
    times_s = np.array([t.time_us / 1e6 - START_MS / 1e3 for t in tracks])[:, None, None]
    errors = np.linalg.norm(AIRCRAFT[:, :3] + times_s * AIRCRAFT[:, 3:] - at[:, None], axis=2).min(
        axis=1
    )
    return np.sqrt(np.mean(errors**2)), " ".join(said)


def test_radars_that_are_slower_than_real_time_are_allowed_for_and_named(network):
    (prompt_m, quiet), (slow_m, said) = (
        tracks_through_the_relay(network, slow) for slow in ("", "bd")
    )
    print(f"RMSE {prompt_m:.1f} m, and {slow_m:.1f} m with two slow radars")
    assert slow_m < 1.5 * prompt_m < 45
    assert "slower" not in quiet and re.findall(r"(\w) is slower", said) == ["b", "d"]


def test_check_sees_what_the_radars_own_windows_let_through(network):
    rng, shares = np.random.default_rng(0), []
    for range_m in (10e3, 30e3, 60e3):
        angles = rng.uniform(0, 2 * np.pi, (2, 4000))
        at = np.column_stack(
            [range_m * np.cos(angles[0]), range_m * np.sin(angles[0]), np.full(4000, 8000)]
        )
        moving = rng.uniform(100, 267, (4000, 1)) * np.column_stack(
            [np.cos(angles[1]), np.sin(angles[1]), 0 * angles[1]]
        )
        heard = [pair.hears(*pair.echoes_of(at, moving)).mean() for pair in five_pairs().values()]
        local = np.array(
            pymap3d.ecef2enu(*pymap3d.enu2ecef(*at.T, *ORIGIN), *astuple(network.frame.origin))
        ).T
        assert seen_by(network, local).mean(axis=0) == pytest.approx(heard, abs=0.04)
        shares.append(np.mean(heard))
    assert shares[0] > 0.6 and shares[-1] < 0.1


def test_a_saved_file_in_seconds_is_read_and_one_of_braces_is_refused(network, tmp_path):
    frames, times = [five_pairs()["a"].frame_by(1 + k / 2) for k in range(8)], []
    for unit in (1, 1000):
        (tmp_path / "a.detection").write_text(
            json.dumps([f | {"timestamp": f["timestamp"] / unit} for f in frames])
        )
        times.append(
            [time_us for time_us, _ in saved_messages([tmp_path / "a.detection"], network, print)]
        )
    assert times[0] == pytest.approx(times[1], abs=1, rel=0)
    for rubbish in ("{", '{"a":', '{"'):
        (tmp_path / "a.detection").write_text(rubbish * 10**6)
        with pytest.raises(InputError, match="not a file of blah2"):
            saved_messages([tmp_path / "a.detection"], network, len)
