"""The steps of a Kalman filter against FilterPy's."""

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator

from fusion_node.filtering import gaussian
from fusion_node.filtering.gaussian import STATE, VELOCITY, StateMatrix, StateVector
from fusion_node.filtering.motion import MODES, propagate, propagate_height_bias
from fusion_node.model.records import SIZE
from fusion_node.numerics import kalman
from fusion_node.numerics.kalman import Gaussian3, Innovation
from tests.support.filterpy_models import ModeFilter, filter_at
from tests.support.filters import LIMITS, UP, assert_moments, lasting, random_gaussian


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def measured(rng, mean, covariance, count):
    """Some measurements, as rows of H, variances and values; and FilterPy's update by all at once."""
    jacobians, noises = rng.normal(size=(count, len(mean))), rng.uniform(1, 100, count)
    values, oracle = jacobians @ mean + rng.normal(0, 20, count), filter_at(mean, covariance, count)
    oracle.update(values, np.diag(noises), jacobians)
    return zip(jacobians, noises, values, strict=True), oracle


def test_updates_of_three_unknowns_in_turn_are_one_joint_update(rng):
    mean, covariance = lasting(random_gaussian(rng))
    measurements, oracle = measured(rng, mean[:3], covariance[:3, :3], 4)
    state, log_density, chi2 = Gaussian3(mean[:3], covariance[:3, :3]), 0.0, 0.0
    for jacobian, noise, value in measurements:
        cross_covariance, variance = kalman.projected(state, jacobian)
        innovation = Innovation(value - jacobian @ state.mean, variance + noise)
        state = kalman.updated(state, cross_covariance, innovation)
        log_density += kalman.log_density(innovation)
        chi2 += kalman.chi2_of(innovation)
    assert_moments(state, (oracle.x, oracle.P))
    assert log_density == pytest.approx(oracle.log_likelihood)
    assert chi2 == pytest.approx(oracle.mahalanobis**2)


def test_updates_of_a_whole_state_in_turn_are_one_joint_update(rng):
    state, cross_covariance = random_gaussian(rng), StateVector.new()
    measurements, oracle = measured(rng, state.mean, state.covariance, SIZE // 2)
    for jacobian, noise, value in measurements:
        variance = gaussian.project(state, jacobian, cross_covariance) + noise
        error = value - gaussian.along(state.mean, jacobian)
        gaussian.update(state, cross_covariance, Innovation(error, variance))
    assert_moments((state.mean, state.covariance), (oracle.x, oracle.P))


def test_an_update_along_one_axis_of_the_velocity(rng):
    state, jacobian = random_gaussian(rng), np.zeros((1, STATE))
    oracle, jacobian[0, VELOCITY : VELOCITY + 3] = filter_at(*lasting(state)), UP
    oracle.update(jacobian @ oracle.x + 7.0, 4.0, jacobian)
    gaussian.update_part(state, VELOCITY, UP, 7.0, 4.0)
    assert_moments(lasting(state), (oracle.x, oracle.P))


def test_a_transform_is_a_prediction_without_noise(rng):
    state, jacobian = random_gaussian(rng), rng.normal(size=(STATE, STATE))
    mean, oracle = lasting(state)[0], filter_at(*lasting(state))
    oracle.predict(F=jacobian, Q=np.zeros((STATE, STATE)))
    gaussian.transform(state, StateMatrix.new(values=jacobian))
    assert_moments(lasting(state), (mean, oracle.P))


@pytest.mark.parametrize("share", [0.01, 0.3, 1.0])
def test_a_merge_has_the_moments_of_the_mixture(rng, share):
    states = random_gaussian(rng), random_gaussian(rng)
    filters = [filter_at(*lasting(state)) for state in states]
    oracle = IMMEstimator(filters, [1 - share, share], np.full((2, 2), 0.5))
    gaussian.merge(*states, share)
    assert_moments(lasting(states[0]), (oracle.x, oracle.P))


@pytest.mark.parametrize("dt", [0.1, 1.0, 10.0])
@pytest.mark.parametrize("mode", range(MODES))
def test_a_propagation_is_an_extended_filters_prediction(mode, dt):
    state = random_gaussian(np.random.default_rng(mode))
    oracle = ModeFilter(*lasting(state), mode, dt)
    oracle.predict()
    propagate(state, mode, UP, dt, LIMITS)
    assert_moments(lasting(state), (oracle.x, oracle.P), 1e-6)


def test_the_bias_of_a_height_is_a_gauss_markov_process(rng):
    state, kept = random_gaussian(rng), np.exp(-0.4)
    oracle = filter_at(*lasting(state))
    oracle.F[-1, -1], oracle.Q = kept, np.diag([0] * (STATE - 1) + [30**2 * (1 - kept**2)])
    oracle.predict()
    propagate_height_bias(state, 30.0, 0.4)
    assert_moments(lasting(state), (oracle.x, oracle.P))
