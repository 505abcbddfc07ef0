import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fusion_node import Beam, locate
from fusion_node.solver.options import ESTIMATORS
from sim.study.trials import EIGHT_SENSORS_M, PAPER_BEAM, PAPER_SENSORS_M, draw_trials
from tests.support.checks import assert_covariance
from tests.support.exhaustive import directions
from tests.support.scenes import TARGET_M, C, exact_delays
from tests.support.sweeps import quick_and_swept

GROUND_M = PAPER_SENSORS_M * (1, 1, 0)
DELAYS_S = exact_delays(PAPER_SENSORS_M, TARGET_M)

# The sensors, the beam, and the target's range.
NOISE_FREE = {
    "the paper's": (PAPER_SENSORS_M, PAPER_BEAM, 20e3),
    "coplanar sites": (GROUND_M, Beam(90, 10, 7, 5), 20e3),
    "three sensors": (PAPER_SENSORS_M[:3], PAPER_BEAM, 20e3),
    "pointing west": (PAPER_SENSORS_M, Beam(270, 3, 7, 5), 20e3),
    "88° up": (PAPER_SENSORS_M, Beam(10, 88, 7, 5), 20e3),
    "half widths of 0.05°": (PAPER_SENSORS_M, Beam(90, 2, 0.05, 0.05), 20e3),
    "half widths of 70°": (PAPER_SENSORS_M, Beam(90, 0, 70, 70), 20e3),
    "no beam": (PAPER_SENSORS_M, None, 20e3),
    "an origin 5,000 km away": (PAPER_SENSORS_M + np.array([3e6, -4e6, 0]), PAPER_BEAM, 20e3),
    "one metre across": (PAPER_SENSORS_M / 1400, PAPER_BEAM, 14),
    "inside the network": (EIGHT_SENSORS_M, None, 400),
    "hundreds of kilometres": (PAPER_SENSORS_M * 100, Beam(45, 5, 20, 10), 400e3),
    "300 sensors": (np.random.default_rng(0).uniform(-1e3, 1e3, (300, 3)), PAPER_BEAM, 20e3),
}


@pytest.mark.parametrize("estimator", ["edmar1", "edmar2", "arce"])
@pytest.mark.parametrize("scene", NOISE_FREE)
def test_noise_free_delays_give_the_target_back(scene, estimator):
    sensors, beam, range_m = NOISE_FREE[scene]
    rays = directions(beam, *np.random.default_rng(0).uniform(-1, 1, (2, 50)))
    targets = sensors[0] + range_m * rays
    fix = locate(sensors, exact_delays(sensors, targets), 1e-4 * range_m / C, beam, estimator)
    np.testing.assert_allclose(fix.position_m, targets, rtol=0, atol=1e-7 * range_m)


def test_a_mirror_pair_gives_the_higher_and_a_flag():
    below = np.multiply(TARGET_M, (1, 1, -1))
    fix = locate(GROUND_M, exact_delays(GROUND_M, below), 1e-10, PAPER_BEAM)
    np.testing.assert_allclose(fix.position_m, TARGET_M, atol=0.01)
    assert fix.flags == ("ambiguous",)
    assert fix.covariance_m2[2, 2] == pytest.approx(2 * TARGET_M[2] ** 2, rel=0.05)


@pytest.mark.parametrize(
    ("change", "beam", "flags"),
    [
        (0, PAPER_BEAM, ()),
        ([0, 0, np.nan, 0, 0], PAPER_BEAM, ("partial",)),
        (0, Beam(90, 0, 3.5, 5), ("beam_edge",)),
        (0, Beam(90, 0, 7, 5, range_max_m=19_050), ("range_clamped",)),
    ],
)
def test_flags(change, beam, flags):
    assert locate(PAPER_SENSORS_M, DELAYS_S + change, 1e-7, beam).flags == flags


def test_the_range_limits_hold():
    fix = locate(PAPER_SENSORS_M, DELAYS_S, 1e-6, Beam(90, 0, 7, 5, range_min_m=19_100))
    assert np.linalg.norm(fix.position_m) == pytest.approx(19_100)


def test_an_outlier_is_marked_and_left_out():
    delays = exact_delays(EIGHT_SENSORS_M, TARGET_M) + np.eye(8)[3] * 500 / C
    fix = locate(EIGHT_SENSORS_M, delays, 1e-8, PAPER_BEAM)
    assert np.flatnonzero(fix.outliers).tolist() == [3]
    assert fix.residuals_m[3] == pytest.approx(500, abs=0.01)
    np.testing.assert_allclose(fix.position_m, TARGET_M, atol=0.01)


def test_delays_that_all_disagree_are_a_poor_fit_with_a_wider_covariance():
    clean = locate(PAPER_SENSORS_M, DELAYS_S, 1e-9, PAPER_BEAM)
    spoilt = DELAYS_S + np.array([0, 9, -12, -20, 15]) / C
    fix = locate(PAPER_SENSORS_M, spoilt, 1e-9, PAPER_BEAM)
    assert "poor_fit" in fix.flags
    assert np.trace(fix.covariance_m2) > 10 * np.trace(clean.covariance_m2)


def test_a_batch_equals_its_rows_on_any_number_of_threads():
    trials = draw_trials(PAPER_SENSORS_M, PAPER_BEAM, 10, 5000, np.random.default_rng(0))
    trials.delays_s[::7, 2] = np.nan
    one, three = (
        locate(PAPER_SENSORS_M, trials.delays_s, trials.sigmas_s, PAPER_BEAM, threads=threads)
        for threads in (1, 3)
    )
    np.testing.assert_equal(dataclasses.asdict(one), dataclasses.asdict(three))
    for k in (0, 1, 4999):
        single = locate(PAPER_SENSORS_M, trials.delays_s[k], trials.sigmas_s[k], PAPER_BEAM)
        for name, value in dataclasses.asdict(single).items():
            np.testing.assert_equal(value, getattr(one, name)[k])


@pytest.mark.parametrize(
    ("factors", "reason"),
    [
        ([np.nan, np.nan, np.nan, 1, 1], "too few receivers"),
        ([1, np.nan, np.nan, np.nan, 1], "too few receivers"),
        ([-1, 1, 1, 1, 1], "not positive"),
        ([1, np.inf, 1, 1, 1], "not finite"),
    ],
)
def test_an_unsolvable_row_raises_alone_and_is_nan_in_a_batch(factors, reason):
    with pytest.raises(ValueError, match=reason):
        locate(PAPER_SENSORS_M, DELAYS_S * factors, 1e-7, PAPER_BEAM)
    fix = locate(PAPER_SENSORS_M, [DELAYS_S * factors, DELAYS_S], 1e-7, PAPER_BEAM)
    assert np.isnan(fix.position_m[0]).all()
    np.testing.assert_allclose(fix.position_m[1], TARGET_M, atol=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimator": "best"}, "edmar1, edmar2, edmr1, edmr2, arce"),
        ({"sensors_m": PAPER_SENSORS_M.T}, r"sensors_m must have shape \(m, 3\)"),
        ({"sensors_m": PAPER_SENSORS_M * np.nan}, "sensors_m must be finite"),
        ({"delays_s": DELAYS_S[:4]}, r"delays_s must have shape \(5,\)"),
        ({"sigma_s": [1e-7] * 4}, "does not broadcast"),
        ({"sigma_s": 0}, "sigma_s must be above 0"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        locate(**{"sensors_m": PAPER_SENSORS_M, "delays_s": DELAYS_S, "sigma_s": 1e-7} | change)


def test_sigmas_seventeen_decades_apart_leave_the_covariance_positive():
    sensors = [(0, 0, 0.79882812), (0, 0, 0), (0.5, 0, 0), (0, 0.75, 0), (0, 0, 0)]
    delays = 1e-9 * np.array([8.66484857, 6.00024476, 6.69107862, 7.33913041, 6.00024476])
    fix = locate(sensors, delays, [1, 1e-14, 1e-17, 1e-17, 1], refine=False)
    assert_covariance(fix.posterior_covariance_m2)


half_widths = st.floats(0, 90, exclude_min=True, exclude_max=True)
beams = st.builds(Beam, st.floats(-720, 720), st.floats(-90, 90), half_widths, half_widths)


@st.composite
def detections(draw):
    """Any sites; and delays that are those of a target, near them, or anything at all."""
    m, size = draw(st.integers(3, 8)), 10.0 ** draw(st.integers(-3, 7))
    places = size * draw(arrays(float, (m + 1, 3), elements=st.floats(-1, 1), fill=st.nothing()))
    delays = exact_delays(places[:m], places[m] * draw(st.sampled_from([1, 30])))
    errors = st.just(0.0) | st.floats(-size / C, size / C)
    delays += draw(
        arrays(float, m, elements=errors | st.floats() if draw(st.booleans()) else errors)
    )
    sigmas = 10.0 ** draw(arrays(float, m, elements=st.floats(-20, 1)))
    return places[:m], delays, sigmas


@quick_and_swept("examples", 150, 1000)
def test_any_input_gives_a_sound_fix_or_none(examples):
    solved = []

    @settings(max_examples=examples)
    @given(detections(), st.none() | beams, st.sampled_from(list(ESTIMATORS)), st.booleans())
    def check(detection, beam, estimator, refine):
        sensors, delays, sigmas = detection
        fix = locate(sensors, [delays], sigmas, beam, estimator, refine)
        solved.append(not np.isnan(fix.position_m).all())
        if solved[-1]:
            assert np.isfinite([fix.position_m, fix.posterior_mean_m]).all()
            assert np.array_equal(np.isfinite(fix.residuals_m[0]), ~np.isnan(delays))
            assert_covariance(fix.covariance_m2[0])
            assert_covariance(fix.posterior_covariance_m2[0])

    check()
    assert np.mean(solved) > 0.25
