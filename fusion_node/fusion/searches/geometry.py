"""The cache of EDMAR₁'s precomputed bounds, by where the sensors are and where the beam points."""

from collections import OrderedDict

import numpy as np

from fusion_node.config.network import Network
from fusion_node.fusion.counters import Counters
from fusion_node.solver.geometries import Geometries
from fusion_node.solver.model.beam import Beam, Vector, range_limits
from fusion_node.solver.options import estimator_named

Positions = tuple[Vector, ...]
Geometry = tuple[int, float, float]  # a slot of the cache, and the limits on range


class GeometryCache:
    """Keeps the most recently used geometries. Range limits are no part of one."""

    def __init__(self, network: Network, counters: Counters) -> None:
        solver = network.config.solver
        self.capacity = solver.geometry_cache_entries
        self.geometries = Geometries(self.capacity, len(network.ids), network.world)
        self._uses_beam = estimator_named(solver.estimator).uses_beam
        self._fixed_positions = np.array(network.positions_m, dtype=np.float64)
        self._slots: OrderedDict[object, int] = OrderedDict()
        self._counters = counters
        self._latest_beam: object = False
        self._latest: Geometry = 0, 0.0, 0.0

    def geometry(self, beam: Beam | None, moved: Positions | None) -> Geometry:
        """For this beam, with the sensors at `moved`, or as configured if that is None."""
        if beam == self._latest_beam and moved is None:  # a beam mostly stays where it was
            self._counters["bounds_cache_hits"] += 1
        else:
            self._latest = self._slot_of(beam, moved), *range_limits(beam)
            self._latest_beam = beam if moved is None else False
        return self._latest

    def _slot_of(self, beam: Beam | None, moved: Positions | None) -> int:
        key: object = moved
        if beam is None or not self._uses_beam:
            beam = None
        else:
            key = (
                beam.azimuth_deg % 360,
                beam.elevation_deg,
                beam.half_azimuth_deg,
                beam.half_elevation_deg,
                beam.pattern,
                moved,
            )
        slots = self._slots
        slot = slots.get(key)
        if slot is not None:
            slots.move_to_end(key)
            self._counters["bounds_cache_hits"] += 1
            return slot
        self._counters["bounds_cache_misses"] += 1
        slot = len(slots) if len(slots) < self.capacity else slots.popitem(last=False)[1]
        slots[key] = slot
        self.geometries.fill(slot, self._fixed_positions if moved is None else moved, beam)
        return slot
