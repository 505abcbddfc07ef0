"""Scenes in which tracks are hard to start, over twenty seeds each, and the speed on a swarm."""

import time

from benchmarks.timing import report
from sim.study.flights import flown, through_node
from sim.study.following import pooled
from sim.study.starts import TRIALS, figures_of, swarm_scene

_SEEDS, _SWARM_S = range(20), 40.0


def _speed() -> None:
    speeds = []
    for seed in range(5):
        scene = swarm_scene(seed)
        dwells, started = list(flown(scene, _SWARM_S, seed=seed)), time.process_time()
        sum(1 for _ in through_node(scene[1], dwells))
        speeds.append(_SWARM_S / (time.process_time() - started))
    report("a swarm in times real time, on the median network", sorted(speeds)[2], low=5)
    report("on the slowest", min(speeds))


def run() -> None:
    _speed()
    for name, trial in TRIALS.items():
        scores = [figures_of(trial, seed) for seed in _SEEDS]
        f = pooled(scores)
        print(
            f"| {name} | {f['held']:.1%} ({min(s.held_share for s in scores):.0%}) "
            f"| {f['false']:.1%} ({max(s.false_share for s in scores if s.live):.0%}) "
            f"| {f['rmse_m']:.3g} | {f['nees']:.1f} ({f['worst_nees']:.1f}) "
            f"| {f['swaps'] + f['breaks']} |",
            flush=True,
        )
