"""`fusion-node calibrate`: print the config with fitted offsets and noise, and what they gain."""

import argparse
import statistics
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path

from fusion_node.bridges.asterix_in.files import is_asterix
from fusion_node.cli.common import network_of, note, open_table
from fusion_node.config.network import Network
from fusion_node.config.tomlfile import as_toml
from fusion_node.diagnosis.problems import MENDS
from fusion_node.errors import InputError, printable
from fusion_node.offline.adsb_truth import plots_with_truth
from fusion_node.offline.angle_calibration import AngleFits, fit_angles, with_angle_fits
from fusion_node.offline.calibration import MIN_DELAYS, SensorFit, calibrated, fit_sensors
from fusion_node.offline.survey import PlaceFit, fit_places, moved
from fusion_node.offline.tables.emissions import Case

_FITTED_SHARE, _DIAGNOSED_ROWS, _SUSPECT_NOISE = 0.75, 500, 5.0
_FITTED_PROBLEMS = "bias", "noisy_sensor"


def run(arguments: argparse.Namespace) -> None:
    network = network_of(arguments).unhurried()
    rows = _rows_with_truth(arguments.table, network, arguments)
    if arguments.test:
        tests = {str(path): _rows_with_truth(path, network, arguments) for path in arguments.test}
    else:
        # A block, not every fourth row: neighbouring rows share their errors.
        split = int(len(rows) * _FITTED_SHARE)
        rows, tests = rows[:split], {"the last quarter of the table": rows[split:]}
    places = fit_places(network, rows) if arguments.positions and rows else []
    surveyed = Network(moved(network, places), network.path, network.effort) if places else network
    fits = fit_sensors(surveyed, rows) if rows else []
    angle_fits = fit_angles(surveyed, rows) if rows else {}
    if not (any(fits) or any(angle_fits.values())):
        raise InputError(
            f"{arguments.table}: too few rows with truth; each sensor needs {MIN_DELAYS} delays "
            f"{'or angles ' * network.has_angles}among the rows that are fitted"
        )
    config = with_angle_fits(calibrated(surveyed.config, fits), angle_fits)
    after = Network(config, network.path, network.effort)

    lines = [f"Fitted on {len(rows)} rows of {arguments.table}."]
    if timed := network.finders.start:
        lines += _fit_lines(network.ids[:timed], fits[:timed])
    lines += _angle_lines(network.ids, angle_fits)
    lines += _place_lines(network.ids, places)
    for warning in (*_warnings(network, rows, fits, places), *_angle_warnings(network, angle_fits)):
        note(f"warning: {warning}")
        lines.append(f"Warning: {warning}")
    for name, held_out in tests.items():
        lines.append(
            f"RMSE on {name} ({len(held_out)} rows, not fitted): "
            f"before {_rmse(network, held_out)}, after {_rmse(after, held_out)}"
        )
    print(
        *(f"# {printable(line, 1000)}" for line in lines),
        "",
        as_toml(after.config),
        sep="\n",
        end="",
    )


def _rows_with_truth(path: Path, network: Network, arguments: argparse.Namespace) -> list[Case]:
    if is_asterix(path):
        return plots_with_truth(path, network, arguments.cat021, note)
    if network.has_free_clocks:
        raise InputError(
            f'{network.path}: a receiver with clock = "free" has no fixed offset to fit'
        )
    table = open_table(path, network, arguments)
    rows = [case for case in table.cases(table.sound_instants()) if case.truths_m]
    if repeats := table.repeated_rows:
        note(f"{path}: {repeats:,} repeats of an earlier row were dropped")
    for problem in table.problems():
        if problem.code == "angle_convention":  # No offset or sigma makes up for it.
            raise InputError(f"{path}: {problem.message} {MENDS[problem.code]}")
        note(f"warning: {path}: {problem.message} {MENDS[problem.code]}")
    if not rows:
        raise InputError(
            f"{path}: no row has truth; add the columns true_x_m, true_y_m and true_z_m, "
            "or true_latitude_deg, true_longitude_deg and true_height_m"
        )
    return rows


def _fit_lines(ids: Sequence[str], fits: Sequence[SensorFit | None]) -> list[str]:
    width = max(len("sensor"), *map(len, ids))
    lines = [f"{'sensor':<{width}}  delay_offset_s  standard error     sigma_s  delays  outliers"]
    for name, fit in zip(ids, fits, strict=True):
        figures = "too few delays; left as it was"
        if fit:
            figures = (
                f"{fit.offset_s:>14.4e}  {fit.offset_error_s:>14.2e}  {fit.sigma_s:>10.3e}  "
                f"{fit.delays:>6}  {fit.outliers:>8}"
            )
        lines.append(f"{name:<{width}}  {figures}")
    return lines


def _angle_lines(ids: Sequence[str], fits: AngleFits) -> list[str]:
    width = max(len("sensor"), *map(len, ids))
    lines = [
        f"{'sensor':<{width}}  angle      offset_deg  standard error  sigma_deg  angles  outliers"
    ]
    for (i, angle), fit in sorted(fits.items(), key=lambda item: item[0]):
        figures = "too few angles; left as it was"
        if fit:
            figures = (
                f"{fit.offset:>10.4f}  {fit.offset_error:>14.2g}  {fit.sigma:>9.4g}  "
                f"{fit.values:>6}  {fit.outliers:>8}"
            )
        lines.append(f"{ids[i]:<{width}}  {angle:<9}  {figures}")
    return lines if fits else []


def _angle_warnings(network: Network, fits: AngleFits) -> Iterator[str]:
    for (i, angle), fit in fits.items():
        key = f"{angle}_sigma_deg"
        if fit and fit.sigma > _SUSPECT_NOISE * getattr(network.config.sensors[i], key):
            yield (
                f"The fitted {key} of {network.ids[i]} is over {_SUSPECT_NOISE:g} times the config's. "
                "A wrong place or heading, or wrong truth, looks like that."
            )


def _place_lines(ids: Sequence[str], fits: Sequence[PlaceFit]) -> list[str]:
    lines = ["Each sensor was moved by these metres, with their standard errors:"] if fits else []
    for name, fit in zip(ids, fits, strict=False):
        cells = (
            f"{axis} {move_m:+.4g} ± {error_m:.2g}" if is_fixed else f"{axis} not fixed"
            for axis, move_m, error_m, is_fixed in zip(("east", "north", "up"), *fit, strict=True)
        )
        lines.append(
            f"{name:<{max(map(len, ids))}}  {'  '.join(f'{cell:<26}' for cell in cells).rstrip()}"
        )
    return lines


def _warnings(
    network: Network, rows: list[Case], fits: Sequence[SensorFit | None], places: Sequence[PlaceFit]
) -> Iterator[str]:
    from fusion_node.offline.run import Run
    from fusion_node.offline.tables.solving import solve_cases
    from fusion_node.warmup import warm_up

    warm_up(note, network.for_estimates())
    deque(solve_cases(solving := Run(network.for_estimates()), rows[:_DIAGNOSED_ROWS]), 0)
    for problem in solving.problems():
        if problem.code not in _FITTED_PROBLEMS:
            yield f"{problem.message} {MENDS[problem.code]}"
    sensors = zip(network.ids, fits, network.sigmas_s, strict=True)
    if noisy := [
        name for name, fit, sigma_s in sensors if fit and fit.sigma_s > _SUSPECT_NOISE * sigma_s
    ]:
        yield (
            f"The fitted sigma_s of {', '.join(noisy)} is over {_SUSPECT_NOISE:g} times the config's. "
            "A wrong place, or wrong truth, looks like that."
        )
    if loose := [
        name for name, fit in zip(network.ids, places, strict=False) if not fit.is_fixed.all()
    ]:
        yield (
            f"The data cannot fix the place of {', '.join(loose)} on every axis, and those axes are left as "
            "they were. It needs known points in more directions from each sensor."
        )


def _rmse(network: Network, rows: list[Case]) -> str:
    from fusion_node.offline.run import Run
    from fusion_node.offline.tables.solving import Score, level_error_m, solve_cases
    from fusion_node.warmup import warm_up

    network = network.for_estimates()
    warm_up(note, network)
    score, level_m = Score(), []
    for outcome in solve_cases(Run(network), rows):
        score.add(outcome)
        level_m += [
            level_error_m(network, one.position_m, truth)
            for one, truth, _ in outcome.estimates
            if truth
        ]
    median = (
        f", horizontal median {statistics.median(level_m):.4g} m"
        if level_m and not network.is_one_radar
        else ""
    )
    return (
        f"{score.rmse_m:.4g} m ({score.solved} solved{median})" if score.solved else "none solved"
    )
