"""A whole node but for its sockets, with its config file and its state, on a clock that the test moves."""

import contextlib
from functools import partial
from types import SimpleNamespace

import structlog
from structlog.testing import ReturnLogger

from fusion_node.config.network import load_network
from fusion_node.config.tomlfile import as_toml
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.model.dwell import messages_of
from fusion_node.service.lifecycle import Lifecycle, first_stages
from fusion_node.service.stages import build_stages
from fusion_node.service.state.store import Store
from fusion_node.service.status import Health
from fusion_node.wire.messages import frames_of

_LOG = structlog.wrap_logger(ReturnLogger())


class SimulatedService(contextlib.AbstractContextManager):
    """It takes the steps of `service/loop.py`. `estimates` and `tracks` hold all that it has published."""

    def __init__(self, folder, config):
        self.path, self.now, self._runs = folder / "node.toml", 0.0, 0
        self.estimates, self.tracks = [], []
        self.path.write_text(as_toml(config))
        self.start()

    def __exit__(self, *_):
        self.crash()

    def start(self):
        network, self.counters = load_network(self.path), new_counters()
        self._cleanup, self._signals = contextlib.ExitStack(), SimpleNamespace(reload=0)
        self._runs += 1
        build = partial(build_stages, counters=self.counters, run=self._runs, log=_LOG)
        self._store = Store(network, self._cleanup) if network.config.state else None
        intake = Intake(network, self.counters)
        self.health = Health(intake, self.counters, self._runs, _LOG, self.now)
        stages = first_stages(network, build, self._store, _LOG)
        self._lifecycle = Lifecycle(
            stages, build, self._store, self.health, None, self._signals, _LOG, self.now
        )
        self._publish(self.pipeline.take_tracks())

    def crash(self):
        self._wait_for_the_disk()
        self._cleanup.close()

    def stop(self):
        self.intake.join.close_all(self.now)
        self._solve()
        self._publish(self.pipeline.take_tracks(flushes=True))
        self._publish(self._lifecycle.stop())
        self.crash()

    def reload(self, config):
        self.path.write_text(as_toml(config))
        self._signals.reload += 1
        if not self._lifecycle.poll_reload():
            self._lifecycle._reloading.result()
            assert self._lifecycle.poll_reload()
        self._solve()
        self._publish(self.pipeline.take_tracks(flushes=True))
        self._publish(self._lifecycle.take_new_config(self.now))
        self._publish(self.pipeline.take_tracks())

    @property
    def intake(self):
        return self._lifecycle.stages.intake

    @property
    def pipeline(self):
        return self._lifecycle.stages.pipeline

    def take(self, reports, now):
        self.now = now
        self.intake.join.expire(now)
        if reports:
            self.health.last_message_at = now
            self.intake.take_all(list(map(frames_of, reports)), now)
        self._solve()

    def status(self):
        """The work of each second."""
        self.pipeline.let_tracks_coast(self.intake.sensors, self.now)
        self._publish(self.pipeline.take_tracks())
        self._lifecycle.save_if_due(self.now)
        self._wait_for_the_disk()
        return self.health.update(self.now)

    def play(self, steps, rate_hz):
        """Each step is a list of reports. Returns the problems of each second."""
        problems, start = [], self.now
        for k, reports in enumerate(steps, 1):
            self.take(reports, start + k / rate_hz)
            if k / rate_hz >= len(problems) + 1:
                problems.append(self.status()["problems"])
        return problems

    def _wait_for_the_disk(self):
        if self._store and self._store._writer.is_alive():
            self._store._writer.join()

    def _solve(self):
        if dwells := self.intake.join.backlog.take(self.now, 1 << 30):
            solved = self.pipeline.solve(dwells)
            self.health.note_published(dwells, solved, messages_of(solved), self.now)
            self.estimates += [each.estimate for each in solved]
            self._publish(self.pipeline.take_tracks())

    def _publish(self, tracks):
        self._lifecycle.note_tracks(tracks)
        self.health.trails.note(tracks, self.now)
        self.tracks += tracks
