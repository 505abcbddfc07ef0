"""The gates against SciPy's densities, and the search for sets against a search of every set."""

import math
from itertools import product

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from fusion_node.association.gates import (
    GATE_CHI2,
    Gate,
    log_likelihood_ratio,
    may_be_within,
    set_gate,
)
from fusion_node.association.hypotheses import NO_FIX, add_candidate, hypotheses_of
from fusion_node.association.sets import find_sets
from fusion_node.model.records import MISS, SIZE, Echo, ScanLink, links_of
from fusion_node.numerics.linalg import ZERO
from fusion_node.solver.model.quantities import PATH, RATE
from fusion_node.tracking.states import linearise_about
from tests.support.filters import SIGMA_M, load, new_store, paths_of, random_gaussian, scan_of

BOTH = [PATH, RATE]


def gate_and_echo(rng, rate_period=0.0):
    """An echo with no values yet, and the moments that they should have."""
    state, link, gate = random_gaussian(rng), ScanLink.new(), Gate.new()
    echo, models = Echo.new(values=math.nan, log_clutter=-9.0), link.models
    link.measures[BOTH], link.periods[RATE], echo.sigmas[BOTH] = 1, rate_period, (10.0, 2.0)
    jacobian = rng.normal(size=SIZE) + rng.normal(0, 0.5, (2, SIZE))
    models["jacobian"][BOTH], models["base"][BOTH], models["noise"][BOTH] = jacobian, (7, 8), (3, 4)
    set_gate(gate, state, link)
    covariance = jacobian @ state.covariance @ jacobian.T + np.diag([103, 8])
    return gate, echo, jacobian @ state.mean + (7, 8), covariance


@pytest.mark.parametrize("rate_period", [0.0, 1e4])
@pytest.mark.parametrize("chi2", [0.5, 0.99 * GATE_CHI2, 1.01 * GATE_CHI2])
def test_an_echo_counts_by_the_joint_density_of_its_path_and_rate(chi2, rate_period):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        gate, echo, mean, covariance = gate_and_echo(rng, rate_period)
        angle = rng.uniform(0, math.tau)
        values = mean + np.linalg.cholesky(chi2 * covariance) @ (math.cos(angle), math.sin(angle))
        echo.values[BOTH] = np.add(values, (0, 3 * rate_period))
        expected = multivariate_normal.logpdf(values, mean, covariance) + 9.0
        is_within = chi2 < GATE_CHI2
        assert log_likelihood_ratio(gate, echo) == pytest.approx(
            expected if is_within else -math.inf
        )
        assert may_be_within(gate, echo, PATH) or not is_within


@pytest.mark.parametrize(("rate", "period"), [(math.nan, 0.0), (1.0, 5.0)])
def test_a_rate_that_is_missing_or_folded_many_times_leaves_the_path_to_decide(rate, period):
    gate, echo, mean, covariance = gate_and_echo(np.random.default_rng(0), period)
    echo.values[BOTH] = mean[0] + 20.0, rate
    expected = multivariate_normal.logpdf(20.0, 0.0, covariance[0, 0]) - math.log(period or 1) + 9.0
    assert log_likelihood_ratio(gate, echo) == pytest.approx(expected)
    echo.values[PATH] = mean[0] + math.sqrt(1.01 * GATE_CHI2 * covariance[0, 0])
    assert not may_be_within(gate, echo, PATH)


def weights_of_every_set(scan, state):
    """Each by one joint density. A set with an echo outside its gate, given those before, has none."""
    links, weights = list(links_of(scan)), {}
    models, echoes = scan.links["models"][: len(links), PATH], scan.echoes
    jacobian = np.asarray(models)["jacobian"]
    mean = np.asarray(models)["base"] + jacobian @ state.mean
    covariance = jacobian @ state.covariance @ jacobian.T + SIGMA_M**2 * np.eye(len(links))
    choices = [
        [MISS, *(n for n in range(x.first, x.end) if not echoes[n].is_barred)] for x in links
    ]
    for picks in product(*choices):
        if not (hit := np.not_equal(picks, MISS)).any():
            continue
        taken, root = np.array(picks)[hit], np.linalg.cholesky(covariance[np.ix_(hit, hit)])
        errors = np.linalg.solve(root, echoes["values"][taken, PATH] - mean[hit])
        if (errors**2 < GATE_CHI2).all():
            weight = -0.5 * errors @ errors - np.log(math.sqrt(math.tau) * np.diag(root)).sum()
            weight += hit.sum() * math.log(0.9) + (~hit).sum() * math.log(0.1)
            weights[picks] = weight - echoes["log_clutter"][taken].sum()
    return weights


@pytest.mark.parametrize("seed", range(12))
def test_the_sets_that_are_found_are_the_heaviest_of_all(seed):
    rng, store, count = np.random.default_rng(seed), new_store(), 4
    state, scan, association = random_gaussian(rng, 60.0), store.scan, store.memory.association
    targets_m = rng.multivariate_normal(state.mean[:3], state.covariance[:3, :3], 3)
    paths_m = np.transpose([paths_of(target) for target in targets_m])[:count]
    paths_m += rng.normal(0, SIGMA_M, paths_m.shape)
    load(store, scan_of([own[rng.random(3) < 0.75] for own in paths_m]))
    scan.links["log_hit"], scan.links["log_miss"] = math.log(0.9), math.log(0.1)
    scan.echoes["log_clutter"][:20] = rng.normal(-8, 0.5, 20)
    scan.echoes[0].is_barred = seed % 2
    linearise_about(store, state, ZERO, 0.0, 0.0)
    candidate = add_candidate(association, 0, NO_FIX, count)
    find_sets(association, candidate, scan, state, 0, -1.5)

    sets = hypotheses_of(association, candidate)[1:]
    found = {tuple(own.picks[:count].tolist()): own.log_weight + 1.5 for own in sets}
    weights = weights_of_every_set(scan, state)
    assert found == pytest.approx({picks: weights[picks] for picks in found})
    heaviest = sorted(weights, key=weights.get, reverse=True)[:8]
    assert tuple(association.hypotheses[candidate.best].picks[:count]) == heaviest[0]
    assert {x for x in heaviest if weights[x] > weights[heaviest[0]] - math.log(300)} <= set(found)
