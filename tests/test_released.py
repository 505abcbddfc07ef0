"""What was released at commit e5edf84 keeps working. Its files are in fixtures/e5edf84, as they were."""

import json
import os
import tomllib
from itertools import islice

import msgspec
import pytest

from fusion_node.config.network import load_network
from sim.scenario import load_scenario
from sim.traffic import Traffic
from tests.support.commands import run
from tests.support.offline import OfflineNode
from tests.support.scenes import PAPER, ROOT, TARGET_M, exact_delays

RELEASED = ROOT / "tests" / "fixtures" / "e5edf84"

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


def test_the_released_client_reports_to_this_node_and_reads_its_estimates(start_node, tmp_path):
    solver = msgspec.structs.replace(PAPER.config.solver, require_transmitter=False)
    node = start_node(solver=solver, timeout_s=60)
    delays = exact_delays(PAPER.positions_m, TARGET_M)[:, None].tolist()
    arguments = node.input, node.output, json.dumps(dict(zip(PAPER.ids, delays, strict=True)))
    environment = os.environ | {"PYTHONPATH": str(RELEASED / "client.zip")}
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
