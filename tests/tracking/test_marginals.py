"""The association's marginal probabilities against a sum over every joint hypothesis."""

import math
from itertools import product

import numpy as np
import pytest

from fusion_node.association.hypotheses import (
    Association,
    add_candidate,
    hypotheses_of,
    list_claims,
    offer,
)
from fusion_node.association.marginals import find_marginals
from fusion_node.model.records import MISS, LoadedScan
from fusion_node.numerics.jit import entry


@entry
def _marginals(picks, log_weights, associations, scans):
    association, links = associations[0], picks.shape[2]
    association.candidate_count = 0
    for k in range(len(picks)):
        candidate = add_candidate(association, k, MISS, links)
        for n in range(picks.shape[1]):
            offer(association, candidate, picks[k, n], n, 0, log_weights[k, n])
    list_claims(association, scans[0])
    find_marginals(association)


def _exhaustive(picks, log_weights):
    options = [
        [(set(), 0.0), *((set(echoes) - {MISS}, w) for echoes, w in zip(own, weights, strict=True))]
        for own, weights in zip(picks.tolist(), log_weights, strict=True)
    ]
    totals = np.zeros((len(options), len(options[0])))
    for choice in product(range(len(options[0])), repeat=len(options)):
        sets, weights = zip(*(own[n] for own, n in zip(options, choice, strict=True)), strict=True)
        if sum(map(len, sets)) == len(set().union(*sets)):
            totals[range(len(options)), choice] += math.exp(sum(weights))
    return totals / totals[0].sum()


@pytest.mark.parametrize("heaviest", [1.0, 10.0, 60.0])
@pytest.mark.sweep_except("10.0", "60.0")
def test_marginals_are_those_of_an_exhaustive_sum(heaviest):
    associations, scans = Association.untouched_zeros(), LoadedScan.untouched_zeros()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        candidates, links, echoes = rng.integers(1, 6), rng.integers(1, 5), 4
        scans["link_count"], scans["links"]["first_group"] = links, links * echoes
        scans["echoes"]["group"][0, : links * echoes] = MISS
        picks = rng.integers(echoes, size=(candidates, 3, links)) + echoes * np.arange(links)
        picks[rng.random(picks.shape) < 0.25] = MISS
        log_weights = heaviest + rng.normal(0, 2, (candidates, 3))
        _marginals(picks, log_weights, associations, scans)
        found = [
            hypotheses_of(associations[0], own)["probability"]
            for own in associations[0].candidates[:candidates]
        ]
        np.testing.assert_allclose(found, _exhaustive(picks, log_weights), atol=1e-3)
