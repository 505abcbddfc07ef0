"""What an unknown offset, such as the time of an emission, does to a fix."""

from fusion_node.numerics.jit import kernel
from fusion_node.solver.model.scene import Scene

UNKNOWNS = 4  # the position and the offset
# Beyond this many times the network's size, arrivals and bearings say nothing of the range.
HORIZON = 200.0


@kernel
def free_the_offset(scene: Scene) -> None:
    """Make the shared offset an unknown of a scene whose layout is set."""
    scene.free_offset, scene.horizon = True, HORIZON * scene.size
