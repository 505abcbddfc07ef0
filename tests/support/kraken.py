"""A stand-in for a KrakenSDR's web server, as its source of February 2025 behaves."""

import contextlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np


def line_of(
    time_ms,
    azimuth_deg,
    frequency_hz=145_800_000,
    station="NOCALL",
    place=(0.0, 0.0),
    heading_deg=0.0,
):
    """Its angle is in whole degrees, clockwise from the array's front, and its spectrum anticlockwise."""
    anticlockwise = round(heading_deg - azimuth_deg) % 360
    spectrum = 10 + 10 * np.cos(np.radians(np.arange(360) - anticlockwise))
    cells = [time_ms, 360 - anticlockwise, 4.2, -51.3, frequency_hz, "UCA", 436, station, *place]
    cells += [heading_deg, heading_deg, "GPS", *"RRRR", *spectrum.round(2)]
    return ", ".join(map(str, cells)) + " \n"


class Kraken(ThreadingHTTPServer):
    """Its page stays as it is until the test writes another. Every third read catches it half written."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.page, self.reads, self.url = "", 0, f"http://127.0.0.1:{self.server_port}"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        page, self.server.reads = self.server.page.encode(), self.server.reads + 1
        self.send_response(200 if self.path == "/DOA_value.html" else 404)
        self.end_headers()
        self.wfile.write(page[: len(page) // 3] if self.server.reads % 3 == 0 else page)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving():
    with Kraken() as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
