"""The links' linear models and the curved axes against finite differences."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fusion_node.config.air import heights_and_ups, leg_lengths_m
from fusion_node.filtering.curved_axes import hessian_of_range, turn_with_step
from fusion_node.filtering.gaussian import HEIGHT_BIAS, PATH_CURVATURE, STATE
from fusion_node.filtering.linear_model import Expansion, expected_value, linearise
from fusion_node.model.records import LoadedScan
from fusion_node.numerics.linalg import ZERO
from fusion_node.solver.model.quantities import HEIGHT, PATH, RATE
from fusion_node.solver.model.scene import local_scene
from tests.support.filters import assert_moments, lasting, random_gaussian
from tests.support.geometry import WORLDS, finite_differences

SITE_M, TRANSMITTER_M = np.array([9e3, -4e3, 100]), np.array([-6e3, 2e3, 300])
SITE_MPS, TRANSMITTER_MPS = np.array([10, 20, 0]), np.array([-30, 5, 1])


def scan_of_one_link(world, quantity, legs, lag=0.0):
    scan = LoadedScan.untouched_zeros()[0]
    scan.scene, scan.link_count, link = local_scene(world)[0], 1, scan.links[0]
    link.x, link.y, link.z = SITE_M
    link.transmitter_x, link.transmitter_y, link.transmitter_z = TRANSMITTER_M
    link.site_velocity, link.transmitter_velocity = SITE_MPS, TRANSMITTER_MPS
    link.quantity, link.legs, link.lag, link.end = (
        HEIGHT if quantity == HEIGHT else PATH,
        legs,
        lag,
        1,
    )
    link.measures[[link.quantity, quantity]] = 1
    return scan


def measured(world, quantity, legs, lag, x):
    point, ends = x[:3] + lag * x[3:6], np.array([SITE_M, TRANSMITTER_M])[:legs]
    if quantity == HEIGHT:
        return heights_and_ups(world, point[None])[0][0] + x[HEIGHT_BIAS]
    if quantity == PATH:
        return leg_lengths_m(world, ends, np.tile(point, (legs, 1))).sum()
    directions = (point - ends) / np.linalg.norm(point - ends, axis=1, keepdims=True)
    return (directions * (x[3:6] - [SITE_MPS, TRANSMITTER_MPS][:legs])).sum()


def second_differences(function, point, step):
    return finite_differences(lambda x: finite_differences(function, x, step), point, step)


@pytest.mark.parametrize("lags", [(0.0, 0.0), (-0.8, 0.0), (-0.3, 0.9)], ids=str)
@pytest.mark.parametrize(
    ("quantity", "legs"), [(PATH, 1), (PATH, 2), (RATE, 1), (RATE, 2), (HEIGHT, 0)]
)
@pytest.mark.parametrize("name", WORLDS)
def test_a_model_is_the_tangent_at_a_narrow_state(name, quantity, legs, lags):
    world, state = WORLDS[name], random_gaussian(np.random.default_rng(0), 1e-3, 1e-3)
    scan, x = scan_of_one_link(world, quantity, legs, lags[1]), lasting(state)[0]
    linearise(scan, state, Expansion(ZERO, lags[0], 0.0, 0.0))
    model = scan.links[0].models[quantity]

    def value(own):
        return measured(world, quantity, legs, sum(lags), own)

    # Up is that of an ellipsoid through the target, and the air is taken where it is before the lag.
    slope_error = 1e-5 if quantity == HEIGHT or world.refractivity else 1e-8
    expected = finite_differences(value, x, 0.1)
    np.testing.assert_allclose(model.jacobian[:STATE], expected, rtol=0, atol=slope_error)
    assert expected_value(state, model) == pytest.approx(value(x), abs=2e-3, rel=0)


@pytest.mark.parametrize("legs", [1, 2])
def test_a_wide_state_adds_the_second_order_moments_of_a_path(legs):
    world, state = WORLDS["flat"], random_gaussian(np.random.default_rng(1), 300.0)
    scan, (x, covariance) = scan_of_one_link(world, PATH, legs), lasting(state)
    error = linearise(scan, state, Expansion(ZERO, 0.0, 0.0, 0.0))
    model = scan.links[0].models[PATH]
    curved = (
        second_differences(lambda own: measured(world, PATH, legs, 0, own), x, 1.0) @ covariance
    )
    excess = expected_value(state, model) - measured(world, PATH, legs, 0, x)
    assert excess == pytest.approx(0.5 * np.trace(curved), rel=1e-5)
    assert error == model.jacobian[PATH_CURVATURE]
    assert error**2 == pytest.approx(0.5 * np.trace(curved @ curved), rel=1e-5)


def test_a_rate_gains_the_mean_of_the_product_of_the_errors_in_position_and_velocity():
    world, state = WORLDS["flat"], random_gaussian(np.random.default_rng(1), 300.0, 50.0)
    scan, (x, covariance) = scan_of_one_link(world, RATE, 2), lasting(state)
    linearise(scan, state, Expansion(ZERO, 0.0, 0.0, 0.0))
    hessian = second_differences(lambda own: measured(world, RATE, 2, 0, own), x, 1.0)
    excess = expected_value(state, scan.links[0].models[RATE]) - measured(world, RATE, 2, 0, x)
    assert excess == pytest.approx((hessian * covariance)[:3, 3:6].sum(), rel=1e-5)


@pytest.mark.parametrize("point", [(4e3, -3e3, 1e3), (0.0, 0.0, 900.0), (-8e4, 5e4, 1e4)], ids=str)
def test_the_hessian_of_a_range(point):
    point, range_m = np.array(point), np.linalg.norm(point)
    expected = second_differences(np.linalg.norm, point, 1e-4 * range_m)
    found = hessian_of_range(tuple(point / range_m**2))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 / range_m)


def test_straight_axes_have_no_hessian():
    assert not np.any(hessian_of_range(ZERO))


def test_a_gaussian_turns_with_the_line_of_sight():
    """Against a rotation through the angle that the step subtends, for a velocity that turns too."""
    state = random_gaussian(np.random.default_rng(2))
    (x, covariance), jacobian = lasting(state), np.eye(STATE)
    curvature = x[:3] / (x[:3] @ x[:3])
    step = 0.02 * np.cross(x[:3], (0.6, 0.0, 0.8))
    turn = np.cross(curvature, step)
    state.mean[:6] += *step, *np.cross(turn, x[3:6])
    turn_with_step(state, tuple(x[:3]), tuple(x[3:6]), tuple(curvature), False)
    jacobian[:3, :3] = jacobian[3:6, 3:6] = Rotation.from_rotvec(turn).as_matrix()
    assert_moments(lasting(state), (jacobian @ x, jacobian @ covariance @ jacobian.T), 1e-3)
