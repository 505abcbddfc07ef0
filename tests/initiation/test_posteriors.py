"""What a beam's pattern and other sets of echoes make of a fix's posterior, against dense NumPy."""

import numpy as np
import pytest

from fusion_node.initiation.beam import weigh_by_pattern
from fusion_node.initiation.dwell.alternatives import blend
from fusion_node.model.fixes import Fix
from fusion_node.solver.model.beam import Beam
from fusion_node.solver.options import AMBIGUOUS, SOLVED
from tests.support.filters import assert_moments


def random_fixes(rng, count, middle_m):
    fixes, roots = Fix.zeros(count), rng.normal(0, 200, (count, 3, 4))
    fixes["outcome"], fixes["position"] = SOLVED, middle_m + rng.normal(0, 300, (count, 3))
    fixes["posterior_mean"] = fixes["position"] + rng.normal(0, 100, (count, 3))
    fixes["covariance"] = fixes["posterior_covariance"] = roots @ roots.transpose(0, 2, 1)
    return fixes


def assert_posterior(fix, position_m, mean, covariance):
    """Its position stays, and its other covariance is the mean square error of that."""
    assert_moments((fix.posterior_mean, fix.posterior_covariance), (mean, covariance))
    about_fix = covariance + np.outer(mean - position_m, mean - position_m)
    assert_moments((fix.position, fix.covariance), (position_m, about_fix))


@pytest.mark.parametrize("seed", range(4))
def test_a_gaussian_beam_is_a_measurement_that_the_target_is_on_its_axis(seed):
    rng, origin_m, halves = np.random.default_rng(seed), np.array([300.0, -200, 40]), (0.7, 2.0)
    azimuth, elevation = rng.uniform(0, 2 * np.pi), rng.uniform(0, 0.5)
    left = np.array([-np.cos(azimuth), np.sin(azimuth), 0])
    forward = np.array([np.sin(azimuth), np.cos(azimuth), np.tan(elevation)]) * np.cos(elevation)
    fixes = random_fixes(rng, 1, origin_m + 15e3 * forward)
    before, across = fixes.copy()[0], np.array([left, np.cross(forward, left)])
    offset, information = (
        before.posterior_mean - origin_m,
        np.linalg.inv(before.posterior_covariance),
    )
    sigmas = 1.6 * (forward @ offset) * np.tan(np.radians(halves))
    covariance = np.linalg.inv(information + across.T / sigmas**2 @ across)

    beam = Beam(*np.degrees([azimuth, elevation]).tolist(), *halves, pattern="gaussian")
    weigh_by_pattern(fixes, beam, tuple(origin_m))
    assert_posterior(
        fixes[0], before.position, origin_m + covariance @ information @ offset, covariance
    )


@pytest.mark.parametrize(
    ("odds", "is_ambiguous"), [((0.05, 0.9, 0.2), False), ((0.3, 0.9, 0.1), True)]
)
def test_a_blend_has_the_moments_of_the_alternatives_that_were_solved(odds, is_ambiguous):
    fixes = random_fixes(np.random.default_rng(0), 4, np.array([5e3, 0, 1e3]))
    fixes[2].outcome, fixes[2].posterior_mean = SOLVED + 1, np.nan
    solved, weights = np.asarray(fixes)[[0, 1, 3]], [1.0, odds[0], odds[2]]
    means = solved["posterior_mean"]
    covariance = np.average(solved["posterior_covariance"], 0, weights)
    covariance += np.cov(means.T, aweights=weights, ddof=0)
    blend(fixes, odds)
    assert_posterior(fixes[0], solved["position"][0], np.average(means, 0, weights), covariance)
    assert fixes[0].flags == is_ambiguous * AMBIGUOUS


def test_a_blend_with_no_solved_alternative_changes_nothing():
    fixes = random_fixes(np.random.default_rng(0), 2, np.zeros(3))
    fixes[1].outcome = SOLVED + 1
    before = fixes.tobytes()
    blend(fixes, [0.9])
    assert fixes.tobytes() == before
