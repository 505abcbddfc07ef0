"""The solver's measurement model for a target that moves, made linear round a Gaussian.

With u the direction of a leg and κ the curvature of its wavefront, each leg adds

    u·(v − its site's velocity)   to the rate,  and   H = κ·(I − u·uᵀ)   to the path's Hessian.

A path then has the mean ½·tr(H·P) more than its linear part, and the variance ½·tr(H·P·H·P). One
long axis of P, or one range, bends all of a scan's paths together, so they share that error.
"""

import math

from fusion_node.filtering.gaussian import (
    HEIGHT_BIAS,
    PATH_BEND,
    PATH_OFFSET,
    POSITION,
    RATE_BEND,
    RATE_OFFSET,
    VELOCITY,
    along,
    block,
    update,
    variance_along,
)
from fusion_node.model.folding import folded, is_ambiguous
from fusion_node.model.records import MISS
from fusion_node.numerics.arrays import Axes, Integers, Record, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import (
    ZERO_MATRIX,
    dot,
    moved,
    norm,
    plus_diagonal,
    plus_matrix,
    plus_outer,
    product,
    put_vector,
    scaled,
    trace,
    unit,
    vector_at,
)
from fusion_node.solver.model.paths import NO_LEG, Leg, refract, trace_path
from fusion_node.solver.model.scene import place

# An emitter's carrier may be off by this many times the target's own speed.
_CARRIER_SPEEDS = 100.0


@inlined
def _leg_rate(leg: Leg, velocity: Vector, site_velocity: Vector) -> tuple[float, Vector]:
    relative = moved(velocity, -1.0, site_velocity)
    rate = dot(leg.direction, relative)
    return rate, scaled(moved(relative, -rate, leg.direction), leg.curvature)


@kernel
def rate_of(link: Record, outgoing: Leg, incoming: Leg, velocity: Vector) -> tuple[float, Vector]:
    """How fast a path lengthens, and the gradient of that by the target's position."""
    first, turn = _leg_rate(outgoing, velocity, vector_at(link.transmitter_velocity, 0))
    second, other = _leg_rate(incoming, velocity, vector_at(link.site_velocity, 0))
    return first + second, moved(turn, 1.0, other)


@kernel
def hessian_of(outgoing: Leg, incoming: Leg) -> Axes:
    flat = plus_diagonal(ZERO_MATRIX, outgoing.curvature + incoming.curvature)
    flat = plus_outer(flat, -outgoing.curvature, outgoing.direction)
    return plus_outer(flat, -incoming.curvature, incoming.direction)


@kernel
def across(bend: Vector) -> Axes:
    """The Hessian of the distance along a direction, from the direction over that distance."""
    curvature = norm(bend)
    return plus_outer(plus_diagonal(ZERO_MATRIX, curvature), -curvature, unit(bend))


@kernel
def _write_rate(
    link: Record,
    around: Record,
    outgoing: Leg,
    incoming: Leg,
    bent: Axes,
    hessian: Axes,
    lag: float,
) -> None:
    velocity, spread = vector_at(around.mean, VELOCITY), block(around, VELOCITY, VELOCITY)
    rate, turn = rate_of(link, outgoing, incoming, velocity)
    jacobian, speed = link.rate_jacobian, math.sqrt(dot(velocity, velocity) + trace(spread))
    put_vector(jacobian, POSITION, turn)
    slope = moved(outgoing.direction, 1.0, incoming.direction)
    put_vector(jacobian, VELOCITY, moved(slope, lag, turn))
    variance = abs(trace(product(bent, product(hessian, spread))))
    variance += (0.5 * trace(bent) * speed * incoming.curvature) ** 2
    jacobian[RATE_BEND] = jacobian[RATE_OFFSET] = 0.0
    rate += trace(product(hessian, block(around, POSITION, VELOCITY)))
    link.rate_base = rate - along(around.mean, jacobian)
    jacobian[RATE_BEND] = math.sqrt(variance)
    jacobian[RATE_OFFSET] = _CARRIER_SPEEDS * speed if link.legs == 1 else 0.0


@kernel
def linearise(
    scan: Record, around: Record, bend: Vector, lag: float, acceleration: float, own_share: float
) -> float:
    """Write the model of each link that has echoes. Returns the greatest bend of a path.

    The Gaussian's own coordinates may curve, by `bend`. `lag` is from its time to the scan's, and
    `acceleration` may act unseen meanwhile. Each link also takes `own_share` of its bend as noise.
    """
    scene, links = scan.scene, scan.links[: scan.link_count]
    position, velocity = vector_at(around.mean, POSITION), vector_at(around.mean, VELOCITY)
    spread, greatest = block(around, POSITION, POSITION), 0.0
    reach = norm(moved(position, -1.0, place(links[0]))) + scene.size
    refract(scene, links, position)
    for link in links:
        if link.end == link.first:
            continue
        own_lag = lag + link.lag
        point = moved(position, own_lag, velocity)
        length, slope, outgoing, incoming = trace_path(scene, link, point, NO_LEG)
        hessian = plus_matrix(hessian_of(outgoing, incoming), -dot(slope, unit(bend)), across(bend))
        bent, jacobian = product(hessian, spread), link.path_jacobian
        put_vector(jacobian, POSITION, slope)
        put_vector(jacobian, VELOCITY, scaled(slope, own_lag))
        jacobian[HEIGHT_BIAS] = jacobian[PATH_BEND] = jacobian[PATH_OFFSET] = 0.0
        link.path_base = length + 0.5 * trace(bent) - along(around.mean, jacobian)
        error = jacobian[PATH_BEND] = math.sqrt(0.5 * abs(trace(product(bent, bent))))
        jacobian[HEIGHT_BIAS], jacobian[PATH_OFFSET] = link.legs == 0, reach * (link.legs == 1)
        drift, greatest = acceleration * own_lag * norm(slope), max(greatest, error)
        link.path_noise = (own_share * error) ** 2 + (0.5 * drift * own_lag) ** 2
        if link.has_rates:
            _write_rate(link, around, outgoing, incoming, bent, hessian, own_lag)
            link.rate_noise = (own_share * link.rate_jacobian[RATE_BEND]) ** 2 + drift * drift
    return greatest


@kernel
def update_by_rate(state: Record, link: Record, echo: Record) -> tuple[float, float]:
    if math.isnan(echo.rate):
        return 0.0, 0.0
    noise = link.rate_noise + echo.rate_sigma**2
    measured = echo.rate - link.rate_base
    if link.fold:
        if is_ambiguous(noise + variance_along(state, link.rate_jacobian), link.fold):
            return -math.log(link.fold), 0.0
        expected = along(state.mean, link.rate_jacobian)
        measured = expected + folded(measured - expected, link.fold)
    return update(state, link.rate_jacobian, measured, noise)


@kernel
def update_by_echo(state: Record, link: Record, echo: Record) -> tuple[float, float]:
    """By an echo's path and any rate. Returns their log density and their χ²."""
    noise = link.path_noise + echo.sigma**2
    density, chi2 = update(state, link.path_jacobian, echo.path - link.path_base, noise)
    rate_density, rate_chi2 = update_by_rate(state, link, echo)
    return density + rate_density, chi2 + rate_chi2


@kernel
def update_by_picks(state: Record, scan: Record, picks: Integers) -> tuple[float, float]:
    """`picks` has an echo, or MISS, for each link."""
    total = chi2 = 0.0
    for k in range(scan.link_count):
        if picks[k] != MISS:
            density, part = update_by_echo(state, scan.links[k], scan.echoes[picks[k]])
            total, chi2 = total + density, chi2 + part
    return total, chi2
