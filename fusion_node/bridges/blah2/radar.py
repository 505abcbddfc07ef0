"""Ask one radar over HTTP, within a fixed time and size.

Only its two routes are ever asked for, and no redirect is followed: a GET of another route switches
its recording of raw samples.
"""

import contextlib
import http.client
import re
import socket
import threading
from urllib.parse import urlsplit

from fusion_node.bridges.blah2.frames import Frame, RadarConfig, RadarError, frame_in, parsed
from fusion_node.config.schema import check_id
from fusion_node.errors import InputError, printable

PATIENCE_S = 3.0
_PORT, _MOST_BYTES = 3000, 1 << 20


class Radar:
    def __init__(self, argument: str) -> None:
        """From `[ID=]URL`. The id is by default made of the host and the port."""
        name, _, url = argument.partition("=") if "=" in argument else ("", "", argument)
        try:
            parts = urlsplit(url if "://" in url else f"http://{url}")
            self._host, port = parts.hostname or "", parts.port
            self._is_secure = parts.scheme == "https"
            self._port = port or (443 if self._is_secure else 80 if "://" in url else _PORT)
            self._prefix = re.sub(r"(/api(/detection|/config)?)?/*$", "", parts.path)
            is_plain = re.fullmatch(r"[\w.:-]+[\w./~%-]*", self._host + self._prefix, re.ASCII)
            if (
                parts.scheme not in ("http", "https")
                or parts.query
                or parts.username
                or not is_plain
            ):
                raise ValueError("it must look like north=http://192.168.1.20:3000")
            if "/capture" in self._prefix.lower():
                raise ValueError("that route switches the radar's recording; leave it out")
            self.id = name or as_id(f"{self._host}-{self._port}{self._prefix}")
            check_id(self.id)
        except ValueError as error:
            raise InputError(f"radar {printable(argument, 100)}: {error}") from None

    def config(self) -> RadarConfig:
        return parsed(self._get("/api/config"), RadarConfig)

    def frame(self) -> Frame | None:
        return frame_in(self._get("/api/detection"))

    def _get(self, route: str) -> bytes:
        kind = http.client.HTTPSConnection if self._is_secure else http.client.HTTPConnection
        link, is_late = kind(self._host, self._port, timeout=PATIENCE_S), threading.Event()
        try:
            link.connect()
            # A socket's own timeout starts again with each byte, so a trickle would never end.
            alarm = threading.Timer(PATIENCE_S, _cut, (link.sock, is_late))
            alarm.daemon = True
            alarm.start()
            try:
                link.request("GET", self._prefix + route)
                with link.getresponse() as response:
                    status, body = response.status, response.read(_MOST_BYTES + 1)
            finally:
                alarm.cancel()
        except (OSError, UnicodeError, ValueError, http.client.HTTPException) as error:
            if not (is_late.is_set() or isinstance(error, TimeoutError)):
                raise RadarError(_failure(error)) from None
            is_late.set()
        finally:
            link.close()
        if is_late.is_set():
            raise RadarError(f"hangs: it gave no whole answer in {PATIENCE_S:g} s")
        if len(body) > _MOST_BYTES:
            raise RadarError(f"sends an endless body: over {_MOST_BYTES >> 20} MiB")
        if status != 200:
            raise RadarError(f"answers {route} with the status {status}; is that its API's port?")
        return body


def as_id(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.]+", "-", text).strip("-")[:56]


def _cut(link: socket.socket, is_late: threading.Event) -> None:
    is_late.set()
    with contextlib.suppress(OSError):
        link.shutdown(socket.SHUT_RDWR)


def _failure(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"is down: {printable(error.strerror or str(error))}"
    return f"sends something that is no HTTP: {printable(repr(error), 100)}"
