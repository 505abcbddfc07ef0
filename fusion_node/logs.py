"""Logs go to standard error: readable on a terminal, one JSON object a line elsewhere."""

import atexit
import contextlib
import functools
import os
import queue
import select
import sys
import threading
from typing import Any

import structlog

_QUEUED_LINES = 1000
_FLUSH_S = 0.3


class _Stderr:
    """A thread does the writing, so that a full pipe or disk costs log lines and nothing else."""

    def __init__(self) -> None:
        self.dropped = 0
        self._lines: queue.Queue[str | threading.Event] = queue.Queue(_QUEUED_LINES)
        threading.Thread(target=self._write_lines, name="log", daemon=True).start()
        atexit.register(self.flush)

    def write(self, line: str) -> None:
        try:
            self._lines.put_nowait(line)
        except queue.Full:
            self.dropped += 1

    info = warning = error = write

    def flush(self) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(written := threading.Event())
            written.wait(_FLUSH_S)

    def _write_lines(self) -> None:
        while True:
            line = self._lines.get()
            if isinstance(line, threading.Event):
                line.set()
                continue
            # Not through sys.stderr: a write that is stuck would hold its lock, and so the exit.
            data = (line + "\n").encode(errors="replace")
            try:
                while data:
                    select.select([], [2], [])
                    data = data[os.write(2, data) :]
            except OSError:
                self.dropped += 1


@functools.cache
def log_sink() -> _Stderr:
    return _Stderr()


def get_logger() -> Any:
    if sys.stderr.isatty():
        stamp = structlog.processors.TimeStamper(fmt="%H:%M:%S", utc=False)
        renderer: Any = structlog.dev.ConsoleRenderer(sort_keys=False)
    else:
        stamp = structlog.processors.TimeStamper(fmt="iso")
        renderer = structlog.processors.JSONRenderer()
    return structlog.wrap_logger(log_sink(), [structlog.processors.add_log_level, stamp, renderer])
