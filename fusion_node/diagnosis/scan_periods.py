"""Notice a turning radar whose plots do not go round in its `scan_period_s`."""

import math
from collections import deque
from collections.abc import Iterator

from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.model.dwell import Dwell, Solved

# A step from one plot to the next fits if it is off by less than so many sigmas, and this share of a turn.
_SIGMAS, _TURNS = 6.0, 0.02
# With a right period nearly all steps fit, and with a wrong one few do.
_STEPS, _LEAST_SHARE = 64, 0.4


class ScanPeriods:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._latest: dict[
            int, tuple[int, float]
        ] = {}  # each radar's last plot: its time and azimuth
        self._fits = {k: deque[bool](maxlen=_STEPS) for k in network.scan_periods_s}

    def note(self, dwells: list[Dwell], solved: Solved) -> None:
        for dwell in dwells:
            for k in dwell.reports.keys() & self._fits.keys():
                report = dwell.reports[k]
                if report.azimuths_deg and (azimuth_deg := report.azimuths_deg[0]) is not None:
                    self._note_plot(k, report.time_us, azimuth_deg / 360)

    def _note_plot(self, k: int, time_us: int, turns: float) -> None:
        earlier, self._latest[k] = self._latest.get(k), (time_us, turns)
        if earlier and (angle := self._network.azimuths[k]):
            expected = 1e-6 * (time_us - earlier[0]) / self._network.scan_periods_s[k]
            miss = abs(math.remainder(turns - earlier[1] - expected, 1.0))
            self._fits[k].append(
                miss < _TURNS * max(abs(expected), 1.0) + _SIGMAS * angle.sigma / math.tau
            )

    def problems(self, now: float) -> Iterator[Problem]:
        for k, fits in self._fits.items():
            if len(fits) == _STEPS and sum(fits) < _LEAST_SHARE * _STEPS:
                name, period_s = self._network.ids[k], self._network.scan_periods_s[k]
                message = f"The plots of {name} do not go round clockwise in {period_s:g} s."
                yield Problem("scan_period", message, name)
