"""The paper's problem: a target at range b from the transmitter, in the beam, and at distances δ."""

from typing import NamedTuple

from fusion_node.numerics.arrays import Floats, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import clamp, coordinates, dot, moved, unit
from fusion_node.numerics.records import Records
from fusion_node.solver.edmar.bounds import Site, squared_bounds
from fusion_node.solver.model.layout import Layout
from fusion_node.solver.model.scene import Placed, Scene, place


class Anchor(Placed):
    """A sensor with a distance. The transmitter is the first."""

    delta: float
    # The bounds on its squared distance from the target.
    lower: float
    upper: float
    # Its row of the orthonormal basis that the network's principal axes give.
    basis_0: float
    basis_1: float
    basis_2: float


class Problem(NamedTuple):
    range: float  # b
    scale: float  # s, the median noise of the receivers' paths
    tan_azimuth: float  # zero with no beam
    tan_elevation: float
    up: Vector
    power: int  # p


@kernel
def set_anchor(anchor: Anchor, site: Site, delta: float, b: float) -> None:
    anchor.x, anchor.y, anchor.z, anchor.delta = site.x, site.y, site.z, delta
    anchor.lower, anchor.upper = squared_bounds(site, b)


@kernel
def set_bases(anchors: Records[Anchor], layout: Layout) -> None:
    a, b, c = layout.extents
    for anchor in anchors:
        x, y, z = coordinates(layout.axes, moved(place(anchor), -1.0, layout.centre))
        anchor.basis_0 = x / a if a > 0.0 else 0.0
        anchor.basis_1 = y / b if b > 0.0 else 0.0
        anchor.basis_2 = z / c if c > 0.0 else 0.0


@kernel
def basis_row(anchor: Anchor) -> Vector:
    return anchor.basis_0, anchor.basis_1, anchor.basis_2


@kernel
def set_edmr_bounds(anchors: Records[Anchor], layout: Layout) -> None:
    """EDMR knows no beam: its bounds are zero and the greatest entry of Δ."""
    greatest = 0.0
    for anchor in anchors:
        greatest = max(greatest, max(anchor.delta, 0.0) ** 2)
    if greatest < 4.0 * layout.reach * layout.reach:  # else no baseline can be longer
        for a in anchors:
            for b in anchors:
                baseline = moved(place(a), -1.0, place(b))
                greatest = max(greatest, dot(baseline, baseline))
    for anchor in anchors[1:]:
        anchor.lower, anchor.upper = 0.0, greatest


@kernel
def _select(values: Floats, rank: int) -> float:
    """The value of this rank, in linear time (Hoare's selection). It reorders them."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
    return float(values[rank])


@kernel
def problem_of(scene: Scene, b: float, sigmas: Floats, power: int) -> Problem:
    """`sigmas` are the receivers', which it reorders."""
    count = len(sigmas)
    scale = 0.5 * (_select(sigmas, (count - 1) // 2) + _select(sigmas, count // 2))
    up = (scene.axes[0, 2], scene.axes[1, 2], scene.axes[2, 2])
    return Problem(b, scale, scene.tan_azimuth, scene.tan_elevation, up, power)


@kernel
def is_inside(problem: Problem, point: Vector, margin: float) -> bool:
    """Whether a point lies in the beam, its tangents scaled by 1 + margin."""
    if problem.tan_azimuth == 0.0:
        return True
    reach = point[0] * (1.0 + margin)
    return (
        abs(point[1]) <= problem.tan_azimuth * reach
        and abs(point[2]) <= problem.tan_elevation * reach
    )


@kernel
def into_beam(problem: Problem, point: Vector) -> Vector:
    """The direction of a point, clamped to the beam."""
    if problem.tan_azimuth == 0.0:
        return unit(point)
    forward = max(point[0], 1e-9 * problem.range)
    u = clamp(point[1] / forward, -problem.tan_azimuth, problem.tan_azimuth)
    v = clamp(point[2] / forward, -problem.tan_elevation, problem.tan_elevation)
    return unit((1.0, u, v))
