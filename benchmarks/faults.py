"""Twenty random networks of each kind with one fault in their config, and the same with none."""

import numpy as np

from sim.study.faults import SECONDS, sound_trial, trial

_SEEDS, _SOUND_S = range(20), 600


def run() -> None:
    print(
        "| network | named | a wrong cause | RMSE over that with no fault | NEES | false alarms |"
    )
    for name in SECONDS:
        faulty, sound = zip(*(trial(name, seed) for seed in _SEEDS), strict=True)
        pairs = zip(faulty, sound, strict=True)
        ratios = [own.late_rmse_m / other.late_rmse_m for own, other in pairs if own.is_named]
        nees = [own.nees for own in faulty]
        print(
            f"| {name} | {len(ratios)} | {sum(own.is_misnamed for own in faulty)} "
            f"| {np.median(ratios):.2f} ({max(ratios):.2f}) "
            f"| {np.median(nees):.1f}, {np.mean(nees):.1f} ({max(nees):.0f}) "
            f"| {sum(bool(own.problems) for own in sound)} |",
            flush=True,
        )
    for name in SECONDS:
        raised, ratios = zip(*(sound_trial(name, seed, _SOUND_S) for seed in _SEEDS), strict=True)
        print(
            f"{name}, ten minutes with no fault: {sum(map(bool, raised))} raise a problem; "
            f"the RMSE is at most {max(ratios):.3f} times that with no corrections",
            flush=True,
        )
