"""The solver's measurement model for a target that moves, made linear round a belief.

With u the direction of a leg and κ the curvature of its wavefront, each leg adds

    u·(v − its site's velocity)   to the rate,  and   H = κ·(I − u·uᵀ)   to the path's Hessian.

A path then has the mean ½·tr(H·P) more than its linear part, and the variance ½·tr(H·P·H·P). One
long axis of P, or one range, bends all of a look's paths together, so they share that error.
"""

import math

import numpy as np

from fusion_node.filtering.gaussian import (
    PATH_BEND,
    PATH_OFFSET,
    POSITION,
    RATE_BEND,
    RATE_OFFSET,
    SIZE,
    VELOCITY,
    absorb,
    along,
    block,
    put_vector,
    vector_at,
)
from fusion_node.model import rows
from fusion_node.numerics.arrays import Axes, Floats, Integers, Record, Records, Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import (
    ZERO,
    ZERO_MATRIX,
    combine,
    dot,
    moved,
    norm,
    plus_diagonal,
    plus_matrix,
    plus_outer,
    scaled,
    trace,
    unit,
)
from fusion_node.solver.model.paths import NO_LEG, PATH, Leg, refract, trace_path

MISS = -1
CHANNEL = np.dtype(
    [
        *PATH.descr,
        *((name, "f8", 3) for name in ("site_velocity", "transmitter_velocity")),
        *((name, "i8") for name in ("sensor", "first", "end", "has_rates")),
        ("lag", "f8"),
        # A path is path_base + path_slopes·x, with a noise of path_noise beside its own.
        *((f"{name}_slopes", "f8", SIZE) for name in ("path", "rate")),
        *((f"{name}_{part}", "f8") for name in ("path", "rate") for part in ("base", "noise")),
    ],
    align=True,
)
# An emitter's carrier may be off by this many times the target's own speed.
_CARRIER_SPEEDS = 100.0


@kernel
def load_channels(channels: Records, table: Floats, echoes: Floats, first: int) -> int:
    """Their echoes begin at `first`. Returns where those end."""
    for k in range(len(table)):
        channel, row = channels[k], table[k]
        channel.x, channel.y, channel.z = vector_at(row, rows.SITE)
        site = vector_at(row, rows.TRANSMITTER)
        channel.transmitter_x, channel.transmitter_y, channel.transmitter_z = site
        put_vector(channel.site_velocity, 0, vector_at(row, rows.SITE_VELOCITY))
        put_vector(channel.transmitter_velocity, 0, vector_at(row, rows.TRANSMITTER_VELOCITY))
        channel.legs, channel.sensor = int(row[rows.LEGS]), int(row[rows.SENSOR])
        channel.lag, channel.has_rates = row[rows.LAG], False
        channel.first, channel.end = first, first + int(row[rows.ECHOES])
        for echo in range(channel.first, channel.end):
            channel.has_rates |= not math.isnan(echoes[echo, rows.RATE])
        channel.measured, first = 0.0 if channel.end > first else math.nan, channel.end
    return first


@inlined
def _leg_rate(leg: Leg, velocity: Vector, site_velocity: Vector) -> tuple[float, Vector]:
    relative = moved(velocity, -1.0, site_velocity)
    rate = dot(leg.direction, relative)
    return rate, scaled(moved(relative, -rate, leg.direction), leg.curvature)


@kernel
def rate_of(
    channel: Record, outgoing: Leg, incoming: Leg, velocity: Vector
) -> tuple[float, Vector]:
    """How fast a path lengthens, and the gradient of that by the target's position."""
    first, turn = _leg_rate(outgoing, velocity, vector_at(channel.transmitter_velocity, 0))
    second, other = _leg_rate(incoming, velocity, vector_at(channel.site_velocity, 0))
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
def product(a: Axes, b: Axes) -> Axes:
    return combine(b, a[0]), combine(b, a[1]), combine(b, a[2])


@kernel
def _write_rate(
    channel: Record, around: Record, outgoing: Leg, incoming: Leg, bent: Axes, hessian: Axes
) -> None:
    velocity, spread = vector_at(around.mean, VELOCITY), block(around, VELOCITY, VELOCITY)
    rate, turn = rate_of(channel, outgoing, incoming, velocity)
    slopes, speed = channel.rate_slopes, math.sqrt(dot(velocity, velocity) + trace(spread))
    put_vector(slopes, POSITION, turn)
    slope = moved(outgoing.direction, 1.0, incoming.direction)
    put_vector(slopes, VELOCITY, moved(slope, channel.lag, turn))
    variance = abs(trace(product(bent, product(hessian, spread))))
    variance += (0.5 * trace(bent) * speed * incoming.curvature) ** 2
    slopes[RATE_BEND] = slopes[RATE_OFFSET] = 0.0
    rate += trace(product(hessian, block(around, POSITION, VELOCITY)))
    channel.rate_base = rate - along(around.mean, slopes)
    slopes[RATE_BEND] = math.sqrt(variance)
    slopes[RATE_OFFSET] = _CARRIER_SPEEDS * speed if channel.legs == 1 else 0.0


@kernel
def linearise(
    scene: Record,
    channels: Records,
    around: Record,
    bend: Vector,
    acceleration: float,
    doubt: float,
) -> float:
    """Write the model of each channel that has echoes. Returns the greatest bend of a path.

    `acceleration` is what may act unseen during a lag. `doubt` is the share of its bend that each
    channel also takes as a noise of its own. The belief's own coordinates may curve, by `bend`.
    """
    position, velocity = vector_at(around.mean, POSITION), vector_at(around.mean, VELOCITY)
    spread, greatest = block(around, POSITION, POSITION), 0.0
    refract(scene, channels, position)
    outgoing, reach = (
        NO_LEG,
        norm(moved(position, -1.0, (channels[0].x, channels[0].y, channels[0].z))),
    )
    for channel in channels:
        if channel.end == channel.first:
            continue
        point = moved(position, channel.lag, velocity)
        length, slope, outgoing, incoming = trace_path(scene, channel, point, outgoing)
        hessian = plus_matrix(hessian_of(outgoing, incoming), -dot(slope, unit(bend)), across(bend))
        bent, slopes = product(hessian, spread), channel.path_slopes
        put_vector(slopes, POSITION, slope)
        put_vector(slopes, VELOCITY, scaled(slope, channel.lag) if channel.lag else ZERO)
        slopes[PATH_BEND] = slopes[PATH_OFFSET] = 0.0
        channel.path_base = length + 0.5 * trace(bent) - along(around.mean, slopes)
        error = slopes[PATH_BEND] = math.sqrt(0.5 * abs(trace(product(bent, bent))))
        slopes[PATH_OFFSET] = reach + scene.size if channel.legs == 1 else 0.0
        drift, greatest = acceleration * channel.lag * norm(slope), max(greatest, error)
        channel.path_noise = (doubt * error) ** 2 + (0.5 * drift * channel.lag) ** 2
        if channel.has_rates:
            _write_rate(channel, around, outgoing, incoming, bent, hessian)
            channel.rate_noise = (doubt * channel.rate_slopes[RATE_BEND]) ** 2 + drift * drift
    return greatest


@kernel
def absorb_rate(belief: Record, channel: Record, echo: Floats) -> tuple[float, float]:
    if math.isnan(echo[rows.RATE]):
        return 0.0, 0.0
    noise = channel.rate_noise + echo[rows.RATE_SIGMA] ** 2
    return absorb(belief, channel.rate_slopes, echo[rows.RATE] - channel.rate_base, noise)


@kernel
def absorb_echo(belief: Record, channel: Record, echo: Floats) -> tuple[float, float]:
    """Update by an echo's path and any rate. Returns their log density and their χ²."""
    noise = channel.path_noise + echo[rows.SIGMA] ** 2
    density, chi2 = absorb(belief, channel.path_slopes, echo[rows.PATH] - channel.path_base, noise)
    rate_density, rate_chi2 = absorb_rate(belief, channel, echo)
    return density + rate_density, chi2 + rate_chi2


@kernel
def absorb_picks(
    belief: Record, channels: Records, echoes: Floats, picks: Integers
) -> tuple[float, float]:
    """`picks` has an echo, or MISS, for each channel."""
    total = chi2 = 0.0
    for k in range(len(channels)):
        if picks[k] != MISS:
            density, part = absorb_echo(belief, channels[k], echoes[picks[k]])
            total, chi2 = total + density, chi2 + part
    return total, chi2
