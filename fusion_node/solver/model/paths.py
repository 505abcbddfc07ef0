"""A path's length and its gradient, from which `measurement.predict` and the solver's loops are made.

A path is a delay times the propagation speed. For a target at x, it is

    ‖x − transmitter‖ + ‖x − receiver‖ + air(x) + offset

where a path of one leg has no transmitter, and the offset is zero unless the path shares one that the
scene frees. The fit takes a stated height, an azimuth and an elevation each as a path of no legs.
"""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import inlined, kernel
from fusion_node.numerics.linalg import TINY, ZERO, dot, moved, scaled
from fusion_node.numerics.records import Records
from fusion_node.solver.model.angles import angle_beside
from fusion_node.solver.model.earth import height_of, through_air
from fusion_node.solver.model.quantities import AZIMUTH, HEIGHT, PATH
from fusion_node.solver.model.scene import Placed, Scene, place


class Path(Placed):
    """Its place is its receiver's."""

    transmitter_x: float
    transmitter_y: float
    transmitter_z: float
    measured: float  # NaN for a miss
    sigma: float
    weight: float  # 1/σ as the fit takes it; zero for a miss or an outlier
    # The air's excess, as a linear function of the target's position.
    air: float
    air_x: float
    air_y: float
    air_z: float
    legs: int
    quantity: int  # PATH, or with no legs HEIGHT, AZIMUTH or ELEVATION
    shares_offset: bool  # as arrivals share the unknown time of their emission
    is_outlier: int


# As `is_outlier`: the echo was ruled out before the fit.
GATED = 2
_LEAST_SIGMA_M, _GREATEST_M = 1e-30, 1e10
# Noise below this share of a path is lost in rounding.
_RELATIVE_PRECISION = 1e-11


class Leg(NamedTuple):
    site: Vector
    length: float
    direction: Vector  # towards the target
    curvature: float  # of the wavefront there


NO_LEG = Leg((math.nan, math.nan, math.nan), 0.0, ZERO, 0.0)


@inlined
def transmitter_of(path: Path) -> Vector:
    return path.transmitter_x, path.transmitter_y, path.transmitter_z


@inlined
def leg_from(site: Vector, point: Vector) -> Leg:
    line = moved(point, -1.0, site)
    length = math.sqrt(dot(line, line) + TINY)
    curvature = 1.0 / length
    return Leg(site, length, scaled(line, curvature), curvature)


@inlined
def outgoing_leg(path: Path, point: Vector, previous: Leg) -> Leg:
    """The leg from a path's transmitter, which is often the previous path's."""
    if path.legs < 2:
        return NO_LEG
    site = transmitter_of(path)
    return previous if site == previous.site else leg_from(site, point)


@inlined
def air_of(path: Path) -> tuple[float, Vector]:
    return path.air, (path.air_x, path.air_y, path.air_z)


@inlined
def sum_of_legs(
    outgoing: Leg, incoming: Leg, air: tuple[float, Vector], point: Vector
) -> tuple[float, Vector]:
    """A path's length before any offset, and its gradient by the target's position."""
    length = outgoing.length + incoming.length + air[0] + dot(air[1], point)
    return length, moved(moved(air[1], 1.0, outgoing.direction), 1.0, incoming.direction)


@inlined
def is_angle(path: Path) -> bool:
    return path.quantity >= AZIMUTH


@kernel
def _without_legs(scene: Scene, path: Path, point: Vector) -> tuple[float, Vector]:
    if not is_angle(path):
        return height_of(scene, point)
    return angle_beside(scene, place(path), path.quantity, path.measured, point)


@inlined
def trace_path(
    scene: Scene, path: Path, point: Vector, previous: Leg
) -> tuple[float, Vector, Leg, Leg]:
    """`sum_of_legs` for any path, and its two legs. `previous` is the outgoing leg of the one before."""
    if path.legs == 0:
        value, slope = _without_legs(scene, path, point)
        return value, slope, NO_LEG, NO_LEG
    outgoing, incoming = outgoing_leg(path, point, previous), leg_from(place(path), point)
    length, slope = sum_of_legs(outgoing, incoming, air_of(path), point)
    return length, slope, outgoing, incoming


@kernel
def path_to(scene: Scene, path: Path, point: Vector) -> tuple[float, Vector]:
    length, slope, _, _ = trace_path(scene, path, point, NO_LEG)
    return length, slope


@kernel
def in_vacuum(path: Path, point: Vector) -> float:
    """The measured path, less what the air added on the way to a point."""
    excess, slope = air_of(path)
    return float(path.measured - excess - dot(slope, point))


@kernel
def refract(scene: Scene, paths: Records[Path], point: Vector) -> None:
    """Write each path's air, linearised at a point. It changes little over a kilometre."""
    if scene.refractivity == 0.0:
        return
    outgoing, out_excess, out_slope = NO_LEG, 0.0, ZERO
    for path in paths:
        if math.isnan(path.measured) or path.legs == 0:
            continue
        excess, slope, _ = through_air(scene, place(path), point)
        if path.legs == 2:
            previous, outgoing = outgoing, outgoing_leg(path, point, outgoing)
            if outgoing.site != previous.site:
                out_excess, out_slope, _ = through_air(scene, outgoing.site, point)
            excess, slope = excess + out_excess, moved(slope, 1.0, out_slope)
        path.air = excess - dot(slope, point)
        path.air_x, path.air_y, path.air_z = slope


@kernel
def set_path(path: Path, site: Vector, legs: int, measured: float, sigma: float) -> bool:
    """Write a path whose transmitter, if any, is at the origin. False if a value is out of scale."""
    path.x, path.y, path.z = site
    path.transmitter_x = path.transmitter_y = path.transmitter_z = 0.0
    path.air = path.air_x = path.air_y = path.air_z = 0.0
    path.legs, path.is_outlier, path.measured = legs, False, measured
    path.shares_offset, path.quantity = legs > 0, PATH if legs > 0 else HEIGHT
    path.sigma = max(sigma, _RELATIVE_PRECISION * abs(measured))
    path.weight = 0.0 if math.isnan(measured) else 1.0 / path.sigma
    sound = abs(measured) <= _GREATEST_M and _LEAST_SIGMA_M <= sigma <= _GREATEST_M
    return sound or math.isnan(measured)


@kernel
def set_outlier(path: Path, is_outlier: bool) -> None:
    path.is_outlier = is_outlier
    path.weight = 0.0 if is_outlier or math.isnan(path.measured) else 1.0 / path.sigma


@kernel
def count_used(paths: Records[Path]) -> int:
    count = 0
    for path in paths:
        count += path.weight > 0.0
    return count
