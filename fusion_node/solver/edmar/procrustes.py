"""From a solved distance matrix to the target's position."""

import math

from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    combine,
    dot,
    eigen_symmetric,
    moved,
    plus_outer,
    scaled,
)
from fusion_node.solver.edmar.arrowhead import Spectrum
from fusion_node.solver.model.layout import Layout


@kernel
def _stretched(a: Vector, by: Vector) -> Vector:
    return a[0] * by[0], a[1] * by[1], a[2] * by[2]


@kernel
def embed(spectrum: Spectrum, layout: Layout, m: int) -> tuple[Vector, Vector]:
    """The Procrustes point, and its mirror image, which fits as well if the sensors are coplanar.

    With X the centred sensors, Y their embedding, y the target's and M = XᵀY, the point is
    (MMᵀ)^(−1/2)·M·y. MMᵀ, M·y and ‖y‖ all follow from H₃, which is H less the discarded pairs.
    """
    h, extents = spectrum.matrix, layout.extents
    d = _stretched(h.diagonal, _stretched(extents, extents))
    gram = ((d[0], 0.0, 0.0), (0.0, d[1], 0.0), (0.0, 0.0, d[2]))
    pull, tip = _stretched(h.arm, extents), h.tip
    for pair in (spectrum.negative, spectrum.fourth):
        arm, share = _stretched(pair.arm, extents), pair.value * pair.weight
        gram, pull, tip = plus_outer(gram, -share, arm), moved(pull, -share, arm), tip - share
    norm2 = 2.0 * m / (m + 1.0)
    values, axes = eigen_symmetric(gram)
    first = dot(axes[0], pull) / math.sqrt(norm2 * values[0]) if values[0] > 0.0 else 0.0
    second = dot(axes[1], pull) / math.sqrt(norm2 * values[1]) if values[1] > 0.0 else 0.0
    # The height follows from ‖y‖, which holds for a flat network too.
    height = math.sqrt(max(tip / norm2 - first * first - second * second, 0.0))
    height = math.copysign(height, dot(axes[2], pull))
    foot = combine(layout.axes, moved(scaled(axes[0], first), second, axes[1]))
    foot, normal = moved(layout.centre, 1.0, foot), combine(layout.axes, axes[2])
    return moved(foot, height, normal), moved(foot, -height, normal)
