"""The posterior's mean and covariance, for a direction uniform over the beam and any range.

A branch-and-bound search finds all the mass, however many modes or ridges hold it. In each cell of
directions the paths are linearised, with a bound on the error of doing so. A cell is then dropped
if it cannot hold mass, integrated if the error is small, shrunk to its plausible part, or split.
"""

import math

from fusion_node.solver.fit.likelihood import Fit, linearise
from fusion_node.solver.model.charts import Chart, face_axes, tangents
from fusion_node.solver.model.layout import place
from fusion_node.solver.numerics.jit import kernel
from fusion_node.solver.numerics.linalg import (
    Box,
    Quadratic,
    box_minimum,
    combine,
    dot,
    scaled,
    value_at,
)
from fusion_node.solver.posterior.quadrature import NO_MASS, Moments, integrate, merged, u_span
from fusion_node.solver.records import MAX_CELLS, Look, Record, Records

# Directions whose χ² exceeds the least by more than this squared hold under 10⁻⁴ of the mass.
_REACH_SIGMAS = 4.4
_LINEAR_SIGMAS = 1.3
# Misfit beyond this much χ² is noise in many dimensions, which no error of linearisation follows.
_ALIGNED_CHI2 = 16.0
_MAX_VISITS = 3000


@kernel
def _push(cells: Records, count: int, face: int, box: Box) -> int:
    cell = cells[count]
    cell.face = face
    cell.u_low, cell.u_high, cell.v_low, cell.v_high = box
    return count + 1


@kernel
def _chart_of(face: int, u: float, v: float, half_u: float, half_v: float) -> Chart:
    axes = face_axes(face)
    shrink = 1.0 / math.sqrt(1.0 + u * u + v * v)
    direction = scaled(combine(axes, (1.0, u, v)), shrink)
    box = Box(-half_u, half_u, -half_v, half_v)
    return Chart(direction, scaled(axes[1], shrink), scaled(axes[2], shrink), box)


@kernel
def _linearisation_error(sensors: Records, r: float, chart: Chart) -> float:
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
    for i in range(1, len(sensors)):
        sensor = sensors[i]
        site = place(sensor)
        along = dot(site, w)
        across = abs(dot(site, along_u)) * half_u + abs(dot(site, along_v)) * half_v
        bend = abs(along) * sag + across * slip
        squared = abs(sensor.norm2 + r * (r - 2.0 * along)) + 1e-20 * r * r
        # The distance is √(squared − 2r·change), and √(1 − t) is within t²/2 of 1 − t/2.
        change = 2.0 * r * (across + bend) / squared
        curve = 0.125 * change * change * (1.0 + 3.0 * change) if change < 1.0 else 0.5 * change
        total += sensor.weight**2 * (r * bend + squared * curve) ** 2 / squared
    return math.sqrt(total)


@kernel
def _plausible_part(q: Quadratic, box: Box, level: float) -> Box:
    u_low, u_high = u_span(q, box, level)
    transposed = Quadratic(q.value, q.v, q.u, q.vv, q.uv, q.uu)
    v_low, v_high = u_span(transposed, Box(box.v_low, box.v_high, box.u_low, box.u_high), level)
    return Box(u_low, u_high, v_low, v_high) if u_low < u_high and v_low < v_high else box


@kernel
def _push_smaller(cells: Records, count: int, face: int, chart: Chart, part: Box) -> int:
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
def _search(cells: Records, nodes: Record, sensors: Records, look: Look, fit: Fit) -> Moments:
    """The posterior's moments; no mass if the search is too long."""
    a, e = (look.tan_azimuth, look.tan_elevation) if look.tan_azimuth > 0.0 else (1.0, 1.0)
    count = 0
    for face in range(1 if look.tan_azimuth > 0.0 else 6):
        count = _push(cells, count, face, Box(-a, a, -e, e))
    total, best = NO_MASS, fit.chi2
    for _ in range(_MAX_VISITS):
        if count == 0:
            return total
        if count >= MAX_CELLS:
            break
        count -= 1
        cell = cells[count]
        face, u, v = (
            int(cell.face),
            0.5 * (cell.u_low + cell.u_high),
            0.5 * (cell.v_low + cell.v_high),
        )
        chart = _chart_of(face, u, v, cell.u_high - u, cell.v_high - v)
        q, _range = linearise(sensors, fit.range, chart)
        error = _linearisation_error(sensors, fit.range, chart) + 1e-6 * math.sqrt(q.value)
        du, dv = box_minimum(q, chart.box)
        least = max(value_at(q, du, dv), 0.0)
        best = min(best, (math.sqrt(least) + error) ** 2)
        unaligned = max(best - _ALIGNED_CHI2, 0.0)
        level = unaligned + (math.sqrt(best - unaligned + _REACH_SIGMAS**2) + error) ** 2
        if least > level:
            continue
        if error <= _LINEAR_SIGMAS:
            depth = (_REACH_SIGMAS + 0.5 * error) ** 2
            total = merged(total, integrate(nodes, sensors, fit.range, chart, q, depth))
            continue
        part = _plausible_part(q, chart.box, level) if level < math.inf else chart.box
        part = Box(u + part.u_low, u + part.u_high, v + part.v_low, v + part.v_high)
        count = _push_smaller(cells, count, face, chart, part)
    return NO_MASS


@kernel
def posterior(cells: Records, nodes: Record, sensors: Records, look: Look, fit: Fit) -> Moments:
    """The moments for the sensors' weights. Where the search fails it widens the noise and retries."""
    for _ in range(40):
        moments = _search(cells, nodes, sensors, look, fit)
        if moments.log_mass > -math.inf:
            return moments
        for sensor in sensors:
            sensor.weight *= 0.25
        fit = Fit(fit.range, fit.direction, fit.chi2 / 16.0)
    return NO_MASS
