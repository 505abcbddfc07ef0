"""Twenty seeds of each example: the smoothed tracks beside the filter's."""

import numpy as np

from sim.study.smoothing import SECONDS, trial

_SEEDS = range(20)


def run() -> None:
    print("| example | filter's RMSE | smoothed over it | NEES | false tracks |")
    for name in SECONDS:
        filtered, smoothed = zip(*(trial(name, seed) for seed in _SEEDS), strict=True)
        ratios = [own.rmse_m / other.rmse_m for own, other in zip(smoothed, filtered, strict=True)]
        nees = [own.nees for own in smoothed]
        print(
            f"| `{name}` | {np.mean([own.rmse_m for own in filtered]):.3g} m "
            f"| {np.mean(ratios):.2f} ({max(ratios):.2f}) | {np.mean(nees):.1f} ({max(nees):.1f}) "
            f"| {sum(own.false for own in smoothed)} |",
            flush=True,
        )
