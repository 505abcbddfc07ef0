"""What happened in the last few seconds, from the differences between running totals."""

import statistics
from collections import Counter, deque
from typing import NamedTuple

from fusion_node.diagnosis.silences import Silences, idlers
from fusion_node.fusion.counters import Counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.sensors import SensorLog

_WINDOW_S, _WINDOW_DWELLS = 5.0, 5
# Until a plot radar has shown how often it looks, it is taken to be as slow as most are.
_FIRST_PERIOD_S = 5.0
_NOTHING: Counter[str] = Counter()


class _Totals(NamedTuple):
    at: float
    node: Counter[str]
    sensors: list[Counter[str]]


class _Period:
    """The usual time between one sensor's reports."""

    def __init__(self, sensor: SensorLog, first_s: float) -> None:
        self.seconds, self._sensor = first_s, sensor
        self._periods: deque[float] = deque(maxlen=5)
        self._last_report: tuple[float, int] | None = None

    def update(self) -> None:
        sensor = self._sensor
        if self._last_report and (reports := sensor.reports - self._last_report[1]):
            self._periods.append((sensor.last_heard - self._last_report[0]) / reports)
            self.seconds = statistics.median_low(self._periods)
        if sensor.reports:
            self._last_report = sensor.last_heard, sensor.reports


class Activity:
    """The window stretches with the time between dwells, so a slow radar is not taken for dead."""

    def __init__(self, intake: Intake, counters: Counters, now: float) -> None:
        network, sensors = intake.network, intake.sensors
        turns_s = [network.scan_periods_s.get(i, 0.0) for i in range(len(sensors))]
        may_idle = idlers(network)
        self.silences = [Silences(now, *own) for own in zip(may_idle, turns_s, strict=True)]
        # This is of all messages, good or bad.
        self.traffic = Silences(now, all(may_idle), max(turns_s))
        # Each plot radar keeps its own pace. The other sensors keep that of the first of them.
        self._own_periods = {
            i: _Period(sensors[i], _FIRST_PERIOD_S) for i in network.plot_radars if not may_idle[i]
        }
        others = [s for s in sensors if s.index not in network.plot_radars]
        self._period = _Period(others[0], 0.0) if others else None
        self._has_common_pace = not all(may_idle[sensor.index] for sensor in others)
        self.started_at = self.now = now
        self.span_s = self.period_s = 0.0
        self.node: Counter[str] = Counter()
        self.sensors: list[Counter[str]] = [Counter() for _ in intake.sensors]
        self._intake, self._counters = intake, counters
        self._latest = [(0, _NOTHING)] * len(intake.sensors)
        self._history = deque([self._totals()], maxlen=600)

    def update(self, now: float, last_message_at: float) -> None:
        self.now = now
        self._track_period()
        self.traffic.update(now, last_message_at, self._counters["reports_received"], self.period_s)
        self._update_silences()
        latest, history = self._totals(), self._history
        window_s = max(_WINDOW_S, _WINDOW_DWELLS * self.period_s)
        while len(history) > 1 and now - history[1].at >= window_s - 0.5:
            history.popleft()
        self.span_s, self.node = now - history[0].at, latest.node - history[0].node
        self.sensors = [
            _NOTHING if new is old else new - old
            for new, old in zip(latest.sensors, history[0].sensors, strict=True)
        ]
        history.append(latest)

    def is_long_ago(self, at: float) -> bool:
        """Whether a radar would be called silent after so long."""
        return self.now - max(at, self.started_at) > self.traffic.patience_s(self.period_s)

    def is_silent(self, sensor: SensorLog) -> bool:
        return self.silences[sensor.index].is_silent

    def period_of(self, sensor: SensorLog) -> float:
        own = self._own_periods.get(sensor.index, self._period)
        return own.seconds if own else 0.0

    def rate_hz(self, counter: str) -> float:
        return self.node[counter] / self.span_s if self.span_s > 0 else 0.0

    def _update_silences(self) -> None:
        """The others count as heard if at least half of those that are not silent have reported."""
        sensors = list(zip(self._intake.sensors, self.silences, strict=True))
        heard = sum(silences.has_news(sensor.reports) for sensor, silences in sensors)
        live = sum(not silences.is_silent for silences in self.silences)
        for sensor, silences in sensors:
            others_heard = heard - silences.has_news(sensor.reports)
            others_live = live - (not silences.is_silent)
            are_others_heard = 2 * others_heard >= max(others_live, 1)
            period_s = self.period_of(sensor)
            silences.update(self.now, sensor.last_heard, sensor.reports, period_s, are_others_heard)

    def _track_period(self) -> None:
        """All the traffic keeps the pace of the slowest, since the others may have stopped."""
        periods = list(self._own_periods.values())
        if self._period and (self._has_common_pace or not periods):
            periods.append(self._period)
        for period in periods:
            period.update()
        self.period_s = max((period.seconds for period in periods), default=0.0)

    def _totals(self) -> _Totals:
        """A sensor that has sent nothing keeps its object, so that many idle ones cost little."""
        for s in self._intake.sensors:
            events = s.reports + s.joined + s.unmatched + s.rejected.total()
            if events != self._latest[s.index][0]:
                own = Counter(
                    reports=s.reports,
                    joined=s.joined,
                    unmatched=s.unmatched,
                    missed=self._intake.join.missed_by(s),
                    late=s.late,
                    lost=s.lost,
                    restarts=s.restarts,
                )
                own.update(s.rejected)
                self._latest[s.index] = events, own
        return _Totals(self.now, Counter(self._counters), [own for _, own in self._latest])
