"""Put the fix of one of the paper's own estimators into rows that are solved.

They keep their posterior and their outliers. This compiles only for a config that asks for it.
"""

import math

from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.linalg import clamp, moved, norm, vector_at
from fusion_node.numerics.records import Records
from fusion_node.numerics.stack import copy_of
from fusion_node.numerics.table import Table
from fusion_node.solver.edmar.arce import best_arce_fix
from fusion_node.solver.edmar.bounds import Site
from fusion_node.solver.edmar.candidates import Candidate, has_rival
from fusion_node.solver.edmar.problem import (
    Anchor,
    is_inside,
    problem_of,
    set_anchor,
    set_bases,
    set_edmr_bounds,
)
from fusion_node.solver.edmar.starts import first_in_beam, least_minimum
from fusion_node.solver.model.layout import set_layout, survey
from fusion_node.solver.model.paths import leg_from
from fusion_node.solver.model.scene import Scene, frame_origin, place
from fusion_node.solver.options import (
    AMBIGUOUS,
    ARCE,
    BEAM_EDGE,
    DEGENERATE,
    LONG_LEG,
    NOT_CONVERGED,
    PARTIAL,
    POOR_FIT,
    RANGE_CLAMPED,
    SOLVED,
)
from fusion_node.solver.results import write_failure, write_fix
from fusion_node.solver.rows import (
    DELTA,
    EIGENRATIO,
    FLAGS,
    ITERATIONS,
    OUTCOME,
    OUTLIER,
    PER_SENSOR,
    POSITION,
    RANGE_MAX,
    RANGE_MIN,
    RESIDUAL,
    SENSOR_COLUMNS,
    SIGMA,
    SLOT,
)

Choices = tuple[int, int, int, int, int]  # method, power, uses the beam, refines, rejects outliers


@kernel
def _fix_of(
    row: Floats,
    result: Floats,
    scene: Scene,
    sites: Records[Site],
    anchors: Records[Anchor],
    sigmas: Floats,
    column: Floats,
    choices: Choices,
) -> tuple[Candidate, int]:
    """The estimator's fix from the distances of a result row, and its flags."""
    method, power, uses_beam, refines, rejects = choices
    measured = result[PER_SENSOR + DELTA]
    if math.isnan(measured) or (rejects and result[PER_SENSOR + OUTLIER]):
        measured = norm(moved(vector_at(result, POSITION), -1.0, frame_origin(scene)))
    b, count = clamp(measured, row[RANGE_MIN], row[RANGE_MAX]), 0
    for i in range(len(sites)):
        own = result[PER_SENSOR + SENSOR_COLUMNS * i :]
        if i == 0 or not (math.isnan(own[DELTA]) or (rejects and own[OUTLIER])):
            set_anchor(anchors[count], sites[i], own[DELTA] if i else measured, b)
            sigmas[count], count = own[SIGMA], count + 1
    anchors, column = anchors[:count], column[:count]
    layout, problem = survey(anchors), problem_of(scene, b, sigmas[1:count], power)
    set_layout(scene, layout)
    set_bases(anchors, layout)
    if not uses_beam:
        set_edmr_bounds(anchors, layout)

    if method == ARCE:
        fix = best_arce_fix(anchors, problem)
    elif refines:
        fix = least_minimum(scene, anchors, column, problem, layout)
    else:
        fix = first_in_beam(anchors, column, problem, layout)
    flags = 0 if is_inside(problem, fix.point, -1e-9) else BEAM_EDGE
    flags |= 0 if b == measured else RANGE_CLAMPED
    flags |= AMBIGUOUS if has_rival(fix) or layout.extents[1] == 0.0 else 0
    return fix, flags | (0 if fix.converged else NOT_CONVERGED)


@entry
def replace_fixes(
    rows: Floats,
    results: Floats,
    scenes: Records[Scene],
    sites: Table[Site],
    anchors: Records[Anchor],
    sigmas: Floats,
    column: Floats,
    choices: Choices,
) -> None:
    """It takes the arrays of `active.solve_rows`, once that has solved the rows."""
    for k in range(len(rows)):
        result, slot = results[k], int(rows[k, SLOT])
        if result[OUTCOME] != SOLVED:
            continue
        scene = copy_of(scenes[slot])
        fix, flags = _fix_of(rows[k], result, scene, sites[slot], anchors, sigmas, column, choices)
        result[FLAGS] = flags | int(result[FLAGS]) & (PARTIAL | POOR_FIT | LONG_LEG)
        result[ITERATIONS], result[EIGENRATIO] = fix.iterations, fix.eigenratio
        for i in range(len(anchors)):
            own = result[PER_SENSOR + SENSOR_COLUMNS * i :]
            own[RESIDUAL] = own[DELTA] - leg_from(place(sites[slot][i]), fix.point).length
        is_found = fix.cost < math.inf and (choices[0] == ARCE or fix.eigenratio >= 0.0)
        if not (write_fix(result, scene, fix.point) and is_found):
            write_failure(result)
            result[OUTCOME] = DEGENERATE
