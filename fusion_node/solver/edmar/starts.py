"""Algorithm 3: run the EDM stage from as many starts as the geometry needs, and refine."""

import math

from fusion_node.solver.edmar.candidates import NO_CANDIDATE, Candidate, better_of, with_rival
from fusion_node.solver.edmar.iteration import START_COUNT, run_edm, set_boxes
from fusion_node.solver.edmar.objective import objective, refine
from fusion_node.solver.model.beam import Vector
from fusion_node.solver.model.charts import face_axes, into_beam, is_inside
from fusion_node.solver.model.layout import Layout, has_one_minimum, mirrored
from fusion_node.solver.numerics.jit import kernel
from fusion_node.solver.numerics.linalg import combine, scaled, unit
from fusion_node.solver.records import Look, Records, Settings

_MAX_ITERATIONS = 100
# Where there is one minimum, the refinement ends there from any start, and in far fewer steps.
_ITERATIONS_BEFORE_REFINING = 2
_LATTICE = 4
# The refinement's starts, in order: each EDM start and its mirror image, the best lattice point of
# each of six regions, and the mirror image of the best so far.
_EMBEDDED = 2 * START_COUNT
_REGIONS = 6


@kernel
def _lattice_point(sensors: Records, look: Look, region: int) -> Vector:
    """The best of a coarse lattice over one face of the cube, or over a sixth of the beam."""
    best, least = (1.0, 0.0, 0.0), math.inf
    half_u, half_v = math.atan(look.tan_azimuth), math.atan(look.tan_elevation)
    for k in range(_LATTICE * _LATTICE):
        u, v = (k // _LATTICE + 0.5) / _LATTICE, (k % _LATTICE + 0.5) / _LATTICE
        if look.tan_azimuth > 0.0:
            u = math.tan(half_u * ((region % 3 + u) / 1.5 - 1.0))
            v = math.tan(half_v * (region // 3 + v - 1.0))
            w = unit((1.0, u, v))
        else:
            w = unit(combine(face_axes(region), (1.0, 2.0 * u - 1.0, 2.0 * v - 1.0)))
        cost = objective(sensors, look, w)
        if cost < least:
            best, least = w, cost
    return scaled(best, look.range)


@kernel
def best_edm_fix(sensors: Records, look: Look, layout: Layout, settings: Settings) -> Candidate:
    set_boxes(sensors, look, layout, settings.uses_beam)
    coplanar, one_minimum = layout.extents[2] == 0.0, has_one_minimum(layout, look)
    best = NO_CANDIDATE
    limit = _ITERATIONS_BEFORE_REFINING if settings.refine and one_minimum else _MAX_ITERATIONS
    embedding = run_edm(sensors, look, layout, 0, limit)
    first_inside = is_inside(look, embedding.point, 1e-9)
    beam_picks_one = not coplanar or first_inside or is_inside(look, embedding.mirror, 1e-9)

    for start in range(_EMBEDDED + _REGIONS + 1 if settings.refine else _EMBEDDED):
        if start == _EMBEDDED + _REGIONS:
            point = mirrored(layout, best.point)
        elif start >= _EMBEDDED:
            point = _lattice_point(sensors, look, start - _EMBEDDED)
        elif start % 2 == 0:
            if start > 0:
                embedding = run_edm(sensors, look, layout, start // 2, limit)
            point = embedding.point
        elif coplanar or (settings.refine and start == 1):
            point = embedding.mirror
        else:
            continue

        w = into_beam(look, point)
        if settings.refine:
            w, cost, converged = refine(sensors, look, w)
            point = scaled(w, look.range)
        else:
            cost, converged = objective(sensors, look, w), embedding.converged
        iterations, eigenratio = embedding.iterations, embedding.eigenratio
        if start >= _EMBEDDED:
            iterations, eigenratio = best.iterations, best.eigenratio
        found = Candidate(point, w, cost, math.inf, iterations, eigenratio, converged)
        best = better_of(sensors, look, best, found)

        if settings.refine:
            if one_minimum:
                break
        elif (start % 2 == 1 or not coplanar) and is_inside(look, best.point, 1e-9):
            break  # the paper's own rule

    undecided = not beam_picks_one and not is_inside(look, best.point, -1e-9)
    return with_rival(best, best.cost) if undecided else best
