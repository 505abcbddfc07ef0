"""Where a scenario's targets are at a time."""

import numpy as np

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from sim.noise import Floats
from sim.scenario import Target


class Flights:
    """Each follows a straight line, or a level turn at a constant rate.

    One that is given by its site flies in that site's east and north, and keeps its height above the
    round Earth, apart from its own climb.
    """

    def __init__(self, targets: tuple[Target, ...], network: Network) -> None:
        frame, self._world = network.frame, network.world
        starts = [frame.local(t.site) if t.site and frame else t.position_m for t in targets]
        self._starts = np.array(starts, dtype=np.float64).reshape(-1, 3)
        self._is_sited = np.array([target.site is not None for target in targets], dtype=bool)
        self._heights, ups = heights_and_ups(self._world, self._starts)
        self._axes = np.tile(np.eye(3), (len(targets), 1, 1))
        for k in np.flatnonzero(self._is_sited) if self._world.earth else ():
            east = np.cross(self._world.earth[1], ups[k])  # type: ignore[index]
            east /= np.linalg.norm(east)
            self._axes[k] = east, np.cross(ups[k], east), ups[k]
        self._velocities = np.array([target.velocity_mps for target in targets]).reshape(-1, 3)
        self._spins = -1j * np.radians([target.turn_rate_deg_per_s for target in targets])

    def positions_m(self, time_s: float | Floats) -> Floats:
        """At one time, or at one for each target."""
        turning = self._spins != 0
        turned = np.expm1(self._spins * time_s) / np.where(turning, self._spins, 1)
        level = (self._velocities[:, :2] @ (1, 1j)) * np.where(turning, turned, time_s)
        travel = np.column_stack([level.real, level.imag, self._velocities[:, 2] * time_s])
        points: Floats = self._starts + np.einsum("ni,nij->nj", travel, self._axes)
        if self._is_sited.any():
            heights, ups = heights_and_ups(self._world, points)
            points += ups * ((self._heights + travel[:, 2] - heights) * self._is_sited)[:, None]
        return points
