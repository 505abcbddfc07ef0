"""The node's processor time and latency against a bare relay, and what health and a browser add."""

import contextlib
import shutil
import statistics
import time
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.rig import Rig
from benchmarks.timing import report

_RATE_HZ, _DWELLS, _ROUNDS = 500, 1000, 9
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


def in_bursts(rig: Rig, bursts: int = 50) -> tuple[float, float]:
    """Microseconds of processor time, and of wall time, for each dwell when reports queue up."""
    dwells = [[rig.encode(rig.next_dwell()) for _ in range(_BURST)] for _ in range(bursts)]
    cpu_s, start = rig.cpu_s(), time.perf_counter()
    for burst in dwells:
        for payloads in burst:
            rig.send(payloads)
        for _ in burst:
            rig.receive()
    scale = 1e6 / (bursts * _BURST)
    return scale * (rig.cpu_s() - cpu_s), scale * (time.perf_counter() - start)


def _medians(rounds: list[Figures]) -> Figures:
    return Figures(*map(statistics.median, zip(*rounds, strict=True)))


def _show(name: str, figures: Figures) -> None:
    print(
        f"{name:<22} {figures.cpu_us:>5.0f} µs of processor a dwell; latency {figures.median_us:.0f} µs, "
        f"99th percentile {figures.p99_us:.0f} µs"
    )


def _against_relay(node: Rig) -> None:
    with Rig("benchmarks.relay") as relay, Rig("benchmarks.unwatched") as unwatched:
        rigs = {"relay": relay, "node": node, "node without health": unwatched}
        rounds = [{name: paced(rig) for name, rig in rigs.items()} for _ in range(_ROUNDS)]
        queued = [(in_bursts(relay)[0], in_bursts(node)[0]) for _ in range(5)]
    figures = {name: _medians([one[name] for one in rounds]) for name in rigs}
    for name, own in figures.items():
        _show(name, own)
    ours, bare = figures["node"], figures["relay"]
    report(
        "processor time over the relay's, at 500 dwells a second", ours.cpu_us / bare.cpu_us, high=3
    )
    report("median latency over the relay's", ours.median_us / bare.median_us, high=2)
    report("99th percentile over the relay's", ours.p99_us / bare.p99_us)
    report(
        "processor time with health over without",
        ours.cpu_us / figures["node without health"].cpu_us,
        high=1.1,
    )
    relay_us, node_us = map(statistics.median, zip(*queued, strict=True))
    print(
        f"in bursts of {_BURST}: relay {relay_us:.1f} µs, node {node_us:.1f} µs of processor a dwell"
    )
    report("processor time over the relay's, in bursts", node_us / relay_us, high=3)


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
    rounds: dict[str, list[Figures]] = {"page closed": [], "page open": []}
    with _browser_page() as page:
        for _ in range(_ROUNDS):
            for name, address in (
                ("page closed", "about:blank"),
                ("page open", node.addresses["http"]),
            ):
                page.goto(address, wait_until="load")
                rounds[name].append(paced(node))
    closed, opened = (_medians(own) for own in rounds.values())
    _show("page closed", closed)
    _show("page open", opened)
    report("processor time with the page open over closed", opened.cpu_us / closed.cpu_us, high=1.1)
    report(
        "median latency with the page open over closed",
        opened.median_us / closed.median_us,
        high=1.1,
    )


def run() -> None:
    with Rig() as node:
        _against_relay(node)
        _with_browser(node)
