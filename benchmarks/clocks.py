"""Free clocks on random networks: the accuracy in clean and in rough traffic, and a beacon's cost."""

import os
import time
from itertools import islice
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from fusion_node.calibration.clocks.synchroniser import Synchroniser
from fusion_node.fusion.counters import new_counters
from sim.clocks import ClockedSignals
from sim.study.clocks import fly, random_dongles, roughened, with_one_clock

SEEDS, SECONDS = range(int(os.environ.get("SEEDS", 20))), 300
CURVES = os.environ.get(
    "CLOCK_CURVES"
)  # a table of measured clocks; without it they wander at random


def show(name: str, rows: list[dict[str, float]]) -> None:
    print(name)
    for key in rows[0]:
        values = [row[key] for row in rows]
        print(
            f"  {key:34} mean {np.mean(values):9.3f}  least {min(values):9.3f}  most {max(values):9.3f}"
        )


def rough(seed: int) -> dict[str, float]:
    scenario, network = random_dongles(seed)
    scenario = roughened(scenario, SECONDS, CURVES and Path(CURVES))
    run = fly(scenario, network, SECONDS, seed)
    perfect = fly(replace(scenario, sensors=()), with_one_clock(network), SECONDS, seed)
    gaps = [np.diff(np.flatnonzero(np.r_[True, own, True])).max() - 1 for own in run.holding[20:].T]
    return {
        "median, m": np.median(run.level_m),
        "90th percentile, m": np.percentile(run.level_m, 90),
        "the same with one perfect clock, m": np.percentile(perfect.level_m, 90),
        "solved, %": 100 * run.solved_share,
        "first fix, s": run.times_s[0],
        "unflagged and 1 km off, %": 100 * np.mean(run.level_m[~run.is_flagged] > 1e3),
        "NEES, median": np.median(run.nees),
        "steps declared, of 2": run.steps,
        "longest time not holding, s": max(gaps) / scenario.rate_hz,
    }


def clean(seed: int, wander_per_s: float = 0.0) -> dict[str, float]:
    scenario, network = random_dongles(seed)
    clocks = replace(scenario.clocks, outage_s=(200.0, 260.0), wander_per_s=wander_per_s)
    scenario, figures = replace(scenario, clocks=clocks), {}
    runs = [fly(scenario, own, 260, seed) for own in (network, with_one_clock(network))]
    for name, start_s, end_s in (("with beacons", 0, 200), ("a minute without", 200, 260)):
        free, perfect = ((r.times_s >= start_s) & (r.times_s < end_s) & ~r.is_flagged for r in runs)
        squares = np.mean(runs[0].errors_m[free] ** 2) / np.mean(runs[1].errors_m[perfect] ** 2)
        figures[f"RMSE over perfect, {name}"] = squares**0.5
        figures[f"NEES, {name}"] = runs[0].nees[free].mean()
    return figures


def beacon_cost_s(receivers: int) -> float:
    scenario, network = random_dongles(0, receivers)
    steps = list(islice(ClockedSignals(scenario, network, 20.0), 80))
    clocks = Synchroniser(network, counters := new_counters())
    for number, step in enumerate(steps):
        if number == 20:
            started, pings = time.process_time(), counters["pings_used"]
        for sensor, report in enumerate(step.reports):
            clocks.split(sensor, report)
    return (time.process_time() - started) / (counters["pings_used"] - pings)


def run() -> None:
    show("rough", [rough(seed) for seed in SEEDS])
    show("clean", [clean(seed) for seed in SEEDS])
    show("clean, with clocks that wander by 1e-20 a second", [clean(seed, 1e-20) for seed in SEEDS])
    few, many = beacon_cost_s(10), beacon_cost_s(100)
    print(
        f"a ping costs {1e6 * few:.0f} µs with 10 receivers, and {many / few:.1f} times that with 100"
    )
