"""The solver with an unknown time of emission, on seeded random networks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fusion_node import locate_emitter
from sim.study.networks import GROUND_SENSORS_M, random_ground, span_m, targets_in_box
from sim.study.trials import mean_nees
from tests.support.checks import assert_covariance
from tests.support.scenes import C

TARGET_M = np.array([9000.0, 4000.0, 6000.0])
ARRIVALS_S = 0.25 + np.linalg.norm(GROUND_SENSORS_M - TARGET_M, axis=1) / C


def run(seed, half_width, heights, receivers=None, height_sigma=None):
    """Lengths are in spans of the network. Returns the errors, their bounds, the fix and the truth."""
    rng = np.random.default_rng(seed)
    sensors = random_ground(rng, receivers)
    span, count = span_m(sensors), 3000
    sigmas = 3e-5 * span * 10 ** rng.random(len(sensors))
    targets = targets_in_box(half_width * span, span * np.array(heights), count, rng)
    lines = targets[:, None] - sensors
    distances = np.linalg.norm(lines, axis=2)
    arrivals = (rng.normal(distances, sigmas) + rng.uniform(0, 1e5, (count, 1))) / C
    slopes = np.dstack([lines / distances[..., None], np.ones_like(distances)]) / sigmas[:, None]
    information, stated = slopes.transpose(0, 2, 1) @ slopes, {}
    if height_sigma:
        information[:, 2, 2] += (height_sigma * span) ** -2
        stated["stated_height_m"] = rng.normal(targets[:, 2], height_sigma * span)
        stated["stated_height_sigma_m"] = height_sigma * span
    fix = locate_emitter(sensors, arrivals, sigmas / C, height_min_m=0, **stated)
    bounds = np.trace(np.linalg.inv(information)[:, :3, :3], axis1=1, axis2=2)
    return fix.position_m - targets, bounds, fix, targets


@pytest.mark.parametrize("height_sigma", [None, 0.003])
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.sweep_except("[01]-*")
def test_the_fix_reaches_the_bound(seed, height_sigma):
    errors, bounds, fix, targets = run(seed, 0.4, (0.1, 0.3), height_sigma=height_sigma)
    reachable = np.sqrt(bounds) < 0.05 * targets[:, 2]
    assert reachable.sum() > 500
    assert np.sqrt((errors[reachable] ** 2).sum() / bounds[reachable].sum()) < 1.1
    assert 2.6 < mean_nees(errors, fix.covariance_m2) < 3.4


@pytest.mark.parametrize(
    "scene",
    [(8, (0, 0.3)), (0.6, (0, 0.1)), (0.6, (0.05, 0.3), 4), (0.6, (0.05, 0.3), 3, 0.003)],
    ids=["far outside", "low", "four receivers", "three and a height"],
)
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.sweep_except("[01]-*")
def test_the_covariance_is_honest_where_the_bound_is_not_reached(seed, scene, request):
    errors, _, fix, _ = run(seed, *scene)
    if (seed, scene[2:]) == (0, (4,)):
        reason = "the covariance covers a second position that fits, where no target here lies"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    assert 2.4 < mean_nees(errors, fix.covariance_m2) < 3.6


def test_where_two_positions_fit_the_estimate_says_so_and_covers_both():
    errors, bounds, fix, _ = run(0, 1.0, (0.05, 0.3), 3, 0.003)
    other = (errors**2).sum(axis=1) > 400 * bounds
    assert other.sum() > 30
    assert np.mean(["ambiguous" in flags for flags in fix.flags], where=other) > 0.95
    assert mean_nees(errors[other], fix.covariance_m2[other]) < 10


def test_exact_arrivals_give_the_place_and_the_time_back():
    fix = locate_emitter(GROUND_SENSORS_M, ARRIVALS_S, 1e-8)
    assert fix.position_m == pytest.approx(TARGET_M, abs=1e-3)
    assert fix.emission_time_s == pytest.approx(0.25, abs=1e-11)
    assert fix.ranges_m == pytest.approx(np.linalg.norm(GROUND_SENSORS_M - TARGET_M, axis=1))


def test_a_late_arrival_and_a_wrong_height_are_outliers():
    late = ARRIVALS_S + 2e-6 * (np.arange(6) == 2)
    fix = locate_emitter(GROUND_SENSORS_M, [late, ARRIVALS_S], 1e-8, stated_height_m=[6000, 9000])
    np.testing.assert_allclose(fix.position_m, [TARGET_M] * 2, atol=0.01)
    assert np.argwhere(fix.outliers).tolist() == [[0, 2]]
    assert "height_outlier" in fix.flags[1]


def test_three_arrivals_need_a_height():
    arrivals = np.where(np.arange(6) < 3, ARRIVALS_S, np.nan)
    with pytest.raises(ValueError, match="too few receivers"):
        locate_emitter(GROUND_SENSORS_M, arrivals, 1e-8)
    fix = locate_emitter(GROUND_SENSORS_M, arrivals, 1e-8, stated_height_m=6000)
    assert fix.position_m == pytest.approx(TARGET_M, abs=0.01)


def test_any_input_gives_a_sound_fix_or_none():
    solved = []

    @settings(max_examples=300)
    @given(
        arrays(float, (7, 3), elements=st.floats(-1e3, 1e3), fill=st.nothing()),
        arrays(float, 6, elements=st.just(0.0) | st.floats(-1e-5, 1e-5) | st.floats()),
        st.floats(-14, -3),
        st.none() | st.floats(),
        st.none() | st.floats(-1e3, 1e3),
    )
    def check(places, errors, exponent, height, floor):
        arrivals = np.linalg.norm(places[:6] - places[6], axis=1) / C + errors
        fix = locate_emitter(
            places[:6], [arrivals], 10**exponent, stated_height_m=height, height_min_m=floor
        )
        solved.append(not np.isnan(fix.position_m).all())
        if solved[-1]:
            assert np.isfinite([*fix.position_m[0], fix.emission_time_s[0]]).all()
            assert_covariance(fix.covariance_m2[0])

    check()
    assert np.mean(solved) > 0.25
