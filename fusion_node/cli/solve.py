"""`fusion-node solve`: a table of delays in, a table of positions out."""

import argparse
import csv
import math
import sys
from decimal import Decimal

from rich.console import Console
from rich.progress import Progress

from fusion_node.cli.common import network_of, note, open_table
from fusion_node.wire.messages import Estimate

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
    network = network_of(arguments)
    table = open_table(arguments.table, network, arguments)
    from fusion_node.offline.tables.solving import Score, solve_rows
    from fusion_node.warmup import warm_up

    warm_up(note, network)
    header = [
        "time_s",
        *_NUMBERS,
        "flags",
        "outliers",
        "reason",
        *(_GEODETIC if network.frame else ()),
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
        for row, estimate, reason in solve_rows(network, table):
            time_s = "" if row.time_us is None else f"{Decimal(row.time_us).scaleb(-6):f}"
            cells = _cells(estimate) if estimate else [*[""] * (len(_NUMBERS) + 2), reason]
            writer.writerow([time_s, *cells, *[""] * (len(header) - 1 - len(cells))])
            score.add(row, estimate)
            if row.error and (unreadable := unreadable + 1) <= _ERRORS_SHOWN:
                note(f"{table.path}: {row.error}")
            if score.rows % 1024 == 0:
                bar.update(task, completed=table.progress)
    sys.stdout.flush()
    summary = f"solved {score.solved} of {score.rows} rows"
    if unreadable:
        summary += f"; {unreadable} could not be read"
    if not math.isnan(score.rmse_m):
        summary += f"; RMSE {score.rmse_m:.4g} m over the {score.compared} with truth"
    note(summary)
    return 2 if unreadable else 0


def _cells(estimate: Estimate) -> list[object]:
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
    return cells


def _as_text(cell: str) -> str:
    """An id may begin with a hyphen, which a spreadsheet would take for a formula."""
    return "'" + cell if cell.startswith("-") else cell
