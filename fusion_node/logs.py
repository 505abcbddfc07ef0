"""Logs go to standard error: readable on a terminal, one JSON object a line elsewhere."""

import sys
from typing import Any

import structlog


class _Stderr:
    """A log that cannot be written, as on a full disk or a closed pipe, must not stop the program."""

    def write(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except OSError:
            pass

    info = warning = error = write


def get_logger() -> Any:
    if sys.stderr.isatty():
        stamp = structlog.processors.TimeStamper(fmt="%H:%M:%S", utc=False)
        renderer: Any = structlog.dev.ConsoleRenderer(sort_keys=False)
    else:
        stamp = structlog.processors.TimeStamper(fmt="iso")
        renderer = structlog.processors.JSONRenderer()
    return structlog.wrap_logger(_Stderr(), [structlog.processors.add_log_level, stamp, renderer])
