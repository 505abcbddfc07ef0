"""The fix and the posterior against exhaustive search."""

import numpy as np
import pytest

from fusion_node import Beam, locate
from sim.study.trials import PAPER_BEAM, PAPER_SENSORS_M, draw_trials
from tests.support import exhaustive
from tests.support.scenes import C, exact_delays

GROUND_M = np.array([[0.0, 0, 0], [900, 700, 0], [-400, 800, 0], [300, -900, 0]])


@pytest.mark.parametrize("estimator", ["edmar1", "edmr1"])
@pytest.mark.parametrize("seed", range(40))
@pytest.mark.sweep_except("[0-4]-*")
def test_the_refined_fix_is_the_global_optimum(seed, estimator):
    rng = np.random.default_rng(seed)
    sensors, beam, target = exhaustive.random_scene(rng)
    sigmas_s = 10 ** rng.uniform(-7.5, -6.3) * 5 ** rng.random(len(sensors))
    delays = rng.normal(exact_delays(sensors, target), sigmas_s)
    fix = locate(sensors, delays, sigmas_s, beam, estimator, reject_outliers=False)

    searched = None if estimator == "edmr1" else beam
    least = exhaustive.least_robust_cost(sensors, delays, sigmas_s, searched)
    found = exhaustive.robust_cost(fix.position_m, sensors, delays, sigmas_s)
    assert found == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(("estimator", "power"), [("arce", 2), ("edmar2", 2), ("edmr2", 2)])
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.sweep_except("[0-4]-*")
def test_the_papers_fix_is_the_global_optimum(seed, estimator, power):
    rng = np.random.default_rng(seed)
    sensors, beam, target = exhaustive.random_scene(rng)
    sigma_s = 10 ** rng.uniform(-7.5, -5.8)
    delays = rng.normal(exact_delays(sensors, target), sigma_s)
    fix = locate(sensors, delays, sigma_s, beam, estimator, reject_outliers=False)

    searched = None if estimator.startswith("edmr") else beam
    least = exhaustive.least_objective(sensors, delays, sigma_s, searched, power)
    found = exhaustive.objective(fix.position_m, sensors, delays, sigma_s, power)
    assert found == pytest.approx(least, rel=1e-4)
    assert np.linalg.norm(fix.position_m - sensors[0]) == pytest.approx(C * delays[0] / 2)


def assert_posterior_is_right(
    sensors, delays, sigmas_s, beam, steps=160, heights=(-np.inf, np.inf), slack=1
):
    fix = locate(sensors, delays, sigmas_s, beam, height_min_m=heights[0], height_max_m=heights[1])
    mean, covariance = exhaustive.posterior(sensors, delays, sigmas_s, beam, steps, heights)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    assert np.linalg.norm(whiten @ (fix.posterior_mean_m - mean)) < 0.03 * slack
    np.testing.assert_allclose(
        whiten @ fix.posterior_covariance_m2 @ whiten.T, np.eye(3), atol=0.04 * slack
    )
    miss = fix.position_m - fix.posterior_mean_m
    np.testing.assert_allclose(
        fix.covariance_m2, fix.posterior_covariance_m2 + np.outer(miss, miss), rtol=1e-6
    )


@pytest.mark.parametrize("snr_db", [-10, 0, 10, 20, 30])
@pytest.mark.sweep_except("10")
def test_the_posterior_in_the_papers_beam(snr_db):
    trials = draw_trials(PAPER_SENSORS_M, PAPER_BEAM, snr_db, 3, np.random.default_rng(snr_db + 10))
    for delays, sigmas in zip(trials.delays_s, trials.sigmas_s, strict=True):
        assert_posterior_is_right(PAPER_SENSORS_M, delays, sigmas, PAPER_BEAM)


@pytest.mark.parametrize(
    ("sensors", "beam"),
    [
        (GROUND_M, Beam(80, 0, 30, 30)),
        (GROUND_M[:3], Beam(80, 10, 60, 40)),
        (GROUND_M, None),
        (PAPER_SENSORS_M, None),
    ],
    ids=["a mirror pair", "three sensors", "coplanar with no beam", "no beam"],
)
@pytest.mark.sweep_except("a mirror pair")
def test_the_posterior_with_several_modes(sensors, beam):
    sigmas = np.full(len(sensors), 2e-7)
    delays = np.random.default_rng(0).normal(exact_delays(sensors, (3000, 600, 1200)), sigmas)
    assert_posterior_is_right(sensors, delays, sigmas, beam, steps=260)


@pytest.mark.parametrize(
    ("sensors", "beam", "sigma_s", "heights"),
    [
        (PAPER_SENSORS_M, PAPER_BEAM, 3e-7, (0, np.inf)),
        (PAPER_SENSORS_M, Beam(90, 0, 7, 5, range_max_m=3040), 1e-7, (-100, 150)),
        (PAPER_SENSORS_M, None, 5e-7, (0, 1000)),
        (GROUND_M, Beam(80, 0, 30, 30), 1e-7, (-50, np.inf)),
        (GROUND_M, Beam(79, 0, 3, 20), 1e-8, (0, np.inf)),
        (GROUND_M, Beam(79, 0, 3, 20), 1e-8, (-np.inf, np.inf)),
    ],
    ids=["a floor", "all limits", "no beam", "coplanar", "a ridge", "a ridge through the plane"],
)
@pytest.mark.sweep_except("all limits", "a ridge")
def test_the_posterior_within_limits(sensors, beam, sigma_s, heights):
    sigmas = np.full(len(sensors), sigma_s)
    target = (3000, 600, 120) if len(sensors) == 4 else (3020, 100, 120)
    delays = np.random.default_rng(0).normal(exact_delays(sensors, target), sigmas)
    # Ridges, and the limits on range, are taken to first order: good to 0.15 deviations.
    assert_posterior_is_right(sensors, delays, sigmas, beam, 260, heights, slack=5)
