"""Notice emitters that state a depth where a height belongs."""

from collections import deque
from collections.abc import Iterator

from fusion_node.config.air import heights_and_ups
from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.wire.messages import Estimate

_NOTED, _KEPT, _ENOUGH = 32, 128, 8  # the first is of emissions in a second
_SIGMAS = 3.0


class HeightSigns:
    def __init__(self, network: Network) -> None:
        self._network, self._dwells, self._solved = network, list[Dwell](), Solved()
        self._is_wrong = deque[bool](maxlen=_KEPT)  # for each emission that can tell

    def note(self, dwells: list[Dwell], solved: Solved) -> None:
        # Where the height is known, the stated ones are not used.
        if len(self._dwells) < _NOTED and not self._network.world.is_level:
            self._dwells += dwells
            self._solved += solved

    def problems(self, _: float) -> Iterator[Problem]:
        located = {id(each.dwell): each for each in self._solved[:_NOTED]}
        for emission in self._dwells[:_NOTED]:
            if (stated_m := emission.stated()[1]) is None:
                continue
            own = located.get(id(emission))
            if (
                is_wrong := self._has_wrong_sign(stated_m, own.estimate if own else None)
            ) is not None:
                self._is_wrong.append(is_wrong)
        self._dwells, self._solved = [], []
        if sum(self._is_wrong) >= max(_ENOUGH, len(self._is_wrong) / 2):
            yield Problem(
                "height_sign",
                "The stated heights have the wrong sign, as depths do: they fit the limits of "
                "[targets], or the arrivals, only when negated.",
            )

    def _has_wrong_sign(self, stated_m: float, estimate: Estimate | None) -> bool | None:
        """None if this emission cannot tell."""
        world, noise_m = self._network.world, _SIGMAS * self._network.stated_height_sigma_m
        low_m, high_m = world.height_min_m, world.height_max_m
        if not low_m - noise_m <= stated_m <= high_m + noise_m:
            return low_m - noise_m <= -stated_m <= high_m + noise_m
        if estimate and "height_outlier" in estimate.flags:
            height_m = float(heights_and_ups(world, estimate.position_m)[0])
            return abs(height_m + stated_m) < abs(stated_m)
        # Near 0, either sign fits.
        return False if estimate and abs(stated_m) > noise_m else None
