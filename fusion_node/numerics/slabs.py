"""Slabs, the space between two parallel planes: the nearest point in several, and a Gaussian in one."""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, clamp, coordinates, cross, dot, moved

# A bound this many deviations away takes nothing from a Gaussian.
_CLEAR_SIGMAS = 5.0


class Slab(NamedTuple):
    """The steps d with low ≤ normal·d ≤ high."""

    normal: Vector
    low: float
    high: float


OPEN = Slab(ZERO, -math.inf, math.inf)


@kernel
def _shortfall(slab: Slab, value: float) -> float:
    return clamp(value, slab.low, slab.high) - value


@kernel
def nearest_within(slabs: tuple[Slab, ...], root: Axes, free: Vector) -> Vector:
    """The point nearest to `free` that lies in every slab, in the coordinates that `root` whitens.

    Seidel's method: if the best point for the earlier slabs is outside the next one, the best for
    all lies on that one's face, where the problem has a dimension fewer.
    """
    y = free
    for i in range(len(slabs)):
        a = coordinates(root, slabs[i].normal)
        gap = _shortfall(slabs[i], dot(a, y))
        if gap == 0.0:
            continue
        y = on_face = moved(free, (gap + dot(a, y) - dot(a, free)) / dot(a, a), a)
        for j in range(i):
            b = coordinates(root, slabs[j].normal)
            gap = _shortfall(slabs[j], dot(b, y))
            if gap == 0.0:
                continue
            within = moved(b, -dot(a, b) / dot(a, a), a)
            y = moved(on_face, (gap + dot(b, y) - dot(b, on_face)) / dot(within, within), within)
            edge = cross(a, within)
            for k in range(j):
                c = coordinates(root, slabs[k].normal)
                gap = _shortfall(slabs[k], dot(c, y))
                y = y if gap == 0.0 else moved(y, gap / dot(c, edge), edge)
    return y


@kernel
def truncated_normal(low: float, high: float) -> tuple[float, float, float]:
    """The log of the mass, the mean and the variance of a standard normal between two bounds."""
    if low < -_CLEAR_SIGMAS and high > _CLEAR_SIGMAS:
        return 0.0, 0.0, 1.0
    sign = 1.0
    if low + high < 0.0:
        sign, low, high = -1.0, -high, -low
    high = min(high, max(low, 0.0) + 12.0)
    width, middle = high - low, 0.5 * (low + high)
    if width * max(middle, 1.0) < 0.05:  # as good as uniform; the formulas below would cancel
        log_mass = math.log(width / math.sqrt(2.0 * math.pi)) - 0.5 * middle * middle
        return log_mass, sign * middle, width * width / 12.0
    if low > 20.0:  # as good as exponential
        log_mass = -0.5 * low * low - math.log(low * math.sqrt(2.0 * math.pi))
        spread = min(1.0 / low, 0.5 * width)
        return log_mass, sign * (low + spread), spread * spread
    mass = 0.5 * (math.erfc(low / math.sqrt(2.0)) - math.erfc(high / math.sqrt(2.0)))
    scale = 1.0 / (mass * math.sqrt(2.0 * math.pi))
    at_low, at_high = scale * math.exp(-0.5 * low * low), scale * math.exp(-0.5 * high * high)
    mean = at_low - at_high
    return math.log(mass), sign * mean, 1.0 + low * at_low - high * at_high - mean * mean
