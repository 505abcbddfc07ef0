"""A SIGHUP that comes while a command is still importing."""

import os
import signal

import pytest

from tests.support.commands import run

HANG_UP_AT_FIRST_SLOW_IMPORT = """
import os, signal, sys

sent = []

def hang_up(event, details):
    if event == "import" and details[0] in ("msgspec", "numpy", "zmq") and not sent:
        sent.append(True)
        os.kill(os.getpid(), signal.SIGHUP)

signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
sys.addaudithook(hang_up)
"""


@pytest.fixture
def environment(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(HANG_UP_AT_FIRST_SLOW_IMPORT)
    paths = filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


def test_the_node_serves_it_as_a_reload(start_node, environment):
    node = start_node(popen={"env": environment})
    node.wait_until(lambda: node.logged("config reread"))
    assert node.stop() == 0


def test_it_ends_any_other_command(environment, tmp_path):
    run("fusion-node", "init", env=environment, cwd=tmp_path, code=-signal.SIGHUP)
    assert not (tmp_path / "node.toml").exists()
