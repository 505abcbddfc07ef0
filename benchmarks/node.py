"""The node's processor time and latency against a bare relay, and what health and a browser add."""

import contextlib
import random
import shutil
import statistics
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.rig import Rig
from benchmarks.timing import ratio, report

_RATE_HZ, _DWELLS, _ROUNDS = 500, 500, 16
# Two processes of one program can differ by a tenth for life, so each is started several times.
_STARTS = 8
_PROGRAMS = {
    "relay": "benchmarks.relay",
    "node": "fusion_node",
    "node without health": "benchmarks.unwatched",
}
_BURST = 200


class Figures(NamedTuple):
    cpu_us: float
    median_us: float
    p99_us: float


def paced(rig: Rig) -> Figures:
    dwells = [rig.encode(rig.next_dwell()) for _ in range(_DWELLS)]
    latencies, cpu_s, start = [], rig.cpu_s(), time.perf_counter()
    for k, payloads in enumerate(dwells):
        time.sleep(max(start + k / _RATE_HZ - time.perf_counter(), 0))
        sent = rig.send(payloads)
        rig.receive()
        latencies.append(1e6 * (time.perf_counter() - sent))
    cpu_us = 1e6 * (rig.cpu_s() - cpu_s) / _DWELLS
    return Figures(cpu_us, statistics.median(latencies), statistics.quantiles(latencies, n=100)[-1])


def in_bursts(rig: Rig, bursts: int = 25) -> float:
    """Microseconds of processor time for each dwell when reports queue up."""
    dwells = [[rig.encode(rig.next_dwell()) for _ in range(_BURST)] for _ in range(bursts)]
    cpu_s = rig.cpu_s()
    for burst in dwells:
        for payloads in burst:
            rig.send(payloads)
        for _ in burst:
            rig.receive()
    return 1e6 * (rig.cpu_s() - cpu_s) / (bursts * _BURST)


Rounds = dict[str, list[Figures]]


def _show(rounds: Rounds) -> None:
    for name, own in rounds.items():
        cpu_us, median_us, p99_us = map(statistics.median, zip(*own, strict=True))
        print(
            f"{name:<22} {cpu_us:>5.0f} µs of processor a dwell; latency {median_us:.0f} µs, "
            f"99th percentile {p99_us:.0f} µs"
        )


def _ratios(rounds: Rounds, over: str, under: str) -> Figures:
    return Figures(*map(ratio, np.array(rounds[over]).T, np.array(rounds[under]).T))


def _against_relay() -> None:
    rounds: Rounds = {name: [] for name in _PROGRAMS}
    queued: dict[str, list[float]] = {name: [] for name in _PROGRAMS}
    rng = random.Random(0)
    for _ in range(_STARTS):
        with contextlib.ExitStack() as stack:
            rigs = [(name, stack.enter_context(Rig(module))) for name, module in _PROGRAMS.items()]
            for _ in range(_ROUNDS // _STARTS):
                for name, rig in rng.sample(rigs, len(rigs)):
                    rounds[name].append(paced(rig))
                    queued[name].append(in_bursts(rig))
    _show(rounds)
    ratios = _ratios(rounds, "node", "relay")
    report("processor time over the relay's, at 500 dwells a second", ratios.cpu_us, high=2.5)
    report("median latency over the relay's", ratios.median_us, high=1.8)
    report("99th percentile over the relay's", ratios.p99_us)
    ratios = _ratios(rounds, "node", "node without health")
    report("processor time with health over without", ratios.cpu_us, high=1.1)
    report("median latency with health over without", ratios.median_us, high=1.1)

    relay_us, node_us, unwatched_us = np.array(list(queued.values()))
    print(
        f"in bursts of {_BURST}: relay {np.median(relay_us):.1f} µs, "
        f"node {np.median(node_us):.1f} µs of processor a dwell"
    )
    report("processor time over the relay's, in bursts", ratio(node_us, relay_us), high=3.5)
    report("with health over without, in bursts", ratio(node_us, unwatched_us), high=1.1)


@contextlib.contextmanager
def _browser_page() -> Iterator[object]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=flags
        ).new_page()


def _with_browser(node: Rig) -> None:
    if not shutil.which("chromium"):
        print("no chromium on the PATH, so the page's cost is not measured")
        return
    rounds: Rounds = {"page closed": [], "page open": []}
    with _browser_page() as page:
        for _ in range(_ROUNDS):
            for name, address in (
                ("page closed", "about:blank"),
                ("page open", node.addresses["http"]),
            ):
                page.goto(address, wait_until="load")
                rounds[name].append(paced(node))
    _show(rounds)
    ratios = _ratios(rounds, "page open", "page closed")
    report("processor time with the page open over closed", ratios.cpu_us, high=1.1)
    report("median latency with the page open over closed", ratios.median_us, high=1.1)


def run() -> None:
    _against_relay()
    with Rig() as node:
        _with_browser(node)
