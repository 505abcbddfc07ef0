"""Where a scenario's targets are at a time."""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from sim.noise import Floats
from sim.scenario import Target

_STEP_S = 1e-4
_BLOCK = 64  # times that are worked out together, which costs little more than one

Step = tuple[float, Floats, Floats]  # a time, and the targets' positions and velocities


class Flights:
    """Each follows a straight line, and may make one level turn at a constant rate.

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
        self._turns_s = (
            np.array(
                [
                    (t.turn_start_s, np.inf if t.turn_end_s is None else t.turn_end_s)
                    for t in targets
                ]
            )
            .reshape(-1, 2)
            .T
        )
        self._spins = -1j * np.radians([target.turn_rate_deg_per_s for target in targets])
        self._stops_s = np.array([np.inf if t.stop_s is None else t.stop_s for t in targets])
        self._brakings_s = np.array([target.braking_s for target in targets])
        self._hovers_s = np.array([np.inf if t.hover_s is None else t.hover_s for t in targets])
        self._any_stops = np.isfinite(self._stops_s).any()

    def positions_m(self, time_s: float | Floats) -> Floats:
        """At one time, or at one for each target; or (times, targets, 3) for a column of times."""
        if self._any_stops:
            time_s = self._time_under_way_s(time_s)
        turning = self._spins != 0
        start_s, end_s = self._turns_s
        within_s = np.clip(time_s, start_s, end_s) - start_s
        before_s, after_s = np.minimum(time_s, start_s), np.maximum(time_s - end_s, 0.0)
        turned = np.expm1(self._spins * within_s) / np.where(turning, self._spins, 1)
        way = (
            before_s
            + np.where(turning, turned, within_s)
            + after_s * np.exp(self._spins * within_s)
        )
        level = (self._velocities[:, :2] @ (1, 1j)) * way
        travel = np.stack([level.real, level.imag, self._velocities[:, 2] * time_s], axis=-1)
        points: Floats = self._starts + np.einsum("...ni,nij->...nj", travel, self._axes)
        if self._is_sited.any():
            heights, ups = heights_and_ups(self._world, points)
            points += ups * ((self._heights + travel[..., 2] - heights) * self._is_sited)[..., None]
        return points

    def _time_under_way_s(self, time_s: float | Floats) -> Floats:
        """In which each would have come as far at full speed. One that stops keeps to its way."""
        stops_s, brakings_s = self._stops_s, self._brakings_s
        braked_s = np.clip(time_s - stops_s, 0.0, brakings_s)
        resumed_s = np.maximum(time_s - (stops_s + brakings_s + self._hovers_s), 0.0)
        sped_up_s = np.minimum(resumed_s, brakings_s)
        at_full_speed_s = np.minimum(time_s, stops_s) + resumed_s - sped_up_s
        return np.asarray(
            at_full_speed_s + braked_s + (sped_up_s**2 - braked_s**2) / (2 * brakings_s)
        )

    def velocities_mps(self, time_s: float | Floats) -> Floats:
        return (self.positions_m(time_s + _STEP_S) - self.positions_m(time_s)) / _STEP_S

    def steps(self, time_s_of: Callable[[int], float]) -> Iterator[Step]:
        """Endless, and numbered from zero."""
        for first in count(0, _BLOCK):
            times_s = list(map(time_s_of, range(first, first + _BLOCK)))
            column = np.array(times_s)[:, None]
            positions = self.positions_m(column)
            velocities = (self.positions_m(column + _STEP_S) - positions) / _STEP_S
            yield from zip(times_s, positions, velocities, strict=True)
