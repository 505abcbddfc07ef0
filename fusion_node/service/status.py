"""The node's status, made once a second, and the warnings that go with it."""

import math
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from msgspec.structs import asdict

from fusion_node import __version__
from fusion_node.calibration.clocks.synchroniser import SHARED_STATUS
from fusion_node.calibration.history import History
from fusion_node.diagnosis.activity import Activity
from fusion_node.diagnosis.declines import Declines
from fusion_node.diagnosis.findings import Findings
from fusion_node.diagnosis.problems import Problem
from fusion_node.diagnosis.steady import Steady
from fusion_node.diagnosis.traffic import Diagnosis
from fusion_node.diagnosis.trails import Trails
from fusion_node.fusion.counters import REASONS, Counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.joins.dwells import REPORT_OVERHEAD
from fusion_node.fusion.sensors import SensorLog
from fusion_node.history.writer import HistoryWriter
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.service.events import Events
from fusion_node.wire.messages import VERSION

if TYPE_CHECKING:
    from fusion_node.tracking.tracker import Tracker

Status = dict[str, Any]

LATENCY_BOUNDS_S = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0)
SENSOR_STATES = ("waiting", "ok", "faulty", "silent")
_WARNING_INTERVAL_S = 30.0
_STUCK_S = 10.0
_CHECKED_TOGETHER = 32  # dwells. One at a time, each check would run from a cold cache
_DOUBTFUL = frozenset(("poor_fit", "long_leg", "unchecked"))
_NO_STATISTICS = History().statistics()


class Health:
    """The loop writes to this; the web server's threads only read from it."""

    def __init__(self, intake: Intake, counters: Counters, run: int, log: Any, now: float) -> None:
        self.state, self.updated_at = "starting", now
        self.last_message_at = -float("inf")
        self.recording_failure: str | None = None
        self.events = Events(intake.network, counters, run, log)
        self.history: HistoryWriter | None = None
        # Of the process, not the traffic. It takes the time.
        self.own_problems: Callable[[float], list[Problem]] = lambda _: []
        # For the page, each with its dwell's closing time. Estimates stay encoded: to hold their
        # many objects, and free them later from a cold cache, costs as much as the checks do.
        self.recent_estimates: deque[tuple[float, bytes]] = deque(maxlen=128)
        self._latency_counts, self._latency_sum_s = [0] * (len(LATENCY_BOUNDS_S) + 1), 0.0
        self._latencies_s: list[float] = []
        self._unchecked, self._unchecked_solved = list[Dwell](), Solved()
        self._counters, self._run, self._log, self._started_at = counters, run, log, now
        self._warned: dict[object, float] = {}  # when each kind of warning was last logged
        self._refusals_logged = dict.fromkeys(REASONS["reports_rejected"], 0)
        self._standing: set[tuple[str, str | None]] = set()
        self._declines = Declines(bool(intake.network.plot_radars))
        self._echoes = self._good_fixes = 0
        self._silence: list[Problem] = []
        self._follow(now, intake, Findings(intake.network), None)
        self.status = self._status([])

    def _follow(
        self, now: float, intake: Intake, findings: Findings, tracker: "Tracker | None"
    ) -> None:
        network = intake.network
        self._intake = intake
        self.findings = findings
        self.tracker = tracker
        self.recent_dwells: deque[Dwell] = deque(
            maxlen=32 * min(len(network.config.all_transmitters), 8)
        )
        self.network, self._activity = network, Activity(intake, self._counters, now)
        self._diagnosis, self._steady = Diagnosis(network, intake, self._activity), Steady()
        self._found: list[Problem] = []

    @property
    def trails(self) -> Trails:
        return self.findings.trails

    def state_at(self, now: float) -> str:
        return self.state if now - self.updated_at < _STUCK_S else "stuck"

    def become_ready(
        self, now: float, intake: Intake, findings: Findings, tracker: "Tracker | None"
    ) -> None:
        """These come with the solver, which loads after the sockets are up; and with each new config."""
        self._catch_up()
        self._follow(now, intake, findings, tracker)
        self.state = "ready"

    def note_published(
        self, dwells: list[Dwell], solved: Solved, payloads: list[bytes], now: float
    ) -> None:
        self.recent_dwells += dwells
        for each, payload in zip(solved, payloads, strict=True):
            self.recent_estimates.append((closed_at := each.dwell.closed_at, payload))
            self._latencies_s.append(now - closed_at)
        self._unchecked += dwells
        self._unchecked_solved += solved
        if len(self._unchecked) >= _CHECKED_TOGETHER:
            self._catch_up()

    def _catch_up(self) -> None:
        latencies_s, below = sorted(self._latencies_s), 0
        for k, bound_s in enumerate((*LATENCY_BOUNDS_S, math.inf)):
            count = bisect_right(latencies_s, bound_s) - below
            self._latency_counts[k] += count
            if (below := below + count) == len(latencies_s):
                break
        self._latency_sum_s += sum(latencies_s)
        self._echoes += sum([d.size - REPORT_OVERHEAD * len(d.reports) for d in self._unchecked])
        self._good_fixes += sum(
            [_DOUBTFUL.isdisjoint(e.flags) and not e.is_doubtful for e in self._unchecked_solved]
        )
        self.findings.note(self._unchecked, self._unchecked_solved)
        self._latencies_s, self._unchecked, self._unchecked_solved = [], [], []

    def update(self, now: float, looks: bool = True) -> Status:
        """`looks` also runs the checks on the estimates, which are made for once a second."""
        self._catch_up()
        if looks and self.state != "starting":
            self._found = self.findings.problems(now, self._intake.join.synchroniser)
        self._activity.update(now, self.last_message_at)
        problems = (
            self._steady.problems(self._problems(now), now) if self.state != "starting" else []
        )
        problems += [*self.own_problems(now), *self._problems_of_history()]
        self._log_refusals(now)
        self._log_problems(problems, now)
        self.status, self.updated_at = self._status(problems), now
        return self.status

    def _problems(self, now: float) -> list[Problem]:
        problems = self._diagnosis.problems(self.last_message_at)
        # A new config begins the diagnosis afresh, but only a report ends a silence.
        if self.last_message_at < self._activity.started_at:
            problems = problems or [*self._silence]
        self._silence = [problem for problem in problems if problem.code == "no_reports"]
        # One cause gets one problem: a wrong unit, say, is a bias and a deafness too.
        named = {p.sensor or p.code for p in problems if p.code != "intermittent"}
        if "no_reports" not in named:
            problems += [
                problem for problem in self._found if (problem.sensor or problem.code) not in named
            ]
        counters = self._counters
        echoes = counters["arrivals_received"] or self._echoes
        declines = list(
            self._declines.problems(
                now, echoes, self._good_fixes, counters["track_messages"], bool(problems)
            )
        )
        problems = problems or declines
        if self.recording_failure:
            message = f"The recording has stopped: {self.recording_failure}."
            problems.append(Problem("recording_stopped", message))
        return problems

    def _problems_of_history(self) -> Iterator[Problem]:
        if not (history := self.history):
            return
        if history.failure:
            yield Problem(
                "history_not_written", f"The history cannot be written: {history.failure}."
            )
        for path, cause in list(history.damaged.items())[:1]:
            yield Problem("history_damaged", f"{path} cannot be used: {cause}.")

    def _status(self, problems: list[Problem]) -> Status:
        join, activity = self._intake.join, self._activity
        config, frame = self.network.config, self.network.frame
        faulty = {problem.sensor for problem in problems}
        histories = self.findings.calibration.watch.histories
        sensors = {
            sensor.id: self._sensor_status(sensor, sensor.id in faulty)
            | (histories[i].statistics() if i in histories else _NO_STATISTICS)
            for i, sensor in enumerate(self._intake.sensors)
        }
        return {
            "v": VERSION,
            "node": config.node.id,
            "run": self._run,
            "version": __version__,
            "kind": config.node.kind,
            "origin": asdict(frame.origin) if frame else None,
            "geoid_height_m": config.node.geoid_height_m,
            "state": self.state,
            "time_us": time.time_ns() // 1000,
            "uptime_s": activity.now - self._started_at,
            "counters": dict(self._counters),
            "dwells_waiting": join.dwells_waiting,
            "arrivals_waiting": join.arrivals_waiting,
            "tracks": len(self.trails.live) if config.tracking else None,
            "numbering": self.tracker.numbering if self.tracker else None,
            "rates_hz": {
                "reports": activity.rate_hz("reports_received"),
                "dwells": activity.rate_hz("dwells_opened"),
                "estimates": activity.rate_hz("estimates_published"),
            },
            "latency": {
                "bounds_s": LATENCY_BOUNDS_S,
                "counts": list(self._latency_counts),
                "sum_s": self._latency_sum_s,
            },
            "sensors": sensors,
            "zones": self.events.status(),
            "problems": [problem.as_map() for problem in problems],
        }

    def _sensor_status(self, sensor: SensorLog, is_faulty: bool) -> Status:
        activity, last, clocks = self._activity, sensor.last_report, self._intake.join.synchroniser
        clocks = clocks if self.network.shares_offset[sensor.index] else None
        if self.state != "starting" and activity.is_silent(sensor):
            state = (
                "faulty" if activity.sensors[sensor.index].total() > 0 and not last else "silent"
            )
        else:
            state = "faulty" if is_faulty else "ok" if last else "waiting"
        return {
            "state": state,
            "position_m": (last and last.position_m) or self.network.positions_m[sensor.index],
            "last_time_us": last.time_us if last else None,
            "last_report_age_s": max(activity.now - sensor.last_heard, 0.0) if last else None,
            "reports": sensor.reports,
            "rejected": sensor.rejected.total(),
            "lost": min(sensor.lost, 2**63 - 1),
            "restarts": sensor.restarts,
            "dwells_missed": max(self._intake.join.missed_by(sensor), 0),
            "clock": clocks.status(sensor.index, state == "silent") if clocks else SHARED_STATUS,
        }

    def _is_due(self, kind: object, now: float) -> bool:
        if now - self._warned.get(kind, -_WARNING_INTERVAL_S) < _WARNING_INTERVAL_S:
            return False
        self._warned[kind] = now
        return True

    def _log_refusals(self, now: float) -> None:
        for reason, logged in self._refusals_logged.items():
            total = self._counters[f"reports_rejected_{reason}"]
            if total > logged and (self._is_due(reason, now) or self.state == "stopping"):
                _, detail, sensor = self._intake.last_refusals[reason]
                self._log.warning(
                    "reports rejected",
                    reason=reason,
                    count=total - logged,
                    sensor=sensor,
                    last=detail,
                )
                self._refusals_logged[reason] = total

    def _log_problems(self, problems: list[Problem], now: float) -> None:
        """Log each problem as it begins and ends; one that comes and goes, now and then."""
        current = {(p.code, p.sensor): p for p in problems if p.code != "bad_reports"}
        for key, problem in current.items():
            if key not in self._standing and self._is_due(key, now):
                self._standing.add(key)
                self._log.warning("problem", **problem.as_map())
        for code, sensor in self._standing - current.keys():
            self._standing.remove((code, sensor))
            self._log.info("problem cleared", code=code, sensor=sensor)
