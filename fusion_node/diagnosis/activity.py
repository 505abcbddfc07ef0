"""What happened in the last few seconds, from the differences between running totals."""

import statistics
from collections import Counter, deque
from typing import NamedTuple

from fusion_node.diagnosis.silences import Silences
from fusion_node.fusion.counters import Counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.sensors import SensorLog

_WINDOW_S, _WINDOW_DWELLS = 5.0, 5
_NOTHING: Counter[str] = Counter()


class _Totals(NamedTuple):
    at: float
    node: Counter[str]
    sensors: list[Counter[str]]


class Activity:
    """The window stretches with the time between dwells, so a slow radar is not taken for dead."""

    def __init__(self, intake: Intake, counters: Counters, now: float) -> None:
        # A link of one leg sends nothing out, so it has nothing to report until an emitter does.
        may_idle = [legs == 1 for legs in intake.network.legs_of]
        self.silences = [Silences(now, own) for own in may_idle]
        self.traffic = Silences(now, all(may_idle))  # of all messages, good or bad
        self.started_at = self.now = now
        self.span_s = self.period_s = 0.0
        self.node: Counter[str] = Counter()
        self.sensors: list[Counter[str]] = [Counter() for _ in intake.sensors]
        self._intake, self._counters = intake, counters
        self._latest = [(0, _NOTHING)] * len(intake.sensors)
        self._history = deque([self._totals()], maxlen=600)
        self._periods: deque[float] = deque(maxlen=5)
        self._last_report: tuple[float, int] | None = None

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
            silences.update(
                self.now, sensor.last_heard, sensor.reports, self.period_s, are_others_heard
            )

    def _track_period(self) -> None:
        transmitter = self._intake.sensors[0]
        if self._last_report and (reports := transmitter.reports - self._last_report[1]):
            self._periods.append((transmitter.last_heard - self._last_report[0]) / reports)
            self.period_s = statistics.median_low(self._periods)
        if transmitter.reports:
            self._last_report = transmitter.last_heard, transmitter.reports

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
