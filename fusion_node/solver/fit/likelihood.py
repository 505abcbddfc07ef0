"""The Gaussian likelihood of the paths: how well they fit, and which of them disagrees.

The errors of the paths r + ‖r·w − x_i‖ are independent, as those of δ are not. χ² is the sum of
their squares, each times its sensor's weight: 1/σ, or zero for a sensor that is left out.
"""

import math
from typing import NamedTuple

from fusion_node.solver.model.beam import Vector
from fusion_node.solver.model.charts import Chart, chart_at, step_from, tangents
from fusion_node.solver.model.layout import place
from fusion_node.solver.numerics.jit import kernel
from fusion_node.solver.numerics.linalg import TINY, Quadratic, box_minimum, dot, moved, value_at
from fusion_node.solver.records import Look, Records

# A χ² below this needs no closer look: no test here can fail.
PLAUSIBLE_CHI2 = 11.0


class Fit(NamedTuple):
    range: float
    direction: Vector
    chi2: float


@kernel
def linearise(sensors: Records, r: float, chart: Chart) -> tuple[Quadratic, float]:
    """χ² as a function of a step in the chart, with the range at its best; and that best range.

    Leaves in each sensor its weighted error and slopes, less what a change of range explains.
    """
    w = chart.direction
    along_u, along_v = tangents(chart)
    rr = re = ru = rv = 0.0
    for sensor in sensors:
        site = place(sensor)
        offset = moved(site, -r, w)
        distance = math.sqrt(dot(offset, offset)) + 1e-15 * r
        lever = sensor.weight / distance
        sensor.error = sensor.weight * (r + distance - sensor.path)
        sensor.slope_r = sensor.weight - lever * dot(offset, w)
        sensor.slope_u = -lever * r * dot(site, along_u)
        sensor.slope_v = -lever * r * dot(site, along_v)
        rr, re = rr + sensor.slope_r * sensor.slope_r, re + sensor.slope_r * sensor.error
        ru, rv = ru + sensor.slope_r * sensor.slope_u, rv + sensor.slope_r * sensor.slope_v
    re, ru, rv = re / rr, ru / rr, rv / rr
    ee = eu = ev = uu = uv = vv = 0.0
    for sensor in sensors:
        e = sensor.error = sensor.error - re * sensor.slope_r
        u = sensor.slope_u = sensor.slope_u - ru * sensor.slope_r
        v = sensor.slope_v = sensor.slope_v - rv * sensor.slope_r
        ee, eu, ev = ee + e * e, eu + e * u, ev + e * v
        uu, uv, vv = uu + u * u, uv + u * v, vv + v * v
    ridge = 1e-13 * (uu + vv) + math.sqrt(TINY)
    return Quadratic(ee, eu, ev, uu + ridge, uv, vv + ridge), r - re


@kernel
def best_fit(sensors: Records, look: Look, r: float, w: Vector) -> Fit:
    """Descend χ² inside the beam from a point, until it is plausible or stops falling."""
    chart = chart_at(look, w)
    model, best_range = linearise(sensors, r, chart)
    length = 1.0
    for _ in range(30):
        settled = abs(best_range - r) < 1e-2 * r
        r = max(best_range, 0.5 * r)
        if settled and model.value <= PLAUSIBLE_CHI2:
            break
        du, dv = box_minimum(model, chart.box)
        if settled and model.value - value_at(model, length * du, length * dv) < 0.05:
            break
        trial = chart_at(look, step_from(chart, length * du, length * dv))
        trial_model, trial_range = linearise(sensors, r, trial)
        if trial_model.value < model.value:
            chart, model, best_range = trial, trial_model, trial_range
            length = min(2.0 * length, 1.0)
        else:
            model, best_range = linearise(sensors, r, chart)
            length *= 0.25
    return Fit(r, chart.direction, model.value)


@kernel
def chi2_limit(count: int) -> float:
    """The χ² that `count` honest paths pass once in a thousand times or less (Wilson-Hilferty).

    The beam can pin a fit to its edge, so only two of the three unknowns are taken off.
    """
    freedom = max(count - 2.0, 1.0)
    spread = 2.0 / (9.0 * freedom)
    return freedom * (1.0 - spread + 3.1 * math.sqrt(spread)) ** 3


@kernel
def surprise_limit(count: int) -> float:
    """The surprise that marks an outlier. It grows with the number of chances to be wrong."""
    return 9.5 + 2.0 * math.log(count)


@kernel
def most_surprising(sensors: Records, look: Look, fit: Fit) -> int:
    """Store in each sensor how far χ² would fall without it, and return the index of the worst."""
    model, _ = linearise(sensors, fit.range, chart_at(look, fit.direction))
    # The small ridge keeps a direction that the paths do not see from absorbing an error.
    uu, uv, vv = model.uu + 1.0, model.uv, model.vv + 1.0
    inverse = 1.0 / (uu * vv - uv * uv)
    du, dv = (uv * model.v - vv * model.u) * inverse, (uv * model.u - uu * model.v) * inverse
    rr = 0.0
    for sensor in sensors:
        rr += sensor.slope_r * sensor.slope_r
    worst = 0
    for i in range(len(sensors)):
        sensor = sensors[i]
        u, v = sensor.slope_u, sensor.slope_v
        leverage = sensor.slope_r**2 / rr + (vv * u * u - 2.0 * uv * u * v + uu * v * v) * inverse
        sensor.surprise = (sensor.error + u * du + v * dv) ** 2 / max(1.0 - leverage, 1e-6)
        if sensor.surprise > sensors[worst].surprise:
            worst = i
    return worst
