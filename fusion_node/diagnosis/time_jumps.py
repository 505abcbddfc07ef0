"""What the node's own clock shows of the sensors' clocks, while their reports come in real time."""

import statistics
from collections.abc import Iterator, Sequence

from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.diagnosis.wrong_clocks import wrong_clock
from fusion_node.fusion.idle import latest_time_s
from fusion_node.fusion.sensors import SensorLog
from fusion_node.tracking.clock import LATE_US

# The reports must have kept pace with the node's clock for this long; a fast replay does not.
_PACED_S = 5.0
_MOST_WATCHED, _MOST_NAMED = 256, 10


class TimeJumps:
    """A sensor's lead is its latest time less the node's time when that report came."""

    def __init__(self, network: Network) -> None:
        self._network = network
        # Reports may be held back for the timeout, and a signal takes time to cross the network.
        self._least_s = 1e-6 * LATE_US + network.config.input.join_timeout_s
        self._least_s += network.span_m / network.speed_mps
        self._leads_s: dict[int, float] = {}
        self._heard_at: dict[int, float] = {}
        self._paced: set[int] = set()  # whose latest report kept the lead of the one before
        self._jumped: set[int] = set()  # and have not agreed with the others since
        self._paced_since = self._looked_at = float("-inf")
        self._found: list[Problem] = []

    def problems(self, sensors: Sequence[SensorLog], now: float) -> list[Problem]:
        """`sensors` are those that have reported of late."""
        if now - self._looked_at >= 1.0:
            leads_s = {
                sensor.index: latest_time_s(report) - sensor.last_heard
                for sensor in sensors[:_MOST_WATCHED]
                # An emitter's receiver may stamp an empty report with any time.
                if (report := sensor.last_report)
                and (report.delays_s or not self._network.shares_offset[sensor.index])
            }
            changes_s = {i: s - self._leads_s[i] for i, s in leads_s.items() if i in self._leads_s}
            self._note_pace(sensors[:_MOST_WATCHED], changes_s)
            self._leads_s, self._looked_at = self._leads_s | leads_s, now
            self._found = [*self._of_all(list(changes_s.values()), now), *self._of_some(changes_s)]
        return self._found

    def _note_pace(self, sensors: Sequence[SensorLog], changes_s: dict[int, float]) -> None:
        """Only a new report can show it. When a fast replay stops, all leads stand still, far apart."""
        for sensor in sensors:
            i = sensor.index
            if i in changes_s and sensor.last_heard != self._heard_at[i]:
                if abs(changes_s[i]) <= self._least_s:
                    self._paced.add(i)
                else:
                    self._paced.discard(i)
            self._heard_at[i] = sensor.last_heard

    def _of_all(self, changes_s: list[float], now: float) -> Iterator[Problem]:
        """No sensor's clock can show such a jump against another's."""
        if not changes_s:
            self._paced_since = now
        elif abs(change_s := statistics.median_low(changes_s)) > self._least_s:
            was_paced, self._paced_since = now - self._paced_since >= _PACED_S, now
            if was_paced and abs(statistics.median_high(changes_s) - change_s) < self._least_s:
                message = f"The time of most reports has jumped by {change_s:+,.1f} s"
                yield Problem("wrong_clock", message + ", which tracks may not outlast.")

    def _of_some(self, changes_s: dict[int, float]) -> Iterator[Problem]:
        """Several receivers of emitters that are off together still join, and give fixes of their own."""
        network = self._network
        self._jumped |= {i for i, change_s in changes_s.items() if abs(change_s) > self._least_s}
        paced_s = {
            i: self._leads_s[i]
            for i in changes_s
            if i in self._paced
            and network.shares_offset[i]
            and network.clock_of[i] == network.shared_clock
        }
        if 2 * len(paced_s) <= len(changes_s):
            return
        steady_s = [lead_s for i, lead_s in paced_s.items() if i not in self._jumped]
        usual_s = statistics.median_low(
            steady_s if 2 * len(steady_s) >= len(paced_s) else paced_s.values()
        )
        off = [i for i, lead_s in paced_s.items() if abs(lead_s - usual_s) > 2 * self._least_s]
        self._jumped -= paced_s.keys() - off
        for i in off[:_MOST_NAMED]:
            yield wrong_clock(network.ids[i], paced_s[i] - usual_s)
