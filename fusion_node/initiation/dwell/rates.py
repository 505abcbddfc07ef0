"""How well the rates of a set of echoes agree on one velocity."""

import math

from fusion_node.initiation.dwell.tiles import Gaussian, Prediction, log_density, updated
from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    combine,
    dot,
    moved,
    norm,
    plus_diagonal,
    scaled,
)
from fusion_node.solver.model.paths import leg_from


@kernel
def any_velocity(speed_max: float) -> Gaussian:
    return Gaussian(ZERO, plus_diagonal(ZERO_MATRIX, speed_max * speed_max / 3.0))


@kernel
def with_rate(
    velocity: Gaussian,
    point: Vector,
    spread: float,
    site: Vector,
    site_velocities: tuple[Vector, Vector],
    rate: float,
    sigma: float,
) -> tuple[Gaussian, float]:
    """A state in the velocity after one more rate, and that rate's log density.

    The transmitter is at the origin, and its velocity comes first. `spread` is how far the point may
    be from the target. What that turns all legs by alike, the velocity takes up; the rest is noise.
    """
    outgoing, incoming = leg_from(ZERO, point), leg_from(site, point)
    slope = moved(outgoing.direction, 1.0, incoming.direction)
    gain = combine(velocity.covariance, slope)
    expected = dot(slope, velocity.mean) - dot(outgoing.direction, site_velocities[0])
    expected -= dot(incoming.direction, site_velocities[1])
    unlike = moved(
        scaled(outgoing.direction, outgoing.curvature), -incoming.curvature, incoming.direction
    )
    speed = math.sqrt(dot(velocity.mean, velocity.mean) + velocity.covariance[1][1])
    prediction = Prediction(
        expected, abs(dot(slope, gain)) + (spread * speed * norm(unlike)) ** 2, gain
    )
    return updated(velocity, prediction, rate, sigma), log_density(prediction, rate, sigma)
