"""Notice a sensor that sends a delay of 0 for an echo that it did not hear."""

from collections import Counter
from collections.abc import Iterator

from fusion_node.config.network import Network
from fusion_node.config.schema import Receiver
from fusion_node.diagnosis.problems import Problem
from fusion_node.errors import printable
from fusion_node.model.dwell import Dwell, Solved

_NOTED, _ENOUGH = 32, 5  # the first is of dwells in a second
_FORGETTING = 0.9


class ZeroDelays:
    def __init__(self, network: Network) -> None:
        self._network, self._dwells = network, list[Dwell]()
        self._zeros: dict[int, float] = {}  # by sensor, with the older ones fading
        # A delay that counts from the direct signal is 0 for that signal itself.
        self._from_direct = {
            i
            for i, sensor in enumerate(network.config.sensors)
            if isinstance(sensor, Receiver) and sensor.delay_reference == "direct_path"
        }

    def note(self, dwells: list[Dwell], _: Solved) -> None:
        if len(self._dwells) < _NOTED:
            self._dwells += dwells

    def problems(self, _: float) -> Iterator[Problem]:
        fresh = Counter(
            i
            for dwell in self._dwells[:_NOTED]
            for i, report in dwell.reports.items()
            if report.delays_s == [0.0] and i not in self._from_direct
        )
        self._dwells = []
        self._zeros = {
            i: _FORGETTING * self._zeros.get(i, 0.0) + fresh[i] for i in {*self._zeros, *fresh}
        }
        if sum(self._zeros.values()) >= _ENOUGH:
            most = max(self._zeros.values())
            names = [
                self._network.ids[i] for i in sorted(self._zeros) if self._zeros[i] > most / 10
            ]
            message = (
                f"Reports of {printable(', '.join(names))} hold a delay of 0, which no echo has."
            )
            yield Problem("zero_delays", message, names[0] if len(names) == 1 else None)
