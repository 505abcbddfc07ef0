"""How much faster than real time a passive radar's reports are fused, from their bytes on one core."""

import math
import os
import time

import msgspec
import numpy as np

from benchmarks.rig import resident_mb
from benchmarks.timing import report
from fusion_node.offline.replay import solve_messages
from fusion_node.offline.run import Run
from fusion_node.warmup import warm_up
from fusion_node.wire.messages import frames_of
from sim.scenario import Target
from sim.study.flights import Scene, flown
from sim.study.passive import passive_scene


def _messages(scene: Scene, seconds: float, seed: int):
    for dwell in flown(scene, seconds, seed=seed):
        for one in sorted(dwell.reports, key=lambda one: one.time_us):
            yield one.time_us, frames_of(one)


def _speed(scene: Scene, seconds: float, seed: int) -> float:
    messages, encode = list(_messages(scene, seconds, seed)), msgspec.msgpack.encode
    started = time.process_time()
    for outcome in solve_messages(Run(scene[1], take_tracks=encode), messages):
        encode(outcome.estimates)
    return seconds / (time.process_time() - started)


def _growth_mb(seconds: float = 1200.0) -> float:
    """The aircraft circle, so that they stay in view."""
    scenario, network = passive_scene(0, 10, 40, towers=3)
    circling = tuple(
        Target(t.position_m, (*t.velocity_mps[:2], 0.0), 1.0) for t in scenario.targets
    )
    scene, sizes = (msgspec.structs.replace(scenario, targets=circling), network), {}
    for outcome in solve_messages(Run(network), _messages(scene, seconds, 0)):
        sizes[math.ceil(2e-6 * outcome.time_us / seconds)] = resident_mb(os.getpid())
    return sizes[2] - sizes[1]


def run() -> None:
    warm_up(print, passive_scene(0)[1])
    _speed(passive_scene(0), 5, 0)
    for pairs, aircraft, towers, layouts, target in ((5, 8, 2, 20, 50), (10, 40, 3, 5, 2)):
        speeds = [
            _speed(passive_scene(k, pairs, aircraft, towers=towers), 90, k) for k in range(layouts)
        ]
        print(
            f"{pairs} pairs, {aircraft} aircraft, {layouts} layouts: median {np.median(speeds):.0f}"
        )
        report("times real time, on the slowest layout", min(speeds), low=target)
    report("growth over the second half of twenty minutes, MB", _growth_mb(), high=5)
