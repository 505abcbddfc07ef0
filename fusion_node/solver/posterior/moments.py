"""The mass, mean and covariance of a distribution, and of the sum of two."""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import ZERO, ZERO_MATRIX, moved, plus_matrix, plus_outer


class Moments(NamedTuple):
    log_mass: float
    mean: Vector
    covariance: Axes


NO_MASS = Moments(-math.inf, ZERO, ZERO_MATRIX)


@kernel
def merged(a: Moments, b: Moments) -> Moments:
    if not b.log_mass > -math.inf:
        return a
    if a.log_mass == -math.inf:
        return b
    if b.log_mass > a.log_mass:
        a, b = b, a
    ratio = math.exp(b.log_mass - a.log_mass)
    share, gap = ratio / (1.0 + ratio), moved(b.mean, -1.0, a.mean)
    blend = plus_matrix(plus_matrix(a.covariance, -share, a.covariance), share, b.covariance)
    covariance = plus_outer(blend, share * (1.0 - share), gap)
    return Moments(a.log_mass + math.log(1.0 + ratio), moved(a.mean, share, gap), covariance)
