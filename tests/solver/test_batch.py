"""Arrivals, echoes and stated heights in one fix."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.stats import chi2

from fusion_node.solver import rows
from fusion_node.solver.batch_engine import BatchEngine, arrival_row, echo_row, height_row
from fusion_node.solver.model.world import World
from fusion_node.solver.options import BAD_VALUE, FLAGS_OF_MASK, SOLVED, TOO_FEW_RECEIVERS

# Each row's legs, and whether it shares the offset.
ARRIVAL, TIMED_ARRIVAL, ECHO, LATE_ECHO, HEIGHT = (1, 1), (1, 0), (2, 0), (2, 1), (0, 0)
MIXES = {
    "arrivals": [ARRIVAL] * 7,
    "echoes": [ECHO] * 6,
    "both": [ARRIVAL, ECHO] * 4,
    "too few of either": [ECHO, ECHO, ARRIVAL, ARRIVAL, ARRIVAL, HEIGHT],
    "one arrival": [ECHO] * 5 + [ARRIVAL],
    "echoes and a height": [HEIGHT] + [ECHO] * 4,
    "every kind": [HEIGHT, ECHO, LATE_ECHO, TIMED_ARRIVAL, ARRIVAL, ECHO, LATE_ECHO, ARRIVAL],
}


class Network(NamedTuple):
    """Links round one target. Its model is written here from the definitions."""

    sites: np.ndarray
    transmitters: np.ndarray
    legs: np.ndarray
    shares: np.ndarray
    sigmas: np.ndarray
    truth: np.ndarray  # the position and the offset

    def paths(self, state):
        incoming = np.linalg.norm(state[:3] - self.sites, axis=1)
        outgoing = np.linalg.norm(state[:3] - self.transmitters, axis=1)
        lengths = np.choose(self.legs, [state[2], incoming, incoming + outgoing])
        return lengths + state[3] * self.shares

    def rows(self, measured):
        for site, transmitter, legs, shares, sigma, value in zip(*self[:5], measured, strict=True):
            if legs == 0:
                yield height_row(value, sigma)
            elif legs == 1:
                yield arrival_row(site, value, sigma, bool(shares))
            else:
                yield echo_row(site, transmitter, value, sigma, bool(shares))

    def least_squares(self, measured):
        def errors(state):
            return (self.paths(state) - measured) / self.sigmas

        return least_squares(errors, self.truth, xtol=1e-14, ftol=1e-14)


def random_network(rng, mix):
    legs, shares = np.array(mix).T
    sites, transmitters = rng.uniform((-1e4, -1e4, 0), (1e4, 1e4, 3e3), (2, len(mix), 3))
    truth = rng.uniform((-5e3, -5e3, 5e3, -1e6), (5e3, 5e3, 9e3, 1e6))
    return Network(sites, transmitters, legs, shares, rng.uniform(0.5, 2, len(mix)), truth)


def solved(targets):
    """The result rows and each target's details. A target is its rows, and perhaps a start."""
    engine = BatchEngine(World(height_min_m=0.0), reject_outliers=True)
    for rows_of_target, *start in targets:
        engine.add(list(rows_of_target), *start)
    results, details, ends = engine.solve_queued()
    return results, np.split(details.reshape(-1, rows.SENSOR_COLUMNS), ends[:-1])


def noisy_targets(mix, count):
    """Networks, what they measured, and the engine's input, which starts some 300 m off."""
    rng = np.random.default_rng(0)
    networks = [random_network(rng, mix) for _ in range(count)]
    measured = [rng.normal(each.paths(each.truth), each.sigmas) for each in networks]
    targets = [
        (list(each.rows(values)), rng.normal(each.truth[:3], 200.0))
        for each, values in zip(networks, measured, strict=True)
    ]
    return networks, measured, targets


def vectors(results, column):
    return results[:, column : column + 3]


def squared_errors(errors, results, column):
    covariances = results[:, column : column + 9].reshape(-1, 3, 3)
    return (errors * np.linalg.solve(covariances, errors[..., None])[..., 0]).sum(axis=1)


@pytest.mark.parametrize("mix", MIXES)
def test_the_posterior_is_centred_on_the_least_squares_fit(mix):
    networks, measured, targets = noisy_targets(MIXES[mix], 40)
    results, _ = solved(targets)
    fits = [each.least_squares(values) for each, values in zip(networks, measured, strict=True)]
    gaps = vectors(results, rows.POSTERIOR_MEAN) - [fit.x[:3] for fit in fits]
    distances = np.sqrt(squared_errors(gaps, results, rows.POSTERIOR_COVARIANCE))
    # Above this χ² the solver may rightly suspect a fault, and mix that into the posterior.
    is_plausible = np.array([2 * fit.cost < 9 for fit in fits])
    assert is_plausible.sum() > 30
    assert distances[is_plausible].max() < 0.1


@pytest.mark.parametrize("mix", MIXES)
def test_the_covariance_is_honest(mix):
    networks, _, targets = noisy_targets(MIXES[mix], 600)
    results, _ = solved(targets)
    assert (results[:, rows.OUTCOME] == SOLVED).all()
    errors = vectors(results, rows.POSTERIOR_MEAN) - [each.truth[:3] for each in networks]
    low, high = chi2.interval(0.9999, 3 * len(networks))
    assert low < squared_errors(errors, results, rows.POSTERIOR_COVARIANCE).sum() < high


@pytest.mark.parametrize("mix", MIXES)
def test_exact_paths_give_the_target_the_offset_and_each_distance(mix):
    network = random_network(np.random.default_rng(0), MIXES[mix])
    paths, has_site = network.paths(network.truth), network.legs > 0
    results, (details,) = solved([(network.rows(paths), network.truth[:3] + 200.0)])
    np.testing.assert_allclose(vectors(results, rows.POSITION)[0], network.truth[:3], atol=1e-3)
    offset = network.truth[3] * network.shares.any()
    assert results[0, rows.OFFSET] == pytest.approx(offset, abs=1e-3)
    distances = np.linalg.norm(network.truth[:3] - network.sites[has_site], axis=1)
    np.testing.assert_allclose(details[:, rows.DELTA], distances, atol=1e-3)
    np.testing.assert_allclose(details[:, rows.PATH], paths[has_site])
    np.testing.assert_allclose(details[:, rows.RESIDUAL], 0, atol=1e-3)


@pytest.mark.parametrize("wrong", range(11))
def test_one_wrong_row_of_any_kind_is_found(wrong):
    network = random_network(np.random.default_rng(0), [ARRIVAL, ECHO] * 5 + [HEIGHT])
    paths = network.paths(network.truth) + 500.0 * (np.arange(11) == wrong)
    results, (details,) = solved([(network.rows(paths),)])  # five arrivals need no start
    outliers = [*details[:, rows.OUTLIER], "height_outlier" in flags_of(results)]
    assert np.flatnonzero(outliers).tolist() == [wrong]
    np.testing.assert_allclose(vectors(results, rows.POSITION)[0], network.truth[:3], atol=1e-3)


def flags_of(results):
    return FLAGS_OF_MASK[int(results[0, rows.FLAGS])]


@pytest.mark.parametrize("arrivals", [2, 3])
def test_a_mix_with_no_spare_row_is_unchecked(arrivals):
    network = random_network(np.random.default_rng(0), [ECHO] * 2 + [ARRIVAL] * arrivals)
    results, _ = solved([(network.rows(network.paths(network.truth)), network.truth[:3])])
    assert ("unchecked" in flags_of(results)) == (arrivals == 2)


def test_a_bad_target_spoils_no_other():
    network = random_network(np.random.default_rng(0), MIXES["both"])
    good = list(network.rows(network.paths(network.truth)))
    missing = [*good, echo_row(*network.sites[:2], np.nan, 1.0)]
    results, details = solved([([],), (good[:3],), (missing,), ([height_row(1.0, 1.0)],), (good,)])
    too_few = TOO_FEW_RECEIVERS
    assert results[:, rows.OUTCOME].tolist() == [too_few, too_few, BAD_VALUE, too_few, SOLVED]
    assert [len(each) for each in details] == [0, 3, 9, 0, 8]
    np.testing.assert_allclose(vectors(results, rows.POSITION)[-1], network.truth[:3], atol=1e-3)
    assert solved([])[0].shape == (0, rows.PER_SENSOR)
