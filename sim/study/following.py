"""The experiments on tracks: against a filter on the fixes, against Stone Soup, and for passive radar."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fusion_node.evaluation.scoring import Errors, Figures, ratio
from sim.flights import Flights
from sim.scenario import load_scenario
from sim.study import rival
from sim.study.fix_filter import filter_fixes
from sim.study.flights import (
    Scene,
    crossing_aircraft,
    flown,
    score_tracks,
    straight_flight,
    through_node,
)
from sim.study.methods import Row
from sim.study.passive import passive_scene, told_rmse_m
from sim.track_scoring import TrackScore

_SETTLING_S, _PASSIVE_SETTLING_S, _LEAST_S = 5.0, 15.0, 20.0
_NOISES_M2PS3 = np.array([0.01, 0.1, 1, 10, 100, 1000])
_QUICK_TRIALS = 50
_BEAM_M = 10e3  # wider than the paper's beam, so that no error is left out


def against_fixes(snr_db: float, seeds: Sequence[int], seconds: float = 30.0) -> list[Row]:
    """Straight flights on the paper's network. The rival has the process noise, and the choice of
    fix or posterior mean, that turn out best over all of them."""
    fixes, scores, squares, normalised, count = Errors(), [], 0.0, 0.0, 0
    for seed in seeds:
        scene = straight_flight(seed, seconds)
        score, estimates = TrackScore(*scene, from_s=_SETTLING_S, cutoff_m=_BEAM_M), []
        for dwell, own, tracks in through_node(scene[1], flown(scene, seconds, snr_db, seed)):
            score.add_dwell(dwell)
            score.add_tracks(tracks)
            estimates += own
        scores.append(score.figures)
        times_s = np.reshape([estimate.time_us / 1e6 for estimate in estimates], (-1, 1))
        truths = Flights(scene[0].targets, scene[1]).positions_m(times_s)[:, 0]
        filters = (filter_fixes(estimates, _NOISES_M2PS3, kind) for kind in (False, True))
        for estimate, truth, *states in zip(estimates, truths, *filters, strict=True):
            if estimate.time_us >= 1e6 * _SETTLING_S:
                means, spreads = map(np.concatenate, zip(*states, strict=True))
                errors, count = means - truth, count + 1
                squares += (errors**2).sum(axis=1)
                normalised += (errors * np.linalg.solve(spreads, errors[..., None])[..., 0]).sum(1)
                fixes.add(estimate.position_m - truth, estimate.covariance_m2)
    best = int(np.argmin(squares))
    filtered = Errors(count, np.take(squares, best).item(), np.take(normalised, best).item())
    return [
        {"snr_db": snr_db, "method": "single fix", "rmse_m": fixes.rmse_m, "nees": fixes.nees},
        {
            "snr_db": snr_db,
            "method": "filter on fixes",
            "rmse_m": filtered.rmse_m,
            "nees": filtered.nees,
        },
        {"snr_db": snr_db, "method": "tracks", **pooled(scores)},
    ]


def pooled(scores: Sequence[Figures]) -> Row:
    parts = [(s.errors.count, s.errors.squared_m2, s.errors.normalised) for s in scores]
    errors = Errors(*map(sum, zip(*parts, strict=True)))
    return {
        "gospa_m": statistics.fmean(score.gospa_m for score in scores),
        "worst_gospa_m": max(score.gospa_m for score in scores),
        "rmse_m": errors.rmse_m,
        "nees": errors.nees,
        "worst_nees": float(np.fmax.reduce([score.errors.nees for score in scores])),
        "held": statistics.fmean(score.held_share for score in scores),
        "false": ratio(sum(s.false for s in scores), sum(s.live for s in scores)),
        "tracks": statistics.fmean(score.tracks for score in scores),
        "swaps": sum(score.swaps for score in scores),
        "breaks": sum(score.breaks for score in scores),
    }


def against_stone_soup(
    name: str, scene_of: Callable[[int], Scene], seeds: Sequence[int], seconds: float
) -> list[Row]:
    scores: dict[str, list[Figures]] = {}
    for seed in seeds:
        scene = scene_of(seed)
        dwells, estimates, tracks = zip(
            *through_node(scene[1], flown(scene, seconds, 20, seed)), strict=True
        )
        methods = {"tracks": list(tracks)}
        if rival.is_available():
            methods["Stone Soup example"] = list(rival.tracks_of(estimates))
            methods["the same, more patient"] = list(rival.tracks_of(estimates, is_patient=True))
        for method, messages in methods.items():
            score = TrackScore(*scene)
            for dwell, own in zip(dwells, messages, strict=True):
                score.add_dwell(dwell)
                score.add_tracks(own)
            scores.setdefault(method, []).append(score.figures)
    return [{"scene": name, "method": method, **pooled(own)} for method, own in scores.items()]


def passive_radars(pairs: int, bias_m: float, seeds: Sequence[int], seconds: float = 90.0) -> Row:
    """Each seed is a layout and its flights. The told filter knows nothing of any bias."""
    scores, told_m = [], []
    for seed in seeds:
        scene = passive_scene(seed, pairs, bias_m=bias_m)
        dwells = list(flown(scene, seconds, seed=seed))
        scores.append(score_tracks(scene, dwells, _PASSIVE_SETTLING_S))
        told_m.append(told_rmse_m(scene, dwells, _PASSIVE_SETTLING_S))
    ratios = [
        s.errors.rmse_m / told for s, told in zip(scores, told_m, strict=True) if s.errors.count
    ]
    return {
        "scene": f"{pairs} pairs" + (f", biases of {bias_m:g} m" if bias_m else ""),
        "method": "tracks",
        **pooled(scores),
        "told_rmse_m": math.sqrt(statistics.fmean(x * x for x in told_m)),
        "median_ratio": statistics.median(ratios or [math.nan]),
        "worst_ratio": max(ratios, default=math.nan),
        "median_nees": float(np.nanmedian([score.errors.nees for score in scores])),
    }


@dataclass(frozen=True)
class TrackStudy:
    seed: int
    trials: int  # as of a slow method; fewer than the quick study's make the flights shorter too

    def experiments(self) -> dict[str, list[Callable[[], list[Row]]]]:
        return {each.__name__: list(each()) for each in (self.tracks, self.scenes, self.passive)}

    def tracks(self) -> Iterator[Callable[[], list[Row]]]:
        return (
            partial(against_fixes, snr, self._seeds(0.4, 100), self._cut(30)) for snr in (0, 20)
        )

    def scenes(self) -> Iterator[Callable[[], list[Row]]]:
        for name, scene_of, seconds in (
            ("traffic", lambda _: load_scenario("traffic"), 60),
            ("rotating", lambda _: load_scenario("rotating"), 240),
            ("30 aircraft", crossing_aircraft, 240),
        ):
            yield partial(
                against_stone_soup, name, scene_of, self._seeds(0.02, 4), self._cut(seconds)
            )

    def passive(self) -> Iterator[Callable[[], list[Row]]]:
        def rows(pairs: int, bias_m: float) -> list[Row]:
            return [passive_radars(pairs, bias_m, self._seeds(0.1, 50), self._cut(90))]

        return (partial(rows, *case) for case in ((5, 0), (4, 0), (3, 0), (5, 80)))

    def _seeds(self, share: float, most: int) -> range:
        return range(1000 * self.seed, 1000 * self.seed + min(math.ceil(share * self.trials), most))

    def _cut(self, seconds: float) -> float:
        return max(seconds * min(self.trials / _QUICK_TRIALS, 1), _LEAST_S)
