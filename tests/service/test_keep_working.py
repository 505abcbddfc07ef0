"""Faults of the node's surroundings: pipes, disks, links, names, browsers and load."""

import contextlib
import json
import os
import signal
import socket
import stat
import subprocess
import time

import pytest

from fusion_node.client import Reporter, Subscriber
from fusion_node.config.schema import Http, Input
from fusion_node.config.tomlfile import as_toml
from fusion_node.service.web.metrics import Metrics
from sim.demo import on_free_ports
from tests.support.checks import assert_counters_add_up
from tests.support.commands import PATIENCE_S, command, run, started, system_program
from tests.support.offline import OfflineNode
from tests.support.scenes import PAPER, ROOT


def test_a_full_pipe_on_standard_error_stops_neither_the_loop_nor_the_exit(tmp_path):
    text = as_toml(on_free_ports(PAPER.config)).replace("tcp://127.0.0.1:0", "ipc://in", 1)
    (tmp_path / "node.toml").write_text(text.replace("tcp://127.0.0.1:0", "ipc://out"))
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, b"x" * 4096)
    os.set_blocking(writer, True)
    with (
        started("fusion-node", "--config", "node.toml", stderr=writer, cwd=tmp_path) as node,
        Subscriber(f"ipc://{tmp_path}/out", timeout_s=PATIENCE_S) as subscriber,
    ):
        while not subscriber.receive_status()["problems"]:
            pass
        node.send_signal(signal.SIGTERM)
        assert node.wait(PATIENCE_S) == 0
    os.close(reader)
    os.close(writer)


def test_a_stuck_node_is_not_ready():
    health = OfflineNode().health
    health.update(time.monotonic())
    assert b"fusion_node_ready 1.0" in Metrics(health).render()
    health.updated_at -= 11
    assert b"fusion_node_ready 0.0" in Metrics(health).render()


def test_a_node_that_cannot_read_all_still_solves_whole_dwells(start_node, radar_for):
    """It is held up until the reports of many seconds wait."""
    node = start_node(input=Input("tcp://127.0.0.1:0", join_timeout_s=1, max_lag_s=0.05))
    radar = radar_for(node)
    node.process.send_signal(signal.SIGSTOP)
    for _ in range(20_000):
        radar.dwell()
    node.process.send_signal(signal.SIGCONT)
    node.settle(radar.messages)
    assert node.counters["reports_rejected_overload"] > 0
    assert node.counters["dwells_solved"] > 100
    assert_counters_add_up(node.counters)
    assert [sensor["lost"] for sensor in node.status["sensors"].values()] == [0] * 5
    assert "overload" in [problem["code"] for problem in node.status["problems"]]


KERNEL = """
import os
from fusion_node.numerics import jit

RELEASE = int(os.environ["RELEASE"])
jit._digest_of = lambda module: RELEASE


@jit.entry
def release():
    return RELEASE


print(release())
"""


def test_an_upgrade_on_a_full_disk_never_runs_the_old_code(tmp_path):
    import resource

    def start(release, size_limit=resource.RLIM_INFINITY):
        return run(
            *("python", tmp_path / "kernel.py"),
            env=os.environ | {"RELEASE": release, "NUMBA_CACHE_DIR": str(tmp_path / "cache")},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size_limit,) * 2),
        ).stdout.strip()

    (tmp_path / "kernel.py").write_text(KERNEL)
    assert start("1") == "1"
    assert list((tmp_path / "cache").rglob("*.nbc"))
    assert [start("2", size_limit=4096), start("2")] == ["2", "2"]


def test_a_kernel_with_nowhere_to_be_kept_is_compiled_at_the_start(tmp_path):
    """A file stands where each cache folder would go, which stops root too."""
    (blocked := tmp_path / "__pycache__").touch()
    (tmp_path / "kernel.py").write_text(KERNEL + "print(jit.is_kept(release))")
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    done = run("python", tmp_path / "kernel.py", env=os.environ | places | {"RELEASE": "1"})
    assert done.stdout.split() == ["1", "False"]


DEAD_LINK = """
import subprocess, time, zmq
from fusion_node.client import Reporter, connection

connection.DEAD_LINK_MS = 1000
subprocess.run("ip link set lo up".split(), check=True)
node = zmq.Context().socket(zmq.SUB)
node.linger = 0
node.subscribe(b"")
node.bind("tcp://127.0.0.1:5555")
reporter = Reporter("rx1")
while not reporter.wait_for_node(0.01):
    node.poll(10)
subprocess.run("ip link set lo down".split(), check=True)
for time_us in range(400):
    if not reporter.send(time_us, []):
        break
    time.sleep(0.05)
print(reporter.dropped)
"""


def test_a_sending_reporter_notices_a_dead_link():
    """In a network namespace of its own, whose loopback goes down."""
    system_program("ip")
    if subprocess.run(["unshare", "-rn", "true"], capture_output=True).returncode:
        pytest.skip("no network namespace can be made here")
    isolated = ["unshare", "-rn", *command("python", "-c", DEAD_LINK)]
    assert subprocess.check_output(isolated, text=True, timeout=PATIENCE_S).strip() == "1"


def test_a_name_with_only_an_ipv6_address(monkeypatch, cleanup):
    only_ipv6 = [(socket.AF_INET6, socket.SOCK_STREAM, 6, "", ("::1", 0, 0, 0))]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: only_ipv6)
    subscriber = cleanup.enter_context(Subscriber("tcp://localhost:1"))
    assert subscriber._socket.ipv6


def test_a_name_with_no_address_is_said(monkeypatch):
    def fail(*_, **__):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", fail)
    with pytest.warns(UserWarning, match="localhost:1: the name has no address"):
        Reporter("rx1", "tcp://localhost:1").close()


def exchange(node, request):
    host, port = node.http.removeprefix("http://").split(":")
    with socket.create_connection((host, int(port)), PATIENCE_S) as link:
        link.sendall(request.replace("\n", "\r\n").encode())
        link.shutdown(socket.SHUT_WR)
        return link.makefile("rb").read().decode()


def test_http_refuses_a_foreign_host_and_reads_no_body_as_a_request(start_node):
    node = start_node(http=Http("127.0.0.1:0", ("radar.example",)))
    hosts = {"localhost:80": 200, "[::1]:9": 200, "Radar.example": 200}
    for host, code in (hosts | {"other.example": 403, "127.0.0.1.other.example": 403}).items():
        assert exchange(node, f"GET /status HTTP/1.1\nHost: {host}\n\n").split()[1] == str(code)
    inner = "GET /status HTTP/1.1\nHost: localhost\n\n"
    for header in (f"Content-Length: {len(inner) + 3}", "Transfer-Encoding: chunked"):
        answer = exchange(node, f"GET /readyz HTTP/1.1\nHost: localhost\n{header}\n\n{inner}")
        assert answer.count("HTTP/1.1 ") == 1


def test_the_containers_health_check_ignores_a_proxy(node):
    line = next(x for x in (ROOT / "deploy/Dockerfile").read_text().splitlines() if "readyz" in x)
    script = json.loads(line.strip().removeprefix("CMD "))[-1]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["HTTP_PROXY"] = "http://127.0.0.1:1"
    run("python", "-c", script.replace("http://127.0.0.1:8555", node.http), env=environment)


def test_the_group_can_connect_over_ipc_under_the_units_umask(start_node, tmp_path):
    start_node(input=Input(f"ipc://{tmp_path}/in"), popen={"umask": 0o027})
    assert stat.S_IMODE((tmp_path / "in").stat().st_mode) == 0o770
