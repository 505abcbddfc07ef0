"""A reload leaves nothing behind. `python -m benchmarks reloads` measures the node's memory."""

import os
import platform
import signal

import pytest

# The node runs with the collector off, as it nearly does in earnest, and logs a census of its
# objects at each SIGUSR1.
CENSUS = """
import gc, json, os, signal

def count(*_):
    names = [type(one).__name__ for one in gc.get_objects()]
    counts = {name: names.count(name) for name in ("Pipeline", "Intake", "Findings", "Network")}
    os.write(2, (json.dumps({"event": "census"} | counts) + "\\n").encode())

gc.set_threshold(0)
gc.set_threshold = lambda *_: None
signal.signal(signal.SIGUSR1, count)
"""

# This logs whether a large block gets a mapping of its own, after one like it has been freed.
LARGE_BLOCK = """
import ctypes, json, os, signal

class Usage(ctypes.Structure):
    _fields_ = [("before", ctypes.c_int * 3), ("mappings", ctypes.c_int), ("after", ctypes.c_int * 6)]

def allocate(*_):
    libc = ctypes.CDLL(None)
    libc.mallinfo.restype = Usage
    for _ in range(2):
        before = libc.mallinfo().mappings
        block = bytes(30 << 20)
        mapped = libc.mallinfo().mappings - before
        del block
    os.write(2, (json.dumps({"event": "census", "mapped": mapped}) + "\\n").encode())

signal.signal(signal.SIGUSR1, allocate)
"""


@pytest.fixture
def start_probed_node(start_node, tmp_path):
    def start(probe):
        (tmp_path / "sitecustomize.py").write_text(probe)
        paths = filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])
        return start_node(popen={"env": os.environ | {"PYTHONPATH": os.pathsep.join(paths)}})

    return start


def answer_to(node, number, event):
    seen = len(node.logged(event))
    node.process.send_signal(number)
    return node.wait_until(lambda: node.logged(event)[seen:])[0]


def test_the_stages_of_replaced_configs_are_freed(start_probed_node, radar_for):
    node = start_probed_node(CENSUS)
    radar = radar_for(node)

    def census_after(reloads):
        for _ in range(reloads):
            answer_to(node, signal.SIGHUP, "config reread")
            radar.dwell()
            radar.assert_each_solved_once()
            for route in ("/live", "/sky", "/metrics", "/status"):
                assert node.get(route)[0] == 200
        return answer_to(node, signal.SIGUSR1, "census")

    early = census_after(3)
    assert (early["Intake"], early["Findings"]) == (1, 1)
    assert census_after(3) == early


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc that keeps such blocks")
def test_large_blocks_go_back_to_the_system(start_probed_node):
    assert answer_to(start_probed_node(LARGE_BLOCK), signal.SIGUSR1, "census")["mapped"] == 1
