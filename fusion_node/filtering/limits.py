"""A beam and the limits of `[targets]`, as they bear on a Gaussian in local coordinates."""

import math

from fusion_node.config.network import Motion
from fusion_node.filtering.gaussian import POSITION, STATE, VELOCITY, Gaussian, block, narrow, widen
from fusion_node.model.records import LoadedScan, ScanBeam, links_of
from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    TINY,
    clamp,
    combine,
    coordinates,
    cross,
    dot,
    form,
    matrix_of,
    moved,
    norm,
    put_vector,
    scaled,
    unit,
    vector_at,
)
from fusion_node.numerics.slabs import OPEN, Slab, truncated_normal
from fusion_node.solver.model.earth import height_of, through_air
from fusion_node.solver.model.scene import Scene, place

# The steps from a point that the beam's azimuth, its elevation, its ranges and the heights allow.
View = tuple[Slab, Slab, Slab, Slab]
AZIMUTHS, ELEVATIONS, RANGES, HEIGHTS = range(4)
# How far one update draws a mean back towards its limits. A target may truly be beyond them.
_DRAW_SIGMAS = 0.5
# The variance of an even spread over a slab of width 1; and that of one that is all at its edges.
_EVEN, _AT_EDGES = 1 / 12, 1 / 4


@kernel
def is_near_beam(beam: ScanBeam, point: Vector, margin: float) -> bool:
    x, y, z = coordinates(matrix_of(beam.axes), moved(point, -1.0, vector_at(beam.origin, 0)))
    is_within = abs(y) < beam.tan_azimuth * (x + margin) + margin
    # The air bends a ray by a hundredth of a radian at most.
    is_within &= abs(z) < (beam.tan_elevation + 0.01) * (x + margin) + margin
    return beam.tan_azimuth == 0.0 or is_within


@kernel
def view_at(scan: LoadedScan, point: Vector) -> View:
    scene, beam = scan.scene, scan.beam
    origin, axes = vector_at(beam.origin, 0), matrix_of(beam.axes)
    line, tan_a, tan_e = moved(point, -1.0, origin), beam.tan_azimuth, beam.tan_elevation
    azimuth = elevation = OPEN
    if tan_a > 0.0:
        x, y, z = coordinates(axes, line)
        x = max(x, 1e-3 * norm(line) + TINY)
        if scene.refractivity > 0.0:
            z += x * through_air(scene, origin, point)[2]
        across, up = clamp(y / x, -tan_a, tan_a), clamp(z / x, -tan_e, tan_e)
        azimuth = Slab(combine(axes, (-across, 1.0, 0.0)), -tan_a * x - y, tan_a * x - y)
        elevation = Slab(combine(axes, (-up, 0.0, 1.0)), -tan_e * x - z, tan_e * x - z)
    nearest = beam.range_min - norm(line) if beam.range_min > 0.0 else -math.inf
    ranges = Slab(unit(line), nearest, beam.range_max - norm(line))
    height, vertical = height_of(scene, point)
    heights = Slab(vertical, scene.height_min - height, scene.height_max - height)
    return azimuth, elevation, ranges, heights


@kernel
def _log_probability_within(state: Gaussian, start: int, slab: Slab, step: Vector) -> float:
    sigma = math.sqrt(abs(form(block(state, start, start), slab.normal)) + TINY)
    way = dot(slab.normal, step)
    return truncated_normal((slab.low - way) / sigma, (slab.high - way) / sigma)[0]


@kernel
def _log_gain(beam: ScanBeam, state: Gaussian) -> float:
    """A target's probability of detection in a Gaussian beam, over that on its axis. It falls as a
    normal density whose deviation is the half width, which is so for one of about 10 dB to spare."""
    axes = matrix_of(beam.axes)
    line = moved(vector_at(state.mean, POSITION), -1.0, vector_at(beam.origin, 0))
    (x, y, z), total = coordinates(axes, line), 0.0
    for k, angle, half in (
        (1, math.atan2(y, x), beam.soft_azimuth),
        (2, math.atan2(z, math.hypot(x, y)), beam.soft_elevation),
    ):
        variance = half**2 + abs(form(block(state, POSITION, POSITION), axes[k])) / (
            dot(line, line) + TINY
        )
        total -= 0.5 * (angle**2 / variance + math.log(variance / half**2))
    return total


@kernel
def log_probability_in_beam(
    beam: ScanBeam, view: View, seen_from: Vector, state: Gaussian
) -> float:
    """That a target is in the beam, by the view from a point near it."""
    step = moved(vector_at(state.mean, POSITION), -1.0, seen_from)
    total = _log_probability_within(state, POSITION, view[RANGES], step)
    if beam.soft_azimuth:
        return total + _log_gain(beam, state)
    for k in (AZIMUTHS, ELEVATIONS):
        total += _log_probability_within(state, POSITION, view[k], step)
    return total


@kernel
def _speed_limits(state: Gaussian, up: Vector, limits: Motion) -> tuple[Slab, Slab]:
    velocity = vector_at(state.mean, VELOCITY)
    climb = dot(velocity, up)
    ahead = Slab(unit(velocity), -math.inf, limits.speed_mps - norm(velocity))
    return Slab(up, -limits.climb_mps - climb, limits.climb_mps - climb), ahead


@kernel
def log_probability_of_height(scan: LoadedScan, state: Gaussian) -> float:
    """That a target keeps to the limits on height."""
    heights = view_at(scan, vector_at(state.mean, POSITION))[HEIGHTS]
    return _log_probability_within(state, POSITION, heights, (0.0, 0.0, 0.0))


@kernel
def log_probability_possible(scan: LoadedScan, state: Gaussian, limits: Motion) -> float:
    """That a target keeps to the limits on height, climb and speed."""
    total, still = log_probability_of_height(scan, state), (0.0, 0.0, 0.0)
    for slab in _speed_limits(
        state, height_of(scan.scene, vector_at(state.mean, POSITION))[1], limits
    ):
        total += _log_probability_within(state, VELOCITY, slab, still)
    return total


@kernel
def _confine(state: Gaussian, start: int, slab: Slab, spread: float) -> None:
    """Leave a Gaussian's variance at most `spread` times a slab's width squared, and draw it in from
    outside."""
    before = vector_at(state.mean, start)
    narrow(
        state,
        start,
        slab.normal,
        0.5 * (slab.low + slab.high),
        spread * (slab.high - slab.low) ** 2,
    )
    way = dot(slab.normal, moved(vector_at(state.mean, start), -1.0, before))
    gap = clamp(way, slab.low, slab.high) - way
    if gap != 0.0:
        variance = abs(form(block(state, start, start), slab.normal)) + TINY
        longest = _DRAW_SIGMAS * math.sqrt(variance)
        for i in range(STATE):
            shared = dot(vector_at(state.covariance[i], start), slab.normal)
            state.mean[i] += shared * clamp(gap, -longest, longest) / variance


@kernel
def confine_to_beam(view: View, seen_from: Vector, state: Gaussian) -> None:
    for k in range(3):
        way = dot(view[k].normal, moved(vector_at(state.mean, POSITION), -1.0, seen_from))
        _confine(
            state, POSITION, Slab(view[k].normal, view[k].low - way, view[k].high - way), _AT_EDGES
        )


@kernel
def confine_to_limits(scene: Scene, state: Gaussian, limits: Motion, is_height_open: bool) -> None:
    """Where nothing measures the height, its variance stays that of an even spread between the limits."""
    height, up = height_of(scene, vector_at(state.mean, POSITION))
    heights = Slab(up, scene.height_min - height, scene.height_max - height)
    _confine(state, POSITION, heights, _EVEN if is_height_open else _AT_EDGES)
    for slab in _speed_limits(state, up, limits):
        _confine(state, VELOCITY, slab, _AT_EDGES)
    east = unit(cross((0.0, 1.0, 0.0), up))
    for axis in (east, cross(up, east)):
        speed = dot(axis, vector_at(state.mean, VELOCITY))
        narrow(state, VELOCITY, axis, -speed, limits.speed_mps**2)


@kernel
def _shift(state: Gaussian, start: int, step: Vector) -> None:
    """Move the mean. The covariance stays the expected outer product of its error."""
    put_vector(state.mean, start, moved(vector_at(state.mean, start), 1.0, step))
    widen(state, start, step, 1.0)


@kernel
def _draw_within_reach(scan: LoadedScan, state: Gaussian) -> bool:
    """Says whether the mean was too far from all the sensors."""
    point, nearest = vector_at(state.mean, POSITION), (math.inf, 0.0, 0.0)
    for link in links_of(scan):
        line = moved(point, -1.0, place(link))
        if link.legs and norm(line) < norm(nearest):
            nearest = line
    is_far = scan.scene.reach < norm(nearest) < math.inf
    if is_far:
        _shift(
            state, POSITION, scaled(unit(nearest), (1.0 - 1e-6) * scan.scene.reach - norm(nearest))
        )
    return is_far


@kernel
def put_within_limits(
    scan: LoadedScan, state: Gaussian, limits: Motion, known_height: float
) -> None:
    """Move a mean that is to be published to the nearest that `[targets]` allows."""
    scene = scan.scene
    for _ in range(8):
        is_far = scene.reach < math.inf and _draw_within_reach(scan, state)
        height, up = height_of(scene, vector_at(state.mean, POSITION))
        margin = 1e-6 if scene.is_round else 0.0  # for the rounding of a latitude and a longitude
        allowed = clamp(height, scene.height_min + margin, scene.height_max - margin)
        _shift(
            state,
            POSITION,
            scaled(up, (allowed if math.isnan(known_height) else known_height) - height),
        )
        if not scene.is_round:
            state.mean[2] = clamp(state.mean[2], scene.height_min, scene.height_max)
        if not is_far:
            break
    for k in range(2):
        slab = _speed_limits(state, up, limits)[k]
        gap = clamp(0.0, slab.low, slab.high)
        _shift(state, VELOCITY, scaled(slab.normal, gap * (1.0 + 1e-9)))
