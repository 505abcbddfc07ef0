"""Poll one radar, and send each new frame to the node. Each radar has a thread, so none waits for another."""

import statistics
import threading
import time
from collections import deque
from collections.abc import Callable

from fusion_node.bridges.blah2.frames import RadarConfig, RadarError
from fusion_node.bridges.blah2.radar import Radar
from fusion_node.client import Reporter

_POLLS_A_FRAME, _SHORTEST_WAIT_S, _RETRY_S = 5, 0.02, 0.5
_STALE_FRAMES, _LEAST_STALE_S = 5, 3.0
# A config is read again after a gap of this many frames, which may have been a restart.
_GAP_FRAMES = 3
_QUIET_S, _SLOW = 60.0, 1.03
_SENDING = "is sending frames"


class Relay:
    def __init__(self, radar: Radar, reporter: Reporter, say: Callable[[str], object]) -> None:
        """`say` hears of each change in the radar's state."""
        self._radar, self._reporter, self._say = radar, reporter, say
        self._config: RadarConfig | None = None
        self._is_config_fresh = False
        self._timestamp: float | None = None
        self._new_at = time.monotonic()
        self._state, self._has_said_slow = "", False
        self._steps_s: deque[float] = deque(maxlen=7)  # between frames; a missed one is outvoted
        self._said_at: dict[str, float] = {}

    def run(self, stop: threading.Event) -> None:
        wait_s = 0.0
        while not stop.wait(wait_s):
            try:
                wait_s = max(self._poll() / _POLLS_A_FRAME, _SHORTEST_WAIT_S)
            except RadarError as error:
                self._is_config_fresh, wait_s = False, _RETRY_S
                self._enter(str(error))

    def _poll(self) -> float:
        """Returns the integration time."""
        config = self._config if self._config and self._is_config_fresh else self._read_config()
        frame, integration_s = self._radar.frame(), config.process.data.cpi
        quiet_s = time.monotonic() - self._new_at
        if frame is None or frame.timestamp == self._timestamp:
            if frame is None and self._state == _SENDING:
                self._enter("has restarted: it has no frame yet")
            elif quiet_s > max(_STALE_FRAMES * integration_s, _LEAST_STALE_S):
                self._enter("answers, but has no new frame; is its processor running?")
            return integration_s
        if quiet_s > _GAP_FRAMES * integration_s or frame.timestamp < (self._timestamp or 0):
            config = self._read_config()
        if self._timestamp is not None and frame.timestamp > self._timestamp:
            self._steps_s.append((frame.timestamp - self._timestamp) / 1e3)
        self._timestamp, self._new_at = frame.timestamp, time.monotonic()
        report = frame.as_report(self._radar.id, config.capture.fc, self._age_s(config))
        is_sent = self._reporter.send(report.time_us, report.delays_s, rates_mps=report.rates_mps)
        self._enter(_SENDING if is_sent else "has frames, but no node takes them; is it running?")
        return integration_s

    def _age_s(self, config: RadarConfig) -> float:
        """A host that is slower than real time keeps its buffer full, and works on the oldest part."""
        data = config.process.data
        step_s = statistics.median_low(self._steps_s or [data.cpi])
        is_slow = step_s > _SLOW * data.cpi
        if is_slow and not self._has_said_slow and len(self._steps_s) == self._steps_s.maxlen:
            self._has_said_slow = True
            self._say(
                f"radar {self._radar.id} is slower than real time: a frame of {data.cpi:g} s takes "
                f"{step_s:.2f} s, so its times are set back by its buffer"
            )
        return data.cpi * (max(data.buffer, 1.0) - 0.5 if is_slow else 0.5)

    def _read_config(self) -> RadarConfig:
        before, self._config = self._config, self._radar.config()
        self._is_config_fresh = True
        if before and before.location != self._config.location:
            self._say(f"radar {self._radar.id} has other sites than before; mend the node's config")
        return self._config

    def _enter(self, state: str) -> None:
        """A fault that comes and goes is said now and then."""
        kind, now = state.partition(":")[0], time.monotonic()
        if kind == self._state or now - self._said_at.get(kind, -_QUIET_S) < _QUIET_S:
            return
        self._state = kind
        if state != _SENDING:
            self._said_at[kind] = now
        self._say(f"radar {self._radar.id} {state}")
