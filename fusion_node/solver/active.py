"""Solve a radar's detections: check each row, gate its echoes, start from EDMAR₁, and solve."""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.linalg import clamp
from fusion_node.numerics.records import Records
from fusion_node.numerics.stack import copy_of
from fusion_node.numerics.table import Table
from fusion_node.solver.edmar.bounds import Site, in_gate
from fusion_node.solver.edmar.iteration import Embedding, run_edm
from fusion_node.solver.edmar.problem import (
    Anchor,
    problem_of,
    set_anchor,
    set_bases,
    set_edmr_bounds,
)
from fusion_node.solver.edmar.starts import ITERATIONS_BEFORE_DESCENT
from fusion_node.solver.fit.steps import NOWHERE
from fusion_node.solver.model.layout import (
    NO_LAYOUT,
    Layout,
    has_one_minimum,
    is_narrow,
    set_layout,
    survey,
)
from fusion_node.solver.model.limits import set_range_limits
from fusion_node.solver.model.paths import GATED, Path, count_used, path_to, set_outlier, set_path
from fusion_node.solver.model.scene import Scene, place
from fusion_node.solver.options import (
    AMBIGUOUS,
    BAD_RANGE,
    BAD_VALUE,
    DEGENERATE,
    LONG_LEG,
    NO_DETECTION,
    NO_SUPPORT,
    PARTIAL,
    POOR_FIT,
    SOLVED,
    TOO_FEW_RECEIVERS,
)
from fusion_node.solver.results import (
    write_failure,
    write_fix,
    write_posterior,
    write_sensor,
)
from fusion_node.solver.rows import (
    EIGENRATIO,
    FLAGS,
    ITERATIONS,
    OFFSET,
    OUTCOME,
    PATHS,
    PER_SENSOR,
    RANGE_MAX,
    RANGE_MIN,
    SENSOR_COLUMNS,
    SLOT,
)
from fusion_node.solver.solve import Policy, Solution, solve

# With fewer left than this, the receivers no longer check each other well.
_CHECKING_RECEIVERS = 4
# So many echoes within their gates vouch for the transmitter's range.
_VOUCHING_RECEIVERS = 12
_MIN_RANGE_M = 1e-9
_NO_EMBEDDING = Embedding(NOWHERE, NOWHERE, 0, math.nan, False)


class Settings(NamedTuple):
    uses_beam: bool
    rejects_outliers: bool
    min_receivers: int
    needs_transmitter: bool
    # A node drops what cannot be a target in view; `locate` gives the best position all the same.
    needs_support: bool


@kernel
def _load(
    scene: Scene, paths: Records[Path], sites: Records[Site], row: Floats, settings: Settings
) -> int:
    """Write a row's paths and limits, and return the outcome so far."""
    m, is_sound = len(paths), True
    set_range_limits(scene, row[RANGE_MIN], row[RANGE_MAX])
    for i in range(m):
        is_sound &= set_path(paths[i], place(sites[i]), 2, row[PATHS + i], row[PATHS + m + i])
    has_range = not math.isnan(row[PATHS])
    if settings.needs_transmitter and not has_range:
        return NO_DETECTION
    if not is_sound:
        return BAD_VALUE
    if count_used(paths[1:]) < max(settings.min_receivers, 0 if has_range else 3):
        return TOO_FEW_RECEIVERS
    return BAD_RANGE if _range_of(scene, paths) < _MIN_RANGE_M else SOLVED


@kernel
def _range_of(scene: Scene, paths: Records[Path]) -> float:
    """The paper's b; NaN if the transmitter has no delay."""
    return clamp(0.5 * paths[0].measured, scene.range_min, scene.range_max)


@kernel
def _is_ungated(scene: Scene, paths: Records[Path], sites: Records[Site], i: int) -> bool:
    """Whether a receiver's echo cannot come from the beam, at the transmitter's range."""
    if paths[i].weight == 0.0 or paths[0].weight == 0.0:
        return False
    b, variance = 0.5 * paths[0].measured, paths[i].sigma ** 2 + paths[0].sigma ** 2
    return not in_gate(scene, sites[i], max(b, 0.0), paths[i].measured - b, variance)


@kernel
def _embed(
    scene: Scene,
    paths: Records[Path],
    sites: Records[Site],
    anchors: Records[Anchor],
    sigmas: Floats,
    column: Floats,
    settings: Settings,
    whole: Layout,
) -> tuple[Embedding, Layout]:
    """Algorithms 1 and 2, and the layout of the sensors in use, which it writes into the scene.

    `whole` is the layout of all the sensors, if that is known.
    """
    b, count = _range_of(scene, paths), 0
    for i in range(len(paths)):
        if i == 0 or paths[i].weight > 0.0:
            set_anchor(anchors[count], sites[i], paths[i].measured - 0.5 * paths[0].measured, b)
            sigmas[count], count = paths[i].sigma, count + 1
    anchors, column = anchors[:count], column[:count]
    layout = whole if count == len(paths) and whole.reach > 0.0 else survey(anchors)
    set_layout(scene, layout)
    scene.has_one_minimum = has_one_minimum(scene, layout, b)
    if math.isnan(b):
        return _NO_EMBEDDING, layout
    set_bases(anchors, layout)
    if not settings.uses_beam:
        set_edmr_bounds(anchors, layout)
    problem = problem_of(scene, b, sigmas[1:count], 1)
    return run_edm(anchors, column, problem, layout, 0, ITERATIONS_BEFORE_DESCENT), layout


@kernel
def _write(result: Floats, scene: Scene, paths: Records[Path], solution: Solution) -> bool:
    point, offset = solution.place
    if solution.flags & LONG_LEG and paths[0].weight > 0.0:
        paths[0].is_outlier = True
    # The paper's δ takes the outgoing leg to be half of the transmitter's path, where that is sound.
    own_excess = 0.5 * (paths[0].measured - path_to(scene, paths[0], point)[0])
    excess = own_excess if paths[0].weight > 0.0 and not scene.free_offset else offset
    for i in range(len(paths)):
        columns = result[PER_SENSOR + SENSOR_COLUMNS * i :]
        write_sensor(columns, scene, paths[i], point, excess if i else own_excess)
    result[OFFSET] = offset
    write_posterior(result, scene, solution.moments)
    return write_fix(result, scene, point)


@kernel
def _solve_row(
    result: Floats,
    scene: Scene,
    paths: Records[Path],
    sites: Records[Site],
    anchors: Records[Anchor],
    sigmas: Floats,
    column: Floats,
    settings: Settings,
    whole: Layout,
) -> tuple[int, Layout]:
    """The outcome, and the whole network's layout if that is known by now.

    The gates stand on the transmitter's range. Where they would rule an echo out and the receivers
    can check that range, the paths are first solved without them.
    """
    heard, ungated = count_used(paths), 0
    for i in range(1, len(paths)):
        ungated += _is_ungated(scene, paths, sites, i)
    receivers = count_used(paths[1:])
    gated = receivers - ungated
    policy = Policy(settings.rejects_outliers, settings.min_receivers + 1, settings.needs_support)
    doubts_gates = ungated > 0 and receivers >= _CHECKING_RECEIVERS and gated < _VOUCHING_RECEIVERS
    while True:
        if ungated > 0 and not doubts_gates:
            if gated < settings.min_receivers and settings.needs_support:
                return NO_SUPPORT, whole
            # Few receivers leave a mirror image, unless a narrow beam rules it out.
            enough = max(0 if is_narrow(scene) else _CHECKING_RECEIVERS, settings.min_receivers)
            if settings.rejects_outliers and gated >= enough:
                for i in range(1, len(paths)):
                    if _is_ungated(scene, paths, sites, i):
                        paths[i].is_outlier, paths[i].weight = GATED, 0.0
        embedding, layout = _embed(scene, paths, sites, anchors, sigmas, column, settings, whole)
        whole = layout if count_used(paths) == len(paths) else whole
        solution = solve(scene, paths, embedding.point, policy)
        if solution.is_explained or not doubts_gates:
            break
        doubts_gates = False
        for path in paths:
            set_outlier(path, False)

    if solution.outcome != SOLVED:
        return solution.outcome, whole
    if settings.needs_support and math.isnan(paths[0].measured) and not solution.is_explained:
        return NO_SUPPORT, whole
    used = count_used(paths)
    flags = solution.flags | (PARTIAL if heard < len(paths) else 0)
    flags |= AMBIGUOUS if layout.extents[1] == 0.0 else 0
    result[FLAGS] = flags | (POOR_FIT if used < heard and used <= _CHECKING_RECEIVERS else 0)
    result[ITERATIONS], result[EIGENRATIO] = embedding.iterations, embedding.eigenratio
    return (SOLVED if _write(result, scene, paths, solution) else DEGENERATE), whole


@entry
def solve_rows(
    rows: Floats,
    results: Floats,
    scenes: Records[Scene],
    sites: Table[Site],
    paths: Records[Path],
    anchors: Records[Anchor],
    sigmas: Floats,
    column: Floats,
    choices: tuple[int, int, int, int, int],
) -> None:
    """Solve each input row into its result row.

    The arrays from `paths` to `column` have an item for each sensor, and are written anew for each row:
    its paths, and EDMAR's anchors, their sigmas and the target's column of the distance matrix.
    `choices` is `Settings` as plain integers, which numba takes from Python far more cheaply.
    """
    settings = Settings(choices[0] > 0, choices[1] > 0, choices[2], choices[3] > 0, choices[4] > 0)
    layout, surveyed_slot = NO_LAYOUT, -1
    for k in range(len(rows)):
        result, slot = results[k], int(rows[k, SLOT])
        if slot != surveyed_slot:
            layout, surveyed_slot = NO_LAYOUT, slot
        scene = copy_of(scenes[slot])
        outcome = _load(scene, paths, sites[slot], rows[k], settings)
        if outcome == SOLVED:
            outcome, layout = _solve_row(
                result, scene, paths, sites[slot], anchors, sigmas, column, settings, layout
            )
        if outcome != SOLVED:
            write_failure(result)
        result[OUTCOME] = outcome
