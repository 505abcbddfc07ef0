"""How the cost of a dwell grows with targets, clutter and receivers, from the crowded scenario."""

import time
from itertools import islice

import numpy as np
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Receiver
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.model.dwell import Dwell
from sim.scenario import load_scenario
from sim.scoring import Scorecard
from sim.study.trials import random_network
from sim.traffic import Traffic

# Targets, times the clutter, receivers.
_SCENES = (
    *((3, 1, 4), (10, 1, 4), (30, 1, 4), (3, 3, 4), (3, 10, 4), (3, 1, 16), (3, 1, 40)),
    *((20, 1, 16), (30, 10, 4), (30, 10, 40)),
)


def _measure(targets: int, clutter: int, receivers: int) -> tuple[float, Scorecard, int]:
    scenario, network = load_scenario("crowded")
    scenario = replace(
        scenario,
        random_targets=replace(scenario.random_targets, count=targets),
        clutter=replace(
            scenario.clutter, receiver_echoes=2.0 * clutter, transmitter_echoes=0.5 * clutter
        ),
    )
    config = network.config
    sites = random_network(receivers + 1, np.random.default_rng(0))[5:].tolist()
    more = [Receiver(f"more{i}", 6.7e-7, tuple(site)) for i, site in enumerate(sites)]
    association = replace(config.association, clutter_density_per_m=1e-4 * clutter)
    network = Network(
        replace(config, receivers=(*config.receivers, *more), association=association)
    )

    truths = list(islice(Traffic(scenario, network, 20), 3000 // targets))
    counters, score = new_counters(), Scorecard()
    pipeline, seconds = Pipeline(network, counters), 0.0
    for truth in truths:
        dwell = Dwell(truth.time_us, dict(enumerate(truth.reports)))
        started = time.perf_counter()
        solved = pipeline.solve([dwell])
        seconds += time.perf_counter() - started
        score.add_dwell(truth)
        for estimate in [each.estimate for each in solved]:
            score.add_estimate(truth, estimate)
    return seconds / len(truths), score, counters["dwells_cut_down"]


def run() -> None:
    print("targets  clutter  receivers  ms a dwell   ratio  precision  recall  cut down")
    base_s = None
    for scene in _SCENES:
        seconds, score, cut = _measure(*scene)
        base_s = base_s or seconds
        print(
            f"{scene[0]:>7}  {scene[1]:>6}×  {scene[2]:>9}  {1e3 * seconds:>10.2f}  {seconds / base_s:>6.1f}"
            f"  {score.precision:>9.1%}  {score.recall:>6.1%}  {cut:>8}",
            flush=True,
        )
