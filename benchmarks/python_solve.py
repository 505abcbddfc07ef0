"""`fusion_node.solve` beside `locate`, and smoothing beside the solving that it follows."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import fusion_node
from benchmarks.rig import sample_dwells
from benchmarks.timing import report
from fusion_node.config.network import load_network
from fusion_node.offline.replay import solve_messages
from fusion_node.offline.run import Run
from fusion_node.warmup import warm_up
from sim.scenario import load_scenario
from sim.study.faults import flown

_ROWS = 200_000


def _seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def _beside_locate() -> None:
    network, dwells = load_network(), sample_dwells()
    delays_s = np.resize([[one.delays_s[0] for one in dwell] for dwell in dwells], (_ROWS, 5))
    table = pd.DataFrame(delays_s, columns=[f"{name}_s" for name in network.ids])
    table.insert(0, "time_s", np.arange(_ROWS) / 100)
    fusion_node.solve(table[:100], tracks=False)
    locate = partial(
        fusion_node.locate, network.positions_m, delays_s, network.sigmas_s, network.beam
    )
    locate()
    before, whole, after = map(
        _seconds, (locate, partial(fusion_node.solve, table, tracks=False), locate)
    )
    print(
        f"a row takes {1e6 * whole / _ROWS:.1f} µs, and in locate {5e5 * (before + after) / _ROWS:.1f} µs"
    )
    report("solve over locate", 2 * whole / (before + after), high=12)


def _smoothing() -> None:
    scenario, network = load_scenario("drone")
    warm_up(print, network, smooths=True)
    many = flown(scenario, network, 1500, 0)
    few = many[: len(many) // 10]

    def solve(messages: list, smooths: bool) -> None:
        for _ in solve_messages(Run(network.unhurried(), smooths=smooths), messages):
            pass

    solve(few, True)
    plain, smoothed = (_seconds(partial(solve, many, smooths)) for smooths in (False, True))
    report("smoothing over the solving alone", smoothed / plain - 1, high=2)
    report("ten times the rows, smoothed", smoothed / _seconds(partial(solve, few, True)), high=12)
    # The same flight ten times over, an hour apart, has no longer a track than it has once.
    peaks = []
    for copies in (1, 10):
        repeated = [
            each for k in range(copies) for each in flown(scenario, network, 150, 0, 3600 * k)
        ]
        tracemalloc.start()
        solve(repeated, True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    report("memory for ten flights over that for one", peaks[1] / peaks[0], high=1.5)


def run() -> None:
    _beside_locate()
    _smoothing()
