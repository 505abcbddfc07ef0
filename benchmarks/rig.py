"""A node or a relay as a process on free loopback ports, with its senders and a subscriber."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any, Self

import msgspec
import zmq
from msgspec.structs import replace

from fusion_node.config.network import load_network
from fusion_node.config.schema import Config, Output
from fusion_node.config.tomlfile import as_toml
from fusion_node.wire.messages import Arrivals, Report, topic
from sim.demo import on_free_ports
from sim.scenario import load_scenario
from sim.traffic import Traffic

_MORE = int(zmq.SNDMORE)
_START_US, _STEP_US = 1_800_000_000_000_000, 2000


def sample_dwells(count: int = 1000) -> list[list[Report]]:
    """The paper's scenario at 10 dB: one echo at each sensor, of a target that stands still."""
    return [dwell.reports for dwell in islice(Traffic(*load_scenario("paper"), 10), count)]


def resident_mb(pid: int) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmRSS")) / 1024


def cpu_s(pid: int) -> float:
    """Of all the process's threads; the clock's id is Linux's clock_getcpuclockid."""
    return time.clock_gettime(~pid << 3 | 2)


class Process:
    def __init__(self, module: str = "fusion_node", config: Config | None = None) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.config_file = Path(self._folder.name) / "node.toml"
        free = on_free_ports(config or load_network().with_tracking(False).config)
        own = replace(
            free,
            output=Output(free.output.bind),
            state=config and config.state,
            history=config and config.history,
        )
        self.config_file.write_text(as_toml(own))
        command = [sys.executable, "-m", module, "--config", str(self.config_file)]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE)
        self.addresses: dict[str, str] = {}
        while self.addresses.get("event") != "ready":
            self.addresses |= json.loads(self.process.stderr.readline())
        self.events: Counter[str] = Counter()
        threading.Thread(target=self._count_events, daemon=True).start()

        self._context = zmq.Context()
        self._statuses = self.subscribe(b"status/")

    def _count_events(self) -> None:
        for line in self.process.stderr:
            if line.startswith(b"{"):
                self.events[json.loads(line)["event"]] += 1

    def subscribe(self, prefix: bytes) -> zmq.Socket[bytes]:
        socket = self._context.socket(zmq.SUB)
        socket.rcvtimeo, socket.rcvhwm = 10_000, 0
        socket.subscribe(prefix)
        socket.connect(self.addresses["output"])
        return socket

    def status(self) -> dict[str, Any]:
        """The next one to be published."""
        while self._statuses.poll(0):
            self._statuses.recv_multipart()
        return msgspec.msgpack.decode(self._statuses.recv_multipart()[1])

    def cpu_s(self) -> float:
        return cpu_s(self.process.pid)

    def resident_mb(self) -> float:
        return resident_mb(self.process.pid)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy(0)
        self.process.terminate()
        self.process.wait()
        self._folder.cleanup()


class Rig(Process):
    def __init__(
        self,
        module: str = "fusion_node",
        config: Config | None = None,
        dwells: list[list[Report]] | None = None,
    ) -> None:
        super().__init__(module, config)
        self._dwells = dwells or sample_dwells()
        names = [report.sensor for report in self._dwells[0]]
        self.estimates = self.subscribe(b"estimate/")
        self.senders = [self._context.socket(zmq.XPUB) for _ in names]
        self.topics = [topic("delay", name) for name in names]
        for sender in self.senders:
            sender.sndbuf = 128 * 1024
            sender.connect(self.addresses["input"])
            sender.recv()
        self.number = 0
        while not self.estimates.poll(100):  # until the subscription has taken hold
            self.send(self.encode(self.next_dwell()))
        while self.estimates.poll(200):
            self.receive()

    def next_dwell(self) -> list[Report]:
        self.number += 1
        reports = self._dwells[self.number % len(self._dwells)]
        for report in reports:
            report.time_us, report.seq = _START_US + _STEP_US * self.number, self.number
            if isinstance(report, Arrivals):
                report.signals = [f"{self.number:028x}"]
        return reports

    def encode(self, reports: list[Report]) -> list[bytes]:
        return [msgspec.msgpack.encode(report) for report in reports]

    def send(self, payloads: list[bytes]) -> float:
        """Send one dwell, and return the time just before its last report left."""
        for sender, name, payload in zip(self.senders, self.topics, payloads, strict=False):
            last = time.perf_counter()
            sender.send(name, _MORE)
            sender.send(payload)
        return last

    def receive(self) -> bytes:
        self.estimates.recv()
        return self.estimates.recv()
