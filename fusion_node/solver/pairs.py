"""Solve one target of a passive radar: paths of two legs, each from a transmitter of its own."""

import math

from fusion_node.numerics.arrays import Floats, Record, Records
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import moved, norm, vector_at
from fusion_node.solver.model.layout import set_layout, survey
from fusion_node.solver.model.paths import set_path, transmitter_of
from fusion_node.solver.options import AMBIGUOUS, BAD_VALUE, DEGENERATE, SOLVED, UNCHECKED
from fusion_node.solver.posterior.choice import Scratch
from fusion_node.solver.results import write_fix, write_posterior, write_sensor
from fusion_node.solver.rows import (
    ARRIVAL_PATH,
    ARRIVAL_SIGMA,
    EIGENRATIO,
    FLAGS,
    ITERATIONS,
    OFFSET,
    PAIR_SOURCE,
)
from fusion_node.solver.solve import Policy, solve
from fusion_node.solver.tdoa import centre_on, site_of


@kernel
def solve_pairs(
    result: Floats,
    details: Floats,
    echoes: Floats,
    start: Floats,
    scene: Record,
    paths: Records,
    scratch: Scratch,
    policy: Policy,
) -> int:
    """No closed form holds for several transmitters, so the search or a track gives the start."""
    count, centre, is_sound = len(echoes), centre_on(scene, echoes), True
    scene.free_offset, scene.is_scattered = False, True
    for k in range(count):
        site, path = moved(site_of(echoes, k), -1.0, centre), paths[k]
        is_sound &= set_path(path, site, 2, echoes[k, ARRIVAL_PATH], echoes[k, ARRIVAL_SIGMA])
        source = moved(vector_at(echoes[k], PAIR_SOURCE), -1.0, centre)
        path.transmitter_x, path.transmitter_y, path.transmitter_z = source
        set_path(paths[count + k], source, 0, math.nan, 1.0)
    if not is_sound:
        return BAD_VALUE
    layout = survey(paths[: 2 * count])
    set_layout(scene, layout)
    solution = solve(
        scene, paths[:count], scratch, moved(vector_at(start, 0), -1.0, centre), policy
    )
    if solution.outcome != SOLVED:
        return solution.outcome
    point, kept = solution.place.point, 0
    for k in range(count):
        source = transmitter_of(paths[k])
        write_sensor(details[k], paths[k], point, norm(moved(point, -1.0, source)))
        kept += paths[k].is_outlier == 0
    result[FLAGS] = (
        solution.flags
        | (AMBIGUOUS if layout.extents[1] == 0.0 else 0)
        | (UNCHECKED if kept < 4 - scene.is_level else 0)
    )
    result[ITERATIONS], result[EIGENRATIO], result[OFFSET] = 0.0, math.nan, 0.0
    write_posterior(result, scene, solution.moments)
    return SOLVED if write_fix(result, scene, point) else DEGENERATE
