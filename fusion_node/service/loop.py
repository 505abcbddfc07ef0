"""The node's loop: take what has arrived, close what is due, solve a batch, publish."""

import contextlib
import math
import time
from typing import TYPE_CHECKING

import msgspec
import zmq

from fusion_node.fusion.counters import Counters
from fusion_node.fusion.decode import Refusal
from fusion_node.fusion.intake import Intake
from fusion_node.logs import log_sink
from fusion_node.service import supervisor
from fusion_node.service.health.findings import Findings
from fusion_node.service.health.status import Health
from fusion_node.service.security import Gatekeeper
from fusion_node.service.sockets import Socket
from fusion_node.wire.messages import Track, topic
from fusion_node.wire.recording import Recorder

if TYPE_CHECKING:
    from fusion_node.fusion.pipeline import Pipeline

# Taking reports comes before solving them, until there are more than one turn can take.
_DRAIN_MESSAGES = 4096
_DRAIN_BYTES = 8 << 20
# Of max_lag_s. A longer turn would leave every dwell that it closed too old to solve.
_DRAIN_SHARE = 0.25
_BATCH_SIZE = 2560  # in the units of the join's quota: 32 dwells of five plain reports
_STATUS_INTERVAL_S = 1.0
_STOP_DRAIN_S, _STOP_SOLVE_S = 0.2, 0.9
_NOBLOCK, _SNDMORE, _POLLIN = int(zmq.NOBLOCK), int(zmq.SNDMORE), int(zmq.POLLIN)
_send = zmq.backend.Socket.send  # without the wrapper's options, at half its cost


class Loop:
    def __init__(
        self,
        reports: Socket,
        estimates: Socket,
        intake: Intake,
        health: Health,
        counters: Counters,
        signals: supervisor.StopSignals,
        gatekeeper: Gatekeeper | None,
        recorder: Recorder | None,
        max_lag_s: float,
    ) -> None:
        self._max_lag_s, self._caught_up_at = max_lag_s, math.inf
        self._reports, self._estimates = reports, estimates
        self._intake, self._join, self._health, self._counters = (
            intake,
            intake.join,
            health,
            counters,
        )
        self._signals, self._gatekeeper, self._recorder = signals, gatekeeper, recorder
        self._encode = msgspec.msgpack.Encoder().encode
        self._estimate_topic = topic("estimate", health.status["node"])
        self._track_topic = topic("track", health.status["node"])
        self._status_due = 0.0
        self._poller = zmq.Poller()
        for source in (reports, signals.wakeup.fileno(), gatekeeper.socket if gatekeeper else None):
            if source is not None:
                self._poller.register(source, _POLLIN)

    def idle(self, seconds: float) -> None:
        """Keep the sockets and the status alive while the solver loads."""
        self._wait(seconds)
        self._publish_status_if_due(time.monotonic())

    def run(self, pipeline: "Pipeline", findings: Findings) -> None:
        """Serve until a stop signal."""
        self._reports.subscribe(b"")  # every topic, so that a wrong one is counted and explained
        join, backlog, clock = self._join, self._join.backlog.dwells, time.monotonic
        now = clock()
        self._health.become_ready(now, findings)
        self._health.survey = pipeline.tracker.survey if pipeline.tracker else None
        self._publish_status(now)
        while not self._signals.received:
            deadline = min(join.next_deadline(), self._status_due)
            has_reports = self._wait(0.0 if backlog else deadline - clock())
            now = clock()
            if has_reports and not self._drain(now):
                self._keep_up(pipeline, now)
                now = clock()
            else:
                self._caught_up_at = math.inf
            if now >= deadline:
                join.expire(now)
            if backlog:
                self._solve_batch(pipeline, now)
            if now >= deadline:
                self._publish_status_if_due(clock())
        self._finish(pipeline)

    def _keep_up(self, pipeline: "Pipeline", started: float) -> None:
        """More has come than one turn takes. Solve for as long again, or reading would take all the
        time; and once that has lasted too long, throw away what waits."""
        now = time.monotonic()
        self._caught_up_at, until = min(self._caught_up_at, started), now + 2 * (now - started)
        while self._join.backlog.dwells and now < until:
            self._solve_batch(pipeline, now)
            now = time.monotonic()
        if now - self._caught_up_at > self._max_lag_s:
            self._discard_waiting(now + min(2 * self._max_lag_s, _STATUS_INTERVAL_S))
            self._caught_up_at = math.inf

    def _discard_waiting(self, until: float) -> None:
        """Every sensor's queue is emptied, so that what comes next makes whole dwells again."""
        receive, recorder, arrival_us = self._reports.recv, self._recorder, time.time_ns() // 1000
        count, by_topic = 0, dict.fromkeys((b"", *self._intake.topics), 0)
        with contextlib.suppress(zmq.Again):
            while count % 1024 or time.monotonic() < until:
                first = last = receive(_NOBLOCK, False)
                while last.more:
                    last = receive(_NOBLOCK, False)
                count, name = count + 1, first.bytes
                by_topic[name if name in by_topic else b""] += 1
                if recorder:
                    recorder.write(arrival_us, (first.bytes, last.bytes))
        self._intake.note_discarded(by_topic)

    def _finish(self, pipeline: "Pipeline") -> None:
        """Take what is on its way, solve what is open, and publish the final counts."""
        self._health.state, started = "stopping", time.monotonic()
        supervisor.notify("STOPPING=1")
        while time.monotonic() < started + _STOP_DRAIN_S and self._reports.poll(20):
            self._drain(time.monotonic())
        self._join.close_all(time.monotonic())
        while self._join.backlog.dwells and time.monotonic() < started + _STOP_SOLVE_S:
            self._solve_batch(pipeline, started)
        self._join.backlog.shed_all()
        self._publish_tracks(pipeline.take_tracks(is_last=True))
        self._publish_status(time.monotonic())

    def _wait(self, seconds: float) -> bool:
        """Wait for anything to happen, and say whether reports are there."""
        has_reports = False
        for source, _ in self._poller.poll(max(math.ceil(seconds * 1000), 0)):
            if source is self._reports:
                has_reports = True
            elif self._gatekeeper and source is self._gatekeeper.socket:
                self._counters["connections_refused"] += not self._gatekeeper.answer()
            else:
                self._signals.wakeup.recv(64)
        return has_reports

    def _drain(self, now: float) -> bool:
        """Take what waits, up to a limit, and say whether that was all."""
        receive, take, recorder = self._reports.recv, self._intake.take, self._recorder
        arrival_us, size = time.time_ns() // 1000 if recorder else 0, 0
        self._health.last_message_at, is_empty = now, False
        until = now + _DRAIN_SHARE * self._max_lag_s
        for count in range(1, _DRAIN_MESSAGES + 1):
            try:
                first = receive(_NOBLOCK, False)
            except zmq.Again:
                is_empty = True
                break
            second = receive(_NOBLOCK, False) if first.more else None
            if second is None or second.more:
                frames = self._refuse_odd_message(first, second)
            else:
                frames = name, payload = first.bytes, second.bytes
                take(name, payload, now)
            if recorder:
                recorder.write(arrival_us, frames)
            size += len(frames[-1])
            if size > _DRAIN_BYTES or (count % 128 == 0 and time.monotonic() > until):
                break
        if recorder:
            recorder.flush()
        return is_empty

    def _refuse_odd_message(self, first: zmq.Frame, second: zmq.Frame | None) -> tuple[bytes, ...]:
        """Count a message that is not two frames. Returns enough of it to be refused again."""
        count, more = 1 if second is None else 2, second is not None
        while more:
            count, more = count + 1, self._reports.recv(_NOBLOCK, False).more
        self._intake.refuse(Refusal("bad_frames", f"{count} frames, not a topic and a payload"))
        return (first.bytes,) if second is None else (first.bytes, second.bytes, b"")

    def _solve_batch(self, pipeline: "Pipeline", now: float) -> None:
        dwells = self._join.backlog.take(now, _BATCH_SIZE)
        solved = pipeline.solve(dwells)
        payloads = [self._encode(estimate) for _, estimate in solved]
        for payload in payloads:
            _send(self._estimates, self._estimate_topic, _SNDMORE)
            _send(self._estimates, payload)
        self._health.note_published(dwells, solved, payloads, time.monotonic())
        if pipeline.tracker:
            self._publish_tracks(pipeline.take_tracks())

    def _publish_tracks(self, tracks: list[Track]) -> None:
        for track in tracks:
            _send(self._estimates, self._track_topic, _SNDMORE)
            _send(self._estimates, self._encode(track))
        self._health.trails.note(tracks, time.monotonic())

    def _publish_status_if_due(self, now: float) -> None:
        if now >= self._status_due:
            self._publish_status(now)

    def _publish_status(self, now: float) -> None:
        if self._recorder:
            self._counters["records_written"] = self._recorder.written
            self._health.recording_failure = self._recorder.failure
        self._counters["log_lines_dropped"] = log_sink().dropped
        status = self._health.update(now)
        self._estimates.send_multipart([topic("status", status["node"]), self._encode(status)])
        self._status_due = now + _STATUS_INTERVAL_S
        supervisor.notify("WATCHDOG=1")
