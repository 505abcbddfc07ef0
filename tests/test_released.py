"""What was released keeps working. Each release's files are in fixtures/COMMIT, as they were."""

import argparse
import csv
import json
import os
import re
import tomllib
import zipfile
from itertools import islice

import msgspec
import numpy as np
import pytest
import zmq

from fusion_node.cli.main import build_parser
from fusion_node.config.network import load_network
from fusion_node.config.schema import State
from fusion_node.wire.messages import Track, frames_of
from sim import cli as simulator
from sim.flights import Flights
from sim.kinds import traffic_for
from sim.scenario import load_scenario
from sim.traffic import Traffic
from tests.support.commands import PATIENCE_S, run, started
from tests.support.offline import OfflineNode
from tests.support.scenes import PAPER, ROOT, TARGET_M, exact_delays

RELEASED, SECOND, THIRD = (
    ROOT / "tests" / "fixtures" / commit for commit in ("e5edf84", "51d3f30", "bee6492")
)
EXAMPLES = [
    path for release in (SECOND, THIRD) for path in sorted((release / "examples").iterdir())
]
COMMANDS = json.loads((THIRD / "commands.json").read_text())
# For each saved state: how much of its example's traffic it had seen, and each live track's target.
SAVED_TRACKS = json.loads((THIRD / "states" / "tracks.json").read_text())

OLD_PROGRAM = """
import json, sys, msgspec
import fusion_node.client as client

assert "client.zip" in client.__file__
source, sink, delays = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
with client.Subscriber(sink, timeout_s=60) as subscriber:
    subscriber.receive_status()
    for time_us, heard in enumerate([delays, delays | {"tx": []}]):
        for name, own in heard.items():
            with client.Reporter(name, source) as reporter:
                assert reporter.wait_for_node(60) and reporter.send(time_us, own)
        print(msgspec.json.encode(subscriber.receive_dwell().estimates[0]).decode())
"""


@pytest.mark.parametrize("release", [RELEASED, SECOND, THIRD], ids=lambda path: path.name)
def test_the_released_client_reports_to_this_node_and_reads_its_estimates(
    release, start_node, tmp_path
):
    solver = msgspec.structs.replace(PAPER.config.solver, require_transmitter=False)
    node = start_node(solver=solver, timeout_s=60)
    delays = exact_delays(PAPER.positions_m, TARGET_M)[:, None].tolist()
    arguments = node.input, node.output, json.dumps(dict(zip(PAPER.ids, delays, strict=True)))
    environment = os.environ | {"PYTHONPATH": str(release / "client.zip")}
    done = run("python", "-c", OLD_PROGRAM, *arguments, env=environment, cwd=tmp_path)
    estimates = [json.loads(line) for line in done.stdout.splitlines()]
    assert [estimate["detection"] for estimate in estimates] == [0, -1]
    for estimate in estimates:
        assert estimate["position_m"] == pytest.approx(TARGET_M, abs=1)


def assert_holds(loaded, written):
    if isinstance(written, dict):
        for key, value in written.items():
            assert_holds(getattr(loaded, key), value)
    elif isinstance(written, list):
        for own, value in zip(loaded, written, strict=True):
            assert_holds(own, value)
    else:
        assert loaded == written


@pytest.mark.parametrize("name", ["configs/node.toml", "deploy/container.toml"])
def test_the_released_configs_load_whole(name):
    path = RELEASED / name
    assert_holds(load_network(path).config, tomllib.loads(path.read_text()))


@pytest.mark.parametrize("name", ["crowded", "paper", "scan", "traffic"])
def test_the_released_scenarios_load_whole_and_run(name):
    path = RELEASED / "configs" / "scenarios" / f"{name}.toml"
    scenario, network = load_scenario(str(path))
    assert_holds(scenario, tomllib.loads(path.read_text()))
    node = OfflineNode(network)
    dwells = islice(Traffic(scenario, network, 20), 20)
    assert sum(len(node.estimates_of(dwell.reports)) for dwell in dwells) >= 10


OLD_TRACK_READER = """
import sys, msgspec
import fusion_node.client as client

assert "client.zip" in client.__file__
with client.TrackSubscriber(sys.argv[1], timeout_s=60) as tracks:
    print(msgspec.json.encode(tracks.receive()).decode())
"""


@pytest.mark.parametrize("release", [SECOND, THIRD], ids=lambda path: path.name)
def test_the_released_client_reads_this_nodes_tracks(release, node, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(release / "client.zip")}
    with started("radar-sim", "--snr", 30, "--scenario", "paper", "--connect", node.input):
        done = run("python", "-c", OLD_TRACK_READER, node.output, env=environment, cwd=tmp_path)
    assert json.loads(done.stdout)["position_m"] == pytest.approx((19782, 2394, 1708), abs=1000)


def test_the_released_track_messages_decode_whole():
    payload = (SECOND / "tracks.msgpack").read_bytes()
    tracks = msgspec.msgpack.decode(payload, type=list[Track])
    assert msgspec.to_builtins(tracks) == msgspec.msgpack.decode(payload) != []


@pytest.mark.parametrize("folder", EXAMPLES, ids=lambda path: f"{path.parts[-3]}-{path.name}")
@pytest.mark.sweep_except("51d3f30-*", "*-anchors", "*-dongles", "*-radars")
def test_the_released_examples_load_whole_and_run(folder):
    scenario, network = load_scenario(str(folder / "scenario.toml"))
    assert_holds(scenario, tomllib.loads((folder / "scenario.toml").read_text()))
    assert_holds(network.config, tomllib.loads((folder / "node.toml").read_text()))
    node, estimates = OfflineNode(network), []
    # The hydrophones' pings are far apart, and in clutter a track takes several turns of the beam.
    seconds = {"hydrophones": 120, "weather": 20}.get(folder.name, 8)
    for dwell in islice(traffic_for(scenario, network, 20), round(seconds * scenario.rate_hz)):
        node.take(*dwell.reports)
        estimates += node.solve() + node.solve(after_s=1 / scenario.rate_hz)
    assert len(estimates) >= 5
    assert node.tracks


@pytest.mark.parametrize("name", ["aircraft", "drone", "passive"])
def test_the_released_long_tables_give_the_columns_and_the_positions_that_they_gave(name, tmp_path):
    table, tracks = SECOND / "tables" / f"{name}.csv", tmp_path / "tracks.csv"
    config = SECOND / "examples" / name / "node.toml"
    done = run("fusion-node", "solve", table, "--config", config, "--tracks", tracks)
    for text, kind in ((done.stdout, "positions"), (tracks.read_text(), "tracks")):
        released = table.with_name(f"{name}-{kind}.csv").read_text()
        assert text.startswith(released.partition("\n")[0])
    now, then = (
        [
            [float(row[key]) for key in ("time_s", "x_m", "y_m", "z_m")]
            for row in csv.DictReader(text.splitlines())
            if name != "passive" or "unchecked" not in row["flags"]
        ]
        for text in (done.stdout, table.with_name(f"{name}-positions.csv").read_text())
    )
    assert len(then) >= 5
    for row in then:
        assert pytest.approx(row, abs=0.1, rel=0) in now


def config_of(example):
    return THIRD / "examples" / example / "node.toml"


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """The third release's tables, each with the positions that it gave and its tracks' header."""
    with zipfile.ZipFile(THIRD / "tables.zip") as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("tables"))
    return folder


def positions_in(text):
    return [
        [float(row[key]) for key in ("time_s", "x_m", "y_m", "z_m")]
        for row in csv.DictReader(text.splitlines())
        if row["x_m"]
    ]


@pytest.mark.parametrize(
    "file",
    [
        "paper.xlsx",
        *(
            f"{name}.csv"
            for name in ("paper", "drone", "radars", "aircraft", "dongles", "passive", "sound")
        ),
    ],
)
def test_the_third_releases_tables_give_the_columns_and_the_positions_that_they_gave(
    file, tables, tmp_path
):
    name, tracks = file.partition(".")[0], tmp_path / "tracks.csv"
    done = run(
        "fusion-node", "solve", tables / file, "--config", config_of(name), "--tracks", tracks
    )
    released = (tables / f"{name}-positions.csv").read_text()
    assert done.stdout.startswith(released.partition("\n")[0])
    assert tracks.read_text().startswith((tables / f"{name}-tracks.csv").read_text().strip())
    now, then = positions_in(done.stdout), positions_in(released)
    assert len(then) >= 3
    for row in then:
        assert pytest.approx(row, abs=0.1, rel=0) in now


def parser_of(command):
    program, *words = command.split()
    parser = {"fusion-node": build_parser, "radar-sim": simulator.build_parser}[program]()
    for word in words:
        (commands,) = (
            one for one in parser._actions if isinstance(one, argparse._SubParsersAction)
        )
        parser = commands.choices[word]
    return parser


@pytest.mark.parametrize("command", COMMANDS)
def test_each_released_command_keeps_its_flags_their_defaults_and_their_choices(command):
    actions = {
        name: action
        for action in parser_of(command)._actions
        for name in action.option_strings or [action.dest]
    }
    released = COMMANDS[command]
    assert released.keys() <= actions.keys()
    for name, then in released.items():
        now = actions[name]
        assert (now.nargs, str(now.default)) == (then["nargs"], then["default"]), name
        assert now.choices is None or set(now.choices) >= set(then["choices"]) != set(), name
    assert {name for name, action in actions.items() if action.required} <= released.keys()


@pytest.mark.parametrize("name", COMMANDS["fusion-node init"]["example"]["choices"])
def test_init_writes_each_released_example(name, tmp_path):
    run("fusion-node", "init", name, cwd=tmp_path)
    network = load_scenario(str(tmp_path / "scenario.toml"))[1]
    released = load_network(config_of(name))
    assert (network.config.node.kind, network.ids) == (released.config.node.kind, released.ids)


def test_calibrate_fits_what_it_fitted(tables, tmp_path):
    done = run("fusion-node", "calibrate", tables / "paper.csv", "--config", config_of("paper"))
    (tmp_path / "node.toml").write_text(done.stdout)
    now, then = (
        load_network(path).config.sensors
        for path in (tmp_path / "node.toml", THIRD / "paper-calibrated.toml")
    )
    for own, released in zip(now, then, strict=True):
        assert own.delay_offset_s == pytest.approx(released.delay_offset_s, abs=1e-10)
        assert own.sigma_s == pytest.approx(released.sigma_s, rel=0.01)


def test_check_expects_the_errors_that_it_expected():
    def figures(text):
        rows = re.findall(r"(?m)^[\d ,.°×]+$", text)
        return [
            float(word.replace(",", "")) for row in rows for word in re.findall(r"[\d,.]+", row)
        ]

    then = figures((THIRD / "drone-check.txt").read_text())
    assert len(then) > 100
    now = figures(run("fusion-node", "check", "--config", config_of("drone")).stdout)
    assert now == pytest.approx(then, rel=0.02)


@pytest.mark.parametrize("name", SAVED_TRACKS)
@pytest.mark.sweep_except("drone", "dongles", "passive")
def test_tracks_go_on_under_their_numbers_from_a_released_state(name, start_node, tmp_path):
    """Each archive is the state folder that the release's node left at SIGTERM."""
    saved = SAVED_TRACKS[name]
    with zipfile.ZipFile(THIRD / "states" / f"{name}.zip") as archive:
        archive.extractall(tmp_path / "state")
    scenario, network = load_scenario(str(THIRD / "examples" / name / "scenario.toml"))
    node = start_node(config=network.config, state=State("state", max_age_s=1e10))
    assert [entry["new_sensors"] for entry in node.logged("state loaded")] == [[]]

    first, last = (round((saved["seconds"] + more_s) * scenario.rate_hz) for more_s in (0, 12))
    reports = [
        report
        for dwell in islice(traffic_for(scenario, network, 20), first, last)
        for report in dwell.reports
    ]
    with zmq.Context.instance().socket(zmq.XPUB) as sensors:
        sensors.sndhwm, sensors.linger, sensors.rcvtimeo = 0, 0, 1000 * PATIENCE_S
        sensors.connect(node.input)
        sensors.recv()
        for report in reports:
            sensors.send_multipart(frames_of(report))
        node.wait_until(lambda: node.counters["reports_received"] == len(reports))
    assert node.stop() == 0

    flights, targets = Flights(scenario.targets, network), {}
    for track in {track["track"]: track for track in node.tracks}.values():
        gaps_m = np.linalg.norm(
            flights.positions_m(track["time_us"] / 1e6) - track["position_m"], axis=1
        )
        if not track["ended"]:
            targets[str(track["track"])] = gaps_m.argmin()
    assert saved["targets"].items() <= targets.items()
    assert {track["numbering"] for track in node.tracks} == {saved["numbering"]}
