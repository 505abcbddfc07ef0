"""The node's loop: take what has arrived, close what is due, solve a batch, publish."""

import math
import select
import time
from typing import TYPE_CHECKING

import msgspec
import zmq

from fusion_node.config.recorded import recorded_text
from fusion_node.fusion.counters import Counters
from fusion_node.logs import log_sink
from fusion_node.model.dwell import messages_of
from fusion_node.service import supervisor
from fusion_node.service.security import Gatekeeper
from fusion_node.service.sockets import Socket
from fusion_node.service.status import Health
from fusion_node.wire.messages import Event, Track, topic
from fusion_node.wire.recorder import Recorder

if TYPE_CHECKING:
    from fusion_node.service.lifecycle import Lifecycle
    from fusion_node.service.stages import Stages

# Of max_lag_s. A longer turn of reading would leave every dwell that it closed too old to solve.
_DRAIN_SHARE = 0.25
_DISCARD_SHARE = 0.5  # a flood never runs dry, and must leave most of the time for solving
_BATCH_SIZE = 2560  # in the units of the join's quota: 32 dwells of five plain reports
_CHECK_INTERVAL_S, _RELOAD_POLL_S = 1.0, 0.02
_STOP_DRAIN_S, _STOP_SOLVE_S = 0.2, 0.9
_SNDMORE = int(zmq.SNDMORE)
_send = zmq.backend.Socket.send  # without the wrapper, at half the cost


class Loop:
    def __init__(
        self,
        reports: Socket,
        estimates: Socket,
        health: Health,
        counters: Counters,
        signals: supervisor.Signals,
        gatekeeper: Gatekeeper | None,
        recorder: Recorder | None,
    ) -> None:
        self._reports, self._estimates = reports, estimates
        self._health, self._counters, self._signals = health, counters, signals
        self._gatekeeper, self._recorder = gatekeeper, recorder
        self._encode = msgspec.msgpack.Encoder().encode
        self._estimate_topic = topic("estimate", health.status["node"])
        self._track_topic = topic("track", health.status["node"])
        self._status_due = self._check_due = 0.0
        self._caught_up_at = math.inf
        # A ZeroMQ socket's descriptor tells of news only once the socket has been read dry. To wait
        # on that takes one system call, where zmq_poll takes several.
        self._poller, self._reports_fd = select.poll(), reports.fileno()
        self._poller.register(reports, select.POLLIN)
        self._poller.register(signals.wakeup, select.POLLIN)
        if gatekeeper:
            self._poller.register(gatekeeper.socket, select.POLLIN)

    def idle(self, seconds: float) -> None:
        """Keep the sockets and the status alive while the solver loads."""
        self._reports.poll(0)  # which lets it take its new connections
        self._answer_clients()
        self._wait(seconds)
        if (now := time.monotonic()) >= self._status_due:
            self._publish_status(now)

    def run(self, lifecycle: "Lifecycle") -> None:
        """Serve until a stop signal."""
        from fusion_node.service.inlet import Inlet  # it loads numba; the sockets do not wait

        self._inlet = Inlet(self._reports, self._recorder)
        self._reports.subscribe(b"")  # every topic, so that a wrong one is counted and explained
        self._lifecycle = lifecycle
        self._answer_clients()
        while not self._signals.stop:
            self._use(lifecycle.stages)
            self._serve()
            if lifecycle.has_new_config:
                now = time.monotonic()
                while self._join.backlog.dwells:
                    self._solve_batch(now)
                self._publish_tracks(self._pipeline.take_tracks(flushes=True))
                self._publish_tracks(lifecycle.take_new_config(now))
        self._finish()

    def _use(self, stages: "Stages") -> None:
        self._intake, self._pipeline = stages.intake, stages.pipeline
        self._join, self._max_lag_s = self._intake.join, self._intake.network.config.input.max_lag_s
        if self._recorder:
            self._recorder.note_config(recorded_text(self._intake.network))
        self._publish_tracks(self._pipeline.take_tracks())  # the ends of those that cannot go on
        self._check_due = 0.0
        self._publish_status(time.monotonic())

    def _serve(self) -> None:
        """Until a stop signal, or until a new config is ready."""
        join, inlet, signals, clock = self._join, self._inlet, self._signals, time.monotonic
        backlog = join.backlog.dwells
        while not signals.stop:
            if (deadline := join.next_deadline()) > self._status_due:
                deadline = self._status_due
            if signals.reload:
                if self._lifecycle.poll_reload():
                    return
                deadline = min(deadline, clock() + _RELOAD_POLL_S)
            has_news = self._wait(deadline - clock() if inlet.is_dry and not backlog else 0.0)
            now = clock()
            if has_news or not inlet.is_dry:
                self._drain(now)
            if inlet.is_dry:
                self._caught_up_at = math.inf
            else:
                self._keep_up(now)
                now = clock()
            if now >= deadline:
                join.expire(now)
            if backlog:
                self._solve_batch(now)
            if now >= self._status_due:
                if not backlog:
                    self._pipeline.let_tracks_coast(self._intake.sensors, now)
                    self._publish_tracks(self._pipeline.take_tracks())
                self._lifecycle.save_if_due(now)
                self._publish_status(clock())

    def _drain(self, now: float) -> None:
        if self._inlet.drain(self._intake, now, now + _DRAIN_SHARE * self._max_lag_s):
            self._health.last_message_at = now

    def _keep_up(self, started: float) -> None:
        """More has come than one turn takes. Solve for as long again, or reading would take all the
        time; and once that has lasted too long, throw away what waits."""
        now = time.monotonic()
        self._caught_up_at, until = min(self._caught_up_at, started), now + 2 * (now - started)
        while self._join.backlog.dwells and now < until:
            self._solve_batch(now)
            now = time.monotonic()
        if now - self._caught_up_at > self._max_lag_s:
            self._inlet.discard(
                self._intake, now + min(_DISCARD_SHARE * self._max_lag_s, _CHECK_INTERVAL_S)
            )
            self._caught_up_at = math.inf

    def _finish(self) -> None:
        """Take what is on its way, solve what is open, and publish the final counts."""
        self._health.state, started = "stopping", time.monotonic()
        supervisor.notify("STOPPING=1")
        while time.monotonic() < started + _STOP_DRAIN_S and self._reports.poll(20):
            self._drain(time.monotonic())
        self._join.close_all(time.monotonic())
        while self._join.backlog.dwells and time.monotonic() < started + _STOP_SOLVE_S:
            self._solve_batch(started)
        self._join.backlog.shed_all()
        self._publish_tracks(self._pipeline.take_tracks(flushes=True))
        self._publish_tracks(self._lifecycle.stop())
        self._check_due = 0.0
        self._publish_status(time.monotonic())

    def _wait(self, seconds: float) -> bool:
        """Wait for anything to happen, and say whether reports may be there."""
        has_news = False
        for source, _ in self._poller.poll(1000 * seconds if seconds > 0 else 0):
            if source == self._reports_fd:
                has_news = True
            elif source == self._signals.wakeup.fileno():
                self._signals.wakeup.recv(64)
            else:
                self._answer_clients()
        return has_news

    def _answer_clients(self) -> None:
        while self._gatekeeper and self._gatekeeper.socket.poll(0):
            self._counters["connections_refused"] += not self._gatekeeper.answer()

    def _solve_batch(self, now: float) -> None:
        dwells = self._join.backlog.take(now, _BATCH_SIZE, self._pipeline.best_batch)
        solved = self._pipeline.solve(dwells)
        payloads = messages_of(solved)
        socket, name = self._estimates, self._estimate_topic
        for payload in payloads:
            _send(socket, name, _SNDMORE)
            _send(socket, payload)
        self._health.note_published(dwells, solved, payloads, time.monotonic())
        if self._pipeline.tracker:
            self._publish_tracks(self._pipeline.take_tracks())

    def _publish_tracks(self, tracks: list[Track]) -> None:
        self._lifecycle.note_tracks(tracks)
        payloads = list(map(self._encode, tracks))
        for payload in payloads:
            _send(self._estimates, self._track_topic, _SNDMORE)
            _send(self._estimates, payload)
        self._health.trails.note(tracks, time.monotonic())
        if history := self._health.history:
            history.add_tracks(tracks, payloads)
        if events := self._health.events.of_tracks(tracks):
            self._publish_events(events)

    def _publish_events(self, events: list[Event]) -> None:
        for event in events:
            self._estimates.send_multipart(
                [topic("event", event.node), payload := self._encode(event)]
            )
            if history := self._health.history:
                history.add_event(event, payload)

    def _publish_status(self, now: float) -> None:
        if self._recorder:
            self._counters["records_written"] = self._recorder.written
            self._counters["records_replayed"] = self._recorder.replayed
            self._health.recording_failure = self._recorder.failure
        if history := self._health.history:
            self._counters["history_written"] = history.written
            self._counters["history_dropped"] = history.dropped
        self._counters["log_lines_dropped"] = log_sink().dropped
        if checks := now >= self._check_due:
            self._check_due = now + _CHECK_INTERVAL_S
            supervisor.notify("WATCHDOG=1")
        status = self._health.update(now, checks)
        self._publish_events(self._health.events.of_status(status))
        if checks and history:
            history.flush()
        self._estimates.send_multipart([topic("status", status["node"]), self._encode(status)])
        self._status_due = min(
            now + self._health.network.config.output.status_interval_s, self._check_due
        )
