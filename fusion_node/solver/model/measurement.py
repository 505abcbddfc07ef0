"""The measurement model: what a link would measure of a target, and how that depends on everything.

A link is a sensor and the transmitter whose signal it hears. For a target at x with velocity v, each
of its legs has a direction u and a length r, and the quantities are

    path    Σ r + air(x)
    rate    Σ u·(v − the velocity of the leg's site)
    height  that of x, above the ellipsoid where the Earth is round
    azimuth and elevation, of x from the receiver's site; see `angles.py`

Each is off by its own bias, which no link knows, and so is not in the value.
"""

import math
from typing import Annotated, NamedTuple

from fusion_node.numerics.arrays import Axes, Floats, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    dot,
    moved,
    plus_diagonal,
    plus_outer,
    scaled,
    vector_at,
)
from fusion_node.solver.model.angles import angle_to, wrapped
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.paths import NO_LEG, Leg, Path, trace_path
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION, HEIGHT, PATH, RATE
from fusion_node.solver.model.scene import Scene, place


class Link(Path):
    """Its air is as `paths.refract` last wrote it."""

    site_velocity: Annotated[Floats, 3]
    transmitter_velocity: Annotated[Floats, 3]


class Prediction(NamedTuple):
    """A quantity's value, and its derivatives. Those by the sites leave out the air, and the
    turning of a sensor's north and horizontal with its place. Both are slight."""

    value: float
    by_position: Vector
    by_velocity: Vector
    by_site: Vector  # the receiver's
    by_transmitter: Vector
    by_bias: float  # the link's own, in this quantity
    by_offset: float  # the one that some links share


@inlined
def _leg_rate(leg: Leg, velocity: Vector, site_velocity: Floats) -> tuple[float, Vector]:
    """How fast a leg lengthens, and the gradient of that by the target's position."""
    relative = moved(velocity, -1.0, vector_at(site_velocity, 0))
    rate = dot(leg.direction, relative)
    return rate, scaled(moved(relative, -rate, leg.direction), leg.curvature)


@kernel
def predict(
    scene: Scene, link: Link, quantity: int, position: Vector, velocity: Vector
) -> Prediction:
    if quantity == HEIGHT:
        height, up = height_of(scene, position)
        return Prediction(height, up, ZERO, ZERO, ZERO, 1.0, 0.0)
    if quantity in (AZIMUTH, ELEVATION):
        angle, slope = angle_to(scene, place(link), quantity, position)
        return Prediction(angle, slope, ZERO, scaled(slope, -1.0), ZERO, 1.0, 0.0)
    length, gradient, outgoing, incoming = trace_path(scene, link, position, NO_LEG)
    by_offset = 1.0 if link.shares_offset else 0.0
    if quantity == PATH:
        by_site, by_transmitter = scaled(incoming.direction, -1.0), scaled(outgoing.direction, -1.0)
        return Prediction(length, gradient, ZERO, by_site, by_transmitter, 1.0, by_offset)
    if quantity != RATE:
        return Prediction(math.nan, ZERO, ZERO, ZERO, ZERO, 0.0, 0.0)
    first, first_gradient = _leg_rate(outgoing, velocity, link.transmitter_velocity)
    second, second_gradient = _leg_rate(incoming, velocity, link.site_velocity)
    return Prediction(
        first + second,
        moved(first_gradient, 1.0, second_gradient),
        moved(outgoing.direction, 1.0, incoming.direction),
        scaled(second_gradient, -1.0),
        scaled(first_gradient, -1.0),
        1.0,
        by_offset,
    )


@kernel
def path_hessian(scene: Scene, link: Link, position: Vector) -> tuple[Axes, float]:
    """A path's second derivatives by the position, Σ (I − u·uᵀ) / r; and 1/r of its last leg."""
    _, _, outgoing, incoming = trace_path(scene, link, position, NO_LEG)
    hessian = plus_diagonal(ZERO_MATRIX, outgoing.curvature + incoming.curvature)
    hessian = plus_outer(hessian, -outgoing.curvature, outgoing.direction)
    return plus_outer(hessian, -incoming.curvature, incoming.direction), incoming.curvature


@inlined
def residual(measured: float, predicted: float, period: float) -> float:
    """The shortest way from a prediction to a measurement that is known only modulo a period."""
    return wrapped(measured - predicted, period)
