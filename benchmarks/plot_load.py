"""How much faster than real time five radars' plots are fused, from their bytes on one core."""

import time

import numpy as np
from msgspec.msgpack import encode

from benchmarks.timing import ratio, report
from fusion_node.config.network import Network
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.model.dwell import messages_of
from fusion_node.warmup import warm_up
from fusion_node.wire.messages import frames_of
from sim.study.flights import flown
from sim.study.plot_scenes import plot_scene

_RADARS, _FALSE_PLOTS, _SECONDS, _ROUNDS = 5, 100, 90, 3
# The node is handed what has come in this long. At twenty times real time that is 5 ms of its own.
_BATCH_US = 100_000

Batches = dict[int, list[list[bytes]]]


def _traffic(aircraft: int) -> tuple[Network, Batches]:
    scene, batches = plot_scene(0, _RADARS, aircraft, _FALSE_PLOTS), Batches()
    for step in flown(scene, _SECONDS):
        for plot in step.reports:
            batches.setdefault(plot.time_us // _BATCH_US, []).append(frames_of(plot))
    return scene[1], batches


def _cost(network: Network, batches: Batches) -> tuple[float, int, int]:
    """The processor's seconds, and the estimates and the tracks' messages that they gave."""
    counters, estimates, updates = new_counters(), 0, 0
    intake, pipeline = Intake(network, counters), Pipeline(network, counters)
    started = time.process_time()
    for number, messages in batches.items():
        now = number * _BATCH_US / 1e6
        intake.join.expire(now)
        intake.take_all(messages, now)
        estimates += len(messages_of(pipeline.solve(intake.join.backlog.take(-1.0, 1 << 60))))
        updates += len([encode(track) for track in pipeline.take_tracks()])
    return time.process_time() - started, estimates, updates


def run() -> None:
    scenes = {aircraft: _traffic(aircraft) for aircraft in (30, 300)}
    warm_up(print, scenes[30][0])
    costs = np.array([[_cost(*scene) for scene in scenes.values()] for _ in range(_ROUNDS)])
    for (aircraft, (_, batches)), own in zip(scenes.items(), np.median(costs, 0), strict=True):
        plots, (seconds, estimates, updates) = sum(map(len, batches.values())), own
        print(
            f"{aircraft} aircraft: {plots:,} plots, {estimates:,.0f} estimates and {updates:,.0f} "
            f"updates of tracks; {1e6 * seconds / plots:.0f} µs a plot"
        )
    few_s, many_s = costs[..., 0].T
    report("times real time with 300 aircraft", _SECONDS / float(np.median(many_s)), low=20)
    report("time for ten times the aircraft", ratio(many_s, few_s), high=12)
