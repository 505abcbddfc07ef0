"""Integrate the posterior over one cell of directions in which χ² is nearly quadratic.

The quadratic only places the nodes: Gauss-Legendre along u, and for each u along v, over the part
of the cell that holds the mass. The nodes then evaluate the true likelihood. Along each node's ray
the paths are linear in the range to first order, so the range integrates in closed form.
"""

import math
from typing import Annotated, NamedTuple

from numpy.polynomial.legendre import leggauss

from fusion_node.numerics.arrays import Floats, Vector
from fusion_node.numerics.box import Box, Quadratic, box_minimum, value_at
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, clamp, dot, moved, plus_outer, scaled
from fusion_node.numerics.records import Record, Records
from fusion_node.numerics.stack import unset
from fusion_node.solver.model.charts import Chart, step_from
from fusion_node.solver.model.paths import Leg, Path, air_of, leg_from, path_to, sum_of_legs
from fusion_node.solver.model.scene import Scene, place
from fusion_node.solver.posterior.moments import NO_MASS, Moments

NODES_U, NODES_V = 12, 8
NODE_COUNT = NODES_U * NODES_V
_U_POINTS, _U_WEIGHTS = leggauss(NODES_U)
_V_POINTS, _V_WEIGHTS = leggauss(NODES_V)


class Nodes(Record):
    """One array for each quantity, so that loops over the nodes vectorise."""

    x: Annotated[Floats, NODE_COUNT]
    y: Annotated[Floats, NODE_COUNT]
    z: Annotated[Floats, NODE_COUNT]
    weight: Annotated[Floats, NODE_COUNT]
    # The sums of `_add_paths`.
    ee: Annotated[Floats, NODE_COUNT]
    eg: Annotated[Floats, NODE_COUNT]


class Band(NamedTuple):
    """What the limits on height leave of a chart: low ≤ tilt·du + dv ≤ high."""

    tilt: float
    low: float
    high: float


class Ray(NamedTuple):
    """Where the paths are linearised along each ray, and what the limits on range do there."""

    range: float
    shift: float
    variance_ratio: float


@kernel
def _roots(curvature: float, slope: float, height: float) -> tuple[float, float]:
    """Where curvature·x² + 2·slope·x + height ≤ 0; an empty interval if nowhere."""
    discriminant = slope * slope - curvature * height
    if discriminant < 0.0:
        return math.inf, -math.inf
    root = math.sqrt(discriminant)
    return (-slope - root) / curvature, (-slope + root) / curvature


@kernel
def u_span(q: Quadratic, box: Box, level: float) -> tuple[float, float]:
    """The range of u over the part of the box where q ≤ level."""
    low, high = math.inf, -math.inf
    for v in (box.v_low, box.v_high):
        left, right = _roots(q.uu, q.u + q.uv * v, value_at(q, 0.0, v) - level)
        low, high = min(low, left), max(high, right)
    # The ellipse's own ends count where they lie between those two sides.
    tilt, centre = q.uv / q.vv, -q.v / q.vv
    left, right = _roots(q.uu - q.uv * tilt, q.u + q.uv * centre, q.value + q.v * centre - level)
    if box.v_low <= centre - tilt * left <= box.v_high:
        low = min(low, left)
    if box.v_low <= centre - tilt * right <= box.v_high:
        high = max(high, right)
    return max(low, box.u_low), min(high, box.u_high)


@kernel
def _place_nodes(
    nodes: Nodes, r: float, chart: Chart, band: Band, q: Quadratic, level: float
) -> None:
    box = chart.box
    u_low, u_high = u_span(q, box, level)
    half_u = 0.5 * (u_high - u_low)
    for i in range(NODES_U):
        u = u_low + half_u * (1.0 + _U_POINTS[i])
        v_low, v_high = _roots(q.vv, q.v + q.uv * u, value_at(q, u, 0.0) - level)
        v_low = clamp(max(v_low, band.low - band.tilt * u), box.v_low, box.v_high)
        v_high = clamp(min(v_high, band.high - band.tilt * u), box.v_low, box.v_high)
        half_v = 0.5 * max(v_high - v_low, 0.0)
        for j in range(NODES_V):
            k = i * NODES_V + j
            nodes.x[k], nodes.y[k] = u, v_low + half_v * (1.0 + _V_POINTS[j])
            nodes.weight[k] = half_u * _U_WEIGHTS[i] * half_v * _V_WEIGHTS[j]
    for k in range(NODE_COUNT):
        x, y, z = moved(moved(chart.direction, nodes.x[k], chart.u), nodes.y[k], chart.v)
        shrink = 1.0 / math.sqrt(x * x + y * y + z * z)
        nodes.x[k], nodes.y[k], nodes.z[k] = scaled((x, y, z), r * shrink)
        nodes.weight[k] *= shrink * shrink * shrink  # from the chart's area to solid angle
        nodes.ee[k] = nodes.eg[k] = 0.0


@kernel
def _add_paths(scene: Scene, nodes: Nodes, paths: Records[Path], r: float, centre: Vector) -> float:
    """Sum, at each node, the products of the weighted path errors e and their slopes g by range.

    A slope hardly changes over a cell, so it is the one at `centre`. Returns the sum of g².
    """
    gg = 0.0
    for path in paths:
        site, air, measured, weight = place(path), air_of(path), path.measured, path.weight
        if weight == 0.0:
            continue
        g = weight * dot(path_to(scene, path, centre)[1], centre) / r
        gg += g * g
        outgoing = Leg(ZERO, r, ZERO, 0.0)
        for k in range(NODE_COUNT):
            point = (nodes.x[k], nodes.y[k], nodes.z[k])
            incoming = outgoing if site == ZERO else leg_from(site, point)
            e = weight * (measured - sum_of_legs(outgoing, incoming, air, point)[0])
            nodes.ee[k] += e * e
            nodes.eg[k] += e * g
    return gg


@kernel
def _exp(x: float) -> float:
    """eˣ to a few parts in a million where it matters, in a form that vectorises."""
    y = clamp(x, -64.0, 32.0) * (1.0 / 64.0)
    y = 1.0 + y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120)))))
    for _ in range(6):
        y *= y
    return y


@kernel
def integrate(
    scene: Scene,
    paths: Records[Path],
    ray: Ray,
    chart: Chart,
    band: Band,
    q: Quadratic,
    depth: float,
) -> Moments:
    """The moments of the position over the part of the chart where q is within `depth` of its least."""
    du, dv = box_minimum(q, chart.box)
    least, r = value_at(q, du, dv), ray.range
    nodes = unset(Nodes)
    _place_nodes(nodes, r, chart, band, q, least + depth)
    centre = scaled(step_from(chart, du, dv), r)  # moments about a near point lose no digits
    variance = 1.0 / _add_paths(scene, nodes, paths, r, centre)
    depth2 = variance * ray.variance_ratio / (r * r)
    mass = sx = sy = sz = xx = xy = xz = yy = yz = zz = 0.0
    for k in range(NODE_COUNT):
        eg, wx, wy, wz = nodes.eg[k], nodes.x[k], nodes.y[k], nodes.z[k]
        weight = nodes.weight[k] * _exp(0.5 * (least - nodes.ee[k] + eg * eg * variance))
        stretch = 1.0 + (eg * variance + ray.shift) / r
        x, y, z = stretch * wx - centre[0], stretch * wy - centre[1], stretch * wz - centre[2]
        mass, sx, sy, sz = mass + weight, sx + weight * x, sy + weight * y, sz + weight * z
        xx += weight * (x * x + depth2 * wx * wx)
        xy += weight * (x * y + depth2 * wx * wy)
        xz += weight * (x * z + depth2 * wx * wz)
        yy += weight * (y * y + depth2 * wy * wy)
        yz += weight * (y * z + depth2 * wy * wz)
        zz += weight * (z * z + depth2 * wz * wz)
    if not mass > 0.0:
        return NO_MASS
    shift = scaled((sx, sy, sz), 1.0 / mass)
    xx, xy, xz, yy, yz, zz = xx / mass, xy / mass, xz / mass, yy / mass, yz / mass, zz / mass
    floor = 1e-14 * (xx + yy + zz)  # taking off the mean must not round a variance below zero
    xx, yy, zz = xx + floor, yy + floor, zz + floor
    covariance = plus_outer(((xx, xy, xz), (xy, yy, yz), (xz, yz, zz)), -1.0, shift)
    area = chart.u[0] ** 2 + chart.u[1] ** 2 + chart.u[2] ** 2  # its axes are this short
    log_mass = math.log(mass * area * math.sqrt(area * variance)) - 0.5 * least
    return Moments(log_mass, moved(centre, 1.0, shift), covariance)
