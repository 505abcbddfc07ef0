"""Sensors that report to a node: python examples/sensor.py [ENDPOINT] [DWELLS]

A real sensor is one process with one Reporter. This plays all five of the default network, so that
`fusion-node tail` has something to show: an aircraft that flies north through the beam.
"""

import contextlib
import math
import random
import sys
import time

from fusion_node import Beam
from fusion_node.client import Reporter

SITES_M = {
    "tx": (0, 0, 0),
    "rx1": (916, 941, 95),
    "rx2": (973, 541, 764),
    "rx3": (955, 483, 191),
    "rx4": (936, 350, 477),
}
BEAM = Beam(azimuth_deg=90, elevation_deg=0, half_azimuth_deg=7, half_elevation_deg=5)
SIGMA_S, PERIOD_S = 1e-8, 0.1


def measure_delay_s(sensor: str, time_s: float) -> float:
    """Stands in for a matched filter and a detector."""
    aircraft = (18_000, -1500 + 150 * time_s, 900)
    path_m = math.dist(SITES_M["tx"], aircraft) + math.dist(aircraft, SITES_M[sensor])
    return random.gauss(path_m / 299_792_458, SIGMA_S)


def main(endpoint: str = "tcp://127.0.0.1:5555", dwells: str = "200") -> None:
    with contextlib.ExitStack() as stack:
        reporters = {name: stack.enter_context(Reporter(name, endpoint)) for name in SITES_M}
        if not all(reporter.wait_for_node(timeout_s=60) for reporter in reporters.values()):
            sys.exit(f"no node listens at {endpoint}")
        for number in range(int(dwells)):
            # Every sensor must name the dwell by the same time: the transmitter's.
            time_us = time.time_ns() // 1000
            for name, reporter in reporters.items():
                delay_s = measure_delay_s(name, number * PERIOD_S)
                beam = BEAM if name == "tx" else None
                reporter.send(time_us, [delay_s], sigma_s=[SIGMA_S], beam=beam)
            time.sleep(PERIOD_S)


if __name__ == "__main__":
    main(*sys.argv[1:])
