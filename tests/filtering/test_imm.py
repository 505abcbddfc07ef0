"""A cycle of the interacting multiple models against FilterPy's."""

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator

from fusion_node.association.hypotheses import NO_FIX, add_candidate
from fusion_node.association.sets import find_sets
from fusion_node.filtering.gaussian import TURN_RATE, Gaussian
from fusion_node.filtering.imm import Modes, mix, predict_modes, switch_probability
from fusion_node.filtering.motion import MODES, STRAIGHT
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
    modes, predicted = Modes.new(probabilities=rng.dirichlet([3] * MODES)), Modes.new()
    for mode in range(MODES):
        modes.states[mode] = random_gaussian(rng, 4.0, 2.0)
    filters = [ModeFilter(*lasting(state), mode, dt) for mode, state in enumerate(modes.states)]
    oracle = IMMEstimator(filters, modes.probabilities.copy(), switches(dt))
    oracle.predict()
    predict_modes(modes, predicted, UP, dt, LIMITS)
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
    np.testing.assert_allclose(predicted.probabilities, oracle.cbar)
    for state, own in zip(predicted.states, oracle.filters, strict=True):
        assert_moments(lasting(state), (own.x, own.P), 1e-6)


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
    store.scan.echoes["log_clutter"][: len(SITES_M)] = -10.0
    for mode, state in enumerate(track.predicted.states):
        linearise_about(store, state, ZERO, 0.0, 0.0)
        log_prior = np.log(track.predicted.probabilities[mode])
        find_sets(association, candidate, store.scan, state, mode, log_prior)
    association.hypotheses[candidate.best].probability = 1.0
    update_state(store, candidate, 0.0)

    assert np.abs(oracle.mu / oracle.cbar - 1).max() > 0.05
    np.testing.assert_allclose(track.modes.probabilities, oracle.mu, rtol=2e-3)
    for state, own in zip(track.modes.states, oracle.filters, strict=True):
        assert_moments(lasting(state), (own.x, own.P), 3e-3)
    mix(track.modes.states, track.modes.probabilities, mixture := Gaussian.new())
    assert_moments(lasting(mixture), (oracle.x, oracle.P), 3e-3)
