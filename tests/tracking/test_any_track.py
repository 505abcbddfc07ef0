"""A track keeps to `[targets]`, and is no worse than its fixes, at any size, speed and silence."""

import numpy as np
import pytest

from tests.support.any_track import run_any
from tests.support.checks import assert_covariance


@pytest.mark.parametrize("seed", range(100))
@pytest.mark.sweep_except("[0-7]")
def test_a_track_is_within_the_limits_and_as_good_as_its_fixes(seed):
    run = run_any(seed)
    targets, motion = run.network.config.targets, run.network.motion
    assert len(run.tracks) >= 0.9 * run.fixes > 60, run.about
    assert run.track_rmse_m <= 1.1 * run.fix_rmse_m, run.about
    for track in run.tracks:
        assert_covariance(track.state_covariance)
        assert targets.height_min_m <= track.position_m[2] <= targets.height_max_m
        legs = np.linalg.norm(np.subtract(run.network.positions_m, track.position_m), axis=1)
        assert legs.min() <= targets.range_max_m
        assert np.linalg.norm(track.velocity_mps) <= motion.speed_mps
        assert abs(track.velocity_mps[2]) <= motion.climb_mps
