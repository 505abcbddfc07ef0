"""Notice rates with the wrong sign or scale, from the echoes alone: they may give no estimate at all.

Two echoes with about one rate may be of one target. Its path has then changed by that rate times the
time between them, or after a mistake by some factor of that. Chance gives either as often.
"""

from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.model.dwell import Dwell, Solved

_NOTED, _KEPT, _MOST_SENSORS = 24, 96, 16  # the first is of each sensor's echoes in a second
_LONGEST_S, _ALIKE, _SIGMAS, _ENOUGH, _ODDS = 15.0, 0.1, 4.0, 12, 4.0
_FORGETTING, _STEP_S = 0.95, 0.9
# The change of a path over what its rate says, after each usual mistake.
_FACTORS = {
    -1.0: "the opposite of what their rates say",
    0.5: "half of what their rates say, so the paths seem to be halved",
    2.0: "twice what their rates say, so the rates seem to be halved",
    -0.5: "half of what their rates say, and the other way",
    -2.0: "twice what their rates say, and the other way",
    1 / 3.6: "1/3.6 of what their rates say, so the rates seem to be in km/h",
}


class RateSigns:
    def __init__(self, network: Network) -> None:
        self._network, self._fresh = network, list[Dwell]()
        self._echoes = defaultdict[int, deque[tuple[float, ...]]](lambda: deque(maxlen=_KEPT))
        # By sensor and factor: the votes for the rates as they are, and those for the factor.
        self._votes = np.zeros((len(network.ids), len(_FACTORS), 2))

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
        # Many votes must not take longer to forget than a few.
        self._votes /= np.maximum(self._votes.max(axis=2, keepdims=True) / (2 * _ENOUGH), 1.0)
        right, wrong = np.moveaxis(self._votes, 2, 0)
        leads = np.where(wrong > np.maximum(_ENOUGH, _ODDS * right), wrong, 0.0)
        named = defaultdict[float, list[str]](list)
        for i in np.flatnonzero(leads.any(axis=1)).tolist():
            named[list(_FACTORS)[leads[i].argmax()]].append(self._network.ids[i])
        for factor, names in named.items():
            sensor, listed = names[0] if len(names) == 1 else None, ", ".join(names)
            if factor == -1:
                message = (
                    f"The rates of {listed} have the wrong sign: the paths change the other way."
                )
                yield Problem("rate_sign", message, sensor)
            else:
                message = f"The paths of {listed} change by {_FACTORS[factor]}."
                yield Problem("rate_scale", message, sensor)


def _votes(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """For each factor: how many later echoes follow an earlier one as their rates say, and how many
    by that factor. Only pairs count that can tell the factor both from 1 and from standing still."""
    (time, path, sigma, rate), (then, old_path, _, old_rate) = later.T[:, :, None], earlier.T
    is_pair = (
        (time > then) & (time - then < _LONGEST_S) & (abs(rate - old_rate) < _ALIKE * abs(rate))
    )
    way, change = ((time - then) * (rate + old_rate) / 2)[is_pair], (path - old_path)[is_pair]
    echo = np.nonzero(is_pair)[0]
    gate = _SIGMAS * sigma[echo, 0] + _ALIKE * abs(way)
    votes = np.zeros((len(_FACTORS), 2))
    for k, factor in enumerate(_FACTORS):
        can_tell = min(abs(factor), abs(factor - 1)) * abs(way) > 1.5 * gate
        for side, expected in enumerate((way, factor * way)):
            votes[k, side] = len(np.unique(echo[can_tell & (abs(change - expected) < gate)]))
    return votes
