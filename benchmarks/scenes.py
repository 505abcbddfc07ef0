"""The tracks' score over twenty seeds of each scene, as the table of docs/tracks.md."""

from collections.abc import Callable
from functools import partial

from sim.scenario import load_scenario
from sim.study.flights import Scene, crossing_aircraft, flown, score_tracks, shallow_crossings
from sim.study.following import pooled
from sim.study.passive import passive_scene

SEEDS = range(20)
_SHIPPED_S = {"paper": 30, "scan": 120, "traffic": 60, "rotating": 160, "radars": 60, "drone": 60}
_SHIPPED_S |= {"anchors": 30, "aircraft": 90, "sound": 60, "passive": 90}


def _shipped(name: str, _: int) -> Scene:
    return load_scenario(name)


_SCENES: dict[str, tuple[Callable[[int], Scene], float]] = {
    **{f"`{name}`": (partial(_shipped, name), seconds) for name, seconds in _SHIPPED_S.items()},
    "30 aircraft": (crossing_aircraft, 240),
    "crossings at 5°": (shallow_crossings, 240),
    **{f"{n} passive pairs": (partial(passive_scene, pairs=n), 90) for n in (5, 4, 3)},
    "5 pairs, biased by ±80 m": (partial(passive_scene, bias_m=80), 90),
}


def run() -> None:
    for name, (scene_of, seconds) in _SCENES.items():
        scenes = enumerate(map(scene_of, SEEDS))
        f = pooled([score_tracks(scene, flown(scene, seconds, seed=k)) for k, scene in scenes])
        print(
            f"| {name} | {f['gospa_m']:.3g} ({f['worst_gospa_m']:.3g}) | {f['held']:.1%} "
            f"| {f['false']:.1%} | {f['rmse_m']:.3g} | {f['nees']:.1f} ({f['worst_nees']:.1f}) |",
            flush=True,
        )
