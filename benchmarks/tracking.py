"""What tracks cost: in the live node, beside the Stone Soup example, and as they grow in number."""

import contextlib
import math
import random
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from msgspec.structs import replace

from benchmarks.node import in_bursts, paced
from benchmarks.rig import Rig
from benchmarks.timing import ratio, report
from fusion_node.config.network import load_network
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.model.dwell import Dwell
from sim.scenario import Target, load_scenario
from sim.study import rival
from sim.study.flights import Scene, flown, level_velocity, through_node

_STARTS, _ROUNDS = 4, 5


def _in_the_node() -> None:
    configs = {is_on: load_network().with_tracking(is_on).config for is_on in (False, True)}
    rounds: dict[bool, list[tuple[float, ...]]] = {False: [], True: []}
    for _ in range(_STARTS):
        with contextlib.ExitStack() as stack:
            rigs = [(key, stack.enter_context(Rig(config=own))) for key, own in configs.items()]
            for k in range(_ROUNDS):
                for is_on, rig in random.Random(k).sample(rigs, 2):
                    rounds[is_on].append((*paced(rig)[:2], in_bursts(rig)))
            counters = rigs[1][1].status()["counters"]
            assert counters["track_messages"] > 0.9 * counters["dwells_solved"]
    paced_, latency, bursts = map(ratio, np.array(rounds[True]).T, np.array(rounds[False]).T)
    report("processor time with tracks over without, at 500 dwells a second", paced_, high=1.5)
    report("the same in bursts", bursts, high=1.5)
    report("an estimate's median latency with tracks over without", latency)


def _tracker_s(scene: Scene, dwells: list, batch: int) -> tuple[float, int]:
    """The time that the tracks add to a pipeline, and their updates."""
    counters, seconds = new_counters(), 0.0
    pipelines = [Pipeline(scene[1].with_tracking(is_on), counters) for is_on in (False, True)]
    for start in range(0, len(dwells), batch):
        for sign, pipeline in zip((-1, 1), pipelines, strict=True):
            own = [
                Dwell(d.time_us, dict(enumerate(d.reports))) for d in dwells[start : start + batch]
            ]
            started = time.perf_counter()
            pipeline.solve(own)
            pipeline.take_tracks()
            seconds += sign * (time.perf_counter() - started)
    return seconds, counters["track_messages"]


def _against_stone_soup() -> None:
    if not rival.is_available():
        print("no Stone Soup, so it is not compared")
        return
    scene = load_scenario("traffic")
    dwells = list(flown(scene, 30))
    estimates = [own for _, own, _ in through_node(scene[1], dwells)]

    def theirs() -> tuple[float, int]:
        started = time.perf_counter()
        updates = sum(map(len, rival.tracks_of(estimates)))
        return time.perf_counter() - started, updates

    jobs: list[Callable[[], tuple[float, int]]] = [partial(_tracker_s, scene, dwells, 1), theirs]
    ours, others = np.array([[np.divide(*job()) for job in jobs] for _ in range(_ROUNDS)]).T
    print(
        f"an update: {1e6 * np.median(ours):.0f} µs; Stone Soup {1e6 * np.median(others):,.0f} µs"
    )
    report("times as fast as the Stone Soup example", ratio(others, ours), low=20)


def _sky_of(count: int) -> Scene:
    (scenario, network), rng = load_scenario("rotating"), np.random.default_rng(0)
    targets = (
        Target(
            (
                *level_velocity(rng.uniform(10e3, 60e3), rng.uniform(0, math.tau))[:2],
                rng.uniform(2e3, 9e3),
            ),
            level_velocity(rng.uniform(100, 250), rng.uniform(0, math.tau)),
        )
        for _ in range(count)
    )
    return replace(scenario, targets=tuple(targets), clutter=None), network


def _growth() -> None:
    scenes = [(scene, list(flown(scene, 60))) for scene in map(_sky_of, (30, 300))]
    few, many = np.array(
        [[_tracker_s(*each, 8) for each in scenes] for _ in range(_ROUNDS)]
    ).transpose(1, 2, 0)
    print(f"30 aircraft: {few[1][0]:,.0f} updates; 300: {many[1][0]:,.0f}")
    report("time for ten times the tracks", ratio(many[0], few[0]), high=12)


def run() -> None:
    _in_the_node()
    _against_stone_soup()
    _growth()
