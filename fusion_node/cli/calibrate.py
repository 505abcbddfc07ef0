"""`fusion-node calibrate`: print the config with what the data shows of it, and what that gains."""

import argparse
import math
import statistics
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from fusion_node.bridges.asterix_in.files import is_asterix
from fusion_node.cli.common import note, open_table, span_of, table_options
from fusion_node.cli.inputs import network_for
from fusion_node.config.network import Network
from fusion_node.config.tomlfile import as_toml
from fusion_node.diagnosis.problems import CALIBRATED, MENDS
from fusion_node.errors import InputError, printable
from fusion_node.offline.adsb_truth import plots_with_truth
from fusion_node.offline.span import Cut
from fusion_node.offline.stored import inputs_in, stored_messages
from fusion_node.offline.tables.emissions import Case

if TYPE_CHECKING:
    from fusion_node.numerics.arrays import Floats
    from fusion_node.offline.calibration.gather import Gathered

_FITTED_SHARE = 0.75
_FITTED_PROBLEMS = *CALIBRATED, "noisy_sensor"
# An RMSE is worse once it has risen by this share. Fitting a sound config moves it a little either way.
_WORSE_SHARE = 0.05


class _Verdict(NamedTuple):
    line: str
    is_worse: bool


def run(arguments: argparse.Namespace) -> None:
    stated = network_for(arguments, inputs_in([arguments.table]))
    # Plots are paired by way of their tracks.
    network = (stated.with_tracking() if stated.plot_radars else stated).unhurried().for_estimates()
    fitted = whole = _gathered(arguments.table, network, arguments)
    tests = {str(path): _gathered(path, network, arguments) for path in arguments.test or ()}
    if not tests:
        fitted, tests["the last quarter of the table"] = whole.split(_FITTED_SHARE)

    from fusion_node.offline.calibration import report
    from fusion_node.offline.calibration.config import calibrated
    from fusion_node.offline.calibration.fit import MIN_VALUES, fit_network

    fit = (
        fit_network(network, fitted.samples(network), arguments.positions) if fitted.size else None
    )
    if not (fit and fit.noises):
        raise InputError(_too_few(arguments.table, whole, MIN_VALUES))
    try:
        after = Network(calibrated(stated, fit), network.path, network.effort)
    except ValueError as error:
        raise InputError(f"{arguments.table}: the fit gives no sound config: {error}") from None
    thinned = f", thinned evenly from {whole.count:,}" * (whole.count > whole.size)
    unit = "rows" if whole.cases else "fixes" + " and pairs of plots" * bool(network.plot_radars)
    lines = [f"Fitted on {fitted.size} {unit} of {arguments.table}{thinned}."]
    if not fit.has_truth:
        lines.append("They have no truth, so only what their own misfits call for is fitted.")
    lines += report.lines_of(network, fit, arguments.positions)
    verdicts = [
        _judged(name, own, network, after, fit.values) for name, own in tests.items() if own.size
    ]
    warnings = [
        f"{p.message} {MENDS[p.code]}" for p in whole.problems if p.code not in _FITTED_PROBLEMS
    ]
    warnings += report.warnings_of(network, fit, arguments.positions)
    if is_worse := any(verdict.is_worse for verdict in verdicts):
        warnings.append(
            "The fit is worse on rows that it did not use, so the config below is unchanged. The errors "
            "are not steady; fit more rows, or rows from the conditions in which it will be used."
        )
    for warning in warnings:
        note(f"warning: {warning}")
    lines += [*(f"Warning: {warning}" for warning in warnings), *(each.line for each in verdicts)]
    comments = (f"# {printable(line, 1000)}" for line in lines)
    print(*comments, "", as_toml((stated if is_worse else after).config), sep="\n", end="")


def _too_few(path: Path, whole: "Gathered", fewest: int) -> str:
    if whole.cases:
        return f"{path}: too few rows with truth; each sensor needs {fewest} among those that are fitted"
    return (
        f"{path}: has no truth, and only {whole.size} fixes with a measurement to spare, where each "
        f"sensor needs {fewest} among those that are fitted; give more "
        "rows or more sensors, or add the columns true_x_m, true_y_m and true_z_m"
    )


def _gathered(path: Path, network: Network, arguments: argparse.Namespace) -> "Gathered":
    has_adsb = (
        not arguments.truth
        and path.is_file()
        and is_asterix(path)
        and (arguments.cat021 or len(network.plot_radars) < 2)
    )
    if network.has_free_clocks and not has_adsb:
        raise InputError(
            f'{network.path}: a receiver with clock = "free" has no fixed offset to fit'
        )
    if arguments.truth:
        return _gathered_with_logs(path, network, arguments)
    plots = plots_with_truth(path, network, arguments.cat021, note) if has_adsb else None
    cut = Cut(span_of(arguments))
    plots = plots and [case for case in plots if cut.keeps(case.time_us)]
    messages = None if has_adsb else stored_messages(inputs_in([path]), network, note, cut=cut)
    table = None if has_adsb or messages else open_table(path, network, arguments)

    from fusion_node.offline.calibration.gather import of_cases, of_messages
    from fusion_node.warmup import warm_up

    warm_up(note, network)
    if not table:
        return of_messages(network, messages) if messages else of_cases(network, plots or ())
    gathered = of_cases(network, table.cases(table.sound_instants()))
    if repeats := table.repeated_rows:
        note(f"{path}: {repeats:,} repeats of an earlier row were dropped")
    for problem in table.problems():
        if problem.code == "angle_convention":  # No offset or sigma makes up for it.
            raise InputError(f"{path}: {problem.message} {MENDS[problem.code]}")
        note(f"warning: {path}: {problem.message} {MENDS[problem.code]}")
    return gathered


def _gathered_with_logs(path: Path, network: Network, arguments: argparse.Namespace) -> "Gathered":
    from fusion_node.cli.truth import offset_s_of, truths_of
    from fusion_node.offline.inputs import open_input

    offset_s, truths = offset_s_of(arguments), truths_of(arguments, network)
    if lacking := [own for own in truths if not own.has_heights]:
        raise InputError(
            f"{lacking[0].path}: has no heights, so it cannot give the true paths; add them"
        )
    opened = open_input(inputs_in([path]), network.with_tracking(), table_options(arguments), note)
    opened.check_has_times()

    from fusion_node.evaluation.results import results_of
    from fusion_node.evaluation.trial import judge
    from fusion_node.evaluation.verdict import clock_findings, height_findings
    from fusion_node.offline.calibration.gather import of_cases

    trial = judge(results_of(opened, note), truths, offset_s)
    for line in clock_findings(trial.aligned):
        if not trial.aligned.is_searched:  # It would pass for noise in every sensor.
            raise InputError(f"{truths[0].path}: {line}")
        note(f"{truths[0].path}: {line}")
    for line in height_findings(trial):
        note(f"warning: {truths[0].path}: {line}")
    return of_cases(network, trial.matches.cases())


def _judged(
    name: str, rows: "Gathered", before: Network, after: Network, values: "Floats"
) -> _Verdict:
    from fusion_node.offline.calibration.fit import misfit_sigmas

    samples = rows.samples(before)
    old_sigmas, new_sigmas = (misfit_sigmas(before, samples, own) for own in (0 * values, values))
    if rows.cases:
        (old_m, old), (new_m, new) = (_rmse(own, rows.cases) for own in (before, after))
        line = f"RMSE on {name} ({len(rows.cases)} rows, not fitted): before {old}, after {new}"
        # A sensor that is far off is left out of the fixes, so their RMSE does not show its mend.
        return _Verdict(line, new_m > (1 + _WORSE_SHARE) * old_m and new_sigmas > old_sigmas / 2)
    line = (
        f"Misfit on {name} ({rows.size} fixes, not fitted), in the config's sigmas: "
        f"before {old_sigmas:.3g}, after {new_sigmas:.3g}"
    )
    return _Verdict(line, new_sigmas > old_sigmas)


def _rmse(network: Network, rows: list[Case]) -> tuple[float, str]:
    """In metres and in words, for the config alone, with nothing that a node would learn."""
    from fusion_node.offline.run import Run
    from fusion_node.offline.tables.solving import Score, level_error_m, solve_cases

    score, level_m = Score(), []
    for outcome in solve_cases(Run(network.uncorrected().for_estimates()), rows):
        score.add(outcome)
        level_m += [
            level_error_m(network, one.position_m, truth)
            for one, truth, _ in outcome.estimates
            if truth
        ]
    if not score.solved:
        return math.inf, "none solved"
    median = ""
    if level_m and not network.is_one_radar:
        median = f", horizontal median {statistics.median(level_m):.4g} m"
    return score.rmse_m, f"{score.rmse_m:.4g} m ({score.solved} solved{median})"
