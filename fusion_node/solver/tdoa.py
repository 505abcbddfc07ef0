"""Solve emissions from their times of arrival: paths of one leg, with a free offset."""

import math

from fusion_node.numerics.arrays import Floats, Record, Records, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, moved
from fusion_node.solver.fit.steps import NOWHERE
from fusion_node.solver.model.layout import set_layout, survey
from fusion_node.solver.model.limits import set_range_limits
from fusion_node.solver.model.paths import set_path
from fusion_node.solver.options import (
    AMBIGUOUS,
    BAD_VALUE,
    DEGENERATE,
    HEIGHT_OUTLIER,
    SOLVED,
    TOO_FEW_RECEIVERS,
)
from fusion_node.solver.posterior.choice import Scratch
from fusion_node.solver.results import write_fix, write_posterior, write_sensor
from fusion_node.solver.rows import (
    ARRIVAL_PATH,
    ARRIVAL_SIGMA,
    EIGENRATIO,
    FLAGS,
    ITERATIONS,
    OFFSET,
)
from fusion_node.solver.solve import Policy, solve

UNKNOWNS = 4
# Beyond this many times the network's size, the arrivals say nothing of the range.
_HORIZON = 200.0


@kernel
def site_of(arrivals: Floats, k: int) -> Vector:
    return arrivals[k, 0], arrivals[k, 1], arrivals[k, 2]


@kernel
def centre_on(scene: Record, arrivals: Floats) -> Vector:
    """Move the origin of a scene in local coordinates to the middle of these arrivals' receivers."""
    centre = ZERO
    for k in range(len(arrivals)):
        centre = moved(centre, 1.0 / len(arrivals), site_of(arrivals, k))
    scene.origin[0], scene.origin[1], scene.origin[2] = centre
    earth = (scene.earth_x, scene.earth_y, scene.earth_z)
    scene.earth_x, scene.earth_y, scene.earth_z = moved(earth, -1.0, centre)
    scene.free_offset = True
    set_range_limits(scene, 0.0, math.inf)
    return centre


@kernel
def survey_receivers(scene: Record, paths: Records) -> bool:
    """Write their layout into the scene, and say whether they lie on a line."""
    layout = survey(paths)
    set_layout(scene, layout)
    scene.horizon = _HORIZON * layout.reach
    return layout.extents[1] == 0.0


@kernel
def solve_emission(
    result: Floats,
    details: Floats,
    arrivals: Floats,
    height: tuple[float, float],
    scene: Record,
    paths: Records,
    scratch: Scratch,
    policy: Policy,
) -> int:
    count, has_height = len(arrivals), not math.isnan(height[0])
    if count + has_height < UNKNOWNS or count < policy.fewest_paths:
        return TOO_FEW_RECEIVERS
    centre, first = centre_on(scene, arrivals), arrivals[0, ARRIVAL_PATH]
    is_sound = set_path(paths[count], ZERO, 0, height[0], height[1])
    for k in range(count):
        site, path = moved(site_of(arrivals, k), -1.0, centre), arrivals[k, ARRIVAL_PATH] - first
        is_sound &= set_path(paths[k], site, 1, path, arrivals[k, ARRIVAL_SIGMA]) and path == path
    if not is_sound:
        return BAD_VALUE
    is_line = survey_receivers(scene, paths[:count])
    if scene.size == 0.0:
        return DEGENERATE
    solution = solve(scene, paths[: count + has_height], scratch, NOWHERE, policy)
    if solution.outcome != SOLVED:
        return solution.outcome
    point, offset = solution.place
    flags = solution.flags | (HEIGHT_OUTLIER if paths[count].is_outlier else 0)
    result[FLAGS] = flags | (AMBIGUOUS if is_line else 0)
    result[ITERATIONS], result[EIGENRATIO], result[OFFSET] = 0.0, math.nan, offset + first
    for k in range(count):
        paths[k].measured += first
        write_sensor(details[k], paths[k], point, offset + first)
    write_posterior(result, scene, solution.moments)
    return SOLVED if write_fix(result, scene, point) else DEGENERATE
