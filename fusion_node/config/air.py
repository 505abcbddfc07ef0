"""What the air does to a straight leg, for arrays. The solver has a compiled form of the same."""

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

from fusion_node.numerics.arrays import Floats
from fusion_node.solver.model.world import (
    EQUATORIAL_RADIUS_M,
    POLAR_RADIUS_M,
    SCALE_HEIGHT_M,
    World,
)

_POINTS, _WEIGHTS = leggauss(12)
_ALONG = (1 + _POINTS) / 2
_OBLATENESS = (EQUATORIAL_RADIUS_M / POLAR_RADIUS_M) ** 2 - 1


def heights_and_ups(world: World, points_m: ArrayLike) -> tuple[Floats, Floats]:
    """For (..., 3) local points, their heights (...) and the unit vectors that are up there."""
    points = np.asarray(points_m, dtype=np.float64)
    if world.earth is None:
        return points[..., 2], np.broadcast_to((0.0, 0.0, 1.0), points.shape)
    offsets, axis = points - world.earth[0], np.array(world.earth[1])
    normals = offsets + _OBLATENESS * (offsets @ axis)[..., None] * axis
    stretched, lengths = np.sqrt((offsets * normals).sum(-1)), np.linalg.norm(normals, axis=-1)
    return (stretched - EQUATORIAL_RADIUS_M) * stretched / lengths, normals / lengths[..., None]


def horizons_m(heights_m: ArrayLike) -> Floats:
    """How far radio reaches over smooth ground from this far above it, in the standard atmosphere."""
    return np.asarray(np.sqrt(8 / 3 * EQUATORIAL_RADIUS_M * np.maximum(heights_m, 0.0)))


def _shares(world: World, starts: Floats, lines: Floats) -> tuple[Floats, Floats]:
    """Each quadrature node's share of the mean of n − 1 along a leg, and which way is up there."""
    nodes = starts[..., None, :] + _ALONG[:, None] * lines[..., None, :]
    heights, ups = heights_and_ups(world, nodes)
    densities = np.exp(np.minimum(-heights / SCALE_HEIGHT_M, 1.0))
    return 0.5e-6 * world.refractivity * _WEIGHTS * densities, ups


def leg_lengths_m(world: World, starts_m: ArrayLike, ends_m: ArrayLike) -> Floats:
    """The delay of each leg times the speed in a vacuum. The (..., 3) ends broadcast."""
    starts = np.asarray(starts_m, dtype=np.float64)
    lines = np.asarray(ends_m) - starts
    lengths: Floats = np.linalg.norm(lines, axis=-1)
    return (
        lengths * (1 + _shares(world, starts, lines)[0].sum(-1)) if world.refractivity else lengths
    )


def apparent_offsets_m(world: World, start_m: ArrayLike, ends_m: ArrayLike) -> Floats:
    """From a start to each (..., 3) end, along the direction in which the bent ray leaves."""
    start = np.asarray(start_m, dtype=np.float64)
    lines: Floats = np.asarray(ends_m) - start
    if not world.refractivity:
        return lines
    shares, ups = _shares(world, start, lines)
    lengths = np.linalg.norm(lines, axis=-1, keepdims=True) + 1e-12
    lift = ((shares * (1 - _ALONG))[..., None] * ups).sum(-2) * lengths**2 / SCALE_HEIGHT_M
    raised = lines + lift - lines * (lift * lines).sum(-1, keepdims=True) / lengths**2
    return np.asarray(raised * lengths / (np.linalg.norm(raised, axis=-1, keepdims=True) + 1e-12))
