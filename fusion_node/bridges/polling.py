"""Ask a device over HTTP, within a fixed time and size. No redirect is followed."""

import contextlib
import http.client
import re
import socket
import threading
from urllib.parse import urlsplit

from fusion_node.errors import printable

PATIENCE_S = 3.0
_MOST_BYTES = 1 << 20


class DeviceError(Exception):
    """What is wrong with a device, as the rest of a sentence that begins with its name."""


class Server:
    def __init__(self, url: str, usual_port: int, routes: str, example: str) -> None:
        """What matches the pattern `routes` at the URL's end is left out. Raises ValueError."""
        parts = urlsplit(url if "://" in url else f"http://{url}")
        self.host, self._is_secure = parts.hostname or "", parts.scheme == "https"
        self.port = parts.port or (443 if self._is_secure else 80 if "://" in url else usual_port)
        self.prefix = re.sub(f"({routes})?/*$", "", parts.path)
        is_plain = re.fullmatch(r"[\w.:-]+[\w./~%-]*", self.host + self.prefix, re.ASCII)
        if parts.scheme not in ("http", "https") or parts.query or parts.username or not is_plain:
            raise ValueError(f"it must look like {example}")

    def get(self, route: str) -> bytes:
        kind = http.client.HTTPSConnection if self._is_secure else http.client.HTTPConnection
        link, is_late = kind(self.host, self.port, timeout=PATIENCE_S), threading.Event()
        try:
            link.connect()
            # A socket's own timeout starts again with each byte, so a trickle would never end.
            alarm = threading.Timer(PATIENCE_S, _cut, (link.sock, is_late))
            alarm.daemon = True
            alarm.start()
            try:
                link.request("GET", self.prefix + route)
                with link.getresponse() as response:
                    status, body = response.status, response.read(_MOST_BYTES + 1)
            finally:
                alarm.cancel()
        except (OSError, UnicodeError, ValueError, http.client.HTTPException) as error:
            if not (is_late.is_set() or isinstance(error, TimeoutError)):
                raise DeviceError(_failure(error)) from None
            is_late.set()
        finally:
            link.close()
        if is_late.is_set():
            raise DeviceError(f"hangs: it gave no whole answer in {PATIENCE_S:g} s")
        if len(body) > _MOST_BYTES:
            raise DeviceError(f"sends an endless body: over {_MOST_BYTES >> 20} MiB")
        if status != 200:
            raise DeviceError(f"answers {route} with the status {status}; is that its API's port?")
        return body


def _cut(link: socket.socket, is_late: threading.Event) -> None:
    is_late.set()
    with contextlib.suppress(OSError):
        link.shutdown(socket.SHUT_RDWR)


def _failure(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"is down: {printable(error.strerror or str(error))}"
    return f"sends something that is no HTTP: {printable(repr(error), 100)}"
