"""The estimators under study, by the names that the tables use."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fusion_node import Fix, locate
from fusion_node.solver.model.beam import beam_axes, beam_tangents
from sim.noise import Floats
from sim.study.dense import as_printed
from sim.study.slsqp import solve_slsqp
from sim.study.trials import Trials, cramer_rao_m, mean_nees, rmse

Row = dict[str, Any]

BOUND = "Cramér-Rao bound"


class Outcome(NamedTuple):
    positions_m: Floats
    covariances_m2: Floats | None = None
    eigenratios: Floats | None = None


def _locate(trials: Trials, estimator: str, refine: bool = True, reject: bool = True) -> Fix:
    return locate(
        trials.sensors_m,
        trials.delays_s,
        trials.sigmas_s,
        trials.beam,
        estimator,
        refine,
        reject_outliers=reject,
        propagation_speed_mps=trials.speed_mps,
        threads=1,
        height_min_m=trials.floor_m,
    )


def _fix(trials: Trials, estimator: str, refine: bool = True, reject: bool = True) -> Outcome:
    fix = _locate(trials, estimator, refine, reject)
    ratios = None if fix.eigenratio is None else np.asarray(fix.eigenratio)
    return Outcome(fix.position_m, fix.covariance_m2, ratios)


def _posterior_mean(trials: Trials) -> Outcome:
    fix = _locate(trials, "edmar1")
    return Outcome(fix.posterior_mean_m, fix.posterior_covariance_m2)


def _beam_centre(trials: Trials) -> Outcome:
    return Outcome(trials.deltas_m[:, :1] * beam_axes(trials.beam)[0])


def _printed(trials: Trials, power: int, uses_beam: bool = True, **reading: Any) -> Outcome:
    axes = np.array(beam_axes(trials.beam))
    sensors_km, tangents = (
        trials.sensors_m @ axes.T / 1e3,
        beam_tangents(trials.beam) if uses_beam else None,
    )
    found = [
        as_printed(sensors_km, deltas / 1e3, tangents, power, **reading)
        for deltas in trials.deltas_m
    ]
    return Outcome(
        1e3 * np.array([s.position for s in found]) @ axes,
        None,
        np.array([s.eigenratio for s in found]),
    )


def _slsqp(trials: Trials) -> Outcome:
    axes = np.array(beam_axes(trials.beam))
    sensors_km, tangents = trials.sensors_m @ axes.T / 1e3, beam_tangents(trials.beam)
    return Outcome(
        1e3 * np.array([solve_slsqp(sensors_km, d / 1e3, tangents) for d in trials.deltas_m]) @ axes
    )


COMPILED: dict[str, Callable[[Trials], Outcome]] = {
    **{
        name: partial(_fix, estimator=name)
        for name in ("edmar1", "edmar2", "edmr1", "edmr2", "arce")
    },
    "edmar1 unrefined": partial(_fix, estimator="edmar1", refine=False),
    "edmar1 keeping outliers": partial(_fix, estimator="edmar1", reject=False),
    "posterior mean": _posterior_mean,
    "beam centre": _beam_centre,
}
# These solve one trial at a time in Python, so they get fewer trials.
INTERPRETED: dict[str, Callable[[Trials], Outcome]] = {
    "slsqp": _slsqp,
    "edmar1 as printed": partial(_printed, power=1),
    "edmar2 as printed": partial(_printed, power=2),
    "edmr1 as printed": partial(_printed, power=1, uses_beam=False),
    "edmr2 as printed": partial(_printed, power=2, uses_beam=False),
    "edmar1 as printed, L first": partial(_printed, power=1, starts=(1.0, 0.5, 0.0)),
    "edmar1 as printed, L first, 2% slack": partial(
        _printed, power=1, starts=(1.0, 0.5, 0.0), slack=0.02
    ),
}


def compare(trials: Trials, names: Sequence[str], slow_trials: int) -> Iterator[Row]:
    """A row of figures for each method, all on the same delays."""
    for name in names:
        if name == BOUND:
            yield {"method": name, "trials": len(trials.targets_m), "rmse_m": cramer_rao_m(trials)}
            continue
        own = trials if name in COMPILED else trials.first(slow_trials)
        started = time.perf_counter()
        outcome = (COMPILED | INTERPRETED)[name](own)
        elapsed_s = time.perf_counter() - started
        solved = np.isfinite(outcome.positions_m).all(axis=1)
        errors = (outcome.positions_m - own.targets_m)[solved]
        row: Row = {"method": name, "trials": len(errors)}
        if len(errors) > 1:
            row |= zip(("rmse_m", "rmse_low_m", "rmse_high_m"), rmse(errors), strict=True)
            if outcome.covariances_m2 is not None:
                row["nees"] = mean_nees(errors, outcome.covariances_m2[solved])
            if outcome.eigenratios is not None:
                row["eigenratio"] = float(outcome.eigenratios[solved].mean())
        yield row | {"time_us": 1e6 * elapsed_s / len(own.targets_m)}
