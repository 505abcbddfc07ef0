"""Several wrong ranges at once, on seeded random networks of each kind."""

import numpy as np
import pytest

from fusion_node import locate, locate_emitter
from tests.support.scenes import C


def fixes_with_outliers(kind, sensors, wrong, seeds=range(400)):
    """For each seed: the error in its own deviations, the error in metres, and the flags."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        sites, target = rng.uniform(0, (40, 40, 12), (sensors, 3)), rng.uniform(2, (38, 38, 10))
        legs = np.linalg.norm(target - sites, axis=1)
        paths = rng.normal(legs + (kind is locate) * legs[0], 0.1)
        paths[1 + rng.choice(sensors - 1, wrong, replace=False)] += rng.uniform(1.5, 15, wrong)
        fix = kind(sites, [paths / C], 0.1 / C, height_min_m=0, height_max_m=12)
        error = np.nan_to_num(fix.position_m[0] - target, nan=np.inf)  # no fix claims nothing
        sigmas = np.sqrt(error @ np.linalg.solve(fix.covariance_m2[0], error))
        yield sigmas, np.linalg.norm(error), fix.flags[0]


# An emitter's fix has one range fewer to spare, so more of its wrong ones pass for right.
@pytest.mark.parametrize(("kind", "share"), [(locate, 0.01), (locate_emitter, 0.04)])
@pytest.mark.parametrize(("sensors", "wrong"), [(8, 2), (9, 3), (10, 3)])
@pytest.mark.sweep_except("8-2-*")
def test_a_fix_finds_the_wrong_ranges_or_says_that_it_cannot(kind, share, sensors, wrong):
    sigmas, errors_m, flags = zip(*fixes_with_outliers(kind, sensors, wrong), strict=True)
    unsure = np.array(["poor_fit" in own for own in flags])
    assert np.median(errors_m) < 0.5
    assert np.mean(np.greater(sigmas, 5)) < share
    assert not unsure.any() or np.median(np.compress(unsure, errors_m)) > np.median(errors_m)
