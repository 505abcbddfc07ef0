"""Imports point one way, and numba loads only to solve."""

import ast
import os

import pytest

from tests.support.commands import run
from tests.support.scenes import ROOT

PACKAGE = ROOT / "fusion_node"
# Each may import those before it.
LAYERS = (
    *("errors", "textfile", "logs", "numerics", "solver", "wire", "config", "model", "filtering"),
    *(
        "association",
        "initiation",
        "tracking",
        "smoothing",
        "calibration",
        "fusion",
        "diagnosis",
        "warmup",
    ),
    *(
        "client",
        "stonesoup",
        "bridges",
        "outputs",
        "history",
        "offline",
        "evaluation",
        "api",
        "service",
        "cli",
        "__main__",
    ),
)
# These work on messages alone, and so also run where no node does.
WITHOUT_A_NODE = ("client", "stonesoup", "bridges", "outputs", "history")


def imported_by(layer):
    """The layers that it imports anywhere, in a function too; and `sim`, if it imports that."""
    sources = list((PACKAGE / layer).rglob("*.py")) or [PACKAGE / f"{layer}.py"]
    names = set()
    for node in (node for path in sources for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would escape this test"
            names.update(f"{node.module}.{alias.name}" for alias in node.names)
    own = (
        name.removeprefix("fusion_node.")
        for name in names
        if name.startswith(("fusion_node.", "sim"))
    )
    return {name.split(".")[0] for name in own} & {*LAYERS, "sim"}


def test_every_package_and_module_has_a_layer():
    found = [*PACKAGE.glob("*.py"), *(path.parent for path in PACKAGE.glob("*/__init__.py"))]
    assert {path.stem for path in found} == {"__init__", *LAYERS}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    assert imported_by(layer) <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("layer", WITHOUT_A_NODE)
def test_clients_and_bridges_import_no_stage_of_the_node(layer):
    assert imported_by(layer).isdisjoint(LAYERS[LAYERS.index("model") : LAYERS.index("client")])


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
