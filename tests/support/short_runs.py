"""A shipped example through the node's stages.

`python -m tests.support.short_runs NAME SECONDS [TARGETS]` prints the outcome as JSON, so that a test can
compare processes whose kernels run in different ways.
"""

import json
import math
import sys

import msgspec
from msgspec.structs import replace

from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.numerics.jit import IS_PLAIN
from sim.scenario import load_scenario
from sim.study.flights import flown


def run_example(name, seconds, targets=None):
    """With `targets`, the scene has only so many, and no clutter."""
    scenario, network = load_scenario(name)
    if targets:
        scenario = replace(scenario, targets=scenario.targets[:targets], clutter=None)
    counters, solved, tracks = new_counters(), [], []
    intake, pipeline = Intake(network, counters), Pipeline(network, counters)
    pipeline.tracker.give_assignments()
    for dwell in flown((scenario, network), seconds):
        now = dwell.time_us / 1e6
        intake.join.expire(now)
        encode = msgspec.msgpack.encode
        intake.take_all([(f"delay/{r.sensor}/".encode(), encode(r)) for r in dwell.reports], now)
        solved += pipeline.solve(intake.join.backlog.take(-math.inf, 1 << 60))
        tracks += pipeline.take_tracks()
    tracks += pipeline.take_tracks(is_last=True)
    return {
        "is_plain": IS_PLAIN,
        "counters": dict(counters),
        "flags": [list(each.estimate.flags) for each in solved],
        "numbers": [[track.track, track.time_us, track.ended] for track in tracks],
        "assignments": [list(each[:5]) for each in pipeline.tracker.assignments],
        "fixes_m": [list(each.estimate.position_m) for each in solved],
        "tracks_m": [list(track.position_m) for track in tracks],
        "survey": pipeline.tracker.survey(),
    }


if __name__ == "__main__":
    json.dump(run_example(sys.argv[1], *map(json.loads, sys.argv[2:])), sys.stdout)
