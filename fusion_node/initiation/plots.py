"""Where one echo alone puts a target: at its range, in the direction that was measured or lit.

Such an echo is a *plot*. A narrow beam stands in for a measured azimuth as a coarse one. An elevation
that is not measured is spread evenly over all that the beam and the limits on height allow.
"""

import math

from fusion_node.model.records import Echo, LoadedScan, ScanBeam, ScanFix, ScanLink
from fusion_node.numerics.arrays import Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    ZERO_MATRIX,
    clamp,
    combine,
    cross,
    dot,
    moved,
    plus_outer,
    put_vector,
    scaled,
    unit,
    vector_at,
)
from fusion_node.solver.model.angles import horizon_at
from fusion_node.solver.model.earth import height_of, through_air
from fusion_node.solver.model.paths import transmitter_of
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION, HEIGHT, PATH
from fusion_node.solver.model.scene import Scene, place
from fusion_node.solver.model.world import EQUATORIAL_RADIUS_M

# Across a wider beam the range's arc is too bent for a Gaussian. This is its half width.
_WIDEST_BEAM = math.radians(8.0)
# Targets of 5 to 25 dB over the threshold are heard within a Gaussian beam with about this deviation,
# in its half widths.
_HEARD_SIGMA = 1.2
# A plot may lie outside the limits by so many of its sigmas.
_OUTSIDE_SIGMAS = 4.0


@kernel
def coarse_sigma(beam: ScanBeam) -> float:
    """Of the azimuth that a beam stands for, in radians; zero for no beam, or for a wide one."""
    half = beam.soft_azimuth or math.atan(beam.tan_azimuth)
    if half > _WIDEST_BEAM:
        return 0.0
    return half * (_HEARD_SIGMA if beam.soft_azimuth else 1.0 / math.sqrt(3.0))


@kernel
def is_plot(scan: LoadedScan, link: ScanLink, echo: Echo) -> bool:
    """Whether it is a transmitter's own echo, and has a direction."""
    if link.legs != 2 or place(link) != transmitter_of(link):
        return False
    return not math.isnan(echo.values[AZIMUTH]) or coarse_sigma(scan.beam) > 0.0


@kernel
def _elevation_of(scene: Scene, site: Vector, range_m: float, height: float) -> float:
    """At which a straight line reaches a height at this range, or comes nearest to it."""
    rise = height - height_of(scene, site)[0]
    if scene.is_round and abs(rise) < range_m:
        rise -= 0.5 * (range_m * range_m - rise * rise) / EQUATORIAL_RADIUS_M
    return math.asin(clamp(rise / range_m, -1.0, 1.0))


@kernel
def _elevations(scan: LoadedScan, site: Vector, echo: Echo, range_m: float) -> tuple[float, float]:
    """The least and the greatest. They are out of order where the plot is outside the limits."""
    scene, beam = scan.scene, scan.beam
    low = _elevation_of(scene, site, range_m, scene.height_min)
    high = _elevation_of(scene, site, range_m, scene.height_max)
    middle, sigma = echo.values[ELEVATION], echo.sigmas[ELEVATION]
    if not math.isnan(echo.values[HEIGHT]):
        stated = _elevation_of(scene, site, range_m, echo.values[HEIGHT])
        above = _elevation_of(scene, site, range_m, echo.values[HEIGHT] + echo.sigmas[HEIGHT])
        below = _elevation_of(scene, site, range_m, echo.values[HEIGHT] - echo.sigmas[HEIGHT])
        if math.isnan(middle) or 0.5 * (above - below) < sigma:
            middle, sigma = stated, 0.5 * (above - below)
    if not math.isnan(middle):
        if not low - _OUTSIDE_SIGMAS * sigma <= middle <= high + _OUTSIDE_SIGMAS * sigma:
            return high, low - 1.0
        half = min(math.sqrt(3.0) * sigma, 0.5 * (high - low))  # an even spread of that deviation
        return clamp(middle, low, high) - half, clamp(middle, low, high) + half
    if beam.tan_azimuth > 0.0:
        middle = math.asin(dot(vector_at(beam.axes[0], 0), height_of(scene, site)[1]))
        half = beam.soft_elevation * _HEARD_SIGMA * math.sqrt(3.0) or math.atan(beam.tan_elevation)
        low, high = max(low, middle - half), min(high, middle + half)
    return low, high


@kernel
def set_fix_of_plot(fix: ScanFix, scan: LoadedScan, link: ScanLink, echo: Echo) -> bool:
    """Write its mean and covariance, on axes that curve with the range's sphere as a track's do.

    Returns False if the beam and the limits leave it no place.
    """
    scene, beam, site = scan.scene, scan.beam, place(link)
    range_m, range_sigma = 0.5 * echo.values[PATH], 0.5 * echo.sigmas[PATH]
    if not max(beam.range_min, 0.0) < range_m < min(beam.range_max, scene.reach):
        return False
    low, high = _elevations(scan, site, echo, range_m)
    if not low <= high:
        return False
    axes, azimuth, sigma = horizon_at(scene, site), echo.values[AZIMUTH], echo.sigmas[AZIMUTH]
    up, ahead = axes[2], combine(axes, (math.sin(azimuth), math.cos(azimuth), 0.0))
    if math.isnan(azimuth):
        ahead, sigma = unit(cross(vector_at(beam.axes[1], 0), up)), coarse_sigma(beam)
    cosine, sine = math.cos(0.5 * (low + high)), math.sin(0.5 * (low + high))
    outward = moved(scaled(ahead, cosine), sine, up)
    if scene.refractivity > 0.0:
        range_m -= through_air(scene, site, moved(site, range_m, outward))[0]
    floor = (0.01 * range_sigma) ** 2  # no direction is ever exact
    spread = plus_outer(ZERO_MATRIX, range_sigma**2, outward)
    spread = plus_outer(spread, (range_m * cosine * sigma) ** 2 + floor, cross(up, ahead))
    upward = moved(scaled(up, cosine), -sine, ahead)
    spread = plus_outer(spread, (range_m * (high - low)) ** 2 / 12.0 + floor, upward)
    put_vector(fix.mean, 0, moved(site, range_m, outward))
    put_vector(fix.peak, 0, vector_at(fix.mean, 0))
    fix.lag = scan.slowness * range_m
    for i in range(3):
        put_vector(fix.covariance[i], 0, spread[i])
    # A plot may be clutter, but it cannot be a ghost of several targets, which is what a check is for.
    fix.is_checked, fix.is_ambiguous = True, False
    return True
