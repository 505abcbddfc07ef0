"""A live node's memory over many reloads of its config, under traffic and with its page open."""

import contextlib
import http.client
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import zmq

from benchmarks.rig import Process
from benchmarks.timing import report
from fusion_node.wire.messages import frames_of
from sim.kinds import traffic_for
from sim.scenario import load_scenario

_RELOADS = 500
_PAGE_ROUTES = ("/live", "/sky", "/metrics", "/status")
_DWELLS_PER_RELOAD, _POLL_S, _REQUESTS_PER_CONNECTION = 10, 0.1, 3


def _poll(address: str, route: str, stop: threading.Event) -> None:
    """A browser's connections come and go, and the node serves each on a thread of its own."""
    while not stop.is_set():
        with contextlib.closing(http.client.HTTPConnection(address)) as link:
            for _ in range(_REQUESTS_PER_CONNECTION):
                link.request("GET", route)
                link.getresponse().read()
                stop.wait(_POLL_S)


@contextlib.contextmanager
def _page_open(url: str) -> Iterator[None]:
    stop, address = threading.Event(), url.removeprefix("http://")
    with ThreadPoolExecutor(len(_PAGE_ROUTES)) as pool:
        polls = [pool.submit(_poll, address, route, stop) for route in _PAGE_ROUTES]
        try:
            yield
        finally:
            stop.set()
    for poll in polls:
        poll.result()


def run() -> None:
    scenario, network = load_scenario("rotating")
    dwells, halfway_mb = iter(traffic_for(scenario, network, 20)), 0.0
    with (
        Process(config=network.config) as node,
        zmq.Context().socket(zmq.XPUB) as sensors,
        _page_open(node.addresses["http"]),
    ):
        sensors.linger = 0
        sensors.connect(node.addresses["input"])
        sensors.recv()
        for number in range(1, _RELOADS + 1):
            for dwell in islice(dwells, _DWELLS_PER_RELOAD):
                for message in dwell.reports:
                    sensors.send_multipart(frames_of(message))
            node.process.send_signal(signal.SIGHUP)
            while node.events["config reread"] < number:
                assert node.process.poll() is None, "the node has ended"
                time.sleep(_POLL_S / 10)
            if number == 1 or number % 50 == 0:
                print(f"{number:>4} reloads: {node.resident_mb():.1f} MB", flush=True)
            if number == _RELOADS // 2:
                halfway_mb = node.resident_mb()
        print(f"{node.status()['counters']['estimates_published']:,} estimates")
        report("growth over the second half, MB", node.resident_mb() - halfway_mb, high=5)
