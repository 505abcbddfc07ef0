"""The commands and the clients, for the tdoa kind."""

import csv
import re

import numpy as np
import pytest

from fusion_node.client import Reporter, Subscriber
from fusion_node.config.network import load_network
from fusion_node.config.schema import EXAMPLES, Recording
from tests.support.commands import PATIENCE_S, refusal, run
from tests.support.scenes import C

AIRCRAFT, SOUND = (EXAMPLES / name / "node.toml" for name in ("aircraft", "sound"))
TARGET_M = (9000.0, 4000.0, 6000.0)


def solved(table, config, **options):
    done = run("fusion-node", "solve", table, "--config", config, **options)
    return list(csv.DictReader(done.stdout.splitlines())), done.stderr


def test_a_reporter_sends_names_and_a_recording_solves_to_the_same(start_node, cleanup, tmp_path):
    network = load_network(AIRCRAFT)
    node = start_node(config=network.config, timeout_s=60, recording=Recording("kept"))
    subscriber = cleanup.enter_context(Subscriber(node.output, timeout_s=PATIENCE_S))
    subscriber.receive_status()
    for name, site in zip(network.ids, network.positions_m, strict=True):
        with Reporter(name, node.input) as reporter:
            assert reporter.wait_for_node(PATIENCE_S)
            said = {"signals": ["=1+1"], "emitters": ["<b>\x1b[2J"], "stated_heights_m": [None]}
            reporter.send(7, [network.path_m(site, TARGET_M) / C], **said)
    estimate = subscriber.receive()
    assert (estimate.signal, estimate.emitter, estimate.time_us) == ("=1+1", "<b>\x1b[2J", 7)
    assert estimate.position_m == pytest.approx(TARGET_M, abs=0.05)
    node.settle(8)
    assert "fusion_node_arrivals_joined_total 8.0" in node.get("/metrics")[1]
    node.stop()
    (row,), _ = solved(tmp_path / "kept", node.config_file)
    assert (row["signal"], row["emitter"]) == ("'=1+1", "<b>\\x1b[2J")
    assert float(row["x_m"]) == estimate.position_m[0]


@pytest.mark.parametrize(
    ("name", "steps", "fewest", "rmse_m"), [("aircraft", 20, 115, 200), ("sound", 20, 36, 10)]
)
def test_a_simulated_long_table_is_solved(name, steps, fewest, rmse_m, tmp_path):
    run(
        "radar-sim",
        "--snr",
        20,
        "--scenario",
        name,
        "--dwells",
        steps,
        "--table",
        tmp_path / "t.csv",
    )
    rows, summary = solved(tmp_path / "t.csv", EXAMPLES / name / "node.toml")
    assert len(rows) >= fewest
    assert float(re.search(r"RMSE (\S+) m", summary)[1]) < rmse_m


def test_a_time_column_keeps_its_nanoseconds():
    network = load_network(AIRCRAFT)
    arrivals_ns = (round(1e9 * network.path_m(site, TARGET_M) / C) for site in network.positions_m)
    lines = [
        f"1800000000.{ns:09},{name}" for ns, name in zip(arrivals_ns, network.ids, strict=True)
    ]
    (row,), _ = solved("-", AIRCRAFT, input="\n".join(["time_s,sensor", *lines]))
    assert [float(row[f"{axis}_m"]) for axis in "xyz"] == pytest.approx(TARGET_M, abs=10)
    assert row["time_s"] == "1800000000.000000"


def test_a_wide_table_in_the_wrong_unit_is_refused():
    rows = "\n".join(f"{k},0,300,520,410" for k in range(5))
    line = refusal(
        "fusion-node", "solve", "-", "--config", SOUND, input=f"time_s,mic1,mic2,mic3,mic4\n{rows}"
    )
    assert "units" in line


def test_calibration_recovers_the_differences_of_the_clocks(tmp_path):
    scenario = (EXAMPLES / "aircraft" / "scenario.toml").read_text()
    (tmp_path / "s.toml").write_text(scenario + '[[sensors]]\nid = "east"\nbias_s = 4e-7\n')
    flags = "--scenario", tmp_path / "s.toml", "--config", AIRCRAFT, "--table", tmp_path / "t.csv"
    run("radar-sim", "--snr", 20, "--dwells", 100, *flags)
    (tmp_path / "n.toml").write_text(
        run("fusion-node", "calibrate", tmp_path / "t.csv", "--config", AIRCRAFT).stdout
    )
    receivers = load_network(tmp_path / "n.toml").config.receivers
    np.testing.assert_allclose(
        [r.delay_offset_s for r in receivers], 4e-7 * (np.arange(8) == 3), atol=1.5e-8
    )
    np.testing.assert_allclose([r.sigma_s for r in receivers], 5e-8, rtol=0.2)
