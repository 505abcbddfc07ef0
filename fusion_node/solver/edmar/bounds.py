"""Algorithm 1: the beam as bounds on each sensor's squared distance from the target."""

import math

from fusion_node.solver.model.beam import Vector
from fusion_node.solver.numerics.jit import entry, kernel
from fusion_node.solver.numerics.linalg import clamp, coordinates, dot
from fusion_node.solver.records import Floats, Record, Records

GATE_SIGMAS = 5.0


@kernel
def _greatest_dot(site: Vector, tan_a: float, tan_e: float) -> float:
    """max of site·w over the beam, from the nine candidates of the paper's Table 1."""
    x, y, z = site
    if tan_a == 0.0 or (abs(y) <= tan_a * x and abs(z) <= tan_e * x):
        return math.sqrt(dot(site, site))
    greatest = -math.inf
    for candidate in range(8):
        u = tan_a if candidate & 1 else -tan_a
        v = tan_e if candidate & 2 else -tan_e
        # Candidates 0 to 3 are the corners. The others slide from one along a face, to the
        # stationary point there; where its denominator is not positive, a corner is higher.
        if candidate in (4, 7) and x + u * y > 0.0:
            v = clamp((1.0 + u * u) * z / (x + u * y), -tan_e, tan_e)
        if candidate in (5, 6) and x + v * z > 0.0:
            u = clamp((1.0 + v * v) * y / (x + v * z), -tan_a, tan_a)
        greatest = max(greatest, (x + y * u + z * v) / math.sqrt(1.0 + u * u + v * v))
    return greatest


@kernel
def frame_axes(frame: Record) -> tuple[Vector, Vector, Vector]:
    axes = frame.axes
    return (
        (axes[0, 0], axes[0, 1], axes[0, 2]),
        (axes[1, 0], axes[1, 1], axes[1, 2]),
        (axes[2, 0], axes[2, 1], axes[2, 2]),
    )


@entry
def place_sites(frames: Records, sites: Records, slot: int, positions: Floats) -> None:
    """Fill one geometry's sites from its frame and the sensors' local positions."""
    frame = frames[slot]
    axes = frame_axes(frame)
    for i in range(len(positions)):
        offset = (
            positions[i, 0] - frame.origin[0],
            positions[i, 1] - frame.origin[1],
            positions[i, 2] - frame.origin[2],
        )
        x, y, z = coordinates(axes, offset)
        site = sites[slot, i]
        site.x, site.y, site.z = x, y, z
        site.dot_max = _greatest_dot((x, y, z), frame.tan_azimuth, frame.tan_elevation)
        site.dot_min = -_greatest_dot((-x, -y, -z), frame.tan_azimuth, frame.tan_elevation)


@kernel
def squared_bounds(norm2: float, dot_min: float, dot_max: float, b: float) -> tuple[float, float]:
    """The paper's l and u for a target at range b."""
    lower = norm2 + b * (b - 2.0 * dot_max)
    upper = norm2 + b * (b - 2.0 * dot_min)
    return (lower if lower > 0.0 else 0.0), (upper if upper > 0.0 else 0.0)


@kernel
def in_gate(delta: float, variance: float, lower: float, upper: float) -> bool:
    """Whether a distance δ lies between √l and √u, widened by its noise."""
    if lower <= delta * abs(delta) <= upper:
        return True
    margin = GATE_SIGMAS * math.sqrt(variance)
    return math.sqrt(lower) - margin <= delta <= math.sqrt(upper) + margin
