"""Solve detections, from paths to a fix with its posterior and flags."""

import math

from fusion_node.solver.edmar.arce import best_arce_fix
from fusion_node.solver.edmar.candidates import Candidate, has_rival
from fusion_node.solver.edmar.starts import best_edm_fix
from fusion_node.solver.fit.doubt import cautious_posterior
from fusion_node.solver.fit.likelihood import (
    PLAUSIBLE_CHI2,
    Fit,
    best_fit,
    chi2_limit,
    most_surprising,
    surprise_limit,
)
from fusion_node.solver.measurements import check_row, load_sensors, mark_ungated, median_sigma
from fusion_node.solver.model.charts import is_inside
from fusion_node.solver.model.layout import Layout, is_narrow, survey
from fusion_node.solver.numerics.jit import entry, kernel
from fusion_node.solver.numerics.linalg import ZERO, ZERO_MATRIX, clamp
from fusion_node.solver.options import (
    AMBIGUOUS,
    ARCE,
    BAD_RANGE,
    BEAM_EDGE,
    DEGENERATE,
    NO_SUPPORT,
    NOT_CONVERGED,
    PARTIAL,
    POOR_FIT,
    RANGE_CLAMPED,
    SOLVED,
    TOO_FEW_RECEIVERS,
)
from fusion_node.solver.records import (
    EIGENRATIO,
    FLAGS,
    ITERATIONS,
    OUTCOME,
    PATHS,
    PER_SENSOR,
    RANGE_MAX,
    RANGE_MIN,
    SLOT,
    Floats,
    Look,
    Record,
    Records,
    Settings,
)
from fusion_node.solver.results import write_estimate, write_residuals

# With fewer left than this, the receivers no longer check each other well.
CHECKING_RECEIVERS = 4
_MIN_RANGE_M = 1e-9
_NO_LAYOUT = Layout(ZERO, ZERO_MATRIX, ZERO, 0.0, 0.0, 0.0)


@kernel
def _clamped_range(row: Floats) -> float:
    """The paper's b."""
    return clamp(0.5 * row[PATHS], row[RANGE_MIN], row[RANGE_MAX])


@kernel
def _clear(outliers: Floats) -> None:
    for i in range(len(outliers)):
        outliers[i] = 0.0


@kernel
def _admit(
    scratch: Records,
    sites: Records,
    row: Floats,
    outliers: Floats,
    frame: Record,
    settings: Settings,
) -> tuple[int, int]:
    """Check a row, and mark the echoes that its gates rule out. Returns the outcome so far, and
    how many sensors have a delay."""
    _clear(outliers)
    outcome = check_row(row, len(sites))
    if outcome != SOLVED:
        return outcome, 0
    heard = load_sensors(scratch, sites, row, outliers)
    if heard - 1 < settings.min_receivers:
        return TOO_FEW_RECEIVERS, 0
    if _clamped_range(row) < _MIN_RANGE_M:
        return BAD_RANGE, 0
    gated = heard - 1 - mark_ungated(scratch[:heard], outliers)
    if gated < settings.min_receivers and settings.needs_support:
        return NO_SUPPORT, 0
    # Few receivers leave a mirror image, unless a narrow beam rules it out.
    enough = 0 if is_narrow(frame.tan_azimuth, frame.tan_elevation) else CHECKING_RECEIVERS
    if not settings.reject_outliers or gated < max(enough, settings.min_receivers):
        _clear(outliers)
    return SOLVED, heard


@kernel
def _disagreement(sensors: Records, look: Look, fit: Fit) -> tuple[int, bool]:
    """The most surprising sensor, or −1 if the paths fit; and whether it stands out as an outlier."""
    if fit.chi2 <= PLAUSIBLE_CHI2:
        return -1, False
    worst = most_surprising(sensors, look, fit)
    stands_out = min(sensors[worst].surprise, fit.chi2) > surprise_limit(len(sensors))
    return (worst if stands_out or fit.chi2 > chi2_limit(len(sensors)) else -1), stands_out


@kernel
def _flags(
    partial: bool, row: Floats, look: Look, layout: Layout, fix: Candidate, fits: bool
) -> int:
    flags = PARTIAL if partial else 0
    flags |= 0 if is_inside(look, fix.point, -1e-9) else BEAM_EDGE
    flags |= 0 if look.range == 0.5 * row[PATHS] else RANGE_CLAMPED
    flags |= AMBIGUOUS if has_rival(fix) or layout.extents[1] == 0.0 else 0
    flags |= 0 if fits else POOR_FIT
    return flags | (0 if fix.converged else NOT_CONVERGED)


@entry
def solve_rows(
    rows: Floats,
    results: Floats,
    frames: Records,
    sites: Records,
    scratch: Records,
    cells: Records,
    nodes: Records,
    choices: tuple[int, int, int, int, int, int, int],
) -> None:
    """Solve each input row into its result row; `records` has the columns of both.

    `choices` is `Settings` as plain integers, which numba takes from Python far more cheaply.
    """
    method, power, uses_beam, refine, reject, min_receivers, needs_support = choices
    settings = Settings(
        method, power, uses_beam > 0, refine > 0, reject > 0, min_receivers, needs_support > 0
    )
    m = sites.shape[1]
    layout, surveyed_slot = _NO_LAYOUT, -1
    for k in range(len(rows)):
        row, result, slot = rows[k], results[k], int(rows[k, SLOT])
        frame, outliers = frames[slot], result[PER_SENSOR + 2 * m :]
        outcome, heard = _admit(scratch, sites[slot], row, outliers, frame, settings)
        fewest = max(CHECKING_RECEIVERS, settings.min_receivers, heard // 2)
        rejecting = settings.reject_outliers
        up = (frame.axes[0, 2], frame.axes[1, 2], frame.axes[2, 2])

        while outcome == SOLVED:
            count = load_sensors(scratch, sites[slot], row, outliers)
            sensors = scratch[:count]
            if count < m or slot != surveyed_slot:  # a whole network keeps its layout
                layout, surveyed_slot = survey(sensors), slot if count == m else -1
            b, scale = _clamped_range(row), median_sigma(sensors[1:])
            look = Look(b, scale, frame.tan_azimuth, frame.tan_elevation, up, power)
            if method == ARCE:
                fix = best_arce_fix(sensors, look)
            else:
                fix = best_edm_fix(sensors, look, layout, settings)
            measured_range = sensors[0].delta if sensors[0].delta > _MIN_RANGE_M else b
            fit = best_fit(sensors, look, measured_range, fix.direction)
            worst, stands_out = _disagreement(sensors, look, fit)
            if rejecting and stands_out and worst > 0 and count - 2 >= fewest:
                outliers[int(sensors[worst].index)] = 1.0
                continue

            moments, suspects, culprit = cautious_posterior(
                cells, nodes[0], sensors, look, fit, worst
            )
            unexplained = worst == 0 or (worst > 0 and suspects == 0)
            if unexplained and count < heard and count - 1 <= fewest:
                # All that could go has gone, and no other receiver is to blame: nor were those.
                _clear(outliers)
                rejecting = False
                continue
            if suspects == 1 and culprit > 0:
                outliers[int(sensors[culprit].index)] = 1.0
            fits = worst < 0 and (count == heard or count > CHECKING_RECEIVERS)
            result[FLAGS] = _flags(heard < m, row, look, layout, fix, fits)
            result[ITERATIONS], result[EIGENRATIO] = fix.iterations, fix.eigenratio
            write_residuals(result, sites[slot], row, fix.point)
            found = fix.cost < math.inf and (method == ARCE or fix.eigenratio >= 0.0)
            if not (write_estimate(result, frame, fix.point, moments) and found):
                outcome = DEGENERATE
            break

        if outcome != SOLVED:
            for column in range(len(result)):
                result[column] = math.nan
        result[OUTCOME] = outcome
