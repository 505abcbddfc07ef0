"""Imports point one way, and numba loads only to solve."""

import os
import re

import pytest

from tests.support.commands import run
from tests.support.scenes import ROOT

# Each may import those before it.
LAYERS = (
    *("errors", "textfile", "numerics", "solver", "wire", "config", "model", "filtering"),
    *("association", "initiation", "tracking", "calibration", "fusion"),
)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("fusion_node", r"sim\b"),
        ("fusion_node/fusion", r"fusion_node\.(service|cli|client)"),
        ("fusion_node/bridges", r"fusion_node\.(fusion|offline|service|cli)\b"),
        *(
            (f"fusion_node/{layer}", rf"fusion_node\.(?!{'|'.join(LAYERS[: k + 1])})")
            for k, layer in enumerate(LAYERS)
            if k > 1
        ),
    ],
)
def test_imports_point_one_way(folder, forbidden):
    sources = list((ROOT / folder).rglob("*.py"))
    assert sources
    assert [
        p.name for p in sources if re.search(rf"(?m)^\s*(from|import) {forbidden}", p.read_text())
    ] == []


@pytest.mark.parametrize(
    ("arguments", "code", "loads"),
    [
        (["fusion-node", "--help"], 0, False),
        (["radar-sim", "--help"], 0, False),
        (["fusion-node", "--config", "missing.toml"], 2, False),
        (["fusion-node", "check", "--config", "missing.toml"], 2, False),
        (["python", "-c", "import fusion_node.client, fusion_node.cli.blah2"], 0, False),
        (["python", "-c", "import fusion_node.service.node"], 0, False),  # its sockets come first
        (["python", "-c", "from fusion_node import locate"], 0, True),
    ],
)
def test_what_loads_numba(arguments, code, loads):
    done = run(*arguments, code=code, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert ("numba" in done.stderr) == loads


def test_the_kernel_cache_sees_what_a_kernel_imports():
    from fusion_node.numerics import jit

    text, imported = jit._source_of("fusion_node.solver.solve")
    assert b"def solve(" in text
    assert "fusion_node.solver.fit.modes" in imported
