"""`fusion-node solve`: a table of delays or a recording in, a table of positions out."""

import argparse
import csv
import math
import sys
from decimal import Decimal

from rich.console import Console
from rich.progress import Progress

from fusion_node.cli.common import network_of, note, open_table
from fusion_node.errors import InputError, printable
from fusion_node.fusion.counters import new_counters
from fusion_node.wire.messages import Estimate
from fusion_node.wire.recording import files_in, is_recording, read_recording

_PAIRS = [(i, j) for i in range(3) for j in range(i, 3)]
_NUMBERS = [
    *("x_m", "y_m", "z_m"),
    *(f"covariance_{'xyz'[i]}{'xyz'[j]}_m2" for i, j in _PAIRS),
    *("posterior_x_m", "posterior_y_m", "posterior_z_m"),
    *(f"posterior_covariance_{'xyz'[i]}{'xyz'[j]}_m2" for i, j in _PAIRS),
]
_GEODETIC = ["latitude_deg", "longitude_deg", "height_m"]
_ERRORS_SHOWN = 5


def run(arguments: argparse.Namespace) -> int:
    network, paths, counters = network_of(arguments), files_in(arguments.files), new_counters()
    table = None
    if not all(map(is_recording, paths)):
        if len(paths) > 1:
            raise InputError("solve takes one table, or any number of recordings")
        table = open_table(paths[0], network, arguments)
    from fusion_node.offline.replay import solve_messages
    from fusion_node.offline.tables.solving import Score, solve_cases
    from fusion_node.warmup import warm_up

    warm_up(note, network)
    messages = (message for path in paths for message in read_recording(path, note))
    outcomes = (
        solve_cases(network, table.cases())
        if table
        else solve_messages(network, messages, counters)
    )
    keeps_rows = table is not None and not table.is_long
    header = [
        "time_s",
        *_NUMBERS,
        "flags",
        "outliers",
        "reason",
        *(_GEODETIC if network.frame else ()),
        *(() if network.is_radar else ("signal", "emitter")),
    ]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(header)
    score, unreadable = Score(), 0
    # Rows that scroll by on the terminal show the progress themselves.
    quiet = not sys.stderr.isatty() or sys.stdout.isatty()
    with Progress(
        console=Console(stderr=True), transient=True, disable=quiet, redirect_stdout=False
    ) as bar:
        task = bar.add_task("solving", total=1.0)
        for outcome in outcomes:
            rows = [
                [_seconds(estimate.time_us), *_cells(estimate, network.is_radar)]
                for estimate, _ in outcome.estimates
            ]
            if keeps_rows and not rows:
                rows = [[_seconds(outcome.time_us), *[""] * (len(_NUMBERS) + 2), outcome.reason]]
            writer.writerows([*row, *[""] * (len(header) - len(row))] for row in rows)
            score.add(outcome)
            for error in outcome.errors:
                if (unreadable := unreadable + 1) <= _ERRORS_SHOWN:
                    note(f"{paths[0]}: {error}")
            if table and score.dwells % 1024 == 0:
                bar.update(task, completed=table.progress)
    sys.stdout.flush()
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
    note(summary)
    return 2 if unreadable else 0


def _seconds(time_us: int | None) -> str:
    return "" if time_us is None else f"{Decimal(time_us).scaleb(-6):f}"


def _cells(estimate: Estimate, is_radar: bool) -> list[object]:
    cells: list[object] = [
        *estimate.position_m,
        *(estimate.covariance_m2[i][j] for i, j in _PAIRS),
        *estimate.posterior_mean_m,
        *(estimate.posterior_covariance_m2[i][j] for i, j in _PAIRS),
        " ".join(estimate.flags),
        _as_text(" ".join(echo.sensor for echo in estimate.measurements if echo.outlier)),
        "",
    ]
    if place := estimate.geodetic:
        cells += place.latitude_deg, place.longitude_deg, place.height_m
    return (
        cells
        if is_radar
        else [*cells, *(_as_text(name or "") for name in (estimate.signal, estimate.emitter))]
    )


def _as_text(cell: str) -> str:
    """A spreadsheet would take some names for formulas, and a terminal some for commands."""
    return ("'" if cell.startswith(("-", "+", "=", "@")) else "") + printable(cell, len(cell))
