"""What zones and a history add to a node with 300 tracks, and how fast a day's history is read."""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import msgspec
import numpy as np
import structlog
from msgspec.structs import replace
from structlog.testing import ReturnLogger

from benchmarks.node import paced
from benchmarks.rig import Rig
from benchmarks.timing import ratio, report
from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import History, Tracking, Zone
from fusion_node.diagnosis.trails import Trails
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.history.reader import HistoryReader
from fusion_node.history.writer import HistoryWriter
from fusion_node.model.dwell import messages_of
from fusion_node.service.events import Events
from fusion_node.wire.messages import Track, frames_of
from sim.signals import Signals
from sim.study.clocks import random_dongles, with_one_clock

_DAY_S, _SPAN_S, _START_S = 86_400, 600, 1_800_000_000
_encode = msgspec.msgpack.Encoder().encode
# A browser that plays the history at its fastest asks about once in three seconds. This asks each second.
_BROWSER = """
import random, sys, time, urllib.request
for _ in range(60):
    start = 10**6 * (int(sys.argv[2]) + random.randrange(85_000))
    urllib.request.urlopen(f"{sys.argv[1]}/history?from_us={start}&to_us={start + 600 * 10**6}").read()
    print(flush=True)
    time.sleep(1)
"""


class _Node:
    """The steps of the node's loop, but for its sockets, whose cost would make the ratios smaller."""

    def __init__(self, network: Network, history: HistoryWriter | None = None) -> None:
        self.counters, self._history = new_counters(), history
        self._intake, self._pipeline = (
            Intake(network, self.counters),
            Pipeline(network, self.counters),
        )
        log = structlog.wrap_logger(ReturnLogger(), [structlog.processors.JSONRenderer()])
        self._events = Events(network, self.counters, 0, log)
        self._trails = Trails()

    def second(self, messages: list, now: float) -> list[Track]:
        self._intake.take_all(messages, now)
        self._intake.join.close_all(now)
        messages_of(self._pipeline.solve(self._intake.join.backlog.take(now, 1 << 30)))
        tracks = self._pipeline.take_tracks()
        payloads = list(map(_encode, tracks))
        self._trails.note(tracks, now)
        self._events.of_tracks(tracks)
        if history := self._history:
            history.add_tracks(tracks, payloads)
            history.flush()
            while history.written < self.counters["track_messages"]:
                time.sleep(0.002)
        return tracks


def _sky(targets: int) -> tuple[Network, Iterator[list]]:
    """Aircraft that are each heard once a second."""
    scenario, network = random_dongles(0, beacons=0, targets=targets)
    network = Network(replace(with_one_clock(network).config, tracking=Tracking()))
    steps = Signals(replace(scenario, rate_hz=1.0), network, 20.0)
    return network, (list(map(frames_of, step.reports)) for step in steps)


def _zones() -> tuple[Zone, ...]:
    """They lie among the aircraft, and are up to 16 km across."""
    rng, turns = np.random.default_rng(0), np.exp(2j * np.pi * np.arange(100) / 100)
    middles = rng.uniform(-40e3, 40e3, (100, 2)) @ (1, 1j)
    rings = middles[:, None] + rng.uniform(5e3, 8e3, (100, 100)) * turns
    return tuple(
        Zone(f"z{k}", "alert" if k % 10 else "mask", tuple((z.real, z.imag) for z in ring))
        for k, ring in enumerate(rings.tolist())
    )


def _costs(folder: Path) -> None:
    network, seconds = _sky(300)
    with contextlib.closing(HistoryWriter(folder, "costs", 30)) as history:
        zoned = Network(replace(network.config, zones=_zones()))
        nodes = _Node(network), _Node(zoned), _Node(network, history)
        times_s = np.zeros((200, len(nodes)))
        for now, messages in enumerate(islice(seconds, len(times_s))):
            for k in np.roll(range(len(nodes)), now):
                started = time.process_time()
                nodes[k].second(messages, now)
                times_s[now, k] = time.process_time() - started
    plain, with_zones, with_history = times_s[20:].T
    counters = nodes[1].counters
    print(
        f"{counters['tracks_confirmed'] - counters['tracks_ended']} tracks entered zones "
        f"{counters['events_entered']} times; a second takes {1e3 * np.median(plain):.0f} ms without"
    )
    report("100 zones of 100 corners over none", ratio(with_zones, plain), high=1.05)
    report("history over none", ratio(with_history, plain), high=1.1)


def _write_a_day(folder: Path, name: str) -> None:
    """One minute again and again. Each second is compressed on its own, so that makes it no smaller."""
    network, seconds = _sky(30)
    node = _Node(network)
    minute = [node.second(messages, now) for now, messages in enumerate(islice(seconds, 80))][20:]
    with contextlib.closing(HistoryWriter(folder, name, 30)) as history:
        count = 0
        for second in range(_DAY_S):
            for track in (tracks := minute[second % 60]):
                track.time_us, track.seq = (
                    10**6 * (_START_S + second) + track.time_us % 10**6,
                    count,
                )
                count += 1
            history.add_tracks(tracks, list(map(_encode, tracks)))
            if second % _SPAN_S == _SPAN_S - 1:
                history.flush()
                while history.written < count:
                    time.sleep(0.002)
    size_mb = sum(path.stat().st_size for path in folder.glob(f"{name}-*")) / 1e6
    print(
        f"a day of {count:,} messages takes {size_mb:,.0f} MB, or {1e6 * size_mb / count:.0f} bytes each"
    )


def _reading(folder: Path) -> None:
    config = replace(load_network().with_tracking(False).config, history=History(str(folder)))
    _write_a_day(folder, config.node.id)
    reader, times_s = HistoryReader(folder, config.node.id, print), []
    for start_s in _START_S + np.random.default_rng(0).integers(_DAY_S - _SPAN_S, size=20):
        started, from_us = time.perf_counter(), 10**6 * int(start_s)
        count = sum(map(len, reader.tracks(from_us, from_us + 10**6 * _SPAN_S)))
        times_s.append(time.perf_counter() - started)
    report(
        f"seconds for the slowest of 20 spans of ten minutes, of {count:,} messages",
        max(times_s),
        high=1,
    )

    with Rig(config=config) as rig:
        quiet, asked = [], []
        for _ in range(6):
            quiet += [paced(rig) for _ in range(3)]
            command = [sys.executable, "-c", _BROWSER, rig.addresses["http"], str(_START_S)]
            with subprocess.Popen(command, stdout=subprocess.PIPE) as browser:
                assert browser.stdout.readline()
                asked += [paced(rig) for _ in range(3)]
                browser.kill()
    for k, name in ((1, "median"), (2, "99th percentile")):
        over, under = np.array(asked)[:, k], np.array(quiet)[:, k]
        report(
            f"{name} latency while it is read, over {np.median(under):.0f} µs", ratio(over, under)
        )


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _costs(Path(folder))
        _reading(Path(folder))
