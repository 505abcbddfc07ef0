"""The Beast bridge and a node as processes, on 30 receivers that each hear 1,000 frames a second."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from collections import defaultdict
from itertools import islice

from msgspec.structs import replace

from benchmarks.rig import Process, cpu_s, resident_mb
from fusion_node.config.schema import Tracking
from sim.beast import beast_steps
from sim.scenario import Detection
from sim.study.clocks import random_dongles

SECONDS, SLICE_S = int(os.environ.get("SECONDS_RUN", 120)), 0.02


def run() -> None:
    scenario, network = random_dongles(0, receivers=30, beacons=150, targets=475)
    slices: defaultdict[int, list[bytes]] = defaultdict(lambda: [b""] * len(network.ids))
    frames = 0
    for step in islice(
        beast_steps(replace(scenario, detection=Detection(0.8)), network, 20.0, 0), 2 * SECONDS
    ):
        frames += len(step)
        for time_s, i, data in step:
            slices[int(time_s / SLICE_S)][i] += data
    print(
        f"{frames / SECONDS / 30:.0f} frames a second at each receiver, of 150 beacons and 475 targets"
    )
    for tracking in (None, Tracking()):
        with contextlib.ExitStack() as cleanup:
            node = cleanup.enter_context(Process(config=replace(network.config, tracking=tracking)))
            listeners = [
                cleanup.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in network.ids
            ]
            words = [
                f"{name}=127.0.0.1:{own.getsockname()[1]}"
                for name, own in zip(network.ids, listeners, strict=True)
            ]
            flags = "--config", str(node.config_file), "--connect", node.addresses["input"]
            command = [sys.executable, "-m", "fusion_node", "beast", *words, *flags]
            bridge = cleanup.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            cleanup.callback(bridge.terminate)
            links = [cleanup.enter_context(own.accept()[0]) for own in listeners]
            pids, started = {"bridge": bridge.pid, "node": node.process.pid}, time.monotonic()
            for number in sorted(slices):
                time.sleep(max(started + number * SLICE_S - time.monotonic(), 0))
                for link, data in zip(links, slices[number], strict=True):
                    link.sendall(data)
                if number == len(slices) // 2:
                    halfway = {name: (cpu_s(pid), resident_mb(pid)) for name, pid in pids.items()}
            print(f"{'with' if tracking else 'without'} tracks, in the second half:")
            for name, pid in pids.items():
                busy, grown = (
                    2 * (cpu_s(pid) - halfway[name][0]) / SECONDS,
                    resident_mb(pid) - halfway[name][1],
                )
                print(f"  the {name} took {busy:.2f} of a core, and grew by {grown:.1f} MB")
            status = node.status()
            counters = status["counters"]
            print(
                f"  {counters['arrivals_received'] / frames:.1%} of the frames came; it solved "
                f"{counters['dwells_solved']:,} emissions and shed {counters['dwells_dropped_overload']:,}; "
                f"{sum(s['clock']['state'] == 'holding' for s in status['sensors'].values())} clocks hold"
                f", on {counters['pings_used']:,} pings, with {counters['pings_spared']:,} spared"
            )
