"""Ask one radar over HTTP.

Only its two routes are ever asked for, and no redirect is followed: a GET of another route switches
its recording of raw samples.
"""

import re

from fusion_node.bridges.blah2.frames import Frame, RadarConfig, RadarError, frame_in, parsed
from fusion_node.bridges.polling import DeviceError, Server
from fusion_node.config.schema import check_id
from fusion_node.errors import InputError, printable

_PORT = 3000


class Radar:
    def __init__(self, argument: str) -> None:
        """From `[ID=]URL`. The id is by default made of the host and the port."""
        name, _, url = argument.partition("=") if "=" in argument else ("", "", argument)
        try:
            routes, example = "/api(/detection|/config)?", "north=http://192.168.1.20:3000"
            self._server = server = Server(url, _PORT, routes, example)
            if "/capture" in server.prefix.lower():
                raise ValueError("that route switches the radar's recording; leave it out")
            self.id = name or as_id(f"{server.host}-{server.port}{server.prefix}")
            check_id(self.id)
        except ValueError as error:
            raise InputError(f"radar {printable(argument, 100)}: {error}") from None

    def config(self) -> RadarConfig:
        return parsed(self._get("/api/config"), RadarConfig)

    def frame(self) -> Frame | None:
        return frame_in(self._get("/api/detection"))

    def _get(self, route: str) -> bytes:
        try:
            return self._server.get(route)
        except DeviceError as error:
            raise RadarError(str(error)) from None


def as_id(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.]+", "-", text).strip("-")[:56]
