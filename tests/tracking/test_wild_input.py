"""Sound traffic with wild values mixed in, for each kind with rates and tracks."""

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from sim.scenario import Doppler, load_scenario
from sim.study.flights import flown
from tests.support.checks import (
    assert_counters_add_up,
    assert_covariance,
    assert_finite,
    assert_sound,
)
from tests.support.offline import OfflineNode


def _spoilt(report, rng):
    def wild(count, signs=(-1, 1)):
        return (
            rng.choice(signs, count) * 10.0 ** rng.choice([-300, -12, -3, 0, 4, 9.9], count)
        ).tolist()

    n = len(report.delays_s)
    changes = (
        {"rates_mps": wild(n)},
        {"rates_mps": None},
        {"rates_mps": [None] * n},
        {"rate_sigma_mps": wild(n, (1,))},
        {"sigma_s": wild(n, (1,))},
        {"delays_s": [delay * 1e-11 for delay in wild(n)]},
        {"position_m": wild(3)},
        {"velocity_mps": wild(3)},
        {"time_us": int(rng.choice([-(2**63), 2**63 - 1, 0, report.time_us - 700_000]))},
    )
    return replace(report, **changes[rng.integers(len(changes))])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("name", "seconds"), [("traffic", 30), ("aircraft", 60), ("passive", 100)])
@pytest.mark.sweep_except("traffic-*", "aircraft-*")
def test_all_that_is_published_is_sound_and_the_tracks_return(name, seconds):
    (scenario, network), rng = load_scenario(name), np.random.default_rng(0)
    node, estimates = OfflineNode(network), []
    for dwell in flown((replace(scenario, doppler=Doppler()), network), seconds):
        share = 0.25 if 0.1 < dwell.time_us / 1e6 / seconds < 0.7 else 0.0
        node.take(*(_spoilt(one, rng) if rng.random() < share else one for one in dwell.reports))
        estimates += node.solve() + node.solve(after_s=1 / scenario.rate_hz)
    assert_counters_add_up(node.counters, node.waiting)
    for estimate in msgspec.to_builtins(estimates):
        assert_sound(estimate)
    for track in msgspec.to_builtins(node.tracks):
        assert_finite(track)
        assert_covariance(track["state_covariance"])
    last = {
        track.track
        for track in node.tracks
        if 0 < seconds - track.time_us / 1e6 < 2 and not track.ended
    }
    assert len(last) == len(scenario.targets)
