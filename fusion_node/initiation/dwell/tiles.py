"""An extended Kalman filter for a target's position, which scores how well some paths agree.

The beam is divided into *tiles*, within which the paths are nearly linear in the direction. The state
is (r, u, v): the range in metres, and the tangents of two angles from the centre of one tile. What the
linearisation leaves out is added to the measurement noise.
"""

import math
from typing import NamedTuple

from fusion_node.numerics.arrays import Axes, Vector
from fusion_node.numerics.jit import kernel
from fusion_node.numerics.kalman import Gaussian3, Innovation, projected
from fusion_node.numerics.linalg import (
    TINY,
    combine,
    coordinates,
    cross,
    dot,
    form,
    moved,
    scaled,
    unit,
)
from fusion_node.numerics.records import Records
from fusion_node.numerics.slabs import truncated_normal
from fusion_node.solver.model.limits import limits_at
from fusion_node.solver.model.paths import NO_LEG, Path, trace_path
from fusion_node.solver.model.scene import Scene
from fusion_node.solver.model.view import face_axes

_TILE_HALF_WIDTH = math.radians(15.01)
# With no beam, each of a cube's six faces has three by three tiles.
MAX_TILES = 54


class Tile(NamedTuple):
    axes: Axes  # the centre's direction, and the u and v axes
    # The variances of the Gaussian prior that stands for an even spread over the tile.
    variance_u: float
    variance_v: float


class PredictedPath(NamedTuple):
    """What the filter expects of a path, before it sees any echo."""

    value: float
    variance: float  # H·P·Hᵀ, and the error of the linearisation
    cross_covariance: Vector  # P·Hᵀ


@kernel
def _tiling(tangent: float) -> tuple[int, float]:
    """How many tiles lie along one axis of the beam, or of a cube's face, and their half width."""
    half_width = math.atan(tangent if tangent > 0.0 else 1.0)
    count = int(half_width / _TILE_HALF_WIDTH) + 1
    return count, half_width / count


@kernel
def tile_count(scene: Scene) -> int:
    faces = 1 if scene.tan_azimuth > 0.0 else 6
    return faces * _tiling(scene.tan_azimuth)[0] * _tiling(scene.tan_elevation)[0]


@kernel
def tile_at(scene: Scene, index: int) -> Tile:
    """The tiles are numbered along u, then along v, and then by the face of the cube."""
    count_u, half_u = _tiling(scene.tan_azimuth)
    count_v, half_v = _tiling(scene.tan_elevation)
    axes = face_axes(index // (count_u * count_v))
    u = math.tan(half_u * (2 * (index % count_u) + 1 - count_u))
    v = math.tan(half_v * (2 * (index // count_u % count_v) + 1 - count_v))
    centre = unit(combine(axes, (1.0, u, v)))
    side = unit(moved(axes[1], -dot(axes[1], centre), centre))
    return Tile((centre, side, cross(centre, side)), 0.4 * half_u * half_u, 0.4 * half_v * half_v)


@kernel
def initial_state(tile: Tile, path: float, sigma: float) -> Gaussian3:
    """The state of a target in a tile, given only the transmitter's own path, out and back."""
    range_variance = 0.25 * sigma * sigma
    covariance = (
        (range_variance, 0.0, 0.0),
        (0.0, tile.variance_u, 0.0),
        (0.0, 0.0, tile.variance_v),
    )
    return Gaussian3((0.5 * path, 0.0, 0.0), covariance)


@kernel
def position_of(tile: Tile, state: Gaussian3) -> Vector:
    """The state's mean as a point in the beam frame."""
    r, u, v = state.mean
    return scaled(combine(tile.axes, (1.0, u, v)), r / math.sqrt(1.0 + u * u + v * v))


@kernel
def by_state(tile: Tile, state: Gaussian3, by_position: Vector) -> Vector:
    """Turn a gradient by the position into one by (r, u, v), by the chain rule."""
    r, u, v = state.mean
    cosine = 1.0 / math.sqrt(1.0 + u * u + v * v)
    x, y, z = coordinates(tile.axes, by_position)
    by_r = (x + y * u + z * v) * cosine
    return by_r, r * cosine * (y - by_r * u * cosine), r * cosine * (z - by_r * v * cosine)


@kernel
def predict_path(
    scene: Scene, tile: Tile, state: Gaussian3, around: Gaussian3, path: Path
) -> PredictedPath:
    """The path that `state` predicts, with the model linearised at the mean of `around`."""
    point = position_of(tile, around)
    length, gradient, _, incoming = trace_path(scene, path, point, NO_LEG)
    jacobian = by_state(tile, around, gradient)
    cross_covariance, variance = projected(state, jacobian)
    # A turn about the transmitter changes only the incoming leg, whose second derivative by the angle
    # is at most `curvature`. The second-order term of a Gaussian has twice its mean's square as variance.
    along = dot(incoming.site, point)
    across2 = abs(dot(incoming.site, incoming.site) * dot(point, point) - along * along)
    curvature = incoming.curvature * (abs(along) + across2 * incoming.curvature**2)
    second_order = 0.5 * curvature * (around.covariance[1][1] + around.covariance[2][2])
    length += dot(jacobian, moved(state.mean, -1.0, around.mean))
    return PredictedPath(length, variance + 2.0 * second_order * second_order, cross_covariance)


@kernel
def innovation_of(predicted: PredictedPath, path: float, sigma: float) -> Innovation:
    return Innovation(path - predicted.value, predicted.variance + sigma * sigma)


@kernel
def log_prior_correction(scene: Scene, paths: Records[Path], tile: Tile, state: Gaussian3) -> float:
    """What to add to a log likelihood, to exchange the tile's Gaussian prior for the true one.

    The true prior is uniform over the beam, and zero outside it and the limits on range and height.
    """
    _, u, v = state.mean
    # This is the posterior's mean of the Gaussian prior's χ².
    prior_chi2 = (u * u + state.covariance[1][1]) / tile.variance_u
    prior_chi2 += (v * v + state.covariance[2][2]) / tile.variance_v
    # The Gaussian's normaliser, 2π·√det, over the solid angle in view, which with no beam is 4π.
    share = 0.5 * math.sqrt(tile.variance_u * tile.variance_v)
    point, tan_a, tan_e = position_of(tile, state), scene.tan_azimuth, scene.tan_elevation
    if tan_a > 0.0:
        if point[0] <= 0.0:
            return -math.inf
        sines = tan_a * tan_e / math.sqrt((1.0 + tan_a * tan_a) * (1.0 + tan_e * tan_e))
        share *= math.pi / math.asin(sines)
    total = 0.5 * prior_chi2 + math.log(share)
    for limit in limits_at(scene, paths, point):
        if limit.low > -math.inf or limit.high < math.inf:
            variance = abs(form(state.covariance, by_state(tile, state, limit.normal))) + TINY
            sigma = math.sqrt(variance)
            log_probability_within, _, _ = truncated_normal(limit.low / sigma, limit.high / sigma)
            total += log_probability_within
    return total
