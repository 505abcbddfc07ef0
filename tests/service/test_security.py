import json
import stat

import pytest
import zmq.auth
from msgspec.structs import replace
from structlog.testing import CapturingLogger

from fusion_node.client import Keys, Reporter, Subscriber
from fusion_node.config.schema import Security
from fusion_node.config.tomlfile import as_toml
from fusion_node.service.node import _warn_of_exposure
from fusion_node.wire.keys import create_key_pair
from tests.support.commands import PATIENCE_S, refusal, run, started
from tests.support.scenes import PAPER


@pytest.fixture
def node(start_node, tmp_path):
    for name in ("node", "sensor", "tracker", "stranger"):
        create_key_pair(tmp_path / name)
    security = Security("node.key_secret", ("sensor.key",), ("tracker.key",))
    return start_node(security=security, subscribe=False)


def counters_of(node):
    return json.loads(node.get("/status")[1])["counters"]


def test_listed_keys_work_from_end_to_end_and_secrets_stay_secret(node, tmp_path):
    def keys(name):
        return "--node-key", tmp_path / "node.key", "--secret-key", tmp_path / f"{name}.key_secret"

    with started("radar-sim", "--snr", 20, "--connect", node.input, *keys("sensor")):
        shown = run("fusion-node", "tail", node.output, "--json", "--count", 3, *keys("tracker"))
    assert [json.loads(line)["node"] for line in shown.stdout.splitlines()] == ["paper"] * 3
    pages = [node.get(path)[1] for path in ("/status", "/metrics", "/live")]
    node.stop()
    secret = zmq.auth.load_certificate(tmp_path / "node.key_secret")[1].decode()
    assert secret not in "".join([*pages, str(node.logs)])


def test_no_key_or_an_unlisted_key_can_neither_send_nor_subscribe(node, tmp_path, cleanup):
    def keys(name):
        return name and Keys.load(tmp_path / "node.key", tmp_path / f"{name}.key_secret")

    *intruders, sensor = (
        cleanup.enter_context(Reporter("rx1", node.input, keys=keys(name)))
        for name in (None, "stranger", "tracker", "sensor")
    )
    *listeners, tracker = (
        cleanup.enter_context(Subscriber(node.output, timeout_s=0, keys=keys(name)))
        for name in (None, "stranger", "sensor", "tracker")
    )
    assert sensor.wait_for_node(60)
    node.wait_until(lambda: counters_of(node)["connections_refused"] >= 4)
    assert [one.send(1, []) for one in (*intruders, sensor)] == [False, False, False, True]
    tracker.timeout_s = 60
    node.wait_until(lambda: tracker.receive_status()["counters"]["reports_received"] == 1)
    assert "refused_clients" in {entry.get("code") for entry in node.logs}
    for listener in listeners:
        with pytest.raises(TimeoutError):
            listener.receive_status()


def test_keygen_keeps_the_secret_private_and_never_overwrites(tmp_path):
    public = run("fusion-node", "keygen", cwd=tmp_path).stdout.strip()
    assert stat.S_IMODE((tmp_path / "node.key_secret").stat().st_mode) == 0o600
    pair = zmq.auth.load_certificate(tmp_path / "node.key_secret")
    assert pair[0] == zmq.curve_public(pair[1]) == public.encode()
    assert "exists" in refusal("fusion-node", "keygen", cwd=tmp_path)


def test_a_public_key_in_the_secrets_place_is_named(tmp_path):
    create_key_pair(tmp_path / "node")
    config = replace(PAPER.config, security=Security("node.key", (), ()))
    (tmp_path / "node.toml").write_text(as_toml(config))
    assert "holds no secret key" in refusal(
        "fusion-node", "check", "--config", tmp_path / "node.toml"
    )


def test_an_open_address_without_keys_warns():
    """In this process, since no test listens beyond loopback."""
    log = CapturingLogger()
    addresses = {
        "input": "tcp://0.0.0.0:1",
        "output": "tcp://[::1]:2",
        "http": "http://127.0.0.1:3",
    }
    _warn_of_exposure(addresses, None, log)
    assert [(call.method_name, call.kwargs["socket"]) for call in log.calls] == [
        ("warning", "input")
    ]


def test_a_refused_client_connects_once_its_key_is_listed(start_node, tmp_path, cleanup):
    for name in ("server", "late"):
        run("fusion-node", "keygen", tmp_path / name)
    keys = Keys.load(tmp_path / "server.key", tmp_path / "late.key_secret")
    node = start_node(security=Security("server.key_secret", (), ()), subscribe=False)
    reporter = cleanup.enter_context(Reporter("rx1", node.input, keys=keys))
    subscriber = cleanup.enter_context(Subscriber(node.output, timeout_s=PATIENCE_S, keys=keys))
    node.wait_until(
        lambda: json.loads(node.get("/status")[1])["counters"]["connections_refused"] > 1
    )
    node.stop()
    listed = Security("server.key_secret", ("late.key",), ("late.key",))
    start_node(security=listed, subscribe=False, ports_of=node)
    assert reporter.wait_for_node(PATIENCE_S)
    assert subscriber.receive_status()["state"] == "ready"
