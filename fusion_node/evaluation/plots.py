"""The charts of a trial's report."""

import math
from collections.abc import Iterator

import numpy as np

from fusion_node.errors import printable
from fusion_node.evaluation.accuracy import Compared
from fusion_node.evaluation.charts import Chart, limits_of
from fusion_node.evaluation.results import Points
from fusion_node.evaluation.sensors import Residuals
from fusion_node.evaluation.trial import Trial
from fusion_node.evaluation.verdict import QUANTITIES
from fusion_node.numerics.arrays import Floats, Integers

_WIDE, _HALF, _PLAN = (760, 210), (380, 190), (760, 520)
_MOST_NAMES, _BAND_STEPS = 24, 60
# Within so many deviations lie 95% of the errors, in one dimension and in two.
_BOUND_1D, _BOUND_2D = 1.96, math.sqrt(5.991)


def _unit(size_m: float) -> tuple[float, str]:
    return (1e3, "km") if size_m > 5e3 else (1.0, "m")


def _broken(values: Floats, numbers: Integers) -> Floats:
    """With NaN between one track's values and the next one's."""
    return np.insert(values, np.flatnonzero(np.diff(numbers)) + 1, np.nan, axis=0)


def plan(trial: Trial) -> str:
    """It spans the sensors, the truth and the tracks. A fix beyond those is drawn on the edge."""
    network, (first_s, last_s) = trial.results.network, trial.results.span_s
    updates, paths_m = Points.of(trial.results.updates), []
    for truth in trial.aligned.truths:
        is_shown = truth.is_still | ((first_s <= truth.times_s) & (truth.times_s <= last_s))
        gaps = np.flatnonzero(np.diff(truth.times_s[is_shown]) > truth.longest_step_s) + 1
        paths_m.append(np.insert(truth.positions_m[is_shown], gaps, np.nan, axis=0))
    whole_m = np.vstack([network.positions_m, updates.positions_m, *paths_m])
    metres, unit = _unit(float(np.nanmax(whole_m[:, :2]) - np.nanmin(whole_m[:, :2])))
    x, y = (limits_of(whole_m[:, axis] / metres, margin=0.07) for axis in range(2))
    chart = Chart(_PLAN, x, y, (f"east ({unit})", f"north ({unit})"), is_map=True)

    def line(points_m: Floats, kind: str) -> None:
        chart.line(points_m[:, 0] / metres, points_m[:, 1] / metres, kind)

    fixes = trial.results.fixes.positions_m / metres
    chart.dots(fixes[:, 0], fixes[:, 1], "fix")
    for path_m in paths_m:
        line(path_m, "truth")
    is_other = np.isin(updates.numbers, [own.track for own in trial.tracks.others])
    for kind, own in (("other", updates.chosen(is_other)), ("track", updates.chosen(~is_other))):
        line(_broken(own.positions_m, own.numbers), kind)
    for name, (east_m, north_m, _) in zip(network.ids, network.positions_m, strict=True):
        chart.label(
            east_m / metres,
            north_m / metres,
            name * (len(network.ids) <= _MOST_NAMES),
            "sensor",
            True,
        )
    for truth, path_m in list(zip(trial.aligned.truths, paths_m, strict=True))[:_MOST_NAMES]:
        if len(path_m):
            chart.label(
                path_m[0, 0] / metres, path_m[0, 1] / metres, printable(truth.name, 24), "target"
            )
    return chart.svg()


def _errors_and_bounds(compared: Compared, is_level: bool) -> tuple[Floats, Floats]:
    """The horizontal bound is the longer half-axis of the ellipse."""
    covariances_m2 = compared.points.covariances_m2
    if is_level:
        return compared.level_m, _BOUND_2D * np.sqrt(
            np.linalg.eigvalsh(covariances_m2[:, :2, :2])[:, -1]
        )
    return compared.rises_m, _BOUND_1D * np.sqrt(covariances_m2[:, 2, 2])


def errors(trial: Trial, is_level: bool, by_range: bool) -> str:
    """The tracks' errors and bounds over the fixes' errors; or with no tracks, the fixes' own bounds."""
    has_tracks = len(trial.tracks.compared.targets) > 0
    main = trial.tracks.compared if has_tracks else trial.fixes
    metres, unit = _unit(float(main.ranges_m.max()))

    def across(own: Compared) -> Floats:
        return own.ranges_m / metres if by_range else own.points.times_s - trial.results.span_s[0]

    errors_m, bounds_m = _errors_and_bounds(main, is_level)
    # A new track's bound is far wider than the rest, and may run off the top.
    top_m = 1.15 * max(float(abs(errors_m).max()), float(np.quantile(bounds_m, 0.9)), 1e-9)
    labels = (
        (f"range from the network's middle ({unit})" if by_range else "time from the start (s)"),
        f"{'horizontal' if is_level else 'height'} error (m)",
    )
    chart = Chart(
        _WIDE, limits_of(across(main), margin=0.01), (0.0 if is_level else -top_m, top_m), labels
    )
    if has_tracks:
        fixes_m = trial.fixes.level_m if is_level else trial.fixes.rises_m
        is_within = abs(fixes_m) <= top_m
        chart.dots(across(trial.fixes)[is_within], fixes_m[is_within], "fix")
    for sign in (1,) if is_level else (1, -1):
        if has_tracks:
            numbers = main.points.numbers
            chart.line(_broken(across(main), numbers), _broken(sign * bounds_m, numbers), "bound")
        else:
            chart.dots(across(main), sign * bounds_m, "bound")
    chart.dots(across(main), errors_m, "track")
    return chart.svg()


def _residual_chart(own: Residuals, column: int, span_s: tuple[float, float]) -> str:
    noun, unit, factor = QUANTITIES[column]
    ends_s, times_s = np.array([0.0, span_s[1] - span_s[0]]), own.times_s - span_s[0]
    # A report may state its own sigma, so the band follows their root mean square.
    lots = np.array_split(np.argsort(times_s), min(_BAND_STEPS, len(times_s)))
    middles_s = np.array([times_s[lot].mean() for lot in lots])
    bounds = _BOUND_1D * factor * np.sqrt([np.square(own.sigmas[lot]).mean() for lot in lots])
    labels = "time from the start (s)", f"{noun} residual ({unit.strip()})"
    heights = limits_of(factor * own.values, bounds, -bounds)
    chart = Chart(_HALF, limits_of(ends_s, margin=0.01), heights, labels)
    chart.band(middles_s, -bounds, bounds)
    chart.dots(times_s, factor * own.values, "residual")
    chart.line(ends_s, np.full(2, factor * own.bias), "bias")
    return chart.svg()


def residuals(trial: Trial) -> Iterator[tuple[str, str]]:
    """A title and a chart for each quantity of each sensor."""
    span_s = trial.results.span_s
    for name, scores in zip(trial.results.network.ids, trial.sensors, strict=True):
        for column, own in enumerate(scores.residuals):
            if own:
                yield f"{name}: {QUANTITIES[column][0]}", _residual_chart(own, column, span_s)
