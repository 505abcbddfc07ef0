import contextlib
import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from fusion_node import locate
from fusion_node.config.network import load_network
from fusion_node.config.schema import EXAMPLES
from fusion_node.warmup import warm_up
from tests.support.live import LiveNode, LiveRadar
from tests.support.scenes import PAPER
from tests.support.sweeps import mark_swept_cases

# The tests start hundreds of commands. These spare each some idle threads and a parse of the project.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Compile once, here, so that the workers and the processes under test find the cache filled."""
    if not hasattr(session.config, "workerinput"):
        warm_up(print, smooths=True)
        warm_up(print, load_network(EXAMPLES / "sound" / "node.toml"))
        warm_up(print, load_network(EXAMPLES / "passive" / "node.toml"))
        warm_up(print, load_network(EXAMPLES / "bearings" / "node.toml"))
        locate(PAPER.positions_m, [1e-4] * 5, 1e-7, estimator="arce")


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    made = yield
    if made and isinstance(made, list):
        mark_swept_cases(made)
    return made


def pytest_collection_finish():
    """As in the node: numba's many objects would make each collection slow."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def cleanup():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def start_node(tmp_path, cleanup):
    """Starts a real node on free ports; it takes the arguments of `LiveNode`."""
    return lambda **options: cleanup.enter_context(LiveNode(tmp_path, **options))


@pytest.fixture
def node(start_node, request):
    """On the paper's network, or on the example that the test names."""
    example = getattr(request, "param", None)
    return start_node(config=load_network(example and EXAMPLES / example / "node.toml").config)


@pytest.fixture
def radar_for(cleanup):
    return lambda node: cleanup.enter_context(LiveRadar(node))


@pytest.fixture
def radar(node, radar_for):
    return radar_for(node)
