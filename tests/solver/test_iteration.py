"""The O(m) iteration against the paper's, in dense matrices."""

from itertools import islice

import numpy as np
import pytest

from fusion_node import locate
from fusion_node.solver.model.beam import beam_axes, beam_tangents
from sim.study import dense
from sim.study.trials import PAPER_BEAM, PAPER_SENSORS_M, draw_trials, rmse
from tests.support.exhaustive import random_scene
from tests.support.scenes import C, exact_delays


def dense_iterates(sensors, delays, sigma_s, beam, power, count):
    """For each start of Algorithm 3, the point and the eigenratio after `count` iterations."""
    axes, s, n = np.array(beam_axes(beam)), C * sigma_s, len(sensors) + 1
    sites, deltas = (sensors - sensors[0]) @ axes.T / s, C * (delays - delays[0] / 2) / s
    lower, upper = dense.box_bounds(sites, deltas[0], beam_tangents(beam))
    rho = n / (4 * deltas[0] ** 2) if power == 1 else n
    problem = dense.Problem(sites, deltas, lower, upper, power, 1.0, rho)
    for start in (np.clip(deltas**2, lower, upper), upper, (lower + upper) / 2, lower):
        iterate = next(islice(problem.iterates(start), count, None))
        yield sensors[0] + s * iterate.procrustes(sites) @ axes, iterate.eigenratio


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("seed", range(30))
def test_the_fast_iteration_agrees_with_the_dense_oracle(seed, power):
    rng = np.random.default_rng(seed)
    sensors, beam, target = random_scene(rng)
    if seed % 5 == 0:
        sensors = np.vstack([sensors, rng.uniform(-1000, 1000, (40, 3))])
    sigma_s = 10 ** rng.uniform(-8, -6.5)
    delays = rng.normal(exact_delays(sensors, target), sigma_s)
    fix = locate(sensors, delays, sigma_s, beam, f"edmar{power}", False, reject_outliers=False)

    expected = dense_iterates(sensors, delays, sigma_s, beam, power, fix.iterations)
    point, eigenratio = min(expected, key=lambda pair: np.linalg.norm(pair[0] - fix.position_m))
    np.testing.assert_allclose(fix.position_m, point, rtol=0, atol=0.01)
    assert fix.eigenratio == pytest.approx(eigenratio, abs=1e-9)


def test_the_unrefined_error_goes_to_zero_with_the_noise():
    errors = []
    for snr_db in (30, 50, 70, 90, 110):
        trials = draw_trials(PAPER_SENSORS_M, PAPER_BEAM, snr_db, 500, np.random.default_rng(0))
        fix = locate(PAPER_SENSORS_M, trials.delays_s, trials.sigmas_s, PAPER_BEAM, refine=False)
        errors.append(rmse(fix.position_m - trials.targets_m)[0])
    assert (np.array(errors[:-1]) / errors[1:] > 5).all()
    assert errors[-1] < 0.1
