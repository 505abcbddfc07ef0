"""`fusion-node solve`: a table of delays or a recording in; positions, tracks and an account out."""

import argparse
import contextlib
import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import IO, TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress

from fusion_node.cli.common import network_of, note, open_table
from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import CALIBRATED, MENDS, Problem
from fusion_node.errors import InputError, printable
from fusion_node.fusion.counters import REASONS
from fusion_node.offline.account import EMPTY, UNREADABLE, lines_of, words_for
from fusion_node.offline.stored import inputs_in, stored_messages
from fusion_node.outputs.geojson import GeoJsonWriter
from fusion_node.outputs.kml import KmlWriter
from fusion_node.outputs.rows import EstimateRows
from fusion_node.outputs.writer import CsvWriter, Writer

if TYPE_CHECKING:
    from fusion_node.offline.run import Run
    from fusion_node.offline.tables.reader import Table
    from fusion_node.offline.tables.solving import Outcome, Score

_ERRORS_SHOWN = 5
_MAPS = {".geojson": GeoJsonWriter, ".kml": KmlWriter}


def run(arguments: argparse.Namespace) -> int:
    network, paths = network_of(arguments).unhurried(), inputs_in(arguments.files)
    network = network.with_tracking() if arguments.tracks else network.for_estimates()
    _check_outputs(arguments, network, [*paths, network.path])
    messages = stored_messages(paths, network, note, arguments.date)
    table = None if messages else open_table(paths[0], network, arguments)
    if arguments.keep and not table:
        raise InputError("--keep copies a table's columns, and this input is no table")
    if arguments.tracks and table and not table.has_times:
        raise InputError(f"{table.path}: has no time column, so it gives no tracks; add time_s")

    from fusion_node.offline.replay import has_key, solve_messages
    from fusion_node.offline.run import Run
    from fusion_node.offline.tables.solving import solve_table
    from fusion_node.warmup import warm_up

    if table:
        rows = EstimateRows(network, table.has_rates, table.has_names)
    else:
        has_rates = network.kind.always_has_rates or has_key(paths, network, b"rates_mps")
        has_names = bool(network.kind.name_columns) or has_key(paths, network, b"emitters")
        rows = EstimateRows(network, has_rates, has_names)
    kept = [
        f"input_{name}" if name in (*rows.header, "kind", "time") else name
        for name in (table.kept if table else ())
    ]
    with contextlib.ExitStack() as cleanup:
        estimates = _open(arguments.output, network, kept, rows, cleanup)
        tracks = _open(arguments.tracks, network, (), None, cleanup) if arguments.tracks else None
        warm_up(note, network)
        solving = Run(network, take_tracks=tracks.tracks if tracks else len)
        outcomes = solve_table(solving, table) if table else solve_messages(solving, messages or ())
        score = _write(outcomes, estimates, table)
    for line in _account(solving, score, table, bool(tracks)):
        note(line)
    if tracks and (warning := solving.coast_warning()):
        note(f"warning: {warning}")
    for problem in _problems(solving, table):
        note(
            f"problem ({problem.code}): {printable(problem.message, 2000)}\n  mend: {MENDS[problem.code]}"
        )
    # A lone radar gives tracks, though it gives no estimate.
    if not score.estimates and not (tracks and solving.counters["tracks_confirmed"]):
        note(f"{arguments.files[0]}: none of the input was used: {_why_unused(solving)}")
        return 2
    return 2 if solving.fates[UNREADABLE] else 0


def _problems(solving: "Run", table: "Table | None") -> list[Problem]:
    if table is None:
        return _problems_of_messages(solving)
    found, told = list(table.problems()), set[str]()
    if any(problem.code == "coarse_times" for problem in found):
        told.update(("coarse_times", "wrong_clock", *CALIBRATED, "noisy_sensor", "swapped_sensors"))
    if any(problem.code == "wrapping_counter" for problem in found):
        told.update(("unsynchronised", "lying_beacon"))
    if table.crosses_summer_time:  # A repeated hour puts each emitter in two places at once.
        told.add("shared_name")
    # The truth is a better witness than any sensor, and wrong angles spoil what those show.
    if any(problem.code == "angle_convention" for problem in found):
        told.update(("angle_convention", *CALIBRATED, "noisy_sensor", "no_support"))
    return found + [problem for problem in solving.problems() if problem.code not in told]


def _problems_of_messages(solving: "Run") -> list[Problem]:
    count = solving.counters["reports_rejected_unknown_sensor"]
    if not (count and solving.intake):
        return solving.problems()
    name, network = solving.intake.last_refusals["unknown_sensor"].detail, solving.network
    message = (
        f"{count:,} reports came from sensors that are not in {network.path}, last {name!r}; "
        "give --config the config of the node that made the recording."
    )
    # The receivers that seem to be missing may be those that were refused.
    others = [problem for problem in solving.problems() if problem.code != "too_few_receivers"]
    return [Problem("unknown_sensor", message), *others]


def _why_unused(solving: "Run") -> str:
    network, counters, fates = solving.network, solving.counters, +solving.fates
    if solving.intake and counters["reports_rejected"] > counters["reports_accepted"]:
        reason = max(REASONS["reports_rejected"], key=lambda r: counters[f"reports_rejected_{r}"])
        example = printable(solving.intake.last_refusals[reason].detail)
        return (
            f"{counters[f'reports_rejected_{reason}']:,} reports were refused as {reason} ({example}). "
            f"{network.path} has the sensors {printable(', '.join(network.ids))}; "
            "give --config the config of the node that made the recording"
        )
    if not fates:
        return "it holds no delays of the config's sensors"
    # Empty rows and beacons never give an estimate, so they are the cause only if there is no other.
    fate, count = max(fates.items(), key=lambda item: (item[0] not in (EMPTY, "beacon"), item[1]))
    why = f"{count:,} of {fates.total():,} {words_for(fate)}"
    if network.loose and any(network.beams) and counters["tracks_confirmed"]:
        why += "; a radar that sees a target alone gives only tracks, which --tracks writes"
    elif network.finders and counters["tracks_confirmed"]:
        why += "; one direction finder gives only tracks, which --tracks writes"
    return why


def _check_outputs(arguments: argparse.Namespace, network: Network, inputs: list[Path]) -> None:
    for flag, path in (("--output", arguments.output), ("--tracks", arguments.tracks)):
        if path is None:
            continue
        if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
            raise InputError(f"{flag} {path} is one of the inputs; name another file")
        if path.suffix.lower() in _MAPS and not network.frame:
            raise InputError(
                f"{flag} {path}: a map needs latitude and longitude; add node.origin to {network.path}, "
                "or give its sensors sites"
            )
    if (
        arguments.output
        and arguments.tracks
        and arguments.output.resolve() == arguments.tracks.resolve()
    ):
        raise InputError("--output and --tracks name one file; give each its own")


def _open(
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


def _write(outcomes: "Iterable[Outcome]", writer: Writer, table: "Table | None") -> "Score":
    from fusion_node.offline.tables.solving import Score

    score, errors = Score(), 0
    # Rows that scroll by on the terminal show the progress themselves.
    quiet = not sys.stderr.isatty() or writer.is_on_a_terminal
    with Progress(
        console=Console(stderr=True), transient=True, disable=quiet, redirect_stdout=False
    ) as bar:
        task = bar.add_task("solving", total=1.0 if table else None)
        for outcome in outcomes:
            for found in outcome.estimates:
                writer.estimate(found.estimate, found.kept)
            if table and table.keeps_rows and not outcome.estimates:
                writer.unsolved(outcome.time_us, outcome.reason, outcome.kept)
            score.add(outcome)
            for error in outcome.errors:
                if table and (errors := errors + 1) <= _ERRORS_SHOWN:
                    note(f"{table.path}: {error}")
            if not quiet and score.dwells % 16 == 0:
                text = f"solving: {score.estimates:,} estimates"
                bar.update(task, completed=table.progress if table else 0, description=text)
    return score


def _account(solving: "Run", score: "Score", table: "Table | None", has_tracks: bool) -> list[str]:
    counters = solving.counters
    fates = solving.fates
    keeps_rows = table is not None and table.keeps_rows
    summary = f"solved {score.solved} of {score.dwells} rows"
    if not keeps_rows:
        dwells = sum(counters[f"dwells_{end}"] for end in ("solved", "empty", "dropped"))
        summary = f"{score.estimates} estimates from {dwells} dwells"
    if unreadable := fates[UNREADABLE]:
        summary += f"; {unreadable}{'' if keeps_rows else ' rows'} could not be read"
    if rejected := counters["reports_rejected"]:
        summary += f"; {rejected} of {counters['reports_received']} reports were refused"
    if not math.isnan(score.rmse_m):
        summary += f"; RMSE {score.rmse_m:.4g} m over the {score.compared} with truth"
    if strays := counters["looks_out_of_time"]:
        summary += f"; the tracker passed over {strays} dwells whose time was out of order"
    if has_tracks:
        summary += f"; {counters['tracks_confirmed']} tracks"
    part = "rows" if table and (table.is_long or keeps_rows) else "delays"
    lines = [summary, f"Of {fates.total():,} {part}:", *lines_of(fates)]
    if table and table.zero_cells:
        lines.append(f"{table.zero_cells:,} cells held 0, and were taken as misses.")
    if score.flags:
        flags = ", ".join(f"{count:,} {flag}" for flag, count in score.flags.most_common())
        lines.append(f"Flags of the {score.estimates:,} estimates: {flags}.")
    for total, words in (
        ("dwells_dropped", "Dwells with no estimate"),
        ("reports_rejected", "Reports refused"),
    ):
        counts = {reason: counters[f"{total}_{reason}"] for reason in REASONS[total]}
        if counters[total] and not keeps_rows:
            lines.append(
                f"{words}: {', '.join(f'{n} {reason}' for reason, n in counts.items() if n)}.".replace(
                    "_", " "
                )
            )
    if has_tracks and (tentative := counters["tracks_started"] - counters["tracks_confirmed"]):
        lines.append(f"{tentative} more tracks were begun, and refused for too little support.")
    return lines
