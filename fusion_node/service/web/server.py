"""The read-only HTTP server: status, probes, metrics and the live page."""

import contextlib
import json
import re
import socket
import socketserver
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any

import msgspec

from fusion_node.config.network import Network
from fusion_node.config.schema import Http
from fusion_node.errors import InputError
from fusion_node.fusion.intake import Intake
from fusion_node.logs import get_logger
from fusion_node.service.sockets import is_local
from fusion_node.service.status import Health
from fusion_node.service.web.metrics import CONTENT_TYPE, Metrics
from fusion_node.service.web.overlays import read_overlays
from fusion_node.service.web.past import past_of
from fusion_node.service.web.sensors import bearings_of, centre_m, roles_of
from fusion_node.wire.messages import decode_estimate

Response = tuple[int, str, bytes | list[bytes]]

MAX_CONNECTIONS = 64
# However many browsers ask, an answer is made no more often than this.
_FRESH_S, _SKY_FRESH_S = 0.2, 2.0
_TEXT, _JSON = "text/plain; charset=utf-8", "application/json"
_FOREIGN_HOST = 403, _TEXT, b"this Host is not served; add it to http.allowed_hosts\n"
_FILE_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}


class Routes:
    def __init__(self, network: Network, health: Health) -> None:
        self._health, self._metrics = health, Metrics(health)
        self._files: dict[str, Response] = {
            f"/{file.name}": (200, f"{kind}; charset=utf-8", file.read_bytes())
            for file in (files(__package__) / "page").iterdir()
            if (kind := _FILE_TYPES.get(file.name.rpartition(".")[2]))
        }
        self._files["/"] = self._files.pop("/index.html")
        self._recent: dict[str, tuple[float, Response]] = {}
        self.intake: Intake | None = None  # the running stages', once there are any
        self.show_map(network, read_overlays(network, get_logger().warning))

    def show_map(self, network: Network, overlays: list[object]) -> None:
        settings = network.config.http or Http()
        credit = settings.tiles_credit
        if re.match(r"https?://([^/]+\.)?(openstreetmap|osm)\.\w+[:/]", settings.tiles or ""):
            credit = credit or "© OpenStreetMap contributors"  # Its licence requires that.
        zones = [
            {name: getattr(own, name) for name in ("id", "action", "polygons_m")}
            for own in network.zones
        ]
        base = {"tiles": settings.tiles, "credit": credit, "overlays": overlays, "zones": zones}
        self._files["/map"], self._configured_at = (
            (200, _JSON, json.dumps(base).encode()),
            time.time(),
        )
        self.policy = "default-src 'self'"
        if settings.tiles:
            self.policy += f"; img-src 'self' {'/'.join(settings.tiles.split('/')[:3])}"

    def get(self, address: str) -> Response:
        health, now, (path, _, query) = self._health, time.monotonic(), address.partition("?")
        if path == "/history" and health.history:
            try:
                return 200, "application/msgpack", past_of(health.history, query)
            except InputError as error:
                return 400, _TEXT, f"{error}\n".encode()
        if path in ("/healthz", "/readyz"):
            state = health.state_at(now)
            good = state == "ready" if path == "/readyz" else state != "stuck"
            return 200 if good else 503, _TEXT, f"{state}\n".encode()
        if path == "/status":
            return 200, _JSON, msgspec.json.encode(health.status)
        if path not in ("/metrics", "/live", "/sky"):
            return self._files.get(path, (404, _TEXT, b"not found\n"))
        fresh_s = _SKY_FRESH_S if path == "/sky" else _FRESH_S
        if path not in self._recent or now - self._recent[path][0] > fresh_s:
            self._recent[path] = now, self._render(path, now)
        return self._recent[path][1]

    def _render(self, path: str, now: float) -> Response:
        if path == "/sky":
            survey = self._health.tracker.survey if self._health.tracker else None
            return (
                200,
                _JSON,
                msgspec.json.encode(survey() if survey else {"clutter": [], "blind": []}),
            )
        return self._live(now) if path == "/live" else (200, CONTENT_TYPE, self._metrics.render())

    def _live(self, now: float) -> Response:
        """What the page draws. Its times are on the node's own clock."""
        # list() copies a deque without letting the loop run in between.
        dwells, estimates = list(self._health.recent_dwells), list(self._health.recent_estimates)
        network, status = self._health.network, self._health.status
        beams = [
            (dwell.closed_at, dwell.reports[k].beam or network.beams[k], network.ids[k])
            for dwell in dwells
            for k in range(len(network.beams))
            if k in dwell.reports
        ]
        feed = {
            "now_s": now,
            "status": status,
            "beams": [(at, beam) for at, beam, _ in beams],
            "beams_of": [name for _, _, name in beams],
            "beam": network.beam,
            "transmitters": list(zip(network.ids, network.beams, strict=False)),
            "transmitter": next((each.id for each in network.config.all_transmitters), None),
            "illuminators": list(network.illuminators_m.items()),
            "beacons": list(network.beacons_m.items()),
            "config": self._configured_at,
            "centre_m": centre_m(network, status["sensors"]),
            "roles": roles_of(network),
            "bearings": list(bearings_of(self.intake)) if self.intake else [],
            "range_max_m": network.config.targets.range_max_m,
            "tracks": self._health.trails.shown(),
            "coast_s": network.config.tracking and network.config.tracking.coast_s,
            "alerts": list(self._health.events.alerts),
            "has_history": self._health.history is not None,
            "has_clutter_map": bool(network.config.tracking and network.beams),
            "estimates": [(at, decode_estimate(payload)) for at, payload in estimates],
        }
        return 200, _JSON, msgspec.json.encode(feed)


def _name_of(host: str) -> str:
    return re.sub(r":\d*$", "", host.strip().lower()).removesuffix(".")


class _Handler(BaseHTTPRequestHandler):
    server: "WebServer"
    protocol_version = "HTTP/1.1"
    timeout = 10
    disable_nagle_algorithm = True
    wbufsize = 1 << 16

    def do_GET(self) -> None:
        self.wfile.writelines(self._send_head())

    def do_HEAD(self) -> None:
        self._send_head()

    def _send_head(self) -> list[bytes]:
        response: Response = _FOREIGN_HOST
        if all(map(self.server.serves, self.headers.get_all("Host", ()))):
            response = self.server.routes.get(self.path)
        code, content_type, body = response
        parts = body if isinstance(body, list) else [body]
        self.send_response_only(code)
        lengths = self.headers.get_all("Content-Length", ())
        if "Transfer-Encoding" in self.headers or any(length.strip() != "0" for length in lengths):
            self.send_header("Connection", "close")  # or its body would be read as a request
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(sum(map(len, parts))))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", self.server.routes.policy)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        return parts

    def log_message(self, format: str, *args: Any) -> None:
        pass


class WebServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, settings: Http, routes: Routes) -> None:
        host, _, port = settings.bind.rpartition(":")
        if host.startswith("["):
            self.address_family = socket.AF_INET6
        self.routes = routes
        self._connections: list[socket.socket] = []
        super().__init__((host.strip("[]").replace("*", ""), int(port)), _Handler)
        bound = self.socket.getsockname()
        self.url = f"http://{host if host.startswith('[') else bound[0]}:{bound[1]}"
        self._hosts = {_name_of(name) for name in ("localhost", host, *settings.allowed_hosts)}
        self._serves_any = not (settings.allowed_hosts or is_local(self.url))
        # The thread ends with the process, so it never needs to wake and check.
        threading.Thread(target=self.serve_forever, args=(3600,), name="http", daemon=True).start()

    def serves(self, host: str) -> bool:
        """A page elsewhere can point its own name at this machine, and have a browser read from it."""
        name = _name_of(host)
        return (
            self._serves_any or name in self._hosts or (is_local(f"{name}:0") and "/" not in name)
        )

    def process_request(self, request: Any, client_address: Any) -> None:
        """At the limit the oldest connection gives way, so idle ones cannot lock out a probe."""
        self._connections = [link for link in self._connections if link.fileno() >= 0] + [request]
        if len(self._connections) > MAX_CONNECTIONS:
            with contextlib.suppress(OSError):
                self._connections.pop(0).shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a client that leaves is no error
            super().handle_error(request, client_address)
