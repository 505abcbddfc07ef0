"""Integrate a posterior that spreads over the sphere round a transmitter.

A branch-and-bound search finds all the mass, however many modes or ridges hold it. In each cell of
directions the paths are linearised, with a bound on the error of doing so. A cell is then dropped
if it cannot hold mass, integrated if the error is small, shrunk to its plausible part, or split.
"""

import math
from typing import Annotated

from fusion_node.numerics.box import Box, Quadratic, box_minimum, value_at
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import TINY, combine, dot, form, moved, norm, scaled, unit
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.slabs import truncated_normal
from fusion_node.numerics.stack import unset
from fusion_node.solver.fit.misfit import GAUSSIAN, Place, misfit_at
from fusion_node.solver.fit.refine import Minimum
from fusion_node.solver.model.charts import Chart, chart_of, tangents
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.limits import RANGE, REACH, has_height_limit, limits_at
from fusion_node.solver.model.paths import Path
from fusion_node.solver.model.scene import Scene, place
from fusion_node.solver.posterior.moments import NO_MASS, Moments, merged
from fusion_node.solver.posterior.quadrature import Band, Ray, integrate, u_span

MAX_CELLS = 256
_WHOLE_FACE = Box(-1.0, 1.0, -1.0, 1.0)
_WHOLE_CHART = Band(0.0, -math.inf, math.inf)

# Directions whose χ² exceeds the least by more than this squared hold under 10⁻³ of the mass.
_REACH_SIGMAS = 3.8
_LINEAR_SIGMAS = 1.3
# Misfit beyond this much χ² is noise in many dimensions, which no error of linearisation follows.
_ALIGNED_CHI2 = 16.0
_MAX_VISITS = 3000


class Cell(Record):
    """A box in the chart of one face of the cube around the transmitter."""

    face: int
    u_low: float
    u_high: float
    v_low: float
    v_high: float


class Cells(Record):
    """Room on a kernel's stack for the cells that wait for a visit."""

    each: Annotated[Records[Cell], MAX_CELLS]


@kernel
def _push(cells: Records[Cell], count: int, face: int, box: Box) -> int:
    cell = cells[count]
    cell.face = face
    cell.u_low, cell.u_high, cell.v_low, cell.v_high = box
    return count + 1


@kernel
def _linearise(scene: Scene, paths: Records[Path], r: float, chart: Chart) -> Quadratic:
    """χ² as a function of a step in the chart, with the range at its best."""
    w, (along_u, along_v) = chart.direction, tangents(chart)
    here = misfit_at(scene, paths, Place(scaled(w, r), 0.0), GAUSSIAN)
    pull, stiffness = combine(here.information, w), form(here.information, w)
    u = scaled(moved(along_u, -dot(pull, along_u) / stiffness, w), r)
    v = scaled(moved(along_v, -dot(pull, along_v) / stiffness, w), r)
    uu, vv = abs(form(here.information, u)), abs(form(here.information, v))
    ridge = 1e-13 * (uu + vv) + 1e-15 * stiffness * r * r + math.sqrt(TINY)
    value = max(here.chi2 - dot(here.gradient, w) ** 2 / stiffness, 0.0)
    uv = dot(u, combine(here.information, v))
    return Quadratic(
        value, dot(here.gradient, u), dot(here.gradient, v), uu + ridge, uv, vv + ridge
    )


@kernel
def _band(scene: Scene, r: float, chart: Chart) -> tuple[Band, bool]:
    """The part of a chart between the limits on height, and whether its edges are as good as
    straight. The band is empty, with low above high, if no part is."""
    if not has_height_limit(scene):
        return _WHOLE_CHART, True
    (along_u, along_v), half_u, half_v = tangents(chart), chart.box.u_high, chart.box.v_high
    height, up = height_of(scene, scaled(chart.direction, r))
    by_u, by_v = r * dot(up, along_u), r * dot(up, along_v)
    span = abs(by_u) * half_u + abs(by_v) * half_v
    radius2 = dot(along_u, along_u) * half_u**2 + dot(along_v, along_v) * half_v**2
    stretch = (
        abs(dot(chart.u, chart.direction)) * half_u + abs(dot(chart.v, chart.direction)) * half_v
    )
    bend = r * radius2 * abs(dot(up, chart.direction)) + span * (stretch + radius2)
    below, above = scene.height_min - height, scene.height_max - height
    if below < -span - bend and above > span + bend:
        return _WHOLE_CHART, True
    if below > span + bend or above < -span - bend:
        return Band(0.0, math.inf, -math.inf), True
    by_v = math.copysign(max(abs(by_v), 1e-9 * r), by_v)
    low, high = min(below / by_v, above / by_v), max(below / by_v, above / by_v)
    is_straight = bend < 0.05 * min(span, above - below) or radius2 < 1e-4
    return Band(by_u / by_v, low, high), is_straight


@kernel
def _within(box: Box, band: Band) -> Box:
    lean = abs(band.tilt) * box.u_high
    low, high = max(box.v_low, band.low - lean), min(box.v_high, band.high + lean)
    return Box(box.u_low, box.u_high, low, high)


@kernel
def _ray(scene: Scene, paths: Records[Path], at: Place) -> Ray:
    """The limits on range hardly depend on the direction here, so they are taken at the fit."""
    r, w = norm(at.point), unit(at.point)
    limits = limits_at(scene, paths, at.point)
    low, high = limits[RANGE].low, min(limits[RANGE].high, limits[REACH].high)
    if low == -math.inf and high == math.inf:
        return Ray(r, 0.0, 1.0)
    here = misfit_at(scene, paths, at, GAUSSIAN)
    sigma = 1.0 / math.sqrt(form(here.information, w))
    centre = -dot(here.gradient, w) * sigma * sigma
    _, shift, variance = truncated_normal((low - centre) / sigma, (high - centre) / sigma)
    return Ray(r, shift * sigma, max(variance, 1e-6))


@kernel
def _linearisation_error(paths: Records[Path], r: float, chart: Chart) -> float:
    """A bound on the norm of the weighted paths' departure from linear, over the chart's box."""
    w, half_u, half_v = chart.direction, chart.box.u_high, chart.box.v_high
    along_u, along_v = tangents(chart)
    stretch = abs(dot(chart.u, w)) * half_u + abs(dot(chart.v, w)) * half_v
    if stretch > 0.6:
        return math.inf
    radius2 = dot(along_u, along_u) * half_u**2 + dot(along_v, along_v) * half_v**2
    radius2 += 2.0 * abs(dot(along_u, along_v)) * half_u * half_v
    # How far the direction leaves its tangent plane, and its linear motion within that plane.
    sag = 0.5 * radius2 / (1.0 - stretch) ** 2
    slip = (stretch + sag) / (1.0 - stretch)
    total = 0.0
    for path in paths:
        site = place(path)
        along = dot(site, w)
        across = abs(dot(site, along_u)) * half_u + abs(dot(site, along_v)) * half_v
        bend = abs(along) * sag + across * slip
        squared = abs(dot(site, site) + r * (r - 2.0 * along)) + 1e-20 * r * r
        # The distance is √(squared − 2r·change), and √(1 − t) is within t²/2 of 1 − t/2.
        change = 2.0 * r * (across + bend) / squared
        curve = 0.125 * change * change * (1.0 + 3.0 * change) if change < 1.0 else 0.5 * change
        total += path.weight**2 * (r * bend + squared * curve) ** 2 / squared
    return math.sqrt(total)


@kernel
def _plausible_part(q: Quadratic, box: Box, level: float) -> Box:
    u_low, u_high = u_span(q, box, level)
    transposed = Quadratic(q.value, q.v, q.u, q.vv, q.uv, q.uu)
    v_low, v_high = u_span(transposed, Box(box.v_low, box.v_high, box.u_low, box.u_high), level)
    return Box(u_low, u_high, v_low, v_high) if u_low < u_high and v_low < v_high else box


@kernel
def _push_smaller(cells: Records[Cell], count: int, face: int, chart: Chart, part: Box) -> int:
    """Queue a part of a cell: whole if it is much smaller than the cell, else in two halves."""
    along_u, along_v = tangents(chart)
    uu, vv = dot(along_u, along_u), dot(along_v, along_v)
    width2, height2 = uu * (part.u_high - part.u_low) ** 2, vv * (part.v_high - part.v_low) ** 2
    if width2 + height2 < 0.7 * 4.0 * (uu * chart.box.u_high**2 + vv * chart.box.v_high**2):
        return _push(cells, count, face, part)
    u_low, u_high, v_low, v_high = part
    u, v = 0.5 * (u_low + u_high), 0.5 * (v_low + v_high)
    if (u_high - u_low) ** 2 * (1.0 + uu) > (v_high - v_low) ** 2 * (1.0 + vv):
        first, second = Box(u_low, u, v_low, v_high), Box(u, u_high, v_low, v_high)
    else:
        first, second = Box(u_low, u_high, v_low, v), Box(u_low, u_high, v, v_high)
    return _push(cells, _push(cells, count, face, first), face, second)


@kernel
def _search(scene: Scene, paths: Records[Path], fit: Minimum) -> Moments:
    """The posterior's moments; no mass if the search is too long."""
    view = Box(-scene.tan_azimuth, scene.tan_azimuth, scene.tan_below, scene.tan_above)
    cells, count = unset(Cells).each, 0
    if scene.tan_azimuth > 0.0:
        count = _push(cells, count, 0, view)
    else:
        for face in range(6):
            count = _push(cells, count, face, _WHOLE_FACE)
    total, best, ray = NO_MASS, fit.chi2, _ray(scene, paths, fit.place)
    for _ in range(_MAX_VISITS):
        if count == 0:
            return total
        if count >= MAX_CELLS:
            break
        count -= 1
        cell = cells[count]
        face, u, v = cell.face, 0.5 * (cell.u_low + cell.u_high), 0.5 * (cell.v_low + cell.v_high)
        chart = chart_of(face, u, v, cell.u_high - u, cell.v_high - v)
        band, is_straight = _band(scene, ray.range, chart)
        box = _within(chart.box, band) if is_straight else chart.box
        if not box.v_low < box.v_high:
            continue
        q = _linearise(scene, paths, ray.range, chart)
        error = _linearisation_error(paths, ray.range, chart) + 1e-6 * math.sqrt(q.value)
        du, dv = box_minimum(q, box)
        least = max(value_at(q, du, dv), 0.0)
        if band.low == -math.inf and band.high == math.inf:
            best = min(best, (math.sqrt(least) + error) ** 2)
        unaligned = max(best - _ALIGNED_CHI2, 0.0)
        level = unaligned + (math.sqrt(best - unaligned + _REACH_SIGMAS**2) + error) ** 2
        if least > level:
            continue
        if error <= _LINEAR_SIGMAS and is_straight:
            depth = (_REACH_SIGMAS + 0.5 * error) ** 2
            chart = Chart(chart.direction, chart.u, chart.v, box)
            total = merged(total, integrate(scene, paths, ray, chart, band, q, depth))
            continue
        part = _plausible_part(q, box, level) if level < math.inf else box
        part = Box(u + part.u_low, u + part.u_high, v + part.v_low, v + part.v_high)
        count = _push_smaller(cells, count, face, chart, part)
    return NO_MASS


@kernel
def over_sphere(scene: Scene, paths: Records[Path], fit: Minimum) -> Moments:
    """Where the search fails, this lowers the paths' weights and tries again."""
    for _ in range(40):
        moments = _search(scene, paths, fit)
        if moments.log_mass > -math.inf:
            return moments
        for path in paths:
            path.weight *= 0.25
        fit = Minimum(fit.place, fit.cost, fit.chi2 / 16.0, fit.converged)
    return NO_MASS
