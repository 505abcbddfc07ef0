"""A cycle of the interacting multiple models against FilterPy's."""

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator

from fusion_node.association.hypotheses import NO_FIX, add_candidate
from fusion_node.association.sets import find_sets
from fusion_node.filtering.gaussian import TURN_RATE, Gaussian
from fusion_node.filtering.imm import Modes, mix, predict_modes, states_of, switch_probability
from fusion_node.filtering.motion import MODES, STOPPED, STRAIGHT
from fusion_node.numerics.linalg import ZERO
from fusion_node.tracking.states import linearise_about
from fusion_node.tracking.update import update_state
from tests.support.filterpy_models import ModeFilter
from tests.support.filters import (
    LIMITS,
    SIGMA_M,
    SITES_M,
    UP,
    assert_moments,
    lasting,
    load,
    new_store,
    paths_of,
    random_gaussian,
    scan_of,
)


def switches(dt):
    return np.array([[switch_probability(i, j, dt) for j in range(MODES)] for i in range(MODES)])


def predicted_by_both(rng, dt):
    """For a target that cannot stop."""
    modes, predicted = Modes.new(probabilities=[*rng.dirichlet([3] * STOPPED), 0.0]), Modes.new()
    for mode in range(STOPPED):
        modes.states[mode] = random_gaussian(rng, 4.0, 2.0)
    filters = [ModeFilter(*lasting(state), mode, dt) for mode, state in enumerate(states_of(modes))]
    oracle = IMMEstimator(
        filters, modes.probabilities[:STOPPED].copy(), switches(dt)[:STOPPED, :STOPPED]
    )
    oracle.predict()
    predict_modes(modes, predicted, UP, dt, LIMITS, False)
    # No textbook has this: in straight flight, the turn rate is that of a turn that may begin.
    straight = filters[STRAIGHT]
    straight.x[TURN_RATE] = straight.P[TURN_RATE] = straight.P[:, TURN_RATE] = 0.0
    straight.P[TURN_RATE, TURN_RATE] = predicted.states[STRAIGHT].covariance[TURN_RATE, TURN_RATE]
    return predicted, oracle


@pytest.mark.parametrize("dt", [0.0, 0.1, 10.0, 1e4])
def test_the_switches_from_each_mode_are_a_distribution(dt):
    assert (switches(dt) >= 0).all()
    np.testing.assert_allclose(switches(dt).sum(axis=1), 1)


@pytest.mark.parametrize("dt", [0.1, 1.0, 10.0])
def test_the_mixing_and_the_prediction(dt):
    predicted, oracle = predicted_by_both(np.random.default_rng(0), dt)
    np.testing.assert_allclose(predicted.probabilities, [*oracle.cbar, 0])
    for state, own in zip(states_of(predicted), oracle.filters, strict=True):
        assert_moments(lasting(state), (own.x, own.P), 1e-6)


@pytest.mark.parametrize(("speed_mps", "may_stop"), [(1.0, True), (200.0, False)])
def test_only_a_target_that_has_slowed_down_may_stop(speed_mps, may_stop):
    rng = np.random.default_rng(0)
    modes, predicted = Modes.new(probabilities=[0.2, 0.3, 0.5, 0.0]), Modes.new()
    for mode in range(STOPPED):
        modes.states[mode] = random_gaussian(rng, 4.0, 2.0)
        modes.states[mode].mean[3:6] = speed_mps, 0, 0
    predict_modes(modes, predicted, UP, 0.5, LIMITS, True)
    assert predicted.probabilities.sum() == pytest.approx(1)
    assert (predicted.probabilities[STOPPED] > 0.1) == may_stop
    assert not predicted.states[STOPPED].mean[3:6].any()


@pytest.mark.parametrize("seed", range(3))
def test_the_update_by_a_set_of_echoes_that_is_sure(seed):
    """FilterPy leaves out the paths' curvature, which here is a thousandth of their noise."""
    rng, store = np.random.default_rng(seed), new_store()
    track, association = store.tracks[0], store.memory.association
    track.predicted, oracle = predicted_by_both(rng, 1.0)
    paths_m = paths_of(oracle.x[:3] + rng.normal(0, 6, 3)) + rng.normal(0, SIGMA_M, len(SITES_M))
    oracle.update(paths_m)

    load(store, scan_of(paths_m[:, None]))
    store.scan.links["log_miss"] = -1e3
    candidate = add_candidate(association, 0, NO_FIX, len(SITES_M))
    candidate.silence = 0.5
    store.scan.echoes["log_clutter"][: len(SITES_M)] = -10.0
    for mode, state in enumerate(states_of(track.predicted)):
        linearise_about(store, state, ZERO, 0.0, 0.0)
        log_prior = np.log(track.predicted.probabilities[mode])
        find_sets(association, candidate, store.scan, state, mode, log_prior)
    association.hypotheses[candidate.best].probability = 1.0
    update_state(store, candidate, 0.0)

    assert np.abs(oracle.mu / oracle.cbar - 1).max() > 0.05
    np.testing.assert_allclose(track.modes.probabilities, [*oracle.mu, 0], rtol=2e-3)
    for state, own in zip(states_of(track.modes), oracle.filters, strict=True):
        assert_moments(lasting(state), (own.x, own.P), 3e-3)
    mix(track.modes.states, track.modes.probabilities, mixture := Gaussian.new())
    assert_moments(lasting(mixture), (oracle.x, oracle.P), 3e-3)
