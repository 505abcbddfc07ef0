"""Each problem, as a real node names it."""

import json
import re
import subprocess

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.bad_messages import GOOD
from tests.support.commands import started, system_program
from tests.support.scenes import TARGET_M


def changing(radar, sensor, change):
    """Sends a dwell in which one sensor's report is replaced by those that `change` makes of it."""

    def dwell():
        (report,) = radar.dwell(without=[sensor])
        for changed in change(report):
            radar.send(changed)

    return dwell


def scaled(factor):
    return lambda report: [report | {"delays_s": [factor * report["delays_s"][0]]}]


@pytest.mark.parametrize(("scenario", "snr_db"), [("scan", 0), ("crowded", 20)])
@pytest.mark.sweep
def test_a_healthy_run_has_no_problem(start_node, scenario, snr_db):
    node = start_node()
    flags = ["--scenario", scenario, "--snr", snr_db, "--rate", 100, "--connect", node.input]
    with started("radar-sim", *flags):
        node.wait_until(lambda: node.counters["reports_received"])
        first = len(node.statuses)
        node.wait_until(lambda: node.status["uptime_s"] > node.statuses[first - 1]["uptime_s"] + 6)
    assert not any(status["problems"] for status in node.statuses[first:])
    for sensor in node.status["sensors"].values():
        assert (sensor["state"], sensor["lost"]) == ("ok", 0)
        assert sensor["residual_count"] > 100


def test_no_reports_and_then_the_problem_clears(node, radar):
    assert "input.bind" in node.wait_for_problem("no_reports")["mend"]
    node.wait_until(lambda: node.logged("problem cleared"), radar.dwell)
    radar.assert_each_solved_once()


def test_no_transmitter(node, radar):
    problem = node.wait_for_problem("no_transmitter", lambda: radar.dwell(without=["tx"]))
    assert problem["sensor"] == "tx"
    radar.times.clear()
    radar.dwell()
    radar.assert_each_solved_once()


def test_too_few_receivers(node, radar):
    gone = ["rx2", "rx3", "rx4"]
    node.wait_for_problem("too_few_receivers", lambda: radar.dwell(without=gone))
    node.wait_until(
        lambda: "needs echoes at 2" in str(node.status["problems"]),
        lambda: radar.dwell(without=gone),
    )
    radar.times.clear()
    radar.dwell()
    radar.assert_each_solved_once()


@pytest.mark.parametrize(
    ("code", "change", "words"),
    [
        ("time_mismatch", lambda r: [r | {"time_us": r["time_us"] + 3}], "never matches"),
        ("wrong_unit", scaled(1e6), "wrong unit"),
        ("wrong_unit", scaled(1e-3), "wrong unit"),
        ("two_senders", lambda r: [r, r | {"seq": 5}], "share the id rx2"),
        ("lost_reports", lambda r: [r | {"seq": r["time_us"] // 10_000}], "lost on the way"),
        ("bad_reports", lambda r: [r | {"v": 2}], "v is 2"),
    ],
    ids=["clock", "microseconds", "kiloseconds", "two senders", "loss", "version"],
)
@pytest.mark.sweep_except("microseconds", "two senders", "loss", "version")
def test_a_faulty_sensor_is_named(node, radar, code, change, words):
    sending = changing(radar, "rx2", change)
    node.wait_until(lambda: words in node.wait_for_problem(code, sending)["message"], sending)
    assert node.wait_for_problem(code)["sensor"] == "rx2"
    assert node.status["sensors"]["rx2"]["state"] == "faulty"
    radar.assert_each_solved_once()
    for estimate in node.estimates:
        assert estimate["position_m"] == pytest.approx(TARGET_M, abs=1e-3)


def test_late_reports(start_node, radar_for):
    node, held = start_node(timeout_s=0.3), {}
    radar = radar_for(node)

    def dwell():
        (held[radar.time_us],) = radar.dwell(without=["rx2"])
        for time_us in held.keys() & set(node.solved_times):
            radar.send(held.pop(time_us))

    assert node.wait_for_problem("late_reports", dwell)["sensor"] == "rx2"
    radar.assert_each_solved_once()


@pytest.mark.parametrize("bias_s", [2e-7, -1e-5], ids=["small", "past the gate"])
@pytest.mark.sweep_except("small")
def test_a_lasting_bias_is_named_with_its_size(node, radar, bias_s):
    rng = np.random.default_rng(0)

    def dwell():
        for report in radar.reports():
            delay = rng.normal(report["delays_s"][0], 2e-8) + bias_s * (report["sensor"] == "rx3")
            radar.send(report | {"delays_s": [delay], "sigma_s": [2e-8]})

    problem = node.wait_for_problem("bias", dwell)
    assert problem["sensor"] == "rx3"
    assert float(re.search(r"bias of (\S+) s", problem["message"])[1]) == pytest.approx(
        bias_s, 0.15
    )
    radar.assert_each_solved_once()


def test_text_from_the_network_stays_text_and_adds_no_label(node, radar):
    def series():
        families = text_string_to_metric_families(node.get("/metrics")[1])
        return {(s.name, *s.labels.values()) for family in families for s in family.samples}

    def stranger():
        radar.send(GOOD | {"sensor": f'x{radar.messages}"}} 1\n\x1b[2J'}, via="rx1")
        radar.dwell()

    node.wait_until(lambda: node.status["sensors"]["rx1"]["residual_count"], radar.dwell)
    before = series()
    message = node.wait_for_problem("unknown_sensor", stranger)["message"]
    radar.assert_each_solved_once()
    assert message.isprintable()
    assert '"} 1' in message
    assert all("level" in entry for entry in node.logs)
    assert series() == before


def test_the_http_routes(node, radar):
    for _ in range(7):
        radar.dwell()
    radar.assert_each_solved_once()
    status = json.loads(node.get("/status")[1])
    assert (status["counters"], status.keys()) == (node.counters, node.status.keys())
    assert node.get("/healthz") == node.get("/readyz") == (200, "ready\n")
    assert node.get("/../config.py")[0] == 404
    assert node.get("/status", "POST")[0] == 501
    metrics = node.get("/metrics")[1]
    assert "fusion_node_estimates_published_total 7.0" in metrics
    assert 'fusion_node_latency_seconds_bucket{le="+Inf"} 7.0' in metrics


def test_promtool_accepts_the_metrics(node, radar):
    promtool = system_program("promtool")
    radar.dwell()
    radar.assert_each_solved_once()
    subprocess.run(
        [promtool, "check", "metrics"], input=node.get("/metrics")[1].encode(), check=True
    )
