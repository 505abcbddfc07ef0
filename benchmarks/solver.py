"""The batch solver against SLSQP and two closed-form solvers; by network size; and on two threads."""

from collections.abc import Callable
from functools import partial

import numpy as np
from multilat_solver import multilateration
from pyapril.targetLocalization import localize_target_ms_sx

from benchmarks.timing import ratio, report, seconds_by_round
from fusion_node import Beam, Fix, locate
from fusion_node.solver.model.beam import beam_tangents
from sim.noise import Floats
from sim.study.networks import (
    ground_trials,
    observe,
    random_ground,
    span_m,
    targets_in_beam,
    targets_in_box,
)
from sim.study.slsqp import solve_slsqp
from sim.study.trials import PAPER_BEAM, PAPER_SENSORS_M, Trials, draw_trials, random_network

SNRS_DB = (0, 10, 20, 30)
_SLSQP_DEFAULT_TOLERANCE = 1e-6


def _edmar1(trials: Trials, threads: int = 1) -> Fix:
    return locate(
        trials.sensors_m,
        trials.delays_s,
        trials.sigmas_s,
        trials.beam,
        threads=threads,
        height_min_m=trials.floor_m,
    )


def _slsqp(trials: Trials) -> Floats:
    solve = partial(
        solve_slsqp, tangents=beam_tangents(trials.beam), tolerance=_SLSQP_DEFAULT_TOLERANCE
    )
    return 1e3 * np.array(
        [solve(trials.sensors_m / 1e3, deltas) for deltas in trials.deltas_m / 1e3]
    )


def _pyapril(trials: Trials) -> Floats:
    """It has one receiver at the origin and several transmitters, which is the same geometry.

    Of its two roots, the one nearer the truth counts.
    """
    others = trials.sensors_m[1:]
    excess = trials.speed_mps * trials.delays_s[:, 1:] - np.linalg.norm(others, axis=1)
    with np.errstate(invalid="ignore"):
        roots = np.array([localize_target_ms_sx(others, ranges) for ranges in excess])
    nearer = np.linalg.norm(roots - trials.targets_m[:, None], axis=2).argmin(axis=1)
    return roots[np.arange(len(roots)), nearer]


def _multilat(trials: Trials) -> Floats:
    anchors = dict(enumerate(map(tuple, trials.sensors_m.tolist())))
    rows = trials.deltas_m.tolist()
    return np.array(
        [multilateration(dict(enumerate(row)), anchors, 0, solver="numpy_lse") for row in rows]
    )


# Each with the number of trials that it is timed on.
_SOLVERS: dict[str, tuple[Callable[[Trials], Floats], int]] = {
    "edmar1": (lambda trials: _edmar1(trials).position_m, 20_000),
    "slsqp": (_slsqp, 200),
    "pyapril": (_pyapril, 2000),
    "multilat-solver": (_multilat, 2000),
}


def _against_rivals(rng: np.random.Generator) -> None:
    ratios: dict[str, list[float]] = {name: [] for name in _SOLVERS}
    for snr in SNRS_DB:
        trials = draw_trials(PAPER_SENSORS_M, PAPER_BEAM, snr, 20_000, rng)
        seconds = seconds_by_round(
            {name: partial(solve, trials.first(n)) for name, (solve, n) in _SOLVERS.items()}
        )
        each_us = {name: 1e6 * seconds[name] / n for name, (_, n) in _SOLVERS.items()}
        same = trials.first(2000)
        for name, (solve, _) in _SOLVERS.items():
            squares = ((solve(same) - same.targets_m) ** 2).sum(axis=1)
            ratios[name].append(ratio(each_us[name], each_us["edmar1"]))
            print(
                f"{snr:>2} dB  {name:<16}{np.median(each_us[name]):>8.1f} µs"
                f"  RMSE {np.sqrt(np.nanmean(squares)):>7.0f} m"
                f"  unsolved {np.isnan(squares).mean():.0%}"
            )
    report("times as fast as SLSQP, at the worst SNR", min(ratios["slsqp"]), low=250)
    for name in ("pyapril", "multilat-solver"):
        report(f"times as fast as {name}, at the worst SNR", min(ratios[name]), low=1)


def _spread_out(rng: np.random.Generator) -> None:
    count, names = 2000, ("a fan beam", "no beam")
    scenes = {("paper", 0): draw_trials(PAPER_SENSORS_M, PAPER_BEAM, 10, count, rng)}
    scenes |= {(name, 0): ground_trials(name == names[0], 15.0, count, rng) for name in names}
    for k in range(1, 13):
        sensors, beam = random_ground(rng), Beam(rng.uniform(0, 360), 12, 1.5, 10)
        span = span_m(sensors)
        targets = targets_in_beam(sensors, beam, (0.4 * span, 1.2 * span), count, rng)
        scenes[names[0], k] = observe(sensors, beam, targets, 3e-4 * span, rng)
        targets = targets_in_box(0.8 * span, (0.01 * span, 0.22 * span), count, rng)
        scenes[names[1], k] = observe(sensors, None, targets, 3e-4 * span, rng, floor_m=0.0)
    seconds = seconds_by_round({key: partial(_edmar1, trials) for key, trials in scenes.items()})
    for name, limit in zip(names, (4, 8), strict=True):
        six, *others = (ratio(seconds[name, k], seconds["paper", 0]) for k in range(13))
        print(f"six ground sites, {name}: {1e6 * np.median(seconds[name, 0]) / count:.1f} µs")
        report("  over the paper's scene", six, high=limit)
        report("  the median of 12 random networks", float(np.median(others)), high=limit)
        report("  the worst of them", max(others))


def _by_size(rng: np.random.Generator) -> None:
    counts = {5: 20_000, 100: 2000, 1000: 300}
    networks = {m: PAPER_SENSORS_M if m == 5 else random_network(m, rng) for m in counts}
    small, large = [], []
    for snr in SNRS_DB:
        trials = {m: draw_trials(networks[m], PAPER_BEAM, snr, n, rng) for m, n in counts.items()}
        seconds = seconds_by_round({m: partial(_edmar1, own) for m, own in trials.items()})
        each_us = {m: 1e6 * seconds[m] / n for m, n in counts.items()}
        print(
            f"{snr:>2} dB  "
            + "  ".join(f"m = {m}: {np.median(us):.1f} µs" for m, us in each_us.items())
        )
        small.append(ratio(each_us[100], each_us[5]))
        large.append(ratio(each_us[1000], each_us[100]))
    report("cost at m = 100 over m = 5, at the worst SNR", max(small), high=20)
    report("cost at m = 1,000 over m = 100, at the worst SNR", max(large), high=12)


def _on_two_threads(rng: np.random.Generator) -> None:
    trials = draw_trials(PAPER_SENSORS_M, PAPER_BEAM, 10, 200_000, rng)
    seconds = seconds_by_round({threads: partial(_edmar1, trials, threads) for threads in (1, 2)})
    one, two = _edmar1(trials, 1), _edmar1(trials, 2)
    same = all(
        np.array_equal(getattr(one, n), getattr(two, n)) for n in ("position_m", "covariance_m2")
    )
    report(
        f"two threads over one ({'identical' if same else 'DIFFERENT'} results)",
        ratio(seconds[1], seconds[2]),
        low=1.7,
    )


def run() -> None:
    rng = np.random.default_rng(0)
    _against_rivals(rng)
    _spread_out(rng)
    _by_size(rng)
    _on_two_threads(rng)
