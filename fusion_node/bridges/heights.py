"""Whether a height is worth telling to a system that would take it as measured."""

from fusion_node.numerics.arrays import Floats

# With a deviation beyond this, a height is little more than the middle of the config's limits.
_VAGUE_M = 1000.0


def is_height_known(covariance_m2: Floats) -> bool:
    """The covariance is on the target's own east, north and up."""
    return bool(covariance_m2[2, 2] <= _VAGUE_M**2)
