"""The steps of the search among a dwell's echoes."""

import math

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from fusion_node import Beam
from fusion_node.config.network import load_network
from fusion_node.initiation.dwell import tiles
from fusion_node.initiation.dwell.alternatives import alternatives_to
from fusion_node.initiation.dwell.assignment import associate
from fusion_node.initiation.dwell.hypotheses import Branch, extend, list_choices
from fusion_node.initiation.dwell.likelihood import MISS, Echo
from fusion_node.initiation.dwell.rates import updated_by_rate, velocity_prior
from fusion_node.initiation.dwell.search import NO_TARGET, EchoSearch, Hypothesis
from fusion_node.numerics.kalman import Gaussian3
from fusion_node.solver.geometries import Geometries
from fusion_node.solver.model.predictions import predict_arrays
from fusion_node.solver.model.quantities import PATH, RATE
from fusion_node.solver.model.world import World
from fusion_node.wire.messages import VERSION, Report
from tests.support.geometry import finite_differences, ground_sites, links_of

ORIGIN = np.zeros(3)
SITES = np.vstack([ORIGIN, ground_sites(np.random.default_rng(0), 4, 3e3)])
# It looks east, so its frame is the local one.
BEAM = Beam(90, 0, 7, 5)


def geometry(beam=BEAM, sites=SITES):
    geometries = Geometries(1, len(sites))
    geometries.fill(0, sites, beam)
    return geometries


def paths_to(point, sites=SITES):
    return predict_arrays(World(), PATH, point, sites, sites[0]).value


def echoes_of(paths, sigma=5.0):
    echoes = Echo.zeros(len(paths))
    echoes["path"], echoes["sigma"] = paths, sigma
    return echoes


@pytest.mark.parametrize(("beam", "count"), [(BEAM, 1), (Beam(90, 0, 40, 20), 6), (None, 54)])
def test_the_tiles_are_distinct_and_orthonormal(beam, count):
    scene = geometry(beam).scenes[0]
    assert tiles.tile_count(scene) == count <= tiles.MAX_TILES
    axes = np.array([tiles.tile_at(scene, k).axes for k in range(count)])
    np.testing.assert_allclose(axes @ axes.transpose(0, 2, 1), [np.eye(3)] * count, atol=1e-12)
    assert len(np.unique(axes[:, 0].round(6), axis=0)) == count


def test_a_tile_predicts_the_path_and_the_jacobian_of_predict():
    scene, link = geometry(None).scenes[0], links_of(SITES)[2]
    tile, mean = tiles.tile_at(scene, 20), np.array([2e4, 0.1, -0.2])
    variances = np.array([25.0, 1e-8, 2e-8])

    def path_at(state):
        return paths_to(tiles.position_of(tile, Gaussian3(tuple(state), None)))[2]

    state = Gaussian3(tuple(mean), tuple(map(tuple, np.diag(variances))))
    predicted = tiles.predict_path(scene, tile, state, state, link)
    jacobian = finite_differences(path_at, mean, 1e-4)
    assert predicted.value == pytest.approx(path_at(mean), abs=1e-6)
    np.testing.assert_allclose(predicted.cross_covariance, variances * jacobian, rtol=1e-6)
    assert predicted.variance == pytest.approx(variances @ jacobian**2, rel=1e-6)


def test_rates_taken_in_turn_have_their_joint_density():
    rng, position, sigma = np.random.default_rng(0), (2e4, 1e3, 900.0), 2.0
    scene, links = geometry().scenes[0], links_of(SITES)
    moving = rng.normal(0, 20, SITES.shape)
    links["site_velocity"], links["transmitter_velocity"] = moving, moving[0]
    still = predict_arrays(
        World(),
        RATE,
        position,
        SITES,
        ORIGIN,
        site_velocities_mps=moving,
        transmitter_velocities_mps=moving[0],
    )
    rates = rng.normal(still.value + still.by_velocity @ (100.0, -50.0, 5.0), sigma)
    velocity, total = velocity_prior(300.0), 0.0
    cross_covariance = np.array(velocity.covariance) @ still.by_velocity.T
    for link, rate in zip(links, rates, strict=True):
        velocity, log_density = updated_by_rate(scene, link, position, 0.0, velocity, rate, sigma)
        total += log_density
    joint = still.by_velocity @ cross_covariance + sigma**2 * np.eye(len(SITES))
    assert total == pytest.approx(multivariate_normal(still.value, joint).logpdf(rates))
    expected = cross_covariance @ np.linalg.solve(joint, rates - still.value)
    np.testing.assert_allclose(velocity.mean, expected, rtol=1e-6)


def test_the_choices_are_a_miss_and_the_free_echoes_that_can_come_from_the_beam():
    geometries, choices = geometry(), np.empty(5, np.int64)
    ahead, behind = paths_to((2e4, 500.0, 300.0)), paths_to((-2e4, 500.0, 300.0))
    echoes = echoes_of([ahead[0], behind[2], ahead[2], ahead[2]])
    is_taken = np.array([False, False, True, False])
    scene, site = geometries.scenes[0], geometries.sites[0][2]
    count = list_choices(scene, site, echoes[0], echoes, is_taken, (1, 4), choices)
    assert choices[:count].tolist() == [MISS, 3]


def test_a_level_keeps_the_best_branches():
    scene, link = geometry().scenes[0], links_of(SITES)[2]
    tile = tiles.tile_at(scene, 0)
    state = tiles.initial_state(tile, 4e4, 5.0)
    (rr, _, _), (_, uu, _), (_, _, vv) = state.covariance
    parents, children = Branch.zeros(2), Branch.zeros(3)
    for k, score in enumerate([0.0, 1.0]):
        parents[k] = Branch.new(score=score, r=2e4, rr=rr, uu=uu, vv=vv)
    predicted = tiles.predict_path(scene, tile, state, state, link)
    sigma = math.sqrt(predicted.variance + 25.0)
    echoes = echoes_of(predicted.value + sigma * np.array([3.0, 0.5, -1.2]))

    count = extend(scene, link, parents, children, echoes, np.array([MISS, 0, 1, 2]), 8.0, -3.0)

    kept = sorted(children[:count], key=lambda child: -child.score)
    assert [(child.parent, child.echo) for child in kept] == [(1, 1), (1, 2), (0, 1)]
    assert kept[0].score == pytest.approx(1.0 + 8.0 + norm.logpdf(0.5 * sigma, scale=sigma))
    assert kept[0].uu + kept[0].vv < uu + vv


def test_two_targets_get_their_own_echoes():
    network = load_network()
    sites = np.array(network.positions_m)
    targets = sites[0] + [[(2e4, 900.0, 500.0)], [(2.6e4, -1500.0, 1200.0)]]
    search = EchoSearch(network, geometry(sites=sites))
    reports = {
        i: (
            Report(VERSION, "", 0, []),
            [(path, 5.0, math.nan, 1.0, k) for k, path in enumerate(own)],
        )
        for i, own in enumerate(paths_to(targets, sites).T)
    }
    search.load(reports, 0, (0.0, math.inf))
    chosen = [hypothesis for hypothesis, _ in associate(search, 2)]
    for k, hypothesis in enumerate(chosen):
        sources = {search.sources[echo] for echo in hypothesis.echoes}
        assert sources == {(i, k) for i in range(1, len(sites))}
    assert search.hypotheses(0) == [NO_TARGET]  # its echoes are taken now
    search.mark(chosen[0], taken=False)
    assert search.hypotheses(0)[0] == chosen[0]


def test_an_alternative_pays_for_the_echo_that_it_takes_from_another_detection():
    own, rival = Hypothesis(10.0, frozenset({2, 4})), Hypothesis(9.0, frozenset({3, 5}))
    swap, fallback = Hypothesis(9.5, frozenset({2, 5})), Hypothesis(8.0, frozenset({3, 6}))
    rankings = [[own, swap, NO_TARGET], [rival, fallback, NO_TARGET]]
    first, second = alternatives_to([own, rival], rankings)
    assert first == [(pytest.approx(math.exp(-0.5 - 1.0)), swap)]
    assert second == [(pytest.approx(math.exp(-1.0)), fallback)]
