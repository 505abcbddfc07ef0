"""A Kalman filter over one detection's echoes, which scores how well they belong together.

Its state is the range and a step (u, v) from the centre of one *tile* of the beam. Tiles are small
enough for the paths to be nearly linear across them; what is not linear counts as noise.
"""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Axes, Record, Records, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.linalg import (
    TINY,
    combine,
    coordinates,
    cross,
    dot,
    form,
    moved,
    norm,
    plus_outer,
    scaled,
    unit,
)
from fusion_node.numerics.slabs import truncated_normal
from fusion_node.solver.model.limits import limits_at
from fusion_node.solver.model.paths import path_to
from fusion_node.solver.model.scene import place
from fusion_node.solver.model.view import face_axes

_TILE_HALF_WIDTH = math.radians(15.01)
MAX_TILES = 54


class Tile(NamedTuple):
    axes: Axes  # the centre's direction, and the u and v axes
    variance_u: float
    variance_v: float


class Gaussian(NamedTuple):
    mean: Vector
    covariance: Axes


class Prediction(NamedTuple):
    path: float
    variance: float
    gain: Vector  # the covariance of the state with the path


@kernel
def _tiling(tangent: float) -> tuple[int, float]:
    """How many tiles lie along one axis of the beam, or of a cube's face, and their half width."""
    half_width = math.atan(tangent if tangent > 0.0 else 1.0)
    count = int(half_width / _TILE_HALF_WIDTH) + 1
    return count, half_width / count


@kernel
def tile_count(tan_azimuth: float, tan_elevation: float) -> int:
    return _tiling(tan_azimuth)[0] * _tiling(tan_elevation)[0] * (1 if tan_azimuth > 0.0 else 6)


@kernel
def tile_at(tan_azimuth: float, tan_elevation: float, index: int) -> Tile:
    count_u, half_u = _tiling(tan_azimuth)
    count_v, half_v = _tiling(tan_elevation)
    axes = face_axes(index // (count_u * count_v))
    u = math.tan(half_u * (2 * (index % count_u) + 1 - count_u))
    v = math.tan(half_v * (2 * (index // count_u % count_v) + 1 - count_v))
    w = unit(combine(axes, (1.0, u, v)))
    side = unit(moved(axes[1], -dot(axes[1], w), w))
    return Tile((w, side, cross(w, side)), 0.4 * half_u * half_u, 0.4 * half_v * half_v)


@kernel
def first_state(tile: Tile, path: float, sigma: float) -> Gaussian:
    """What the transmitter's echo alone says of a target in a tile."""
    range_variance = 0.25 * sigma * sigma
    covariance = (
        (range_variance, 0.0, 0.0),
        (0.0, tile.variance_u, 0.0),
        (0.0, 0.0, tile.variance_v),
    )
    return Gaussian((0.5 * path, 0.0, 0.0), covariance)


@kernel
def point_of(tile: Tile, state: Gaussian) -> Vector:
    r, u, v = state.mean
    return scaled(combine(tile.axes, (1.0, u, v)), r / math.sqrt(1.0 + u * u + v * v))


@kernel
def _by_state(tile: Tile, state: Gaussian, gradient: Vector) -> Vector:
    """A gradient by position as one by range, u and v."""
    r, u, v = state.mean
    shrink = 1.0 / math.sqrt(1.0 + u * u + v * v)
    x, y, z = coordinates(tile.axes, gradient)
    along = (x + y * u + z * v) * shrink
    return along, r * shrink * (y - along * u * shrink), r * shrink * (z - along * v * shrink)


@kernel
def predict(
    scene: Record, tile: Tile, state: Gaussian, around: Gaussian, path: Record
) -> Prediction:
    """A path, linearised at the mean of `around`."""
    point, site = point_of(tile, around), place(path)
    length, gradient = path_to(scene, path, point)
    slopes = _by_state(tile, around, gradient)
    # The path's second derivative by direction is at most this.
    inverse, along = 1.0 / (norm(moved(point, -1.0, site)) + TINY), dot(site, point)
    across2 = abs(dot(site, site) * dot(point, point) - along * along)
    curvature = inverse * (abs(along) + across2 * inverse * inverse)
    bend = 0.5 * curvature * (around.covariance[1][1] + around.covariance[2][2])
    gain = combine(state.covariance, slopes)
    length += dot(slopes, moved(state.mean, -1.0, around.mean))
    return Prediction(length, abs(dot(slopes, gain)) + 2.0 * bend * bend, gain)


@kernel
def log_density(prediction: Prediction, path: float, sigma: float) -> float:
    variance = prediction.variance + sigma * sigma
    return -0.5 * ((path - prediction.path) ** 2 / variance + math.log(2.0 * math.pi * variance))


@kernel
def updated(state: Gaussian, prediction: Prediction, path: float, sigma: float) -> Gaussian:
    inverse = 1.0 / (prediction.variance + sigma * sigma)
    mean = moved(state.mean, (path - prediction.path) * inverse, prediction.gain)
    return Gaussian(mean, plus_outer(state.covariance, -inverse, prediction.gain))


@kernel
def log_prior_correction(scene: Record, paths: Records, tile: Tile, state: Gaussian) -> float:
    """What turns a score under the tile's Gaussian prior into one that is uniform within the limits."""
    _, u, v = state.mean
    spread = (u * u + state.covariance[1][1]) / tile.variance_u
    spread += (v * v + state.covariance[2][2]) / tile.variance_v
    share = 0.5 * math.sqrt(tile.variance_u * tile.variance_v)  # 2π√det over the sphere's 4π
    point, tan_a, tan_e = point_of(tile, state), scene.tan_azimuth, scene.tan_elevation
    if tan_a > 0.0:
        if point[0] <= 0.0:
            return -math.inf
        sines = tan_a * tan_e / math.sqrt((1.0 + tan_a * tan_a) * (1.0 + tan_e * tan_e))
        share *= math.pi / math.asin(sines)
    total = 0.5 * spread + math.log(share)
    for limit in limits_at(scene, paths, point):
        if limit.low > -math.inf or limit.high < math.inf:
            variance = abs(form(state.covariance, _by_state(tile, state, limit.normal))) + TINY
            total += truncated_normal(
                limit.low / math.sqrt(variance), limit.high / math.sqrt(variance)
            )[0]
    return total
