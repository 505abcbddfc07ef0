"""The steps of the search among arrivals that carry no identifier."""

import math
from itertools import combinations

import numpy as np
import pytest

from fusion_node.config.network import load_network
from fusion_node.config.schema import EXAMPLES
from fusion_node.initiation.emissions.consensus import (
    NONE,
    Arrival,
    can_be_one_emission,
    draw_sample,
    gather_inliers,
)
from fusion_node.initiation.emissions.search import (
    EmissionSearch,
    Heard,
    Source,
    count_minimal_samples,
    direct_signals,
    is_echo,
)
from fusion_node.solver.fit.misfit import Place
from fusion_node.solver.model.scene import local_scene
from fusion_node.solver.model.world import World
from tests.support.geometry import ground_sites, links_of

SITES = ground_sites(np.random.default_rng(0), 6, 500.0)
EMITTER = (100.0, -50.0, 20.0)


def source_at(point, offset_m, sites=SITES, sigma_m=1.0):
    heard = {
        i: Heard(i, tuple(site), offset_m + math.dist(point, site), sigma_m)
        for i, site in enumerate(sites)
    }
    return Source(point, offset_m, heard)


def arrivals_of(*sources):
    """In the order of the receivers, and for each in that of the sources."""
    heard = sorted((h for each in sources for h in each.heard.values()), key=lambda h: h.sensor)
    arrivals = Arrival.zeros(len(heard))
    arrivals[:] = [(*h.site_m, h.path_m, h.sigma_m, h.sensor) for h in heard]
    return arrivals


@pytest.mark.parametrize(
    ("sensor", "path_m", "expected"), [(1, 106.0, True), (1, -108.0, False), (0, 0.0, False)]
)
def test_two_arrivals_are_no_farther_apart_than_their_receivers(sensor, path_m, expected):
    other = Arrival.new(x=100.0, path=path_m, sigma=1.0, sensor=sensor)
    assert can_be_one_emission(Arrival.new(sigma=1.0), other) == expected


def test_a_sample_never_mixes_emissions_that_are_far_apart_in_time():
    arrivals = arrivals_of(source_at(EMITTER, 0.0), source_at(EMITTER, 1e4))
    sample, state, drawn = np.empty(4, np.int64), 1, set()
    for _ in range(20):
        is_drawn, state = draw_sample(arrivals, sample, state)
        assert is_drawn
        assert len(set(arrivals["sensor"][sample])) == 4
        drawn.add(frozenset(sample % 2))
    assert drawn == {frozenset({0}), frozenset({1})}
    assert not draw_sample(arrivals[:6], sample, state)[0]  # those are of three receivers


def test_the_inliers_are_the_nearest_arrivals_within_the_gate():
    arrivals = arrivals_of(source_at(EMITTER, 32.0), source_at(EMITTER, 30.0))
    arrivals["path"][:2] += 50.0  # the first receiver has none
    arrivals["path"][3] += 50.0  # the second has only the one that is two sigmas late
    scene, receivers, inliers = local_scene(World())[0], links_of(SITES, legs=1), np.empty(6, int)
    starts, emission = np.arange(0, 13, 2), Place(EMITTER, 30.0)
    support = gather_inliers(scene, receivers, arrivals, starts, emission, 4.0, inliers)
    assert inliers.tolist() == [NONE, 2, 5, 7, 9, 11]
    assert support == pytest.approx(5 - 0.5 * (2 / 4) ** 2)


@pytest.mark.parametrize("counts", [[1, 1, 1], [1, 1, 1, 1], [3, 1, 4, 1, 5, 2]])
def test_the_count_of_minimal_samples(counts):
    assert count_minimal_samples(counts) == sum(map(math.prod, combinations(counts, 4)))


def test_reflections_are_echoes_and_a_second_emission_is_not():
    direct, reflector = source_at(EMITTER, 0.0), (300.0, 200.0, 10.0)
    del direct.heard[0]  # there its time must be predicted
    off_a_wall = source_at((1500.0, *EMITTER[1:]), 0.0)
    off_a_reflector = source_at(reflector, math.dist(EMITTER, reflector))
    sources = [direct, off_a_wall, off_a_reflector]
    signal, *reflected = direct_signals(sources, list(map(tuple, SITES)))
    assert is_echo(off_a_wall, signal)
    assert is_echo(off_a_reflector, signal)
    assert not any(is_echo(direct, each) for each in reflected)
    assert not is_echo(source_at(EMITTER, 200.0), signal)


def test_two_emissions_that_overlap_in_time_are_told_apart():
    network = load_network(EXAMPLES / "sound" / "node.toml")
    sites = np.array(network.positions_m)
    points = [0.7 * sites.mean(axis=0) + 0.3 * site for site in sites[:2]]
    truths = [source_at(point, 3.0 * k, sites, 0.01) for k, point in enumerate(points)]
    heard = [each for truth in truths for each in truth.heard.values()]
    emissions, echoes = EmissionSearch(network).sources(heard, 10_000)
    assert not echoes
    assert {frozenset(found.heard.values()) for found in emissions} == {
        frozenset(truth.heard.values()) for truth in truths
    }
