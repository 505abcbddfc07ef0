"""What the node has learnt goes on: from the last run, to the next, and into a config that is reread."""

import gc
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.errors import InputError, printable
from fusion_node.service import supervisor
from fusion_node.service.stages import Stages, in_background, reread
from fusion_node.service.state.snapshot import restore, snapshot
from fusion_node.service.state.store import SAVE_EVERY_S, Store
from fusion_node.service.status import Health
from fusion_node.service.web.server import Routes
from fusion_node.wire.messages import Track

Build = Callable[[Network], Stages]

_CRASH_SHOWN_S = 10.0


def first_stages(network: Network, build: Build, store: Store | None, log: Any) -> Stages:
    stages = build(network)
    if store and (saved := store.load()):
        try:
            changed = restore(saved, stages.intake, stages.pipeline, is_restart=True)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            store.set_aside(f"does not fit this node: {error!r}")
            return build(network)
        age_s = time.time() - saved["saved_at"]
        log.info("state loaded", age_s=round(age_s, 1), new_sensors=changed[:20])
        if tracker := stages.pipeline.tracker:  # so that the page has them before their next update
            stages.findings.trails.note(tracker.latest, time.monotonic() - max(age_s, 0.0))
    return stages


class Lifecycle:
    def __init__(
        self,
        stages: Stages,
        build: Build,
        store: Store | None,
        health: Health,
        routes: Routes | None,
        signals: supervisor.Signals,
        log: Any,
        now: float,
    ) -> None:
        self.stages, self._build, self._store = stages, build, store
        self._health, self._routes, self._signals, self._log = health, routes, signals, log
        self._reloading: Future[tuple[Stages, list[str], list[object]]] | None = None
        self._of_config, self._saved_at, self.has_new_config = list[Problem](), -math.inf, False
        self._signals_seen = 0
        self._started_at, health.own_problems = now, self._problems
        if tracker := stages.pipeline.tracker:
            health.events.use(stages.intake.network, [*tracker.latest, *tracker.messages])
        self._show(stages, now)

    @property
    def is_building(self) -> bool:
        return self._reloading is not None and not self._reloading.done()

    def _problems(self, now: float) -> list[Problem]:
        problems = [*self._of_config, *(self._store.problems() if self._store else ())]
        if self._store and self._store.has_crashed and now - self._started_at < _CRASH_SHOWN_S:
            message = "The last run ended without saving its state, so its last seconds are lost."
            problems.append(Problem("unclean_stop", message))
        return problems

    def _show(self, stages: Stages, now: float) -> None:
        self._health.become_ready(now, stages.intake, stages.findings, stages.pipeline.tracker)
        self._health.events.use(stages.intake.network, ())
        if self._routes:
            self._routes.intake = stages.intake

    def note_tracks(self, messages: list[Track]) -> None:
        """Call it before they are published, so that no later run takes back a number or an end."""
        if self._store and messages:
            if tracker := self.stages.pipeline.tracker:
                self._store.reserve(tracker.numbering, tracker.numbered)
            self._store.note_ends(messages)

    def save_if_due(self, now: float) -> None:
        """All track messages so far must have been published."""
        if self._store and now - self._saved_at >= SAVE_EVERY_S and self._store.is_idle:
            self._saved_at = now
            saved = snapshot(self.stages.intake, self.stages.pipeline)
            self._store.save(saved | {"is_running": True})

    def stop(self) -> list[Track]:
        """Save the state, and return the ends of the tracks that will not go on at the next start."""
        store, pipeline = self._store, self.stages.pipeline
        if store and store.save_last(snapshot(self.stages.intake, pipeline)):
            if pipeline.tracker:
                store.reserve(pipeline.tracker.numbering, pipeline.tracker.numbered, ahead=0)
            return []
        messages = pipeline.take_tracks(is_last=True)
        # An end that the folder cannot record would be taken back, so the next run must give it.
        lasting = store.note_ends(messages) if store else set()
        return [message for message in messages if message.track not in lasting]

    def poll_reload(self) -> bool:
        """After a SIGHUP. Says whether a new config is ready to take."""
        if self._reloading is None:
            self._signals_seen, running = self._signals.reload, self.stages.intake.network

            def prepare() -> tuple[Stages, list[str], list[object]]:
                gc.collect()  # a replaced network is in a cycle, and the node seldom collects
                network, pending, overlays = reread(running)
                return self._build(network), pending, overlays

            self._reloading = in_background(prepare)
        if not self._reloading.done():
            return False
        self._signals.reload -= self._signals_seen  # one that came meanwhile is still to be served
        if error := self._reloading.exception():
            cause = printable(str(error) if isinstance(error, InputError) else repr(error), 1000)
            self._log.error("config refused", cause=cause)
            end = "" if cause.endswith("?") else "."
            self._of_config = [
                Problem("config_refused", f"The new config was refused: {cause}{end}")
            ]
            self._reloading = None
        self.has_new_config = error is None
        return self.has_new_config

    def take_new_config(self, now: float) -> list[Track]:
        """The backlog must be empty. Returns the ends of any tracks that cannot go on."""
        assert self._reloading
        old, (new, pending, overlays) = self.stages, self._reloading.result()
        self._reloading, self.has_new_config = None, False
        ends = old.pipeline.take_tracks(is_last=not new.pipeline.tracker)
        new.pipeline.follow_on(old.pipeline)
        changed = restore(
            snapshot(old.intake, old.pipeline), new.intake, new.pipeline, is_restart=False
        )
        lost = new.intake.take_over(old.intake, now)
        new.findings.trails, self.stages = old.findings.trails, new
        self._show(new, now)
        if self._routes:
            self._routes.show_map(new.intake.network, overlays)
        message = f"These keys were changed, and need a restart: {', '.join(pending)}."
        self._of_config = [Problem("restart_needed", message)] if pending else []
        self._log.info(
            "config reread", new_sensors=changed[:20], needs_restart=pending, waiting_lost=lost
        )
        return ends
