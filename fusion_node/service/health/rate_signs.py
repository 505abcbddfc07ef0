"""Notice rates with the wrong sign, from the echoes alone: such rates may give no estimate at all.

Two echoes with about one rate may be of one target. Its path has then changed by that rate times the
time between them, or with the wrong sign by the opposite. Chance gives either as often.
"""

from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from fusion_node.config.network import Network
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.service.health.problems import Problem

_NOTED, _KEPT, _MOST_SENSORS = 24, 96, 16  # the first is of each sensor's echoes in a second
_LONGEST_S, _ALIKE, _SIGMAS, _ENOUGH, _ODDS = 15.0, 0.1, 4.0, 12, 4.0
_FORGETTING, _STEP_S = 0.95, 0.9


class RateSigns:
    def __init__(self, network: Network) -> None:
        self._network, self._fresh = network, list[Dwell]()
        self._echoes = defaultdict[int, deque[tuple[float, ...]]](lambda: deque(maxlen=_KEPT))
        self._votes = np.zeros((len(network.ids), 2))  # for the right sign, and for the wrong

    def note(self, dwells: list[Dwell], _: Solved) -> None:
        if len(self._fresh) < 8 * _NOTED:
            self._fresh += [dwell for dwell in dwells if dwell.detections]

    def problems(self, _: float) -> Iterator[Problem]:
        fresh = defaultdict[int, list[tuple[float, ...]]](list)
        for dwell in self._fresh:
            for i, own in dwell.detections.items():
                report, taken = dwell.reports[i], fresh[i]
                time_s = report.time_us / 1e6
                # A table's dwells come many seconds at a time, so the later ones are thinned.
                is_due = len(taken) < _NOTED or time_s - taken[-1][0] > _STEP_S
                if report.rates_mps and is_due and len(taken) < _KEPT:
                    taken += [(time_s, *echo[:3]) for echo in own[:_NOTED]]
        self._fresh, self._votes = [], _FORGETTING * self._votes
        for i in [i for i in fresh if fresh[i] and not self._network.folds_mps[i]][:_MOST_SENSORS]:
            self._echoes[i] += fresh[i]
            self._votes[i] += _votes(np.array(fresh[i]), np.array(self._echoes[i]))
        right, wrong = self._votes.T
        names = [
            self._network.ids[i] for i in np.flatnonzero(wrong > np.maximum(_ENOUGH, _ODDS * right))
        ]
        if names:
            message = f"The rates of {', '.join(names)} have the wrong sign: the paths change the other way."
            yield Problem("rate_sign", message, names[0] if len(names) == 1 else None)


def _votes(later: np.ndarray, earlier: np.ndarray) -> tuple[int, int]:
    (time, path, sigma, rate), (then, old_path, _, old_rate) = later.T[:, :, None], earlier.T
    way = (time - then) * (rate + old_rate) / 2
    gate = _SIGMAS * sigma + _ALIKE * abs(way)
    is_pair = (time > then) & (time - then < _LONGEST_S) & (abs(way) > 1.5 * gate)
    is_pair &= abs(rate - old_rate) < _ALIKE * abs(rate)
    right, wrong = (
        (is_pair & (abs(path - old_path - change) < gate)).any(axis=1).sum()
        for change in (way, -way)
    )
    return right, wrong
