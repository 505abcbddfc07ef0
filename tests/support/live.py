"""A real node as a process, and sensors for it. Both ends speak plain pyzmq and msgpack."""

import http.client
import json
import os
import signal
import subprocess
import threading
import time
from pathlib import Path

import msgpack
import zmq
from msgspec.structs import replace

from fusion_node.config.schema import Http, Output
from fusion_node.config.tomlfile import as_toml
from sim.demo import on_free_ports
from tests.support.checks import assert_counters_add_up, assert_sound
from tests.support.commands import PATIENCE_S, launch
from tests.support.scenes import PAPER, TARGET_M, paper_reports

_TICK_S, _MORE = 0.02, int(zmq.SNDMORE)
# A node that only waits takes far longer than the patience to use one stretch.
_STRETCH_CPU_S, _MOST_CPU_S = 10, 900


class LiveNode:
    """`tables` replace those of the config. `ports_of` is an earlier node whose ports it takes."""

    def __init__(
        self,
        folder,
        config=PAPER.config,
        *,
        timeout_s=1.0,  # this and the lag are long, so that a busy machine changes no outcome
        ports_of=None,
        subscribe=True,
        popen=None,
        **tables,
    ):
        config = on_free_ports(config)
        config = replace(
            config, input=replace(config.input, join_timeout_s=timeout_s, max_lag_s=60)
        )
        if ports_of:
            config = replace(
                config,
                input=replace(config.input, bind=ports_of.input),
                output=Output(ports_of.output, 0.05),
                http=Http(ports_of.http.removeprefix("http://")),
            )
        self.config_file = folder / "live.toml"
        self.config_file.write_text(as_toml(replace(config, **tables)))
        self.logs, self.estimates, self.tracks, self.statuses = [], [], [], []
        self.events = []
        self.process = launch(
            "fusion-node",
            "--config",
            self.config_file,
            stderr=subprocess.PIPE,
            text=True,
            **popen or {},
        )
        self._log_reader = threading.Thread(target=self._read_logs, daemon=True)
        self._log_reader.start()
        self._socket = zmq.Context.instance().socket(zmq.SUB)
        self._socket.linger, self._socket.rcvhwm = 0, 0
        self._subscribe = subscribe

    def __enter__(self):
        try:
            self._wait_until_ready()
            first = self.logs[0]
            self.input, self.output, self.http = first["input"], first["output"], first.get("http")
            if self._subscribe:
                self._socket.subscribe(b"")
                self._socket.connect(self.output)
                self.wait_until(lambda: self.statuses)
        except BaseException:
            self.__exit__()
            raise
        return self

    def _wait_until_ready(self):
        """Compiling takes as long as the machine's other work makes it. So each stretch of work
        that the node does renews the patience, up to an amount that no compilation needs."""
        for worked_s in range(_STRETCH_CPU_S, _MOST_CPU_S, _STRETCH_CPU_S):
            self.wait_until(lambda goal_s=worked_s: self.logged("ready") or self._cpu_s() > goal_s)
        assert self.logged("ready"), self.logs

    def _cpu_s(self):
        """The processor time of all the node's threads, or 0 where the system does not tell it."""
        try:
            fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        except OSError:
            return 0
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._log_reader.join()
        self.process.stderr.close()
        self._socket.close()

    def _read_logs(self):
        for line in self.process.stderr:
            self.logs.append(json.loads(line) if line.startswith("{") else {"event": line})

    def logged(self, event):
        return [entry for entry in self.logs if entry["event"] == event]

    def listen(self, seconds=_TICK_S):
        end = time.monotonic() + seconds
        while self._socket.get(zmq.EVENTS) or self._socket.poll(
            max(1000 * (end - time.monotonic()), 0)
        ):
            name, payload = self._socket.recv_multipart()
            message = msgpack.unpackb(payload)
            kind = name.decode().partition("/")[0]
            assert name == f"{kind}/{message['node']}/".encode()
            lists = {"estimate": self.estimates, "track": self.tracks, "event": self.events}
            (lists | {"status": self.statuses})[kind].append(message)

    def wait_until(self, condition, doing=lambda: None):
        """Call `doing` fifty times a second until the condition gives something, and return that."""
        deadline = time.monotonic() + PATIENCE_S
        while not (found := condition()):
            assert time.monotonic() < deadline, (self.logs[-5:], self.statuses[-1:])
            assert self.process.poll() is None, self.logs
            doing()
            self.listen()
        return found

    @property
    def status(self):
        return self.statuses[-1]

    @property
    def counters(self):
        return self.status["counters"]

    @property
    def solved_times(self):
        return sorted(estimate["time_us"] for estimate in self.estimates)

    def wait_for_problem(self, code, doing=lambda: None):
        return self.wait_until(
            lambda: next((p for p in self.status["problems"] if p["code"] == code), None), doing
        )

    def settle(self, messages):
        """Wait until so many messages have been dealt with, and check all that came of them."""
        self.wait_until(
            lambda: (
                self.counters["reports_received"] >= messages and not self.status["dwells_waiting"]
            )
        )
        assert self.counters["reports_received"] == messages
        assert_counters_add_up(self.counters)
        numbers = [estimate["seq"] for estimate in self.estimates]
        assert numbers == list(range(self.counters["estimates_published"]))
        for estimate in self.estimates[-500:]:
            assert_sound(estimate)

    def stop(self, how=signal.SIGTERM):
        """Returns the exit code."""
        self.process.send_signal(how)
        self.process.wait(PATIENCE_S)
        self._log_reader.join()
        self.listen(0.2)
        if self._subscribe and self.process.returncode == 0:
            self._wait_for_last_status()
        return self.process.returncode

    def _wait_for_last_status(self):
        """It follows all else that the node published. On a busy machine it may still be on its way."""
        deadline = time.monotonic() + PATIENCE_S
        while self.status["state"] != "stopping":
            assert time.monotonic() < deadline, self.logs[-5:]
            self.listen()

    def get(self, path, method="GET"):
        link = http.client.HTTPConnection(self.http.removeprefix("http://"), timeout=PATIENCE_S)
        try:
            link.request(method, path)
            response = link.getresponse()
            return response.status, response.read().decode()
        finally:
            link.close()


class LiveRadar:
    """The paper's five sensors, each with its own socket. `times` lists the dwells that were made."""

    def __init__(self, node):
        self.node, self.times, self.messages = node, [], 0
        self.time_us = 1_800_000_000_000_000
        self._seq = dict.fromkeys(PAPER.ids, 0)
        self._sockets = {}
        for name in PAPER.ids:
            self.connect(name)

    def connect(self, name):
        """Start a sensor, or start it again."""
        if name in self._sockets:
            self._sockets[name].close(1000)
        socket = self._sockets[name] = zmq.Context.instance().socket(zmq.XPUB)
        socket.sndhwm, socket.rcvtimeo, self._seq[name] = 0, 1000 * PATIENCE_S, 0
        socket.setsockopt(zmq.XPUB_VERBOSE, 1)  # to hear a restarted node subscribe again
        socket.connect(self.node.input)
        socket.recv()

    def wait_for_new_node(self):
        for socket in self._sockets.values():
            while socket.recv() != b"\x01":
                pass

    def reports(self, targets_m=(TARGET_M,), step_us=20_000):
        self.time_us += step_us
        self.times.append(self.time_us)
        return paper_reports(self.time_us, targets_m)

    def send_frames(self, frames, via="tx"):
        *first, last = frames
        for frame in first:  # send_multipart takes three times as long
            self._sockets[via].send(frame, _MORE)
        self._sockets[via].send(last)
        self.messages += 1

    def send(self, report, via=None):
        name = report["sensor"]
        via = via or name
        if via == name and "seq" not in report:
            report["seq"], self._seq[name] = self._seq[name], self._seq[name] + 1
        self.send_frames([f"delay/{name}/".encode(), msgpack.packb(report)], via)

    def dwell(self, without=(), **options):
        """Send a dwell's reports, and return those of the sensors in `without` unsent."""
        reports = self.reports(**options)
        for report in reports:
            if report["sensor"] not in without:
                self.send(report)
        return [report for report in reports if report["sensor"] in without]

    def assert_each_solved_once(self):
        self.node.settle(self.messages)
        assert self.node.solved_times == sorted(self.times)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for socket in self._sockets.values():
            socket.close(0)
