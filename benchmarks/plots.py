"""The tracks of turning radars over twenty seeds, beside a filter that is told which plot is whose."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from benchmarks.timing import report
from sim.study.flights import Scene
from sim.study.plot_scenes import beams_scene, plot_scene, scores_of

SEEDS = range(20)
# By scene: what draws it; its seconds; and the most false time and horizontal NEES that are aimed at.
_SCENES: dict[str, tuple[Callable[[int], Scene], int, float, float]] = {
    "one radar": (partial(plot_scene, radars=1), 240, 0.01, 5),
    "two radars": (partial(plot_scene, radars=2), 240, 0.01, 4),
    "two beams, no angles": (lambda _: beams_scene(), 120, 0.03, 6),
}


def _line(measure: str, values: Sequence[float], form: str, is_low_worst: bool = False) -> float:
    k, mean = np.argmin(values) if is_low_worst else np.argmax(values), float(np.mean(values))
    print(f"  {measure}: {mean:{form}} (worst {values[k]:{form}}, seed {SEEDS[k]})")
    return mean


def run() -> None:
    for name, (scene_of, seconds, most_false, most_nees) in _SCENES.items():
        scores = [scores_of(scene_of(seed), seed, seconds) for seed in SEEDS]
        node, told = [s.node for s in scores], [s.told for s in scores if s.told]
        print(f"{name}, the mean of {len(SEEDS)} seeds:")
        held = _line("held", [f.held_share for f in node], ".1%", is_low_worst=True)
        false = _line("false", [f.false_share for f in node], ".1%")
        _line("horizontal RMSE, m", [f.errors.rmse_m for f in node], ",.0f")
        nees = _line("horizontal NEES", [f.errors.nees for f in node], ".1f")
        spatial = _line("NEES in three dimensions", [s.spatial.errors.nees for s in scores], ".1f")
        if told:
            _line("the told filter's RMSE, m", [f.errors.rmse_m for f in told], ",.0f")
            _line("the told filter's NEES", [f.errors.nees for f in told], ".1f")
            ratios = [a.errors.rmse_m / b.errors.rmse_m for a, b in zip(node, told, strict=True)]
            report("RMSE over the told filter's", _line("their ratio", ratios, ".2f"), high=1.3)
            report("held, %", 100 * held, low=98)
        report("false, %", 100 * false, high=100 * most_false)
        report("horizontal NEES" if told else "NEES", nees if told else spatial, high=most_nees)
