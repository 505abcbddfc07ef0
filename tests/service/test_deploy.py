import os
import re
import shutil
import socket
import subprocess
import tomllib

import pytest
from packaging.requirements import Requirement

from fusion_node.config.network import load_network
from tests.support.commands import PATIENCE_S, command, system_program
from tests.support.scenes import ROOT

DEPLOY = ROOT / "deploy"


def test_systemd_accepts_the_unit(tmp_path):
    analyze, unit = system_program("systemd-analyze"), tmp_path / "fusion-node@paper.service"
    text = (DEPLOY / "fusion-node@.service").read_text()
    unit.write_text(text.replace("/opt/fusion-node/bin/fusion-node", *command("fusion-node")))
    done = subprocess.run([analyze, "verify", unit], capture_output=True, text=True, check=True)
    assert unit.name not in done.stdout + done.stderr  # an unknown key is only a warning


def test_systemd_hears_of_readiness_life_and_the_end(start_node, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(PATIENCE_S)
        environment = os.environ | {"NOTIFY_SOCKET": str(tmp_path / "notify")}
        node = start_node(popen={"env": environment}, subscribe=False)
        while systemd.recv(64) != b"READY=1":
            pass
        assert [systemd.recv(64), systemd.recv(64)] == [b"WATCHDOG=1"] * 2
        node.stop()
        while (message := systemd.recv(64)) == b"WATCHDOG=1":
            pass
        assert message == b"STOPPING=1"


def test_the_alert_rules_are_valid_and_fire(start_node):
    promtool = system_program("promtool")
    subprocess.run([promtool, "check", "rules", DEPLOY / "alerts.yml"], check=True)
    subprocess.run([promtool, "test", "rules", ROOT / "tests/fixtures/alert-cases.yml"], check=True)
    metrics = start_node(subscribe=False).get("/metrics")[1]
    for name in re.findall(r"fusion_node_\w+", (DEPLOY / "alerts.yml").read_text()):
        assert re.search(rf"^{name}\b", metrics, re.MULTILINE)


def test_the_pins_satisfy_the_projects_requirements():
    pins = dict(re.findall(r"^([\w-]+)==(\S+)", (DEPLOY / "requirements.txt").read_text(), re.M))
    for line in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        assert pins[Requirement(line).name] in Requirement(line).specifier


def test_the_containers_config_is_the_papers_network():
    ours, paper = load_network(DEPLOY / "container.toml").config, load_network().config
    assert ours.sensors == paper.sensors


@pytest.mark.sweep
def test_a_first_start_from_an_install_with_nowhere_to_write(start_node, radar_for, tmp_path):
    """Files stand where each cache folder would go, which stops root too. The code is not optimised,
    which saves time here."""
    install = tmp_path / "install"
    for folder in ("fusion_node", "configs"):
        shutil.copytree(
            ROOT / folder, install / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    blocked = install / "fusion_node" / "solver" / "__pycache__"
    for package in [path.parent for path in install.rglob("__init__.py")]:
        (package / "__pycache__").touch()
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    node = start_node(
        popen={"env": os.environ | places | {"PYTHONPATH": str(install), "NUMBA_OPT": "0"}},
        tracking=None,
    )
    assert "compiling" in node.logs[1]["event"]
    radar = radar_for(node)
    radar.dwell()
    radar.assert_each_solved_once()
