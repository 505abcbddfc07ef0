"""`fusion-node solve`: a table of delays or a recording in; positions, tracks and an account out."""

import argparse
import contextlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress

from fusion_node.cli.common import note
from fusion_node.cli.inputs import check_outputs, note_problems, open_files
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.offline.inputs import Input
from fusion_node.outputs.geojson import GeoJsonWriter
from fusion_node.outputs.kml import KmlWriter
from fusion_node.outputs.rows import EstimateRows
from fusion_node.outputs.writer import CsvWriter, Writer

if TYPE_CHECKING:
    from fusion_node.offline.tables.solving import Outcome

_MAPS = {".geojson": GeoJsonWriter, ".kml": KmlWriter}


def run(arguments: argparse.Namespace) -> int:
    if arguments.smooth and not arguments.tracks:
        raise InputError("--smooth smooths the tracks; name a file for them with --tracks")
    opened = open_files(arguments, has_tracks=bool(arguments.tracks))
    network, outputs = opened.network, {"--output": arguments.output, "--tracks": arguments.tracks}
    check_outputs(outputs, [*opened.paths, network.path])
    for flag, path in outputs.items():
        check_map(flag, path, network)

    from fusion_node.offline.job import Job

    rows, kept = opened.estimate_rows()
    with contextlib.ExitStack() as cleanup:
        estimates = open_writer(arguments.output, network, kept, rows, cleanup)
        tracks = arguments.tracks and open_writer(arguments.tracks, network, (), None, cleanup)
        job = Job(opened, note, tracks.tracks if tracks else None, arguments.smooth)
        # Rows that scroll by on the terminal show the progress themselves.
        for outcome in with_progress(job.outcomes(), opened, estimates.is_on_a_terminal):
            for found in outcome.estimates:
                estimates.estimate(found.estimate, found.kept)
            if not outcome.estimates:
                estimates.unsolved(outcome.time_us, outcome.reason, outcome.kept)
    for line in job.account():
        note(line)
    note_problems(job.problems())
    if refusal := job.refusal():
        note(str(refusal))
    return 2 if refusal or job.has_unreadable_rows else 0


def check_map(flag: str, path: Path | None, network: Network) -> None:
    if path and path.suffix.lower() in _MAPS and not network.frame:
        raise InputError(
            f"{flag} {path}: a map needs latitude and longitude; add node.origin to {network.path}, "
            "or give its sensors sites"
        )


def open_writer(
    path: Path | None,
    network: Network,
    kept: list[str] | tuple[()],
    rows: EstimateRows | None,
    cleanup: contextlib.ExitStack,
) -> Writer:
    """With no `rows` it is for tracks. A run that is interrupted still leaves a whole file."""
    file: IO[str] = sys.stdout
    if path:
        try:
            file = cleanup.enter_context(path.open("w", newline="", encoding="utf-8"))
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    form = _MAPS.get(path.suffix.lower()) if path else None
    if form is KmlWriter and not network.config.node.geoid_height_m:
        note(
            f"{path}: KML's heights are above sea level; without node.geoid_height_m they can be 100 m off"
        )
    writer = form(file, network, kept) if form else CsvWriter(file, network, kept, rows)
    cleanup.callback(writer.finish)
    return writer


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
