"""Which detections are of the targets that have truth, and so each sensor's bias, noise and hearing.

A sensor's residuals against all targets are fitted as a Gaussian on an even background, which stands for
clutter and for other targets. So a large bias is found too, and nothing rests on the node's own gates.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusion_node.config.network import Network
from fusion_node.evaluation.detections import Detections
from fusion_node.evaluation.truth import Truth
from fusion_node.model.dwell import Dwell
from fusion_node.numerics.arrays import Floats, Integers
from fusion_node.offline.tables.emissions import Case

_FEWEST, _ROUNDS = 10, 60
_WINDOW_SIGMAS = 100.0  # No bias is sought beyond this, or beyond twice the cutoff if that is more.
_WIDEST_SHARE = 0.2  # of the window; a wider Gaussian is background too
_STARTS, _NEIGHBOURS = 300, 3000


class Residuals(NamedTuple):
    """Those of one quantity of one sensor, in metres of path or in radians."""

    times_s: Floats
    values: Floats
    bias: float
    noise: float
    sigmas: Floats  # as stated for each

    @property
    def stated_sigma(self) -> float:
        return float(np.median(self.sigmas))

    @property
    def bias_error(self) -> float:
        """That of a median."""
        return self.noise * math.sqrt(math.pi / 2 / len(self.values))


class SensorScores(NamedTuple):
    residuals: list[Residuals | None]  # of the path, the azimuth and the elevation
    looks: int  # at which a target was in view
    heard: int  # of those

    @property
    def detection_probability(self) -> float:
        return min(self.heard / self.looks, 1.0) if self.looks else math.nan


class _Pairs(NamedTuple):
    """Detections, each with a target that it may be of."""

    rows: Integers
    targets: Integers
    residuals: Floats
    places_m: Floats

    def chosen(self, which: NDArray[np.bool_] | Integers) -> "_Pairs":
        return _Pairs._make(own[which] for own in self)


def _probabilities(residuals: Floats, sigmas: Floats, windows: Floats) -> Floats:
    """That each is of the Gaussian, by expectation-maximisation from where they lie densest."""
    starts, others = (residuals[:: len(residuals) // most + 1] for most in (_STARTS, _NEIGHBOURS))
    closeness = np.exp(-0.125 * np.square((starts[:, None] - others) / sigmas).sum(axis=2)).sum(
        axis=1
    )
    mean, spread, share = starts[closeness.argmax()], sigmas, 0.5
    for _ in range(_ROUNDS):
        density = np.exp(-0.5 * np.square((residuals - mean) / spread).sum(axis=1))
        density *= share / np.prod(spread * math.sqrt(math.tau))
        # The share of the background stays above zero, so that a wild value never counts as noise.
        weights = density / (density + max(1 - share, 1e-3) / np.prod(2 * windows))
        if weights.sum() < _FEWEST / 2:
            return np.zeros(len(residuals))
        share, mean = weights.mean(), weights @ residuals / weights.sum()
        spread = np.sqrt(weights @ np.square(residuals - mean) / weights.sum()) + 1e-6 * sigmas
    return np.asarray(weights * (spread < _WIDEST_SHARE * windows).all())


def _best_of_each(keys: Sequence[Integers], merits: Floats) -> Integers:
    order = np.argsort(-merits, kind="stable")
    return np.sort(order[np.unique(np.column_stack(keys)[order], axis=0, return_index=True)[1]])


class Matches:
    """A target has at most one detection in a look, and a detection is of at most one target."""

    def __init__(
        self, network: Network, dwells: Sequence[Dwell], truths: Sequence[Truth], cutoff_m: float
    ) -> None:
        self._network, self._dwells, self._truths = network, dwells, truths
        self._all = Detections(network, dwells)
        sigmas = self._all.rows["sigmas"]
        self._windows = np.minimum(_WINDOW_SIGMAS * sigmas, (math.inf, math.pi, math.pi))
        self._windows[:, 0] = np.maximum(self._windows[:, 0], 2 * cutoff_m)
        pairs = _Pairs._make(
            map(np.concatenate, zip(*map(self._pairs_with, range(len(truths))), strict=True))
        )
        sensors = self._all.of_rows["sensor"][pairs.rows]
        self._by_sensor = [
            self._matched(pairs.chosen(sensors == i)) for i in range(len(network.ids))
        ]
        self._in_view = [self._all.are_in_view(own) for own in truths]

    def _pairs_with(self, target: int) -> _Pairs:
        residuals = self._all.residuals(places_m := self._all.places_m(self._truths[target]))
        is_lacking = np.isnan(self._all.rows["values"][:, :2])
        is_within = (abs(residuals[:, :2]) <= self._windows[:, :2]) | is_lacking
        rows = np.flatnonzero(is_within.all(axis=1) & ~is_lacking.all(axis=1))
        return _Pairs(rows, np.full(len(rows), target), residuals[rows], places_m[rows])

    def _matched(self, pairs: _Pairs) -> _Pairs:
        """One sensor's are judged by the path and the azimuth, where nearly all of them have those."""
        if len(pairs.rows) < _FEWEST:
            return pairs.chosen(np.zeros(len(pairs.rows), bool))
        is_there = np.isfinite(pairs.residuals[:, :2])
        columns = np.flatnonzero(is_there.mean(axis=0) >= 0.9 * is_there.mean(axis=0).max())
        pairs = pairs.chosen(np.flatnonzero(is_there[:, columns].all(axis=1)))
        residuals = pairs.residuals[:, columns]
        sigmas, windows = (
            np.median(own[pairs.rows][:, columns], axis=0)
            for own in (self._all.rows["sigmas"], self._windows)
        )
        merits = _probabilities(residuals, sigmas, windows)
        pairs, merits = pairs.chosen(merits > 0.5), merits[merits > 0.5]
        first = _best_of_each([pairs.rows], merits)
        pairs = pairs.chosen(first)
        return pairs.chosen(
            _best_of_each([self._all.rows["look"][pairs.rows], pairs.targets], merits[first])
        )

    def _residuals(self, sensor: int, column: int) -> Residuals | None:
        pairs = self._by_sensor[sensor]
        if len((own := pairs.chosen(np.isfinite(pairs.residuals[:, column]))).rows) < _FEWEST:
            return None
        values, looks = own.residuals[:, column], self._all.of_rows[own.rows]
        bias = float(np.median(values))
        noise = 1.4826 * float(np.median(abs(values - bias)))
        if (
            column == 0 and self._network.shares_offset[sensor]
        ):  # Their mean has taken up some of it.
            count = np.bincount(self._all.of_rows["dwell"])[looks["dwell"]].mean()
            noise *= math.sqrt(count / (count - 1))
        return Residuals(
            looks["time_s"],
            values,
            bias,
            noise,
            self._all.rows["sigmas"][own.rows, column],
        )

    def _chances(self, sensor: int, target: int) -> tuple[int, int]:
        """How often the sensor could have heard the target, and how often it did."""
        looks, pairs = self._all.looks, self._by_sensor[sensor]
        heard = self._all.rows["look"][pairs.rows[pairs.targets == target]]
        if not (is_own := looks["sensor"] == sensor).any():
            return 0, 0
        if looks["is_of_one_signal"][is_own].mean() > 0.5:
            signals = self._signals_of(target, int(np.median(looks["group"][is_own])))
            return len(signals), int(np.isin(looks["dwell"][heard], signals).sum())
        in_view = self._in_view[target]
        if period_s := self._network.scan_periods_s.get(sensor):  # It reports only its plots.
            steps_s = np.diff(looks["time_s"][is_own], append=looks["time_s"][is_own][-1])
            return round(steps_s[in_view[is_own]].sum() / period_s), int(in_view[heard].sum())
        return int(in_view[is_own].sum()), int(in_view[heard].sum())

    def _signals_of(self, target: int, group: int) -> Integers:
        """The dwells of one signal in which most detections are of the target."""
        of_rows = self._all.of_rows
        rows = np.concatenate([own.rows[own.targets == target] for own in self._by_sensor])
        rows = rows[of_rows["is_of_one_signal"][rows] & (of_rows["group"][rows] == group)]
        dwells, counts = np.unique(of_rows["dwell"][rows], return_counts=True)
        return np.asarray(dwells[2 * counts > np.bincount(of_rows["dwell"])[dwells]])

    def scores(self, sensor: int) -> SensorScores:
        looks, heard = np.sum(
            [self._chances(sensor, j) for j in range(len(self._truths))], axis=0
        ).tolist()
        return SensorScores([self._residuals(sensor, column) for column in range(3)], looks, heard)

    def cases(self) -> Iterator[Case]:
        """Every dwell, with the truth of each of its detections that has any."""
        truths_m = defaultdict[int, dict[tuple[int, int], list[float]]](dict)
        for i, pairs in enumerate(self._by_sensor):
            columns = (
                self._all.of_rows["dwell"][pairs.rows],
                self._all.rows["index"][pairs.rows],
                pairs.places_m,
            )
            for dwell, k, place_m in zip(*(own.tolist() for own in columns), strict=True):
                truths_m[dwell][i, k] = place_m
        return (
            Case(dwell, dwell.time_us, truths_m.get(k, {})) for k, dwell in enumerate(self._dwells)
        )
