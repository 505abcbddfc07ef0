"""`measurement.predict` for NumPy code: many links and targets in one call."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fusion_node.numerics.arrays import Floats
from fusion_node.numerics.jit import entry
from fusion_node.numerics.linalg import ZERO, put_vector, vector_at
from fusion_node.numerics.records import Records
from fusion_node.solver.model.measurement import Link, predict
from fusion_node.solver.model.paths import refract, set_path
from fusion_node.solver.model.quantities import PATH, QUANTITIES
from fusion_node.solver.model.scene import Scene, local_scene
from fusion_node.solver.model.world import World

# The vectors that describe one case, in the order in which the kernel takes them.
_POSITION, _VELOCITY, _SITE, _SITE_VELOCITY, _TRANSMITTER, _TRANSMITTER_VELOCITY = range(6)


class Predictions(NamedTuple):
    """Values of shape (...), and their derivatives of shape (..., 3), as in `Prediction`."""

    value: Floats
    by_position: Floats
    by_velocity: Floats
    by_site: Floats
    by_transmitter: Floats


@entry
def _predict_each(
    scenes: Records[Scene],
    links: Records[Link],
    quantity: int,
    vectors: Floats,
    legs: Floats,
    values: Floats,
    jacobians: Floats,
) -> None:
    """`links` holds one link, which stands for each case in turn."""
    scene, link = scenes[0], links[0]
    for k in range(len(values)):
        case, position = vectors[k], vector_at(vectors[k, _POSITION], 0)
        set_path(link, vector_at(case[_SITE], 0), int(legs[k]), 0.0, 1.0)
        transmitter = vector_at(case[_TRANSMITTER], 0)
        link.transmitter_x, link.transmitter_y, link.transmitter_z = transmitter
        for axis in range(3):
            link.site_velocity[axis] = case[_SITE_VELOCITY, axis]
            link.transmitter_velocity[axis] = case[_TRANSMITTER_VELOCITY, axis]
        if quantity == PATH:
            refract(scene, links, position)
        prediction = predict(scene, link, quantity, position, vector_at(case[_VELOCITY], 0))
        values[k] = prediction.value
        put_vector(jacobians[k, 0], 0, prediction.by_position)
        put_vector(jacobians[k, 1], 0, prediction.by_velocity)
        put_vector(jacobians[k, 2], 0, prediction.by_site)
        put_vector(jacobians[k, 3], 0, prediction.by_transmitter)


def predict_arrays(
    world: World,
    quantity: int,
    positions_m: ArrayLike,
    sites_m: ArrayLike,
    transmitters_m: ArrayLike | None = None,
    *,
    legs: ArrayLike | None = None,
    velocities_mps: ArrayLike = ZERO,
    site_velocities_mps: ArrayLike = ZERO,
    transmitter_velocities_mps: ArrayLike = ZERO,
) -> Predictions:
    """What links would measure of targets, in local coordinates and through the world's air.

    The vectors have shape (..., 3) and `legs` has shape (...), and they all broadcast. By default a
    link has two legs if transmitters are given, and otherwise one.
    """
    if not 0 <= quantity < QUANTITIES:
        raise ValueError(f"there is no quantity {quantity}")
    if legs is None:
        legs = 1 if transmitters_m is None else 2
    given = [
        np.asarray(vector, np.float64)
        for vector in (
            *(positions_m, velocities_mps, sites_m, site_velocities_mps),
            *(ZERO if transmitters_m is None else transmitters_m, transmitter_velocities_mps),
        )
    ]
    if any(vector.shape[-1:] != (3,) for vector in given):
        raise ValueError("each position and velocity must have shape (..., 3)")
    shape = np.broadcast(np.asarray(legs)[..., None], *given).shape[:-1]
    vectors, each_legs = np.empty((*shape, len(given), 3)), np.full(shape, legs, np.float64)
    for k, vector in enumerate(given):
        vectors[..., k, :] = vector
    values, jacobians = np.empty(shape), np.empty((*shape, 4, 3))
    _predict_each(
        local_scene(world),
        Link.zeros(1),
        int(quantity),
        vectors.reshape(-1, len(given), 3),
        each_legs.reshape(-1),
        values.reshape(-1),
        jacobians.reshape(-1, 4, 3),
    )
    return Predictions(values, *(jacobians[..., k, :] for k in range(4)))
