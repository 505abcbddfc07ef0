"""Notice two sensors that are in each other's places, by solving poor dwells again with them exchanged."""

from collections import Counter, deque
from collections.abc import Iterator
from itertools import combinations

from fusion_node.config.network import Network
from fusion_node.diagnosis.plain import plain_pipeline, without_angles
from fusion_node.diagnosis.problems import Problem
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.wire.messages import Estimate

_NOTED, _KEPT, _POOR_SHARE = 16, 32, 0.7  # the first is of dwells in a second
_MOST_TRIALS, _ENOUGH, _FEWEST_SENSORS = 48, 8, 4  # the first is of solutions in a second
_REST_S = 30.0  # after all pairs have failed
_MENDED_SHARE = 0.75

Pair = tuple[int, int]


def _fits(estimate: Estimate, sensors: int) -> bool:
    used = [echo for echo in estimate.measurements if not echo.outlier]
    return len(used) == sensors and "poor_fit" not in estimate.flags


class SwapWatch:
    """It costs nothing while most dwells fit."""

    def __init__(self, network: Network) -> None:
        self._network, self._pipeline = network, plain_pipeline(network, True)
        self._dwells, self._solved = list[Dwell](), Solved()
        self._is_poor, self._rests_until = deque[bool](maxlen=_KEPT), 0.0
        self._tried, self._mended = Counter[Pair](), Counter[Pair]()

    def note(self, dwells: list[Dwell], solved: Solved) -> None:
        if len(self._dwells) < _NOTED:
            self._dwells += dwells
            self._solved += solved

    def problems(self, now: float) -> Iterator[Problem]:
        fixes, poor = {id(each.dwell): each for each in self._solved}, []
        for dwell in self._dwells[:_NOTED]:
            heard = dwell.sensors_of_lone_target()
            # An offset that the links share is one more unknown, and takes one more sensor.
            if len(heard) >= _FEWEST_SENSORS + any(self._network.shares_offset[i] for i in heard):
                self._is_poor.append(
                    not (id(dwell) in fixes and _fits(fixes[id(dwell)].estimate, len(heard)))
                )
                poor += [dwell] if self._is_poor[-1] else []
        self._dwells, self._solved = [], []
        if sum(self._is_poor) < max(_ENOUGH, _POOR_SHARE * len(self._is_poor)):
            self._tried, self._mended = Counter(), Counter()
            return
        if now >= self._rests_until and poor and not self._try(poor):
            self._rests_until, self._tried, self._mended = now + _REST_S, Counter(), Counter()
        found = [
            pair
            for pair, n in self._mended.items()
            if n >= max(_ENOUGH, _MENDED_SHARE * self._tried[pair])
        ]
        if found:  # in a symmetrical network several may fit
            first, *rivals = (
                " and ".join(self._network.ids[i] for i in pair) for pair in found[:4]
            )
            others = f" Exchanging {', or '.join(rivals)} would fit too." if rivals else ""
            yield Problem(
                "swapped_sensors",
                f"{first} seem to be in each other's places: the delays fit once they are exchanged.{others}",
            )

    def _try(self, poor: list[Dwell]) -> bool:
        """Says whether any pair was left to try."""
        trials = 0
        for dwell in poor:
            heard = dwell.sensors_of_lone_target()
            for pair in combinations([i for i in heard if i != dwell.transmitter][:32], 2):
                tried, mended = self._tried[pair], self._mended[pair]
                if (
                    tried - mended <= mended / 2 + (tried == 1 and len(heard) < 7)
                    and trials < _MOST_TRIALS * self._network.effort
                ):
                    exchanged = without_angles(dwell, {pair[0]: pair[1], pair[1]: pair[0]})
                    solved, trials = self._pipeline.solve([exchanged]), trials + 1
                    self._tried[pair] += 1
                    self._mended[pair] += any(_fits(each.estimate, len(heard)) for each in solved)
        return trials > 0
