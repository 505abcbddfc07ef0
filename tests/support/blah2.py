"""Stand-ins for blah2's HTTP API, with its oddities. They share no code with the bridge."""

import contextlib
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pymap3d

ORIGIN = (-34.9, 138.6, 50.0)
C = 299_792_458
START_MS = 1_700_000_000_000
# East, north and up; then the velocity.
AIRCRAFT = np.array(
    [
        [-9000, 6000, 7000, 190, -70, 0],
        [12_000, -4000, 3500, -60, 140, 6],
        [1000, -15_000, 9500, -150, -160, -4.0],
    ]
)
TOWERS = {
    'Mount "Lofty"\n[x]': ((11_000, -9000, 700), 204.64e6),
    "City": ((-13_000, 12_000, 250), 98.7e6),
}


def _place(point, name):
    latitude, longitude, altitude = map(float, pymap3d.enu2geodetic(*point, *ORIGIN))
    return {"latitude": latitude, "longitude": longitude, "altitude": altitude, "name": name}


class Pair:
    def __init__(self, site, tower, cpi=0.5, phase_s=0.0, is_fork=False):
        (self._tower, self._fc), self._site = TOWERS[tower], site
        self.cpi, self._phase_s, self._is_fork = cpi, phase_s, is_fork
        self.pace = 1.0  # the time that its host takes for a frame, over the integration time
        self.config = {
            "capture": {"fs": 2_000_000, "fc": round(self._fc)},
            "process": {
                "data": {"cpi": cpi, "buffer": 2},
                "ambiguity": {
                    "delayMin": -10,
                    "delayMax": 400,
                    "dopplerMin": -200,
                    "dopplerMax": 200,
                },
                "detection": {"minDelay": 5, "minDoppler": 15},
            },
            "location": {"rx": _place(site, "roof"), "tx": _place(self._tower, tower)},
        }

    def echoes_of(self, at, velocity):
        """Each target's metres beyond the direct path, and its Doppler."""
        legs = np.array([at - self._site, at - self._tower])
        lengths = np.linalg.norm(legs, axis=2)
        lengthening = ((legs * velocity).sum(axis=2) / lengths).sum(axis=0)
        beyond = lengths.sum(axis=0) - np.linalg.norm(np.subtract(self._site, self._tower))
        return beyond, -lengthening * self._fc / C

    def hears(self, beyond_m, doppler_hz):
        return (beyond_m < 400 * C / 2e6) & (abs(doppler_hz) > 15) & (abs(doppler_hz) < 200)

    def frame_by(self, now_s):
        """The latest. It is stamped when its data leaves the buffer, which on a slow host is full."""
        step_s = self.pace * self.cpi
        number = int((now_s - self._phase_s) // step_s)
        end_s, rng = (
            self._phase_s + number * step_s,
            np.random.default_rng([number + 9, abs(self._site[0])]),
        )
        middle_s = end_s - self.cpi * (2 - 0.5 if self.pace > 1 else 0.5)
        beyond, doppler = self.echoes_of(
            AIRCRAFT[:, :3] + middle_s * AIRCRAFT[:, 3:], AIRCRAFT[:, 3:]
        )
        beyond, doppler = rng.normal(beyond, 15), rng.normal(doppler, 0.4 * self._fc / C)
        echoes = [*zip(beyond / 1000, doppler, strict=True), rng.uniform((1, -200), (60, 200))]
        echoes = [echo for echo in echoes if self.hears(1000 * echo[0], echo[1])]
        echoes = [] if number % 11 == 7 else [echo for echo in echoes if rng.random() < 0.92]
        frame = {
            "timestamp": START_MS + round(1000 * end_s),
            "delay": [int(100 * delay) / 100 for delay, _ in echoes],
            "doppler": [round(float(doppler), 2) for _, doppler in echoes],
            "snr": [12.5] * len(echoes),
        }
        return frame | ({"adsb": [{"hex": "7c6db8"}, None][: len(echoes)]} if self._is_fork else {})


def five_pairs():
    lofty, city = TOWERS
    return {
        "a": Pair((2000, 1000, 40), city, 0.5, 0.05),
        "b": Pair((4000, 18_000, 90), lofty, 0.75, 0.21, is_fork=True),
        "c": Pair((-3000, -17_000, 60), city, 0.5, 0.33),
        "d": Pair((-19_000, -6000, 30), lofty, 0.5, 0.42),
        "e": Pair((19_000, 11_000, 120), city, 0.75, 0.6),
    }


class StandIn:
    """`clock` gives the radar's time, or None before its first frame. Set `fault` to spoil its frames."""

    def __init__(self, pair, clock, port=0):
        self.pair, self.clock, self.fault = pair, clock, None
        self.routes, self.polls, self.served = set(), 0, set()
        self.closing = threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", port), _Handler)
        self._server.radar, self.port = self, self._server.server_port
        self.url = f"http://127.0.0.1:{self.port}"
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def body(self):
        self.polls += 1
        if (now_s := self.clock()) is None:
            return b""
        frame = self.pair.frame_by(now_s)
        self.served.add(frame["timestamp"])
        return (b"undefined" if len(self.served) == 1 else b"") + json.dumps(frame).encode()

    def close(self):
        if not self.closing.is_set():
            self.closing.set()
            self._server.shutdown()
            self._server.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        radar = self.server.radar
        radar.routes.add(self.path)
        with contextlib.suppress(OSError):
            if self.path == "/api/config":
                self._answer(json.dumps(radar.pair.config).encode())
            elif radar.fault:
                getattr(self, f"_{radar.fault}")(radar.closing)
            else:
                self._answer(radar.body())

    def _answer(self, body, status=200, **headers):
        self.send_response(status)
        for name, value in {"Content-Type": "text/html; charset=utf-8", **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def _hang(self, closing):
        closing.wait(30)

    def _trickle(self, closing):
        self._answer(b"{")
        for _ in range(100):
            closing.wait(0.3)
            self.wfile.write(b" ")

    def _endless(self, closing):
        self._answer(b'{"delay": [')
        deadline = time.monotonic() + 30
        while time.monotonic() < deadline and not closing.is_set():
            self.wfile.write(b"1.5, " * 10_000)

    def _rubbish(self, _):
        self._answer(b"\x1b[2J\xff<html>")

    def _uneven(self, _):
        self._answer(b'{"timestamp": 1, "delay": [1.0], "doppler": []}')

    def _redirect(self, _):
        self._answer(b"", 302, Location="/capture/toggle")

    def log_message(self, *_):
        pass
