"""`fusion-node solve`: a table of delays or a recording in, a table of positions out."""

import argparse
import contextlib
import csv
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress

from fusion_node.cli.common import network_of, note, open_table
from fusion_node.cli.rows import EstimateRows, track_header, track_row
from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.fusion.counters import Counters, new_counters
from fusion_node.offline.stored import inputs_in, stored_messages
from fusion_node.tracking.names import SharedNames, in_two_places
from fusion_node.wire.messages import Track

if TYPE_CHECKING:
    from fusion_node.offline.tables.reader import Table
    from fusion_node.offline.tables.solving import Outcome, Score

_ERRORS_SHOWN = 5


def run(arguments: argparse.Namespace) -> int:
    network, paths, counters = network_of(arguments), inputs_in(arguments.files), new_counters()
    network = network.with_tracking() if arguments.tracks else network.for_estimates()
    messages = stored_messages(paths, network, note)
    table = None if messages else open_table(paths[0], network, arguments)

    from fusion_node.offline.replay import has_rates, solve_messages
    from fusion_node.offline.tables.solving import solve_cases
    from fusion_node.warmup import warm_up

    with _track_writer(arguments.tracks, network, [*paths, network.path]) as write_tracks:
        warm_up(note, network)
        if table:
            rows = EstimateRows(network, table.has_rates)
            outcomes = solve_cases(network, table.cases(), counters, write_tracks)
        else:
            rows = EstimateRows(network, network.is_passive or has_rates(paths))
            outcomes = solve_messages(network, messages or (), counters, write_tracks)
        score, unreadable = _write(outcomes, rows, table)
    summary = _summary(score, unreadable, table, counters)
    note(summary + (f"; {counters['tracks_confirmed']} tracks" if arguments.tracks else ""))
    return 2 if unreadable else 0


@contextlib.contextmanager
def _track_writer(
    path: Path | None, network: Network, inputs: list[Path]
) -> Iterator[Callable[[list[Track]], object]]:
    if path is None:
        yield len
        return
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"--tracks {path} is one of the inputs; name another file")
    try:
        file = path.open("w", newline="", encoding="utf-8")
    except OSError as error:
        raise InputError(f"--tracks {path}: cannot be written: {error.strerror}") from None
    with file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(track_header(network))
        names, shared = SharedNames(), set[str]()

        def write(tracks: list[Track]) -> None:
            writer.writerows(map(track_row, tracks))
            for track in tracks:
                names.note(track)
                shared.update(names.shared)

        yield write
    if shared:
        note(in_two_places(shared))


def _write(
    outcomes: "Iterable[Outcome]", rows: EstimateRows, table: "Table | None"
) -> "tuple[Score, int]":
    """Returns the score, and how many rows could not be read."""
    from fusion_node.offline.tables.solving import Score

    writer, score, unreadable = csv.writer(sys.stdout, lineterminator="\n"), Score(), 0
    writer.writerow(rows.header)
    # Rows that scroll by on the terminal show the progress themselves.
    quiet = not sys.stderr.isatty() or sys.stdout.isatty()
    with Progress(
        console=Console(stderr=True), transient=True, disable=quiet, redirect_stdout=False
    ) as bar:
        task = bar.add_task("solving", total=1.0)
        for outcome in outcomes:
            writer.writerows(rows.of(estimate) for estimate, _ in outcome.estimates)
            if table and not (table.is_long or outcome.estimates):
                writer.writerow(rows.unsolved(outcome.time_us, outcome.reason))
            score.add(outcome)
            for error in outcome.errors:
                if table and (unreadable := unreadable + 1) <= _ERRORS_SHOWN:
                    note(f"{table.path}: {error}")
            if table and score.dwells % 1024 == 0:
                bar.update(task, completed=table.progress)
    sys.stdout.flush()
    return score, unreadable


def _summary(score: "Score", unreadable: int, table: "Table | None", counters: Counters) -> str:
    keeps_rows = table is not None and not table.is_long
    summary = f"solved {score.solved} of {score.dwells} rows"
    if not keeps_rows:
        dwells = score.dwells if table else counters["dwells_opened"]
        summary = f"{score.estimates} estimates from {dwells} dwells"
    if unreadable:
        summary += f"; {unreadable}{'' if keeps_rows else ' rows'} could not be read"
    if rejected := counters["reports_rejected"]:
        summary += f"; {rejected} of {counters['reports_received']} reports were refused"
    if not math.isnan(score.rmse_m):
        summary += f"; RMSE {score.rmse_m:.4g} m over the {score.compared} with truth"
    if strays := counters["looks_out_of_time"]:
        summary += f"; the tracker passed over {strays} dwells whose time was out of order"
    return summary
