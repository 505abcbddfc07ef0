"""Draw directions from the prior that the posterior assumes."""

import math

import numpy as np

from fusion_node.numerics.arrays import Floats
from fusion_node.solver.model.beam import Beam, beam_axes, beam_tangents


def directions_in(beam: Beam | None, count: int, rng: np.random.Generator) -> Floats:
    """(count, 3) unit vectors, uniform over the beam's solid angle, or over the sphere."""
    if beam is None:
        points = rng.normal(size=(count, 3))
        return np.asarray(points / np.linalg.norm(points, axis=1, keepdims=True))
    # Longitude and the sine of latitude are uniform on a sphere; the beam lies within these limits.
    tan_a, tan_e = beam_tangents(beam)
    kept = np.empty((0, 3))
    while len(kept) < count:
        longitude = math.atan(tan_a) * rng.uniform(-1, 1, 2 * count)
        z = math.sin(math.atan(tan_e)) * rng.uniform(-1, 1, 2 * count)
        level = np.sqrt(1 - z * z)
        points = np.column_stack([level * np.cos(longitude), level * np.sin(longitude), z])
        kept = np.concatenate([kept, points[np.abs(z) <= tan_e * points[:, 0]]])
    return np.asarray(kept[:count] @ np.array(beam_axes(beam)))
