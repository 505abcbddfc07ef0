"""Each sensor's residuals over a sample of recent estimates, and the search for a lasting bias."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fusion_node.config.network import Network
from fusion_node.fusion.dwell import Dwell, Solved
from fusion_node.solver.numerics.arrays import Floats

_WINDOW_SAMPLES = 320
_WINDOW_S = 600.0
# A bias must be this many standard errors from zero, and this large beside one dwell's noise.
_BIAS_SIGNIFICANCE, _BIAS_SIZE = 6.0, 0.7
_RARELY_USED = 0.3


class Bias(NamedTuple):
    sensor: int
    seconds: float


class _Sample(NamedTuple):
    """A row for each estimate and a column for each sensor; NaN where it has no echo."""

    at: float
    residuals_m: Floats
    outliers: Floats
    scores: Floats  # the path's disagreement with all the others, in standard deviations
    excess_m: Floats  # the same in metres


class ResidualWatch:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._index = {name: i for i, name in enumerate(network.ids)}
        self._samples: deque[_Sample] = deque()

    def add(self, solved: Solved, now: float) -> None:
        if solved:
            self._samples.append(self._measure(solved, now))
        count = sum(len(sample.scores) for sample in self._samples)
        while self._samples and (count > _WINDOW_SAMPLES or now - self._samples[0].at > _WINDOW_S):
            count -= len(self._samples.popleft().scores)

    def statistics(self) -> list[dict[str, float | None]]:
        residuals, outliers = self._stacked("residuals_m"), self._stacked("outliers")
        counts = np.isfinite(residuals).sum(axis=0)
        sums = np.array([np.nansum(x, axis=0) for x in (residuals, residuals**2, outliers)])
        return [
            {
                "residual_count": count,
                "residual_mean_m": mean if count else None,
                "residual_rms_m": math.sqrt(square) if count else None,
                "outlier_fraction": outlying if count else None,
            }
            for count, (mean, square, outlying) in zip(
                counts.tolist(), (sums / np.maximum(counts, 1)).T.tolist(), strict=True
            )
        ]

    def biases(self) -> list[Bias]:
        """Each bias that alone explains the residuals, the smallest first.

        One sensor's bias shows in every residual, and most strongly in its own. There are several
        answers where the geometry cannot tell the sensors apart.
        """
        scores = self._stacked("scores")
        if len(scores) == 0:
            return []
        counts = np.isfinite(scores).sum(axis=0)
        ordered, columns = np.sort(scores, axis=0), np.arange(scores.shape[1])  # NaN sorts last
        middles = ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]
        medians = np.abs(np.nan_to_num(middles / 2))
        # The standard error of a median, from the scores' own spread where that is wider than stated.
        quartiles = ordered[3 * counts // 4, columns] - ordered[counts // 4, columns]
        errors = 1.25 * np.fmax(quartiles / 1.35, 1.0) / np.sqrt(np.maximum(counts, 1))
        medians[(medians < _BIAS_SIGNIFICANCE * errors) | (counts < 20)] = 0.0
        if medians.max() < _BIAS_SIZE:
            return []
        tied = medians >= 0.99 * medians.max()
        # The solver also knows the beam, so the echoes that it keeps leaving out settle a tie.
        # An echo that was never associated has NaN for its mark, and counts too.
        left_out = (np.isfinite(scores) & (self._stacked("outliers") != 0)).sum(axis=0)
        shunned = tied & (2 * left_out > counts)
        suspects = np.flatnonzero(shunned if shunned.any() else tied)
        excess_m = np.nanmedian(self._stacked("excess_m")[:, suspects], axis=0)
        found = map(Bias, suspects.tolist(), (excess_m / self._network.speed_mps).tolist())
        return sorted(found, key=lambda bias: abs(bias.seconds))

    def _stacked(self, name: str) -> Floats:
        empty = np.empty((0, len(self._index)))
        return np.concatenate([empty, *(getattr(sample, name) for sample in self._samples)])

    def _measure(self, solved: Solved, now: float) -> _Sample:
        network, shape = self._network, (len(solved), len(self._index))
        residuals, outliers, paths = (np.full(shape, np.nan) for _ in range(3))
        sigmas = np.tile(network.sigmas_m, (len(solved), 1))
        for row, (_, estimate) in enumerate(solved):
            for echo in estimate.measurements:
                i = self._index[echo.sensor]
                residuals[row, i], outliers[row, i] = echo.residual_m, echo.outlier
                paths[row, i] = echo.path_m
                sigmas[row, i] = echo.sigma_m
        positions = np.array([dwell.positions_m(network.positions_m) for dwell, _ in solved])
        offsets = (
            np.array([estimate.posterior_mean_m for _, estimate in solved])[:, None] - positions
        )
        distances = np.linalg.norm(offsets, axis=2) + 1e-12
        expected = distances + distances[:, :1]
        self._fill_from_unused_echoes(paths, expected, [dwell for dwell, _ in solved])
        rays = offsets / distances[..., None]
        scores, excess = _disagreement(paths - expected, sigmas, rays + rays[:, :1])
        return _Sample(now, residuals, outliers, scores, excess)

    def _fill_from_unused_echoes(
        self, paths: Floats, expected: Floats, dwells: list[Dwell]
    ) -> None:
        """A badly biased sensor's echoes are never associated, so take its nearest."""
        network = self._network
        for i in np.flatnonzero(np.isfinite(paths).mean(axis=0) < _RARELY_USED).tolist():
            for row, dwell in enumerate(dwells):
                if (report := dwell.reports.get(i)) and report.delays_s:
                    offset = network.path_offsets_m(dwell.positions_m(network.positions_m))[i]
                    heard = np.array(report.delays_s) * network.speed_mps + offset
                    paths[row, i] = heard[np.abs(heard - expected[row, i]).argmin()]


def _disagreement(errors_m: Floats, sigmas_m: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Each path's error once the other paths have placed the target: in deviations, and in metres."""
    heard = np.isfinite(errors_m)
    weights = heard / np.maximum(sigmas_m, 1e-30)
    errors = np.where(heard, errors_m, 0.0) * weights
    basis = np.linalg.qr(slopes * weights[..., None])[0]
    left = errors - np.einsum("nik,nk->ni", basis, np.einsum("nik,ni->nk", basis, errors))
    freedom = 1.0 - (basis**2).sum(axis=2)
    freedom[~heard | (freedom < 1e-4)] = np.nan
    return left / np.sqrt(freedom), left / freedom * sigmas_m
