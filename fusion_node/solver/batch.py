"""Solve targets that each have links of their own: arrivals, echoes, angles and heights in any mix."""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Floats, Integers, Vector
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.linalg import ZERO, moved, vector_at
from fusion_node.numerics.records import Records
from fusion_node.numerics.stack import copy_of
from fusion_node.solver.fit.faults import unknowns
from fusion_node.solver.fit.rays import ray_starts
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.layout import Layout, centroid, move_origin, set_layout, survey
from fusion_node.solver.model.limits import set_range_limits
from fusion_node.solver.model.paths import Path, is_angle, path_to, set_path
from fusion_node.solver.model.quantities import AZIMUTH, HEIGHT
from fusion_node.solver.model.scene import Placed, Scene, frame_origin, place
from fusion_node.solver.options import (
    AMBIGUOUS,
    BAD_VALUE,
    DEGENERATE,
    HEIGHT_OUTLIER,
    SOLVED,
    TOO_FEW_RECEIVERS,
    UNCHECKED,
)
from fusion_node.solver.results import write_failure, write_fix, write_posterior, write_sensor
from fusion_node.solver.rows import EIGENRATIO, FLAGS, ITERATIONS, OFFSET, OUTCOME
from fusion_node.solver.solve import Policy, solve
from fusion_node.solver.tdoa import HORIZON, UNKNOWNS, free_the_offset

# Sites are as one if they are within this share of a path of each other.
_ONE_SITE = 1e-9


class MeasuredPath(Placed):
    """One row of the batch, in local coordinates and metres. Its place is its receiver's."""

    transmitter_x: float
    transmitter_y: float
    transmitter_z: float
    measured: float
    sigma: float
    legs: int  # two for an echo, one for an arrival, and none for a stated height or an angle
    quantity: int  # of a row with no legs: AZIMUTH or ELEVATION, in radians; else it is a height
    shares_offset: bool


class Summary(NamedTuple):
    """What one target's rows are made of."""

    receivers: int  # the rows that have legs
    angles: int
    has_offset: bool
    is_scattered: bool  # whether any receiver's row is other than an arrival with the offset
    # The first path that shares the offset. The solver counts the others from it, to keep their digits.
    reference: float


@kernel
def _is_angle(row: MeasuredPath) -> bool:
    return row.legs == 0 and row.quantity >= AZIMUTH


@kernel
def _summary_of(rows: Records[MeasuredPath]) -> Summary:
    receivers, angles, has_offset, is_scattered, reference = 0, 0, False, False, 0.0
    for row in rows:
        angles += _is_angle(row)
        if row.legs > 0:
            receivers += 1
            if row.shares_offset and not has_offset:
                has_offset, reference = True, row.measured
            if row.legs == 2 or not row.shares_offset:
                is_scattered = True
    is_scattered |= angles > 0 and not has_offset
    return Summary(receivers, angles, has_offset, is_scattered, reference)


@kernel
def _transmitter_of(row: MeasuredPath) -> Vector:
    return row.transmitter_x, row.transmitter_y, row.transmitter_z


@kernel
def _centre_scene(scene: Scene, rows: Records[MeasuredPath], sites: Records[Placed]) -> Layout:
    """Put the scene's origin amid the receivers, and give it the layout of all the sites."""
    count = 0
    for row in rows:
        if row.legs > 0 or _is_angle(row):
            sites[count].x, sites[count].y, sites[count].z = place(row)
            count += 1
    centre = centroid(sites[:count])
    move_origin(scene, centre)
    for row in rows:
        if row.legs == 2:
            sites[count].x, sites[count].y, sites[count].z = _transmitter_of(row)
            count += 1
    for site in sites[:count]:
        site.x, site.y, site.z = moved(place(site), -1.0, centre)
    layout = survey(sites[:count])
    set_layout(scene, layout)
    return layout


@kernel
def _load_path(path: Path, row: MeasuredPath, origin: Vector, reference: float) -> bool:
    """Write a row as a path in the scene's frame. False if a value is missing or out of scale."""
    site = moved(place(row), -1.0, origin) if row.legs > 0 or _is_angle(row) else ZERO
    shares_offset = row.shares_offset and row.legs > 0
    measured = row.measured - reference if shares_offset else row.measured
    is_sound = set_path(path, site, row.legs, measured, row.sigma)
    path.shares_offset = shares_offset
    if _is_angle(row):
        path.quantity = row.quantity
    if row.legs == 2:
        transmitter = moved(_transmitter_of(row), -1.0, origin)
        path.transmitter_x, path.transmitter_y, path.transmitter_z = transmitter
    return is_sound and 0 <= row.legs <= 2 and not math.isnan(measured)


@kernel
def _flags_of(scene: Scene, paths: Records[Path], layout: Layout) -> int:
    """The flags that follow from which paths the fix has kept, and from where their sites are."""
    flags, kept = AMBIGUOUS if layout.extents[1] == 0.0 and not scene.has_angles else 0, 0
    for path in paths:
        if not path.is_outlier:
            kept += 1
        elif path.quantity == HEIGHT:
            flags |= HEIGHT_OUTLIER
    # Four arrivals are the usual case, so whether they count as unchecked is left to the caller.
    if scene.is_scattered and kept <= unknowns(scene):
        flags |= UNCHECKED
    return flags


@kernel
def _allow_for_angles(scene: Scene, paths: Records[Path], summary: Summary, layout: Layout) -> None:
    """Angles locate from one site or two, whose layout has no plane, and may leave the range open."""
    scene.has_angles = scene.has_only_azimuths = True
    for path in paths:
        scene.has_only_azimuths &= path.quantity == AZIMUTH
    # All that one sensor measures of its own echo meets in one place, or along one arc.
    scene.has_one_minimum = scene.size <= _ONE_SITE * abs(paths[0].measured) and paths[0].legs > 0
    if layout.extents[1] == 0.0:
        scene.plane_x, scene.plane_y, scene.plane_z = height_of(scene, ZERO)[1]
        scene.plane_level = 0.0
    if summary.receivers == 0:
        scene.horizon = HORIZON * scene.size


@kernel
def _solve_target(
    result: Floats,
    details: Floats,
    angles: Floats,
    rows: Records[MeasuredPath],
    summary: Summary,
    start: Vector,
    scene: Scene,
    paths: Records[Path],
    sites: Records[Placed],
    policy: Policy,
) -> int:
    """Write one target's result row and details, and return the outcome."""
    sensed = summary.receivers + summary.angles
    is_too_few = len(rows) < UNKNOWNS or sensed < policy.fewest_paths
    if sensed == 0 or (summary.has_offset and is_too_few):
        return TOO_FEW_RECEIVERS
    layout = _centre_scene(scene, rows, sites)
    set_range_limits(scene, 0.0, math.inf)
    scene.is_scattered, origin = summary.is_scattered, frame_origin(scene)
    for k in range(len(rows)):
        if not _load_path(paths[k], rows[k], origin, summary.reference):
            return BAD_VALUE
    if scene.size == 0.0 and (summary.has_offset or summary.receivers == 0):
        return DEGENERATE
    if summary.has_offset:
        free_the_offset(scene)
        for path in paths:  # a path without the offset tells the range, however long that is
            if path.legs > 0 and not path.shares_offset:
                scene.horizon = max(scene.horizon, 2.0 * path.measured)

    start = moved(start, -1.0, origin)
    if summary.angles:
        _allow_for_angles(scene, paths, summary, layout)
        if scene.has_one_minimum:
            start = ray_starts(scene, paths)[0]
    solution = solve(scene, paths, start, policy)
    if solution.outcome != SOLVED:
        return solution.outcome
    point, offset = solution.place.point, solution.place.offset + summary.reference
    result[FLAGS] = solution.flags | _flags_of(scene, paths, layout)
    result[ITERATIONS], result[EIGENRATIO], result[OFFSET] = 0.0, math.nan, offset
    written = 0
    for k in range(len(paths)):
        path = paths[k]
        if is_angle(path):
            angles[k, 0] = path.measured - path_to(scene, path, point)[0]
            angles[k, 1] = path.is_outlier != 0
        if path.shares_offset:
            path.measured += summary.reference
        if path.legs > 0:
            write_sensor(
                details[written], scene, path, point, offset if path.shares_offset else 0.0
            )
            written += 1
    write_posterior(result, scene, solution.moments)
    return SOLVED if write_fix(result, scene, point) else DEGENERATE


@entry
def solve_batch(
    rows: Records[MeasuredPath],
    ends: Integers,
    starts: Floats,
    results: Floats,
    details: Floats,
    detail_ends: Integers,
    angles: Floats,
    scenes: Records[Scene],
    paths: Records[Path],
    sites: Records[Placed],
    choices: tuple[int, int, int],
) -> None:
    """Target k owns `rows` up to ends[k], and its descent begins at starts[k] unless that is NaN.

    It gets results[k], and a row of `details` for each row that has legs, up to detail_ends[k].
    `angles` has a row for each of `rows`: an angle's residual, and whether it is an outlier.
    `scenes` holds one scene, in local coordinates. `paths` has room for any one target's rows, and
    `sites` for twice as many. `choices` is `Policy` as plain integers.
    """
    policy, first_row, first_detail = Policy(choices[0] > 0, choices[1], choices[2] > 0), 0, 0
    for k in range(len(ends)):
        own = rows[first_row : ends[k]]
        summary = _summary_of(own)
        outcome = _solve_target(
            results[k],
            details[first_detail:],
            angles[first_row:],
            own,
            summary,
            vector_at(starts[k], 0),
            copy_of(scenes[0]),
            paths[: len(own)],
            sites,
            policy,
        )
        if outcome != SOLVED:
            write_failure(results[k])
        first_row, first_detail = ends[k], first_detail + summary.receivers
        results[k, OUTCOME], detail_ends[k] = outcome, first_detail
