"""Where the bearings that moving direction finders have taken, one after another, put a slow emitter.

A few wide bearings give a posterior that is far from Gaussian, so it is summed on a grid along the latest
bearing. Each earlier one is the emitter's with a von Mises error, or else is anything's.
"""

import math
from typing import Annotated, NamedTuple

from fusion_node.model.links import NAMELESS
from fusion_node.model.records import Echo, LoadedScan, ScanFix, ScanLink
from fusion_node.numerics.arrays import Floats, Integers, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    TINY,
    ZERO,
    ZERO_MATRIX,
    clamp,
    combine,
    moved,
    norm,
    plus_outer,
    put_vector,
    scaled,
    vector_at,
)
from fusion_node.numerics.records import Record, Records
from fusion_node.solver.model.angles import horizon_at
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.quantities import AZIMUTH
from fusion_node.solver.model.scene import place

_REMEMBERED, _MOST_USED = 1024, 48
# The grid has so many steps of range and of angle, and closes in on the posterior so many times.
_STEPS, _PASSES = 24, 3
# It begins at the finder's way divided by this. With no limit on range, it ends at that way times its square.
_REACH_WAYS = 50.0
# The probability that an earlier bearing is of the same emitter: if it has the same name, and if it has none.
_SAME_NAMED, _SAME_NAMELESS = 0.95, 0.5


class Bearing(Record):
    time: float
    emitter: float
    site: Annotated[Floats, 3]
    heading: float  # the angle of its line from the origin's north, to the east
    sigma: float


class Bearings(Record):
    count: int  # of all so far; the latest are kept in a ring
    ring: Annotated[Records[Bearing], _REMEMBERED]
    used: Annotated[Integers, _MOST_USED]  # the places of those that the triangulation in hand has


class _Box(NamedTuple):
    """A part of the plane, as the middles and half widths of the log of the range and of the heading."""

    log_range: float
    heading: float
    half_log_range: float
    half_heading: float


@kernel
def remember(bearings: Bearings, scan: LoadedScan, link: ScanLink, echo: Echo) -> Bearing:
    own, azimuth = bearings.ring[bearings.count % _REMEMBERED], echo.values[AZIMUTH]
    line = combine(horizon_at(scan.scene, place(link)), (math.sin(azimuth), math.cos(azimuth), 0.0))
    own.time, own.emitter = scan.time + link.report_lag, max(echo.emitter, scan.emitter, NAMELESS)
    own.heading, own.sigma = math.atan2(line[0], line[1]), echo.sigmas[AZIMUTH]
    put_vector(own.site, 0, place(link))
    bearings.count += 1
    return own


@kernel
def _choose_earlier(bearings: Bearings, latest: Bearing, oldest_s: float) -> Integers:
    """Those of its name, thinned evenly if they are too many."""
    total = count = seen = 0
    for is_choosing in (False, True):
        for n in range(max(bearings.count - _REMEMBERED, 0), bearings.count):
            own = bearings.ring[n % _REMEMBERED]
            if own.emitter != latest.emitter or not 0.0 < latest.time - own.time < oldest_s:
                continue
            total, seen = total + (not is_choosing), seen + is_choosing
            if is_choosing and count * total < seen * _MOST_USED:
                bearings.used[count], count = n % _REMEMBERED, count + 1
    return bearings.used[:count]


@kernel
def _ratio_to_chance(own: Bearing, point: Vector, drift_m: float) -> float:
    """The density of a bearing of an emitter at a point, over that of one in any direction."""
    east, north = point[0] - own.site[0], point[1] - own.site[1]
    square = east * east + north * north + TINY
    cosine = (east * math.sin(own.heading) + north * math.cos(own.heading)) / math.sqrt(square)
    concentration = 1.0 / (own.sigma * own.sigma + drift_m * drift_m / square)
    # The root stands for e^κ/I₀(κ), which it matches at both ends.
    return math.exp(concentration * (cosine - 1.0)) * math.sqrt(1.0 + math.tau * concentration)


@kernel
def _weight_at(
    bearings: Bearings, used: Integers, latest: Bearing, point: Vector, speed: float
) -> float:
    """The likelihood ratio of the earlier bearings."""
    same, total = _SAME_NAMELESS if latest.emitter == NAMELESS else _SAME_NAMED, 1.0
    for n in used:
        own = bearings.ring[n]
        total *= 1.0 - same + same * _ratio_to_chance(own, point, speed * (latest.time - own.time))
    return total


@kernel
def _sum_box(
    bearings: Bearings,
    used: Integers,
    latest: Bearing,
    speed: float,
    way: float,
    box: _Box,
    fix: ScanFix,
) -> tuple[float, _Box]:
    """Write the posterior's level moments. Returns its mass, and the box that holds most of that."""
    site, mass, first, second = vector_at(latest.site, 0), TINY, ZERO, ZERO_MATRIX
    steps, squares, cell = ZERO, ZERO, 4.0 * box.half_log_range * box.half_heading / _STEPS**2
    for i in range(_STEPS):
        for j in range(_STEPS):
            out, aside = (2.0 * i + 1.0) / _STEPS - 1.0, (2.0 * j + 1.0) / _STEPS - 1.0
            reach, heading = (
                math.exp(box.log_range + out * box.half_log_range),
                box.heading + aside * box.half_heading,
            )
            line = reach * math.sin(heading), reach * math.cos(heading), 0.0
            point = moved(site, 1.0, line)
            # As for any new target, the prior is even in the log of the range, and in area among the sites.
            weight = (
                cell * min(reach / way, 1.0) ** 2 * _ratio_to_chance(latest, point, 0.0) / math.tau
            )
            weight *= _weight_at(bearings, used, latest, point, speed)
            mass, first, second = (
                mass + weight,
                moved(first, weight, line),
                plus_outer(second, weight, line),
            )
            steps = moved(steps, weight, (out, aside, 0.0))
            squares = moved(squares, weight, (out * out, aside * aside, 0.0))
    mean = scaled(first, 1.0 / mass)
    put_vector(fix.mean, 0, moved(site, 1.0, mean))
    for i in range(3):
        put_vector(fix.covariance[i], 0, moved(scaled(second[i], 1.0 / mass), -mean[i], mean))
    out, aside, _ = scaled(steps, 1.0 / mass)
    out_by = 5.0 * math.sqrt(abs(squares[0] / mass - out * out)) + 2.0 / _STEPS
    aside_by = 5.0 * math.sqrt(abs(squares[1] / mass - aside * aside)) + 2.0 / _STEPS
    near, far = max(out - out_by, -1.0), min(out + out_by, 1.0)
    left, right = max(aside - aside_by, -1.0), min(aside + aside_by, 1.0)
    return mass, _Box(
        box.log_range + 0.5 * (near + far) * box.half_log_range,
        box.heading + 0.5 * (left + right) * box.half_heading,
        0.5 * (far - near) * box.half_log_range,
        0.5 * (right - left) * box.half_heading,
    )


@kernel
def _set_height(scan: LoadedScan, fix: ScanFix, reach: float) -> None:
    """Bearings say nothing of it, so it is spread over the limits."""
    scene, point = scan.scene, vector_at(fix.mean, 0)
    height, up = height_of(scene, point)
    low = clamp(height - reach, scene.height_min, scene.height_max)
    high = clamp(height + reach, scene.height_min, scene.height_max)
    put_vector(fix.mean, 0, moved(point, 0.5 * (low + high) - height, up))
    put_vector(fix.peak, 0, vector_at(fix.mean, 0))
    for i in range(3):
        fix.covariance[i, i] += (1e-4 * reach) ** 2  # no direction is ever exact
    fix.covariance[2, 2] += (high - low) ** 2 / 12.0


@kernel
def triangulate(
    bearings: Bearings,
    scan: LoadedScan,
    latest: Bearing,
    fix: ScanFix,
    speed: float,
    oldest_s: float,
) -> bool:
    """Write a fix's moments, and its `log_evidence` for an emitter anywhere. `speed` is the deviation of the
    emitter's velocity. Returns False if the finders have not moved."""
    used, way = _choose_earlier(bearings, latest, oldest_s), 0.0
    for n in used:
        way = max(
            way, norm(moved(vector_at(bearings.ring[n].site, 0), -1.0, vector_at(latest.site, 0)))
        )
    if not way > 0.0:
        return False
    far = math.log(scan.scene.reach if scan.scene.reach < math.inf else _REACH_WAYS**2 * way)
    near = min(math.log(way), far) - math.log(_REACH_WAYS)
    box, mass = (
        _Box(
            0.5 * (near + far), latest.heading, 0.5 * (far - near), min(4.0 * latest.sigma, math.pi)
        ),
        0.0,
    )
    for _ in range(_PASSES):
        mass, box = _sum_box(bearings, used, latest, speed, way, box, fix)
    fix.log_evidence = math.log(mass / (far - near))
    fix.lag, fix.is_checked, fix.is_ambiguous = 0.0, True, False
    _set_height(scan, fix, math.exp(box.log_range))
    return math.isfinite(fix.log_evidence)
