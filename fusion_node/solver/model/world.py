"""What a config says of the space round its sensors. Importing this does not load numba."""

import math
from typing import NamedTuple

from fusion_node.solver.model.beam import Vector

# WGS84.
EQUATORIAL_RADIUS_M, POLAR_RADIUS_M = 6_378_137.0, 6_356_752.314245
# Refractivity falls off as exp(−h / this): ITU-R P.453.
SCALE_HEIGHT_M = 7350.0


class World(NamedTuple):
    height_min_m: float = -math.inf
    height_max_m: float = math.inf
    reach_m: float = math.inf  # from the nearest sensor
    refractivity: float = 0.0
    # The Earth's centre and axis in local coordinates. Without them, height is local up.
    earth: tuple[Vector, Vector] | None = None
    is_level: bool = False  # whether the limits on height are so close that it is known
