"""The linear models of the searches for new targets, against finite differences and FilterPy."""

import numpy as np
import pytest

from fusion_node.association.gates import Gate
from fusion_node.initiation.dwell.tiles import Tile, by_state, position_of
from fusion_node.initiation.unaided.guess import Guess, fitted, set_gate_of_guess
from fusion_node.numerics.kalman import Gaussian3
from fusion_node.solver.model.beam import Beam, beam_axes
from fusion_node.solver.model.quantities import PATH, RATE
from tests.support.filterpy_models import filter_at
from tests.support.filters import (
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
from tests.support.geometry import finite_differences


def rates_of(position, velocity):
    return finite_differences(lambda t: paths_of(position + t * velocity), np.zeros(1), 1e-2)[:, 0]


def slopes_at(position, velocity):
    """The paths by the position, the rates by the position, and the rates by the velocity."""
    return (
        finite_differences(paths_of, position, 1.0),
        finite_differences(lambda own: rates_of(own, velocity), position, 1.0),
        finite_differences(lambda own: rates_of(position, own), velocity, 1.0),
    )


def random_guess(rng):
    x, p = lasting(random_gaussian(rng, 50.0, 2.0))
    return Guess(Gaussian3(x[:3], p[:3, :3]), Gaussian3(x[3:6], p[3:6, 3:6]), 0.0, 0.0)


def variances(jacobian, covariance):
    return np.diag(jacobian @ covariance @ jacobian.T)


def test_the_gate_of_a_guess():
    guess, store, gates = random_guess(np.random.default_rng(0)), new_store(), Gate.zeros(5)
    (position, spread), (velocity, velocity_spread) = guess[:2]
    load(store, scan_of(paths_of(position)[:, None]))
    for k, gate in enumerate(gates):
        set_gate_of_guess(gate, store.scan.scene, store.scan.links[k], guess)
    of_paths, by_position, by_velocity = slopes_at(position, velocity)
    of_rates = variances(by_position, spread) + variances(by_velocity, velocity_spread)
    np.testing.assert_allclose(gates["mean"][:, PATH], paths_of(position))
    np.testing.assert_allclose(gates["mean"][:, RATE], rates_of(position, velocity), atol=1e-4)
    np.testing.assert_allclose(
        gates["covariance"][:, PATH, PATH], variances(of_paths, spread), 1e-3
    )
    np.testing.assert_allclose(gates["covariance"][:, RATE, RATE], of_rates, 1e-5)


def test_a_fit_is_an_update_by_the_paths_and_then_one_by_the_rates():
    rng, store, count = np.random.default_rng(1), new_store(), len(SITES_M)
    prior, around, truth = (random_guess(rng) for _ in range(3))
    paths, rates = paths_of(truth.position.mean), rates_of(truth.position.mean, truth.velocity.mean)
    load(store, scan_of(paths[:, None]))
    store.scan.echoes["values"][:count, RATE] = rates
    found = fitted(store.scan, np.arange(count), prior, around)

    point, velocity = around.position.mean, around.velocity.mean
    first, second = filter_at(*prior.position, count), filter_at(*prior.velocity, count)
    of_paths = slopes_at(point, velocity)[0]
    first.update(paths - paths_of(point) + of_paths @ point, SIGMA_M**2, of_paths)
    _, by_position, by_velocity = slopes_at(first.x, velocity)
    noise = np.diag(1.0 + variances(by_position, first.P))
    second.update(rates - rates_of(first.x, velocity) + by_velocity @ velocity, noise, by_velocity)
    assert_moments(found.position, (first.x, first.P), 1e-4)
    assert_moments(found.velocity, (second.x, second.P), 1e-4)
    log_likelihood = first.log_likelihood + second.log_likelihood
    assert -0.5 * (found.chi2 + found.log_volume) == pytest.approx(log_likelihood, abs=1e-3)


def test_a_gradient_by_a_tiles_range_and_angles():
    tile, mean = Tile(beam_axes(Beam(40.0, 10.0, 5.0, 5.0)), 0.0, 0.0), np.array([2e4, 0.2, -0.1])
    slopes = finite_differences(lambda own: position_of(tile, Gaussian3(own, None)), mean, 1e-4)
    np.testing.assert_allclose(by_state(tile, Gaussian3(mean, None), UP), UP @ slopes, rtol=1e-6)
