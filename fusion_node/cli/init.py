"""`fusion-node init`: write an example's config and scenario into the current folder."""

import argparse
from pathlib import Path

from fusion_node.config.schema import EXAMPLES
from fusion_node.errors import InputError

_FILES = ("node.toml", "scenario.toml")


def run(arguments: argparse.Namespace) -> None:
    if taken := [name for name in _FILES if Path(name).exists()]:
        raise InputError(f"{taken[0]} is already here; move it away, or use another folder")
    for name in _FILES:
        with Path(name).open("xb") as file:
            file.write((EXAMPLES / arguments.example / name).read_bytes())
    print(
        f"Wrote node.toml and scenario.toml for the example {arguments.example}. Next:",
        "  fusion-node check --config node.toml       what this network can resolve",
        "  radar-sim demo --scenario scenario.toml    a node and a simulator, beside the truth",
        "  fusion-node --config node.toml             the node itself",
        sep="\n",
    )
