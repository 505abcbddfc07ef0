"""A Kalman filter over one detection's echoes, which scores how well they belong together.

Its state is the range and a step (u, v) from the centre of one *tile* of the beam. Tiles are small
enough for the paths to be nearly linear across them; what is not linear counts as noise.
"""

import math
from typing import NamedTuple

from fusion_node.solver.model.beam import Vector
from fusion_node.solver.model.charts import face_axes
from fusion_node.solver.numerics.jit import kernel
from fusion_node.solver.numerics.linalg import (
    Axes,
    combine,
    coordinates,
    cross,
    dot,
    moved,
    plus_outer,
    scaled,
    unit,
)

_TILE_HALF_WIDTH = math.radians(15.01)
MAX_TILES = 54


class Tile(NamedTuple):
    axes: Axes  # the centre's direction, and the u and v axes
    variance_u: float
    variance_v: float


class Belief(NamedTuple):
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
def first_belief(tile: Tile, path: float, sigma: float) -> Belief:
    """What the transmitter's echo alone says of a target in a tile."""
    range_variance = 0.25 * sigma * sigma
    covariance = (
        (range_variance, 0.0, 0.0),
        (0.0, tile.variance_u, 0.0),
        (0.0, 0.0, tile.variance_v),
    )
    return Belief((0.5 * path, 0.0, 0.0), covariance)


@kernel
def predict(tile: Tile, belief: Belief, around: Belief, site: Vector) -> Prediction:
    """A receiver's path, linearised at the mean of `around`."""
    r, u, v = around.mean
    shrink = 1.0 / math.sqrt(1.0 + u * u + v * v)
    x, y, z = coordinates(tile.axes, site)
    along = (x + y * u + z * v) * shrink
    across2 = abs(x * x + y * y + z * z - along * along)
    distance = math.sqrt((r - along) ** 2 + across2) + 1e-15 * abs(r)
    lever = r / distance
    slopes = (
        1.0 + (r - along) / distance,
        lever * shrink * (along * u * shrink - y),
        lever * shrink * (along * v * shrink - z),
    )
    curvature = lever * (abs(along) + lever * across2 / distance)
    bend = 0.5 * curvature * (around.covariance[1][1] + around.covariance[2][2])
    gain = combine(belief.covariance, slopes)
    path = r + distance + dot(slopes, moved(belief.mean, -1.0, around.mean))
    return Prediction(path, abs(dot(slopes, gain)) + 2.0 * bend * bend, gain)


@kernel
def log_density(prediction: Prediction, path: float, sigma: float) -> float:
    variance = prediction.variance + sigma * sigma
    return -0.5 * ((path - prediction.path) ** 2 / variance + math.log(2.0 * math.pi * variance))


@kernel
def updated(belief: Belief, prediction: Prediction, path: float, sigma: float) -> Belief:
    inverse = 1.0 / (prediction.variance + sigma * sigma)
    mean = moved(belief.mean, (path - prediction.path) * inverse, prediction.gain)
    return Belief(mean, plus_outer(belief.covariance, -inverse, prediction.gain))


@kernel
def _chance_within(tile: Tile, belief: Belief, normal: Vector) -> float:
    """The probability that the direction is on the inner side of one face of the beam."""
    x, y, z = coordinates(tile.axes, normal)
    slopes = (0.0, y, z)
    variance = abs(dot(slopes, combine(belief.covariance, slopes))) + 1e-300
    return 0.5 * math.erfc(-(x + dot(slopes, belief.mean)) / math.sqrt(2.0 * variance))


@kernel
def log_prior_correction(tile: Tile, belief: Belief, tan_a: float, tan_e: float) -> float:
    """What turns a score under the tile's Gaussian prior into one under the uniform beam."""
    _, u, v = belief.mean
    spread = (u * u + belief.covariance[1][1]) / tile.variance_u
    spread += (v * v + belief.covariance[2][2]) / tile.variance_v
    share = 0.5 * math.sqrt(tile.variance_u * tile.variance_v)  # 2π√det over the sphere's 4π
    if tan_a > 0.0:
        sines = tan_a * tan_e / math.sqrt((1.0 + tan_a * tan_a) * (1.0 + tan_e * tan_e))
        share *= math.pi / math.asin(sines)
        for axis, tangent in (((0.0, 1.0, 0.0), tan_a), ((0.0, 0.0, 1.0), tan_e)):
            forward = scaled((1.0, 0.0, 0.0), tangent)
            left = _chance_within(tile, belief, moved(forward, 1.0, axis))
            share *= max(left + _chance_within(tile, belief, moved(forward, -1.0, axis)) - 1.0, 0.0)
    return 0.5 * spread + math.log(share)
