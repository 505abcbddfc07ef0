"""Imports point one way, and numba loads only to solve."""

import os
import re

import pytest

from tests.support.commands import run
from tests.support.scenes import ROOT


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("fusion_node", r"sim\b"),
        ("fusion_node/fusion", r"fusion_node\.(service|cli|client)"),
        ("fusion_node/bridges", r"fusion_node\.(fusion|offline|service|cli)\b"),
        ("fusion_node/tracking", r"fusion_node\.(?!tracking|motion|config|wire|solver)"),
        ("fusion_node/association", r"fusion_node\.(tracking|fusion|service|cli|client)"),
        ("fusion_node/motion", r"fusion_node\.(?!motion|config|wire|solver)"),
        ("fusion_node/config", r"fusion_node\.(?!config|wire|solver|errors|textfile)"),
        ("fusion_node/solver", r"fusion_node\.(?!solver)"),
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
        (["python", "-c", "from fusion_node import locate"], 0, True),
    ],
)
def test_what_loads_numba(arguments, code, loads):
    done = run(*arguments, code=code, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert ("numba" in done.stderr) == loads
