"""A Kalman filter for a target's velocity, which scores how well some rates agree."""

import math

from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.kalman import Gaussian3, Innovation, log_density, projected, updated
from fusion_node.numerics.linalg import ZERO, ZERO_MATRIX, dot, moved, norm, plus_diagonal, scaled
from fusion_node.solver.model.measurement import Link, predict
from fusion_node.solver.model.paths import NO_LEG, trace_path
from fusion_node.solver.model.quantities import RATE
from fusion_node.solver.model.scene import Scene


@kernel
def velocity_prior(speed_max: float) -> Gaussian3:
    """Each component has the variance of an even spread between ±`speed_max`."""
    return Gaussian3(ZERO, plus_diagonal(ZERO_MATRIX, speed_max * speed_max / 3.0))


@kernel
def updated_by_rate(
    scene: Scene,
    link: Link,
    position: Vector,
    position_sigma: float,
    velocity: Gaussian3,
    rate: float,
    sigma: float,
) -> tuple[Gaussian3, float]:
    """The velocity after one more rate, and the log of that rate's predicted density.

    `position_sigma` is the position's error across the line of sight, in metres. That error turns the
    legs. As far as it turns them all alike, the velocity absorbs it; the rest counts as noise.
    """
    predicted = predict(scene, link, RATE, position, velocity.mean)
    cross_covariance, variance = projected(velocity, predicted.by_velocity)
    _, _, outgoing, incoming = trace_path(scene, link, position, NO_LEG)
    unequal_turn = moved(
        scaled(outgoing.direction, outgoing.curvature), -incoming.curvature, incoming.direction
    )
    speed = math.sqrt(dot(velocity.mean, velocity.mean) + velocity.covariance[1][1])
    variance += (position_sigma * speed * norm(unequal_turn)) ** 2
    innovation = Innovation(rate - predicted.value, variance + sigma * sigma)
    return updated(velocity, cross_covariance, innovation), log_density(innovation)
