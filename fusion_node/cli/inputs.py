"""What the commands that solve files share."""

import argparse
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress

from fusion_node.cli.common import network_of, note, table_options
from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import MENDS, Problem
from fusion_node.errors import printable
from fusion_node.offline.inputs import Input, network_to_solve, open_input
from fusion_node.offline.stored import inputs_in, network_recorded_in

if TYPE_CHECKING:
    from fusion_node.offline.tables.solving import Outcome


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


def note_problems(problems: Iterable[Problem]) -> None:
    for problem in problems:
        message = printable(problem.message, 2000)
        note(f"problem ({problem.code}): {message}\n  mend: {MENDS[problem.code]}")


def with_progress(
    outcomes: "Iterable[Outcome]", opened: Input, is_quiet: bool = False
) -> "Iterator[Outcome]":
    if is_quiet or not sys.stderr.isatty():
        yield from outcomes
        return
    table, estimates = opened.table, 0
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("solving", total=1.0 if table else None)
        for count, outcome in enumerate(outcomes):
            yield outcome
            estimates += len(outcome.estimates)
            if count % 16 == 0:
                text = f"solving: {estimates:,} estimates"
                bar.update(task, completed=table.progress if table else 0, description=text)
