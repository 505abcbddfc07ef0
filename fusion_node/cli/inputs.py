"""What the commands that solve files share."""

import argparse
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from fusion_node.cli.common import network_of, note, table_options
from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import MENDS, Problem
from fusion_node.errors import InputError, printable
from fusion_node.offline.inputs import Input, network_to_solve, open_input
from fusion_node.offline.stored import inputs_in, network_recorded_in


def network_for(arguments: argparse.Namespace, paths: Sequence[Path]) -> Network:
    """That of --config; or else the one that the recordings keep; or else the paper's."""
    recorded = None if hasattr(arguments, "config") else network_recorded_in(paths, note)
    return recorded or network_of(arguments)


def open_files(arguments: argparse.Namespace, has_tracks: bool) -> Input:
    paths = inputs_in(arguments.files)
    network = network_to_solve(network_for(arguments, paths), has_tracks)
    opened = open_input(paths, network, table_options(arguments), note, arguments.date)
    if has_tracks:
        opened.check_has_times()
    return opened


def check_outputs(outputs: Mapping[str, Path | None], inputs: Sequence[Path]) -> None:
    """`outputs` has each file by its flag."""
    flags: dict[Path, str] = {}
    for flag, path in outputs.items():
        if path is None:
            continue
        if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
            raise InputError(f"{flag} {path} is one of the inputs; name another file")
        if (other := flags.setdefault(path.resolve(), flag)) != flag:
            raise InputError(f"{other} and {flag} name one file; give each its own")


def note_problems(problems: Iterable[Problem]) -> None:
    for problem in problems:
        message = printable(problem.message, 2000)
        note(f"problem ({problem.code}): {message}\n  mend: {MENDS[problem.code]}")
