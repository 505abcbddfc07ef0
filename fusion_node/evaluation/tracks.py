"""Score a trial's tracks, where some targets may have no truth."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fusion_node.evaluation.accuracy import NO_TARGET, Compared, nearest_targets
from fusion_node.evaluation.results import Points, Results
from fusion_node.evaluation.scoring import Figures, Published, score
from fusion_node.evaluation.truth import Truth
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.wire.messages import Track

LASTS_S = 5.0  # A track lives for this long after its last update.
_MOST_INSTANTS, _NOWHERE_M = 20_000, 1e9
# Of the time in which a log has a say: a track that is near a target for less than the first share is far
# from all truth, and one that holds it for less than the second is only a second track of it.
_NEAR_SHARE = _HOLDING_SHARE = 0.25


class OtherTrack(NamedTuple):
    """One that is far from all truth."""

    track: int
    emitter: str | None
    from_s: float
    to_s: float
    updates: int
    nearest_m: float  # the median of its distances from the nearest target; NaN if no log has a say


class TrackScores(NamedTuple):
    figures: Figures
    compared: Compared  # every update of the tracks that follow the truth
    others: list[OtherTrack]


def as_line(updates: Sequence[Track], lasts_s: float = LASTS_S) -> Iterator[Published]:
    """One track's messages, such that it goes straight from each update to the next."""
    for one, after in pairwise(updates):
        chord = np.subtract(after.position_m, one.position_m) / (
            (after.time_us - one.time_us) / 1e6
        )
        yield one.time_us / 1e6, replace(one, velocity_mps=chord.tolist())
    last = updates[-1]
    yield last.time_us / 1e6, last
    yield last.time_us / 1e6 + lasts_s, replace(last, ended=True)


def _instants_s(truths: Sequence[Truth], span_s: tuple[float, float]) -> Floats:
    """A second apart from the logs' start, or farther in a long trial."""
    first_s, last_s = span_s
    if not any(own.is_still for own in truths):
        start_s = min(own.times_s[0] for own in truths)
        first_s = start_s + max(math.ceil(first_s - start_s), 0)
        last_s = min(last_s, max(own.times_s[-1] for own in truths))
    return np.arange(first_s, last_s, max(1.0, (last_s - first_s) / _MOST_INSTANTS))


def _filled(targets: Integers) -> Integers:
    """An update that is far from all truth is of the target that its track was last near, or first."""
    near = np.flatnonzero(targets != NO_TARGET)
    latest = np.searchsorted(near, np.arange(len(targets)), "right") - 1
    return np.asarray(targets[near[latest.clip(0)]])


class TrackScorer:
    def __init__(
        self, results: Results, truths: Sequence[Truth], cutoff_m: float, axes: int
    ) -> None:
        self._results, self._truths, self._cutoff_m, self._axes = results, truths, cutoff_m, axes
        self._points = Points.of(results.updates)
        numbers, firsts = np.unique(self._points.numbers, return_index=True)
        bounds = pairwise([*firsts.tolist(), len(results.updates)])
        self._rows = {n: slice(*own) for n, own in zip(numbers.tolist(), bounds, strict=True)}
        self._targets = nearest_targets(self._points, truths, cutoff_m, axes)[0]
        self._distances_m = nearest_targets(self._points, truths, math.inf, axes)[1]
        instants_s = _instants_s(truths, results.span_s)
        is_due = np.isfinite([own.at(instants_s)[:, 0] for own in truths]).T
        self._due = {
            at_s: own
            for at_s, own in zip(instants_s.tolist(), is_due.tolist(), strict=True)
            if any(own)
        }

    def _truth_at(self, time_s: float) -> Floats:
        return np.nan_to_num(np.vstack([own.at(time_s) for own in self._truths]), nan=_NOWHERE_M)

    def _figures(self, published: Iterable[Published]) -> Figures:
        return score(published, self._truth_at, self._due, self._cutoff_m, axes=self._axes)

    def _where_known(self, number: int) -> Iterator[Published]:
        """Its line, without the stretches in which its target's log has no say."""
        rows = self._rows[number]
        targets, times_s = _filled(self._targets[rows]), self._points.times_s[rows]
        is_known = np.zeros(len(targets), bool)
        for j in set(targets.tolist()):
            is_known[targets == j] = np.isfinite(self._truths[j].at(times_s[targets == j])[:, 0])
        updates = self._results.updates[rows]
        for has_say, own in groupby(range(len(updates)), is_known.__getitem__):
            if has_say:
                stretch = [updates[k] for k in own]
                yield from as_line(stretch, LASTS_S * (stretch[-1] is updates[-1]))

    def _other(self, number: int) -> OtherTrack:
        updates, distances_m = (
            self._results.updates[self._rows[number]],
            self._distances_m[self._rows[number]],
        )
        known_m = distances_m[np.isfinite(distances_m)]
        return OtherTrack(
            track=number,
            emitter=updates[-1].emitter,
            from_s=updates[0].time_us / 1e6,
            to_s=updates[-1].time_us / 1e6,
            updates=len(updates),
            nearest_m=float(np.median(known_m)) if len(known_m) else math.nan,
        )

    def _share_near(self, number: int) -> float:
        rows = self._rows[number]
        return float(
            (self._targets[rows] != NO_TARGET).sum()
            / max(np.isfinite(self._distances_m[rows]).sum(), 1)
        )

    def scores(self, is_complete: bool) -> TrackScores:
        """A track that stays near a target without holding it is a second track of that one, and false."""
        near = [n for n in self._rows if self._share_near(n) >= _NEAR_SHARE]
        figures = self._figures(each for n in near for each in self._where_known(n))
        # A track that is beyond the cutoff throughout may still be the only one of its target.
        rivals = {j for n in figures.held for j in self._targets[self._rows[n]].tolist()}
        targets = np.full(len(self._targets), NO_TARGET)
        for n in near:
            own = _filled(self._targets[self._rows[n]])
            if figures.held[n] >= _HOLDING_SHARE * figures.lived[n] or rivals.isdisjoint(
                own.tolist()
            ):
                targets[self._rows[n]] = own
        if is_complete:
            updates = self._results.updates
            figures = self._figures(
                each for rows in self._rows.values() for each in as_line(updates[rows])
            )
        compared = Compared.of(self._results.network, self._points, targets, self._truths)
        return TrackScores(figures, compared, [self._other(n) for n in self._rows if n not in near])
