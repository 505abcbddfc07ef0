"""Time rivals side by side, and print a ratio beside its target."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

Key = TypeVar("Key")


def median_seconds(jobs: Mapping[Key, Callable[[], object]], rounds: int = 7) -> dict[Key, float]:
    """The jobs take turns, so that a busy spell of the machine falls on all alike."""
    times: dict[Key, list[float]] = {key: [] for key in jobs}
    for _ in range(rounds):
        for key, job in jobs.items():
            started = time.perf_counter()
            job()
            times[key].append(time.perf_counter() - started)
    return {key: statistics.median(seconds) for key, seconds in times.items()}


def report(measure: str, value: float, low: float | None = None, high: float | None = None) -> None:
    verdict = ""
    if low is not None:
        verdict = f"  (target at least {low:g}: {'met' if value >= low else 'MISSED'})"
    if high is not None:
        verdict = f"  (target at most {high:g}: {'met' if value <= high else 'MISSED'})"
    print(f"{measure}: {value:.3g}{verdict}", flush=True)
