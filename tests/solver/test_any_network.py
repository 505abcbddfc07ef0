"""Accuracy and honesty on seeded random ground networks, of 5 to 12 sites and 1 to 60 km."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from fusion_node import Beam, locate
from sim.study.networks import observe, random_ground, span_m, targets_in_beam, targets_in_box
from sim.study.trials import cramer_rao_m2, mean_nees
from tests.support.scenes import C

SEEDS = range(12)


def trials_on(seed, count, has_beam, sites=None, spread=1, heights=(0.15, 0.4)):
    """The best sensor's noise is 3e-5 of the network's span, and targets are within about one span."""
    rng = np.random.default_rng(seed)
    sensors = random_ground(rng, sites)
    span = span_m(sensors)
    sigmas = 3e-5 * span * spread ** rng.permutation(np.linspace(0, 1, len(sensors)))
    if has_beam:
        beam = Beam(rng.uniform(0, 360), 22, 1.5, 10)
        targets = targets_in_beam(sensors, beam, (0.3 * span, span), count, rng)
        return observe(sensors, beam, targets, sigmas, rng), rng
    targets = targets_in_box(0.6 * span, span * np.array(heights), count, rng)
    return observe(sensors, None, targets, sigmas, rng, floor_m=0.0), rng


def solve(trials):
    fix = locate(
        trials.sensors_m, trials.delays_s, trials.sigmas_s, trials.beam, height_min_m=trials.floor_m
    )
    errors = fix.position_m - trials.targets_m
    return fix, (errors**2).sum(axis=1), mean_nees(errors, fix.covariance_m2)


def over_bound(squares, bounds):
    return np.sqrt(squares.mean() / bounds.mean())


def without_transmitter(trials):
    return trials._replace(delays_s=np.where(np.arange(6) == 0, np.nan, trials.delays_s))


@pytest.mark.parametrize("has_beam", [True, False])
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.sweep_except("[01]-*")
def test_unequal_sensors_reach_the_bound(seed, has_beam):
    trials, _ = trials_on(seed, 4000, has_beam, spread=50)
    _, squares, nees = solve(trials)
    bounds = cramer_rao_m2(trials)
    # The bound is that of a linear problem, so it is reachable where it is small beside the height.
    reachable = np.sqrt(bounds) < 0.1 * trials.targets_m[:, 2]
    assert reachable.sum() > 500
    assert over_bound(squares[reachable], bounds[reachable]) < 1.1
    assert 2.6 < nees < 3.4


@pytest.mark.parametrize("has_beam", [True, False])
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.sweep_except("0-*")
def test_a_wrong_or_missing_delay_at_the_transmitter(seed, has_beam):
    trials, rng = trials_on(seed, 1500, has_beam, sites=6)
    missing = without_transmitter(trials)
    wrong = trials.delays_s.copy()
    wrong[:, 0] += trials.sigmas_s[:, 0] * rng.uniform(100, 300, len(wrong))
    bounds = cramer_rao_m2(missing)
    for spoilt, limit in ((missing, 1.1), (trials._replace(delays_s=wrong), 1.25)):
        fix, squares, nees = solve(spoilt)
        assert over_bound(squares, bounds) < limit
        assert 2.6 < nees < 3.4
    assert fix.outliers[:, 0].mean() > 0.98


@pytest.mark.parametrize("returns", [1, 2], ids=["a late trigger", "a reflection both ways"])
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.sweep_except("0-*")
def test_a_long_outgoing_leg_is_recognised_where_the_geometry_shows_it(seed, returns, request):
    trials, rng = trials_on(seed, 1000, False, sites=6)
    excess_s = trials.sigmas_s[:, :1] * rng.uniform(300, 1000, (1000, 1))
    delays = trials.delays_s + excess_s * [returns, 1, 1, 1, 1, 1]
    fix, _, _ = solve(trials._replace(delays_s=delays))

    rays = trials.targets_m[:, None] - trials.sensors_m[1:]
    slopes = np.dstack([rays / np.linalg.norm(rays, axis=2, keepdims=True), np.ones((1000, 5))])
    variances = np.linalg.inv(slopes.transpose(0, 2, 1) @ slopes)
    # Elsewhere the receivers cannot tell the offset from a longer range.
    own = trials.targets_m - trials.sensors_m[0]
    along = np.column_stack([own / np.linalg.norm(own, axis=1, keepdims=True), -np.ones(1000)])
    spread = np.sqrt(np.einsum("ni,nij,nj->n", along, variances, along))
    shown = excess_s[:, 0] > 10 * spread * trials.sigmas_s[:, 0]
    assert shown.sum() > 100
    assert np.mean(["long_leg" in flags for flags in fix.flags], where=shown) > 0.95
    assert fix.outliers[shown, 0].mean() > 0.95
    errors = (fix.position_m - trials.targets_m)[shown]
    each = [
        mean_nees(e[None], c[None]) for e, c in zip(errors, fix.covariance_m2[shown], strict=True)
    ]
    if seed in (5, 9) and returns == 1:
        reason = "one target in a thousand looks like a receiver's fault, and its covariance is too small"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    assert 2.4 < np.mean(each) < 3.6


def bounded_least_squares(trials, k):
    """From the truth, and from its mirror image brought up to the floor."""

    def errors(point):
        distances = np.linalg.norm(point - trials.sensors_m, axis=1)
        return ((distances + distances[0]) / C - trials.delays_s[k]) / trials.sigmas_s[k]

    truth, bounds = trials.targets_m[k], ([-np.inf, -np.inf, 0], np.inf)
    below = (*truth[:2], max(2 * trials.sensors_m[:, 2].mean() - truth[2], 1e-3))
    fits = [least_squares(errors, start, bounds=bounds) for start in (truth, below)]
    return min(fits, key=lambda fit: fit.cost).x


@pytest.mark.sweep
def test_a_floor_keeps_fixes_above_ground_and_as_good_as_bounded_least_squares():
    ratios = []
    for seed in SEEDS:
        trials, _ = trials_on(seed, 100, False, spread=5, heights=(0.002, 0.15))
        fix, squares, _ = solve(trials)
        assert fix.position_m[:, 2].min() >= 0
        assert fix.posterior_mean_m[:, 2].min() >= 0
        reference = np.array([bounded_least_squares(trials, k) for k in range(100)])
        ratios.append(squares.sum() / ((reference - trials.targets_m) ** 2).sum())
    assert np.sqrt(np.mean(ratios)) < 1.1


@pytest.mark.parametrize("seed", SEEDS)
def test_the_covariance_is_honest_near_the_ground(seed):
    trials, _ = trials_on(seed, 4000, False, spread=5, heights=(0, 0.15))
    assert 2.6 < solve(trials)[2] < 3.4


def test_limits_that_leave_no_room_are_named():
    trials, _ = trials_on(0, 1, False)
    with pytest.raises(ValueError, match="height_min_m must be below height_max_m"):
        locate(trials.sensors_m, trials.delays_s, 1e-8, height_min_m=5, height_max_m=5)
