"""Where one echo's target can be: its ellipsoid, cut into tiles that are each nearly flat.

With a beam the tiles are directions from the transmitter. With none they are the bands of the
ellipsoid that reach the allowed heights, so that a long echo costs no more than a short one.
"""

import math
from typing import NamedTuple

from fusion_node.model.records import ScanBeam, ScanLink
from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    clamp,
    combine,
    cross,
    dot,
    matrix_of,
    moved,
    norm,
    scaled,
    unit,
    vector_at,
)
from fusion_node.solver.model.earth import height_of
from fusion_node.solver.model.paths import transmitter_of
from fusion_node.solver.model.scene import Scene, place
from fusion_node.solver.model.world import EQUATORIAL_RADIUS_M

_TILE_RAD = 0.16


class Surface(NamedTuple):
    origin: Vector
    axes: Axes  # of the beam; or the ellipsoid's half axes, with the last most nearly up
    baseline: Vector  # from the transmitter to the receiver
    path: float
    has_beam: bool
    half_around: float  # the angles that the tiles cover
    lowest: float
    highest: float
    columns: int
    bands: int


class Tile(NamedTuple):
    centre: Vector
    width: Vector
    height: Vector


@kernel
def _half_axes(baseline: Vector, path: float, up: Vector) -> Axes:
    distance = norm(baseline)
    first = unit(baseline) if distance > 1e-9 * path else unit(cross(up, (0.6, 0.8, 0.0)))
    second = cross(up, first)
    second = unit(second if norm(second) > 1e-6 else cross((0.6, 0.8, 0.0), first))
    minor = 0.5 * math.sqrt(path * path - distance * distance)
    return scaled(first, 0.5 * path), scaled(second, minor), scaled(cross(first, second), minor)


@kernel
def surface_of(scene: Scene, link: ScanLink, path: float, beam: ScanBeam) -> Surface:
    """It has no tiles if nothing in view gives that path."""
    origin = transmitter_of(link)
    baseline, axes = moved(place(link), -1.0, origin), matrix_of(beam.axes)
    around, highest = math.atan(beam.tan_azimuth), math.atan(beam.tan_elevation)
    has_beam, lowest = around > 0.0, -highest
    if not path > norm(baseline):
        return Surface(origin, axes, baseline, path, has_beam, 0.0, 0.0, 0.0, 0, 0)
    if has_beam:
        origin = vector_at(beam.origin, 0)
    else:
        origin, around = moved(origin, 0.5, baseline), math.pi
        level, up = height_of(scene, origin)
        axes = _half_axes(baseline, path, up)
        tilt, rise = abs(dot(axes[0], up)), max(dot(axes[2], up), 1e-9 * path)
        sag = 0.125 * path * path / EQUATORIAL_RADIUS_M if scene.is_round else 0.0
        lowest = math.asin(clamp((scene.height_min - level - tilt - sag) / rise, -1.0, 1.0))
        highest = math.asin(clamp((scene.height_max - level + tilt) / rise, -1.0, 1.0))
    columns = math.ceil(2.0 * around / _TILE_RAD)
    bands = math.ceil((highest - lowest) / _TILE_RAD - 1e-12)
    return Surface(origin, axes, baseline, path, has_beam, around, lowest, highest, columns, bands)


@kernel
def _point(surface: Surface, column: float, band: float) -> Vector:
    around = surface.half_around * (2.0 * column / surface.columns - 1.0)
    above = surface.lowest + (surface.highest - surface.lowest) * band / surface.bands
    if not surface.has_beam:
        level = math.cos(above)
        on_sphere = level * math.cos(around), level * math.sin(around), math.sin(above)
        return moved(surface.origin, 1.0, combine(surface.axes, on_sphere))
    direction = unit(combine(surface.axes, (1.0, math.tan(around), math.tan(above))))
    path, baseline = surface.path, surface.baseline
    reach = 0.5 * (path * path - dot(baseline, baseline)) / (path - dot(direction, baseline))
    return moved(surface.origin, reach, direction)


@kernel
def tile_of(surface: Surface, number: int) -> Tile:
    column, band = number % surface.columns + 0.5, number // surface.columns + 0.5
    return Tile(
        _point(surface, column, band),
        moved(_point(surface, column + 0.5, band), -1.0, _point(surface, column - 0.5, band)),
        moved(_point(surface, column, band + 0.5), -1.0, _point(surface, column, band - 0.5)),
    )
