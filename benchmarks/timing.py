"""Time rivals side by side, and print a ratio beside its target."""

import time
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from sim.noise import Floats

Key = TypeVar("Key")


def seconds_by_round(
    jobs: Mapping[Key, Callable[[], object]], rounds: int = 15
) -> dict[Key, Floats]:
    """The jobs take turns, so that a busy spell of the machine falls on all alike."""
    times: dict[Key, list[float]] = {key: [] for key in jobs}
    for _ in range(rounds):
        for key, job in jobs.items():
            started = time.perf_counter()
            job()
            times[key].append(time.perf_counter() - started)
    return {key: np.array(seconds) for key, seconds in times.items()}


def ratio(over: Floats, under: Floats) -> float:
    """The median of each round's own ratio, since the machine's speed drifts between rounds."""
    return float(np.median(over / under))


def report(measure: str, value: float, low: float | None = None, high: float | None = None) -> None:
    verdict = ""
    if low is not None:
        verdict = f"  (target at least {low:g}: {'met' if value >= low else 'MISSED'})"
    if high is not None:
        verdict = f"  (target at most {high:g}: {'met' if value <= high else 'MISSED'})"
    print(f"{measure}: {value:.3g}{verdict}", flush=True)
