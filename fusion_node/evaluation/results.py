"""What a node made of a trial, gathered into arrays."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.model.dwell import Dwell, Synchronised
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.offline.inputs import Input
from fusion_node.offline.job import Job
from fusion_node.offline.tables.solving import Outcome
from fusion_node.wire.messages import Estimate, Track


class Points(NamedTuple):
    """Fixes, or the updates of tracks."""

    times_s: Floats
    positions_m: Floats
    covariances_m2: Floats
    numbers: Integers  # of their tracks; zero for a fix

    @classmethod
    def of(cls, messages: Sequence[Estimate] | Sequence[Track]) -> Self:
        return cls(
            np.array([each.time_us / 1e6 for each in messages]),
            np.reshape([each.position_m for each in messages], (-1, 3)),
            np.reshape([each.covariance_m2 for each in messages], (-1, 3, 3)),
            np.array([getattr(each, "track", 0) for each in messages], np.int64),
        )

    def chosen(self, which: NDArray[np.bool_] | Integers) -> "Points":
        return Points._make(own[which] for own in self)

    def thinned(self, most: int) -> "Points":
        count = len(self.times_s)
        return self.chosen(np.linspace(0, count - 1, min(most, count)).astype(np.int64))


class Results(NamedTuple):
    network: Network
    fixes: Points
    updates: list[Track]  # each track's together, and in the order of their times
    dwells: list[Dwell]  # as they were before they were solved
    account: list[str]
    problems: list[Problem]
    is_smoothed: bool

    @property
    def span_s(self) -> tuple[float, float]:
        """From one look before the first to one after the last, since a target may have been seen in any
        of that time."""
        times_s = np.unique([time_s_of(dwell) for dwell in self.dwells])
        step_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else 0.0
        return float(times_s[0]) - step_s, float(times_s[-1]) + step_s


def time_s_of(dwell: Dwell) -> float:
    """On the clock of the estimates, which for free clocks is the reference's."""
    leads_us = (
        each.reference_us for each in dwell.reports.values() if isinstance(each, Synchronised)
    )
    return (dwell.time_us + next(leads_us, 0)) / 1e6


def results_of(
    opened: Input,
    warn: Callable[[str], object],
    smooths: bool = False,
    watched: Callable[[Iterator[Outcome]], Iterable[Outcome]] = iter,
) -> Results:
    """`watched` may show the progress."""
    tracks, dwells = list[Track](), list[Dwell]()

    def take_dwells(batch: list[Dwell]) -> None:
        dwells.extend(replace(each, reports=each.reports.copy(), detections={}) for each in batch)

    job = Job(opened, warn, tracks.extend, smooths, take_dwells)
    fixes = [found.estimate for outcome in watched(job.outcomes()) for found in outcome.estimates]
    if refusal := job.refusal():
        raise refusal
    # Of a track's updates at one time, the last holds.
    latest = {(each.track, each.time_us): each for each in tracks if not each.ended}
    updates = [latest[key] for key in sorted(latest)]
    return Results(
        opened.network, Points.of(fixes), updates, dwells, job.account(), job.problems(), smooths
    )
