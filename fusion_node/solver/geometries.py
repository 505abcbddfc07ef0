"""A table of geometries: each a scene in its beam frame, with Algorithm 1's work for its sites."""

import numpy as np
from numpy.typing import ArrayLike

from fusion_node.numerics.table import table_of
from fusion_node.solver.edmar.bounds import Site, place_sites
from fusion_node.solver.model.beam import Beam, beam_axes, beam_tangents
from fusion_node.solver.model.scene import Scene, blank_scene
from fusion_node.solver.model.world import World


class Geometries:
    """Numbered slots, each for one arrangement of the sensors and the beam."""

    def __init__(self, slots: int, sensor_count: int, world: World | None = None) -> None:
        self.scenes = Scene.zeros(slots)
        self.sites = table_of(Site, slots, sensor_count)
        self.sensor_count = sensor_count
        self._world = world or World()

    def fill(self, slot: int, positions_m: ArrayLike, beam: Beam | None) -> None:
        """Run Algorithm 1 for sensors at these local positions, (m, 3), the transmitter first."""
        # Another layout would compile a second kernel, and evict the first from the disk cache.
        positions = np.array(positions_m, np.float64, order="C")
        origin = positions[0].tolist()
        self.scenes[slot] = blank_scene(self._world, origin, beam_axes(beam), *beam_tangents(beam))
        place_sites(self.scenes, self.sites, slot, positions)
