"""The real node and the real simulator, as processes."""

import csv
import json
import re
import signal
import socket
from itertools import islice

import msgspec
import numpy as np
import pytest

from fusion_node import locate
from fusion_node.config.network import load_network
from fusion_node.config.schema import Input, Output, Solver
from fusion_node.solver.options import ESTIMATORS
from fusion_node.wire.messages import Estimate
from sim.scenario import load_scenario
from sim.scoring import Scorecard
from sim.traffic import Traffic
from tests.support.commands import PATIENCE_S, refusal, run, started
from tests.support.scenes import FLIGHTS, PAPER, ROOT, needs_flights


def simulate(node, scenario, snr_db, count):
    """Send a scenario, and return its dwells by time."""
    flags = ["--scenario", scenario, "--snr", snr_db, "--dwells", count, "--start-us", 0]
    with started("radar-sim", *flags, "--rate", 1000, "--connect", node.input) as simulator:
        node.settle(5 * count)
        assert simulator.wait(PATIENCE_S) == 0
    script, network = load_scenario(scenario)
    traffic = Traffic(msgspec.structs.replace(script, rate_hz=1000), network, snr_db)
    return {dwell.time_us: dwell for dwell in islice(traffic, count)}


def test_one_estimate_for_each_detection(node):
    dwells = simulate(node, "scan", 20, 300)
    assert sorted((e["time_us"], e["detection"]) for e in node.estimates) == [
        (time_us, k) for time_us, dwell in dwells.items() for k in range(len(dwell.sources[0]))
    ]
    assert len(node.estimates) > 100
    assert node.counters["bounds_cache_misses"] <= 5 < node.counters["bounds_cache_hits"]


@pytest.mark.sweep
def test_the_crowded_scene_is_associated(start_node):
    node = start_node(timeout_s=30, tracking=None)  # its targets last for one dwell
    dwells, score = simulate(node, "crowded", 20, 5000), Scorecard()
    for dwell in dwells.values():
        score.add_dwell(dwell)
    for estimate in msgspec.convert(node.estimates, list[Estimate]):
        score.add_estimate(dwells[estimate.time_us], estimate)
    assert score.precision >= 0.98
    assert score.recall >= 0.975
    assert score.ghost_rate <= 0.02


@pytest.mark.parametrize(
    ("estimator", "refine"), [*((name, True) for name in ESTIMATORS), ("edmar1", False)]
)
def test_every_estimator_runs_live(start_node, estimator, refine):
    node = start_node(solver=Solver(estimator, refine))
    dwells = simulate(node, "paper", 20, 10)
    assert node.solved_times == list(dwells)
    for estimate in node.estimates:
        reports = dwells[estimate["time_us"]].reports
        delays, sigmas = np.array([(r.delays_s[0], r.sigma_s[0]) for r in reports]).T
        fix = locate(PAPER.positions_m, delays, sigmas, PAPER.beam, estimator, refine)
        assert estimate["position_m"] == fix.position_m.tolist()
        assert (estimate["estimator"], estimate["iterations"]) == (estimator, fix.iterations)


@needs_flights
@pytest.mark.parametrize(
    ("flight", "rows", "rmse_m"), [(4, 619, 0.286), (6, 528, 0.448), (9, 838, 0.381)]
)
@pytest.mark.sweep_except("4-*")
def test_real_flights(start_node, flight, rows, rmse_m):
    table, config = FLIGHTS / f"flight-{flight}.csv", FLIGHTS / "node.toml"
    node = start_node(config=load_network(config).config, timeout_s=30)
    run("radar-sim", "play", table, "--config", config, "--connect", node.input, "--speed", 0)
    truth = {
        round(1e6 * float(row["time_s"])): [float(row[f"true_{axis}_m"]) for axis in "xyz"]
        for row in csv.DictReader(table.read_text().splitlines())
    }
    node.settle(6 * len(truth))
    live = {estimate["time_us"]: estimate["position_m"] for estimate in node.estimates}
    errors = np.array([np.subtract(live[time_us], truth[time_us]) for time_us in live])
    assert len(live) >= 0.98 * rows
    assert np.sqrt((errors**2).sum(axis=1).mean()) == pytest.approx(rmse_m, rel=0.05)

    solved = csv.DictReader(
        run("fusion-node", "solve", table, "--config", config).stdout.split("\n")
    )
    assert live == {
        round(1e6 * float(row["time_s"])): [float(row[f"{axis}_m"]) for axis in "xyz"]
        for row in solved
        if not row["reason"]
    }


def test_the_simulator_waits_for_a_late_node_and_loses_nothing(start_node, tmp_path):
    endpoint = f"ipc://{tmp_path}/in"
    flags = ["--snr", 20, "--scenario", "paper", "--dwells", 20, "--connect", endpoint]
    with started("radar-sim", *flags) as simulator:
        assert "no node is ready" in simulator.stderr.readline()
        node = start_node(input=Input(endpoint, join_timeout_s=5))
        node.wait_until(lambda: node.counters["estimates_published"] == 20)
        assert simulator.wait(PATIENCE_S) == 0


def test_tail_and_the_readmes_subscriber_show_estimates(node, radar):
    code = re.search(r"```python\n(import msgpack.*?)```", (ROOT / "README.md").read_text(), re.S)[
        1
    ]
    code = code.replace("tcp://127.0.0.1:5556", node.output)
    with (
        started("fusion-node", "tail", node.output, "--count", 2) as table,
        started("fusion-node", "tail", node.output, "--count", 2, "--json") as lines,
        started("python", "-u", "-c", code + "    break\n") as plain,
    ):
        readers = (table, lines, plain)
        node.wait_until(lambda: all(one.poll() is not None for one in readers), radar.dwell)
        assert [reader.returncode for reader in readers] == [0, 0, 0]
        assert table.stdout.readlines()[2].split()[2:5] == ["19000.0", "1200.0", "800.0"]
        shown = json.loads(lines.stdout.readlines()[1])
        assert shown in node.wait_until(lambda: node.estimates[shown["seq"] :])
        position_m = json.loads(re.search(r"\[.*?\]", plain.stdout.read())[0])
        assert position_m == pytest.approx((19_000, 1200, 800), abs=0.01)


def test_tail_says_why_there_is_nothing(node):
    with started("fusion-node", "tail", node.output) as tail:
        assert "No reports have arrived" in "".join(islice(tail.stderr, 1))


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly(start_node, how):
    node = start_node(subscribe=False)
    assert node.stop(how) == 0
    assert [entry["event"] for entry in node.logs] == ["listening", "ready", "stopped"]


@pytest.mark.parametrize(
    ("table", "scheme"), [("input", "tcp://"), ("output", "tcp://"), ("http", "")]
)
def test_a_port_in_use_is_named(tmp_path, table, scheme):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"{scheme}127.0.0.1:{taken.getsockname()[1]}"
        text = re.sub(r":\d555\"|:5556\"", ':0"', PAPER.path.read_text())
        text = re.sub(rf'(\[{table}\].*\n)bind = "\S+"', rf'\1bind = "{address}"', text)
        (tmp_path / "node.toml").write_text(text)
        line = refusal("fusion-node", "--config", tmp_path / "node.toml", code=1)
    assert f"node.toml: {table}.bind: cannot listen on {address}" in line


def test_a_second_node_cannot_take_over_an_ipc_path(start_node, tmp_path):
    node = start_node(output=Output(f"ipc://{tmp_path}/out"), subscribe=False)
    assert "in use" in refusal("fusion-node", "--config", node.config_file, code=1)
