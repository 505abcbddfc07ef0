"""The measurement model's paths, for the stages that are imported before numba may load."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from fusion_node.solver.model.quantities import PATH
from fusion_node.solver.model.world import World

if TYPE_CHECKING:
    from fusion_node.solver.model.predictions import Predictions

# The paths of an estimate have had the air's delay taken off, so they are predicted without it.
VACUUM = World()


def predict_paths(
    world: World,
    targets_m: ArrayLike,
    sites_m: ArrayLike,
    transmitters_m: ArrayLike | None = None,
    legs: ArrayLike | None = None,
) -> "Predictions":
    """The lengths of paths in metres, and their gradients, as `predict_arrays` gives them."""
    # The node opens its sockets before it loads numba, which it has done by the first estimate.
    from fusion_node.solver.model.predictions import predict_arrays

    return predict_arrays(world, PATH, targets_m, sites_m, transmitters_m, legs=legs)
