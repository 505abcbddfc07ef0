"""The paper's objectives over directions, at range b and inside the beam, and their descent."""

import math

from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.box import Box, Quadratic, box_minimum, value_at
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import TINY, cross, dot, moved, unit
from fusion_node.numerics.records import Records
from fusion_node.solver.edmar.problem import Anchor, Problem
from fusion_node.solver.model.charts import Chart, step_from, tangents
from fusion_node.solver.model.scene import place

_MAX_STEPS = 100
_MAX_RETREATS = 16
# The longest step, as a tangent, with no beam to bound it.
_FREE_STEP = 0.7
# The objective is in units of the noise, where 0.5 is one standard deviation.
_TOLERANCE = 1e-8


@kernel
def _chart_at(problem: Problem, w: Vector) -> Chart:
    if problem.tan_azimuth > 0.0:
        u, v = w[1] / w[0], w[2] / w[0]
        a, e = problem.tan_azimuth, problem.tan_elevation
        return Chart(w, (0.0, w[0], 0.0), (0.0, 0.0, w[0]), Box(-a - u, a - u, -e - v, e - v))
    side = unit(cross((0.0, 0.0, 1.0) if abs(w[2]) < 0.9 else (1.0, 0.0, 0.0), w))
    return Chart(w, side, cross(w, side), Box(-_FREE_STEP, _FREE_STEP, -_FREE_STEP, _FREE_STEP))


@kernel
def _loss(problem: Problem, distance: float, delta: float) -> tuple[float, float, float, float]:
    """One receiver's term; its slope and curvature by distance; and its reweighted curvature.

    For p = 1 the term is √(r² + 1) − 1 with r = (distance − δ)/s. For p = 2 it is r²/2 with
    r = (distance² − δ²)/(2bs). Both are shifted and scaled forms of the paper's.
    """
    inverse = 1.0 / problem.scale
    if problem.power == 1:
        r = (distance - delta) * inverse
        root = math.sqrt(r * r + 1.0)
        weight = inverse * inverse / root
        return r * r / (root + 1.0), weight * (distance - delta), weight / (r * r + 1.0), weight
    inverse /= problem.range
    r = 0.5 * inverse * (distance - delta) * (distance + delta)
    slope = distance * inverse
    return 0.5 * r * r, r * slope, slope * slope + r * inverse, slope * slope


@kernel
def objective(anchors: Records[Anchor], problem: Problem, w: Vector) -> float:
    cost = 0.0
    for i in range(1, len(anchors)):
        offset = moved(place(anchors[i]), -problem.range, w)
        cost += _loss(problem, math.sqrt(dot(offset, offset)), anchors[i].delta)[0]
    return cost


@kernel
def _model(
    anchors: Records[Anchor], problem: Problem, chart: Chart, is_near: bool
) -> tuple[float, Quadratic]:
    """The objective at a chart's centre, and twice its change with a step.

    Near a minimum this is Newton's model. Elsewhere, and where that is not convex, it is the
    reweighted Gauss-Newton model, damped by the curvature of the sphere that it leaves out.
    """
    w = chart.direction
    along_u, along_v = tangents(chart)
    cost = gu = gv = bend = 0.0
    safe_uu = safe_uv = safe_vv = uu = uv = vv = 0.0
    for i in range(1, len(anchors)):
        site = place(anchors[i])
        offset = moved(site, -problem.range, w)
        distance = math.sqrt(dot(offset, offset)) + 1e-15 * problem.range
        term, slope, curvature, weight = _loss(problem, distance, anchors[i].delta)
        lever = problem.range / distance
        du, dv = -lever * dot(site, along_u), -lever * dot(site, along_v)
        curvature -= slope / distance
        cost, gu, gv = cost + term, gu + slope * du, gv + slope * dv
        bend += slope * lever * dot(site, w)
        uu, uv, vv = uu + curvature * du * du, uv + curvature * du * dv, vv + curvature * dv * dv
        safe_uu, safe_uv = safe_uu + weight * du * du, safe_uv + weight * du * dv
        safe_vv += weight * dv * dv

    guu, guv, gvv = dot(along_u, along_u), dot(along_u, along_v), dot(along_v, along_v)
    uu, uv, vv = uu + bend * guu, uv + bend * guv, vv + bend * gvv
    if is_near and uu > 0.0 and uv * uv < (1.0 - 1e-10) * uu * vv:
        return cost, Quadratic(0.0, gu, gv, uu, uv, vv)
    bend, ridge = abs(bend), 1e-12 * (safe_uu + safe_vv) + math.sqrt(TINY)
    uu, uv, vv = safe_uu + bend * guu + ridge, safe_uv + bend * guv, safe_vv + bend * gvv + ridge
    return cost, Quadratic(0.0, gu, gv, uu, uv, vv)


@kernel
def descend(anchors: Records[Anchor], problem: Problem, w: Vector) -> tuple[Vector, float, bool]:
    """The nearest minimum's direction, its objective, and whether the steps converged."""
    chart = _chart_at(problem, w)
    cost, model = _model(anchors, problem, chart, False)
    for _ in range(_MAX_STEPS):
        du, dv = box_minimum(model, chart.box)
        gain = -0.5 * value_at(model, du, dv)
        if gain <= _TOLERANCE + 1e-13 * cost:
            last = step_from(chart, du, dv)
            last_cost = objective(anchors, problem, last)
            return (last, last_cost, True) if last_cost <= cost else (chart.direction, cost, True)
        for retreat in range(_MAX_RETREATS):
            trial = _chart_at(problem, step_from(chart, du, dv))
            trial_cost, trial_model = _model(anchors, problem, trial, gain < 1.0 and retreat < 2)
            if trial_cost < cost:
                break
            du, dv = 0.3 * du, 0.3 * dv
        else:
            return chart.direction, cost, True  # as low as rounding allows
        chart, cost, model = trial, trial_cost, trial_model
    return chart.direction, cost, False
