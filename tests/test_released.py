"""What was released keeps working. Each release's files are in fixtures/COMMIT, as they were."""

import csv
import json
import os
import tomllib
from itertools import islice

import msgspec
import pytest

from fusion_node.config.network import load_network
from fusion_node.wire.messages import Track
from sim.kinds import traffic_for
from sim.scenario import load_scenario
from sim.traffic import Traffic
from tests.support.commands import run, started
from tests.support.offline import OfflineNode
from tests.support.scenes import PAPER, ROOT, TARGET_M, exact_delays

RELEASED, SECOND = (ROOT / "tests" / "fixtures" / commit for commit in ("e5edf84", "51d3f30"))
EXAMPLES = sorted(path.name for path in (SECOND / "examples").iterdir())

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


@pytest.mark.parametrize("release", [RELEASED, SECOND], ids=lambda path: path.name)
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


def test_the_released_client_reads_this_nodes_tracks(node, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(SECOND / "client.zip")}
    with started("radar-sim", "--snr", 30, "--scenario", "paper", "--connect", node.input):
        done = run("python", "-c", OLD_TRACK_READER, node.output, env=environment, cwd=tmp_path)
    assert json.loads(done.stdout)["position_m"] == pytest.approx((19782, 2394, 1708), abs=1000)


def test_the_released_track_messages_decode_whole():
    payload = (SECOND / "tracks.msgpack").read_bytes()
    tracks = msgspec.msgpack.decode(payload, type=list[Track])
    assert msgspec.to_builtins(tracks) == msgspec.msgpack.decode(payload) != []


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_released_examples_load_whole_and_run(name):
    folder = SECOND / "examples" / name
    scenario, network = load_scenario(str(folder / "scenario.toml"))
    assert_holds(scenario, tomllib.loads((folder / "scenario.toml").read_text()))
    assert_holds(network.config, tomllib.loads((folder / "node.toml").read_text()))
    node, estimates = OfflineNode(network), []
    for dwell in islice(traffic_for(scenario, network, 20), round(8 * scenario.rate_hz)):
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
