"""Monte Carlo figures against those of an independent prototype, and the paper's."""

import numpy as np
import pytest

from fusion_node import locate
from sim.study.trials import (
    EIGHT_SENSORS_M,
    PAPER_BEAM,
    PAPER_SENSORS_M,
    WIDE_BEAM,
    draw_trials,
    mean_nees,
    paper_target,
    random_network,
    rmse,
    with_outliers,
)


def draw(sensors, snr_db, beam=PAPER_BEAM, count=20_000, target_m=None):
    return draw_trials(sensors, beam, snr_db, count, np.random.default_rng(0), target_m)


def solve(trials, estimator="edmar1"):
    fix = locate(trials.sensors_m, trials.delays_s, trials.sigmas_s, trials.beam, estimator)
    errors = fix.position_m - trials.targets_m
    return fix, rmse(errors)[0], mean_nees(errors, fix.covariance_m2)


@pytest.mark.parametrize(
    ("snr_db", "fix_m", "posterior_m"),
    [(0, 2750, 1650), (10, 1690, 1290), (20, 688, 633), (30, 231, 224)],
)
def test_over_the_whole_beam(snr_db, fix_m, posterior_m):
    trials = draw(PAPER_SENSORS_M, snr_db)
    fix, rmse_m, nees = solve(trials)
    errors = fix.posterior_mean_m - trials.targets_m
    assert rmse_m == pytest.approx(fix_m, rel=0.05)
    assert rmse(errors)[0] == pytest.approx(posterior_m, rel=0.05)
    assert 2.6 < nees < 3.4
    assert 2.6 < mean_nees(errors, fix.posterior_covariance_m2) < 3.4


@pytest.mark.parametrize(("sensors", "beam"), [(100, PAPER_BEAM), (5, None)])
def test_covariances_are_honest_in_other_networks(sensors, beam):
    network = random_network(sensors, np.random.default_rng(1))
    assert 2.6 < solve(draw(network, 20, beam, 2000))[2] < 3.4


def test_arce_gives_the_papers_figure():
    trials = draw(PAPER_SENSORS_M, 0, WIDE_BEAM, target_m=paper_target(6.9, 4.9))
    assert solve(trials, "arce")[1] == pytest.approx(3310, rel=0.05)


@pytest.mark.sweep
def test_one_outlier_among_eight_sensors_costs_little():
    clean = draw(EIGHT_SENSORS_M, 30)
    spoilt = with_outliers(clean, np.random.default_rng(1))
    clean_fix, clean_m, _ = solve(clean)
    fix, rmse_m, nees = solve(spoilt)
    assert rmse_m <= 1.25 * clean_m
    assert 2.5 < nees < 3.6
    assert clean_fix.outliers.mean() < 0.005
    assert (fix.outliers == (spoilt.delays_s != clean.delays_s)).all(axis=1).mean() > 0.98
