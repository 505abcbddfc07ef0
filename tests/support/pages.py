"""Real Chromium, and a server of map tiles for it."""

import contextlib
import re
from http.server import BaseHTTPRequestHandler

import numpy as np
from matplotlib.image import imsave
from playwright.sync_api import expect, sync_playwright

from tests.support.commands import PATIENCE_S, system_program

expect.set_options(timeout=1000 * PATIENCE_S)


@contextlib.contextmanager
def chromium():
    program = system_program("chromium")
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=flags)


def of_scenes(page, expression):
    """Its value for the plan and for the height view."""
    return page.evaluate(f"import('./main.js').then((m) => m.scenes.map((scene) => {expression}))")


class Tiles(BaseHTTPRequestHandler):
    """White tiles, with a magenta disc at the server's `place`."""

    def do_GET(self):
        (z, x, y), (latitude, longitude) = (
            map(int, re.findall(r"\d+", self.path)),
            self.server.place,
        )
        across, down = (
            (longitude + 180) / 360,
            (1 - np.arcsinh(np.tan(np.radians(latitude))) / np.pi) / 2,
        )
        u, v = np.meshgrid(np.arange(256) + 0.5, np.arange(256) + 0.5)
        pixels = np.ones((256, 256, 3))
        pixels[np.hypot(u - 256 * (across * 2**z - x), v - 256 * (down * 2**z - y)) < 40, 1] = 0
        self.send_response(200)
        self.end_headers()
        imsave(self.wfile, pixels, format="png")

    def log_message(self, *_):
        pass
