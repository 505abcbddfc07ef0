"""A real sky: each effect's score over twenty networks, and the ordinary sky's speed and memory."""

import resource
import time

from benchmarks.timing import report
from sim.study.flights import flown, score_tracks, through_node
from sim.study.following import pooled
from sim.study.skies import EFFECTS, ORDINARY, passes_scene, sky_scene

_SEEDS, _FOUR_TURNS_S, _HOUR_S = range(20), 16.0, 3600


def _scores() -> None:
    rows = {"none": ((), 60), **{name: ((name,), 60) for name in EFFECTS}}
    for name, (effects, seconds) in {**rows, "an ordinary sky": (ORDINARY, 100)}.items():
        scenes = ((seed, sky_scene(seed, effects)) for seed in _SEEDS)
        f = pooled([score_tracks(s, flown(s, seconds, seed=k), _FOUR_TURNS_S) for k, s in scenes])
        print(
            f"| {name} | {f['held']:.1%} | {f['false']:.1%} | {f['nees']:.1f} ({f['worst_nees']:.1f}) |"
        )


def passes(seeds: range = _SEEDS) -> None:
    scores = [
        score_tracks(s := passes_scene(k), flown(s, 65, seed=k), _FOUR_TURNS_S) for k in seeds
    ]
    f = pooled(scores)
    changes = f["breaks"] + f["swaps"]
    print(
        f"{8 * len(seeds)} passes: {changes} changes of number; {f['held']:.1%} held, {f['false']:.1%} false"
    )


def _speed() -> None:
    speeds = []
    for seed in range(5):
        scene = sky_scene(seed)
        dwells, started = list(flown(scene, 60, seed=seed)), time.process_time()
        sum(1 for _ in through_node(scene[1], dwells))
        speeds.append(60 / (time.process_time() - started))
    report("times real time, on the median network", sorted(speeds)[2], low=20)
    report("on the slowest", min(speeds))


def memory(seconds: float = _HOUR_S) -> None:
    scene, halfway_kb = sky_scene(0), 0
    for dwell, _, _ in through_node(scene[1], flown(scene, seconds)):
        peak_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        halfway_kb = peak_kb if dwell.time_us < 0.5e6 * seconds else halfway_kb
    report("MB gained over the second half", (peak_kb - halfway_kb) / 1024, high=5)


def run() -> None:
    memory()  # first, while the peak is its own
    _speed()
    passes()
    _scores()
