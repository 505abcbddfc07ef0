"""The scorer against planted faults, and against Stone Soup's GOSPA."""

import datetime

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.evaluation.scoring import score
from fusion_node.wire.messages import Track

STARTS_M = np.array([[0.0, 0.0, 3000.0], [9000.0, 500.0, 4000.0], [-4000.0, 7000.0, 2000.0]])
VELOCITY_MPS = [150.0, -40.0, 0.0]
COVERED = {k + 0.5: [True] * 3 for k in range(30)}


def truth_at(time_s):
    return STARTS_M + np.multiply(VELOCITY_MPS, time_s)


def message(time_s, number, position_m, sigma_m=20.0):
    spread = (sigma_m**2 * np.eye(3)).tolist()
    motion = list(position_m), VELOCITY_MPS, spread, []
    return Track(1, "test", 0, 0, round(1e6 * time_s), number, False, *motion)


def honest():
    rng = np.random.default_rng(0)
    return [message(t, k, rng.normal(truth_at(t)[k], 20)) for t in range(30) for k in range(3)]


def figures_of(messages):
    return score([(m.time_us / 1e6, m) for m in messages], truth_at, COVERED, 1000.0)


def test_honest_tracks_get_full_marks():
    figures = figures_of(honest())
    assert (figures.held_share, figures.false, figures.swaps, figures.breaks) == (1, 0, 0, 0)
    assert figures.gospa_m == pytest.approx(20 * 3, rel=0.15)
    assert figures.errors.nees == pytest.approx(3, rel=0.25)


def test_a_new_number_for_every_message_is_marked_down():
    messages = [replace(one, track=n) for n, one in enumerate(honest())]
    assert figures_of(messages).false_share > 0.9
    ends = [replace(one, time_us=one.time_us + 900_000, ended=True) for one in messages]
    assert figures_of(messages + ends).breaks == len(messages) - 3


def test_every_track_three_times_over_is_marked_down():
    figures = figures_of([replace(m, track=m.track + 10 * n) for m in honest() for n in range(3)])
    assert figures.false_share == pytest.approx(2 / 3)
    assert figures.gospa_m > 1700


def test_a_wide_covariance_does_not_excuse_a_kilometre_in_height():
    raised = [
        message(m.time_us / 1e6, m.track, np.add(m.position_m, (0, 0, 1000)), 600) for m in honest()
    ]
    figures = figures_of(raised)
    assert figures.gospa_m > 1700
    assert figures.held_share < 0.7


def test_tracks_that_trade_targets_are_two_swaps():
    traded = [replace(m, track=(1, 0, 2)[m.track]) if m.time_us > 10e6 else m for m in honest()]
    assert (figures_of(traded).swaps, figures_of(traded).breaks) == (2, 0)


@pytest.mark.parametrize("seed", range(20))
def test_gospa_is_stone_soups(seed):
    from stonesoup.metricgenerator.ospametric import GOSPAMetric
    from stonesoup.types.state import State

    rng, now = np.random.default_rng(seed), datetime.datetime(2026, 1, 1)
    tracks, truths = (rng.uniform(0, 2000, (rng.integers(1, 8), 3)) for _ in range(2))
    published = [(0.0, message(0, k, place)) for k, place in enumerate(tracks)]
    ours = score(published, lambda _: truths, {0.0: [True] * len(truths)}, 1000.0)
    states = ([State(place, now) for place in own] for own in (tracks, truths))
    theirs = GOSPAMetric(p=2, c=1000.0).compute_gospa_metric(*states)[0].value
    assert ours.gospa_m == pytest.approx(theirs["distance"])
    assert ours.position_m2 == pytest.approx(theirs["localisation"])
    assert (ours.missed, ours.false) == (theirs["missed"] / 5e5, theirs["false"] / 5e5)
