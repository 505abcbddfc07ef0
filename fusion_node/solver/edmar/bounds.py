"""Algorithm 1: the beam as bounds on each sensor's squared distance from the target."""

import math

from fusion_node.numerics.arrays import Floats, Vector
from fusion_node.numerics.jit import entry, kernel
from fusion_node.numerics.linalg import clamp, coordinates, dot, moved, norm
from fusion_node.numerics.records import Records
from fusion_node.numerics.table import Table
from fusion_node.solver.model.scene import Placed, Scene, frame_axes, frame_origin, place
from fusion_node.solver.model.world import SCALE_HEIGHT_M

GATE_SIGMAS = 5.0


class Site(Placed):
    """A sensor's place in the beam frame, and the extremes of place·w over the beam's directions w."""

    dot_min: float
    dot_max: float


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


@entry
def place_sites(scenes: Records[Scene], sites: Table[Site], slot: int, positions: Floats) -> None:
    """Fill one geometry's sites from its frame and the sensors' local positions."""
    scene = scenes[slot]
    for i in range(len(positions)):
        local = (positions[i, 0], positions[i, 1], positions[i, 2])
        x, y, z = coordinates(frame_axes(scene), moved(local, -1.0, frame_origin(scene)))
        site = sites[slot][i]
        site.x, site.y, site.z = x, y, z
        site.dot_max = _greatest_dot((x, y, z), scene.tan_azimuth, scene.tan_elevation)
        site.dot_min = -_greatest_dot((-x, -y, -z), scene.tan_azimuth, scene.tan_elevation)


@kernel
def squared_bounds(site: Site, b: float) -> tuple[float, float]:
    """The paper's l and u for a target at range b."""
    norm2 = dot(place(site), place(site))
    lower = norm2 + b * (b - 2.0 * site.dot_max)
    upper = norm2 + b * (b - 2.0 * site.dot_min)
    return (lower if lower > 0.0 else 0.0), (upper if upper > 0.0 else 0.0)


@kernel
def in_gate(scene: Scene, site: Site, b: float, delta: float, variance: float) -> bool:
    """Whether a distance δ lies between √l and √u, widened by its noise and by what air can do."""
    lower, upper = squared_bounds(site, b)
    if lower <= delta * abs(delta) <= upper:
        return True
    # The air lengthens two legs differently, and bends the beam by no more than half of b/H times N.
    air = 1e-6 * scene.refractivity * norm(place(site)) * (1.0 + 0.5 * b / SCALE_HEIGHT_M)
    margin = GATE_SIGMAS * math.sqrt(variance) + air
    return math.sqrt(lower) - margin <= delta <= math.sqrt(upper) + margin
