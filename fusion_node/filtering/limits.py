"""A beam and the limits on height, as they bear on a belief in local coordinates."""

import math

from fusion_node.filtering.gaussian import POSITION, STATE, block, matrix_at, vector_at
from fusion_node.model import rows
from fusion_node.numerics.arrays import Floats, Record, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    TINY,
    clamp,
    combine,
    coordinates,
    dot,
    form,
    moved,
    norm,
    unit,
)
from fusion_node.numerics.slabs import OPEN, Slab, truncated_normal
from fusion_node.solver.model.earth import height_of, through_air

View = tuple[Slab, Slab, Slab, Slab]


@kernel
def is_near_beam(beam: Floats, point: Vector, margin: float) -> bool:
    line = moved(point, -1.0, vector_at(beam, rows.ORIGIN))
    tan_a, tan_e = beam[rows.TAN_AZIMUTH], beam[rows.TAN_ELEVATION]
    x, y, z = coordinates(matrix_at(beam, rows.AXES), line)
    is_within = abs(y) < tan_a * (x + margin) + margin
    # The air bends a ray by a hundredth of a radian at most.
    return bool(tan_a == 0.0 or (is_within and abs(z) < (tan_e + 0.01) * (x + margin) + margin))


@kernel
def view_at(scene: Record, beam: Floats, point: Vector) -> View:
    """The steps from a point that the beam's azimuth, elevation and ranges allow, and the heights."""
    origin, axes = vector_at(beam, rows.ORIGIN), matrix_at(beam, rows.AXES)
    line, tan_a, tan_e = (
        moved(point, -1.0, origin),
        beam[rows.TAN_AZIMUTH],
        beam[rows.TAN_ELEVATION],
    )
    azimuth = elevation = OPEN
    if tan_a > 0.0:
        x, y, z = coordinates(axes, line)
        x = max(x, 1e-3 * norm(line) + TINY)
        z += x * through_air(scene, origin, point)[2] if scene.refractivity > 0.0 else 0.0
        across, up = clamp(y / x, -tan_a, tan_a), clamp(z / x, -tan_e, tan_e)
        azimuth = Slab(combine(axes, (-across, 1.0, 0.0)), -tan_a * x - y, tan_a * x - y)
        elevation = Slab(combine(axes, (-up, 0.0, 1.0)), -tan_e * x - z, tan_e * x - z)
    nearest = beam[rows.RANGE_MIN] - norm(line) if beam[rows.RANGE_MIN] > 0.0 else -math.inf
    ranges = Slab(unit(line), nearest, beam[rows.RANGE_MAX] - norm(line))
    height, vertical = height_of(scene, point)
    heights = Slab(vertical, scene.height_min - height, scene.height_max - height)
    return azimuth, elevation, ranges, heights


@kernel
def log_chance_within(slab: Slab, belief: Record, widening: float) -> float:
    """That the position lies in a slab, with its deviations widened by a factor."""
    sigma = widening * math.sqrt(abs(form(block(belief, POSITION, POSITION), slab.normal)) + TINY)
    return truncated_normal(slab.low / sigma, slab.high / sigma)[0]


@kernel
def draw_within(slab: Slab, belief: Record, most_sigmas: float) -> None:
    """Move a mean that lies outside a slab towards it. The covariance stays: a limit is the same
    in every look, and must not be counted in each."""
    gap = clamp(0.0, slab.low, slab.high)
    if gap != 0.0:
        variance = abs(form(block(belief, POSITION, POSITION), slab.normal)) + TINY
        longest = most_sigmas * math.sqrt(variance)
        for i in range(STATE):
            shared = dot(vector_at(belief.covariance[i], POSITION), slab.normal)
            belief.mean[i] += shared * clamp(gap, -longest, longest) / variance
