"""A convex quadratic of two variables, over a box."""

from typing import NamedTuple

from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import clamp


class Box(NamedTuple):
    u_low: float
    u_high: float
    v_low: float
    v_high: float


class Quadratic(NamedTuple):
    """value + 2·(u·du + v·dv) + uu·du² + 2·uv·du·dv + vv·dv², a convex function of a step."""

    value: float
    u: float
    v: float
    uu: float
    uv: float
    vv: float


@kernel
def value_at(q: Quadratic, du: float, dv: float) -> float:
    return q.value + du * (2.0 * (q.u + q.uv * dv) + q.uu * du) + dv * (2.0 * q.v + q.vv * dv)


@kernel
def box_minimum(q: Quadratic, box: Box) -> tuple[float, float]:
    """The exact minimiser of a strictly convex quadratic over a box."""
    determinant = q.uu * q.vv - q.uv * q.uv
    du = clamp((q.uv * q.v - q.vv * q.u) / determinant, box.u_low, box.u_high)
    dv = clamp((q.uv * q.u - q.uu * q.v) / determinant, box.v_low, box.v_high)
    # If the free minimum is outside, the answer lies on a side that it oversteps.
    dv_given_u = clamp(-(q.v + q.uv * du) / q.vv, box.v_low, box.v_high)
    du_given_v = clamp(-(q.u + q.uv * dv) / q.uu, box.u_low, box.u_high)
    if value_at(q, du, dv_given_u) <= value_at(q, du_given_v, dv):
        return du, dv_given_u
    return du_given_v, dv
