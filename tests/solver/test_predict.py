"""The measurement model against its definition, and its derivatives against finite differences."""

import numpy as np
import pytest

from fusion_node.config.air import heights_and_ups, leg_lengths_m
from fusion_node.solver.model.measurement import path_hessian, predict, residual
from fusion_node.solver.model.predictions import predict_arrays
from fusion_node.solver.model.quantities import AZIMUTH, ELEVATION, HEIGHT, PATH, QUANTITIES, RATE
from fusion_node.solver.model.scene import local_scene
from fusion_node.solver.model.world import EQUATORIAL_RADIUS_M
from tests.support.geometry import WORLDS, finite_differences, ground_sites, links_of

ARGUMENTS = {
    "by_position": "positions_m",
    "by_velocity": "velocities_mps",
    "by_site": "sites_m",
    "by_transmitter": "transmitters_m",
}


def random_cases(count=50):
    rng = np.random.default_rng(0)
    return {
        "positions_m": rng.uniform((-1e5, -1e5, 2e3), (1e5, 1e5, 12e3), (count, 3)),
        "sites_m": ground_sites(rng, count),
        "transmitters_m": ground_sites(rng, count),
        "velocities_mps": rng.normal(0, 150, (count, 3)),
        "site_velocities_mps": rng.normal(0, 30, (count, 3)),
        "transmitter_velocities_mps": rng.normal(0, 30, (count, 3)),
    }


@pytest.mark.parametrize("jacobian", ARGUMENTS)
@pytest.mark.parametrize("legs", [1, 2])
@pytest.mark.parametrize("quantity", range(QUANTITIES))
@pytest.mark.parametrize("name", WORLDS)
def test_each_jacobian_agrees_with_finite_differences(name, quantity, legs, jacobian):
    world, cases, varied = WORLDS[name], random_cases(), ARGUMENTS[jacobian]

    def values(shift):
        shifted = cases | {varied: cases[varied] + shift}
        return predict_arrays(world, quantity, **shifted, legs=legs).value

    expected = finite_differences(values, np.zeros(3), 1.0)
    found = getattr(predict_arrays(world, quantity, **cases, legs=legs), jacobian)
    tolerance = 1e-6 * np.abs(expected).max()
    if (
        quantity == HEIGHT
    ):  # up is the normal of an ellipsoid that is scaled to pass through the target
        tolerance = 1e-5
    if quantity == PATH and world.refractivity and jacobian in ("by_site", "by_transmitter"):
        # These leave out the air, whose greatest effect is N·r/2H, by the height of a site.
        tolerance = 1e-6 * world.refractivity * (1 + 170e3 / (2 * 7350))
    if quantity in (AZIMUTH, ELEVATION) and world.earth and jacobian == "by_site":
        # These leave out that a sensor's axes turn by a few radians for each radius of the Earth.
        tolerance += 3 / EQUATORIAL_RADIUS_M
    if quantity == ELEVATION and jacobian in ("by_position", "by_site"):
        # These leave out the ray's bend, N·r/2H at most, which changes by N·r/3H² with a height.
        tolerance += 1e-6 * world.refractivity / 7350 * (1 + 170e3 / (3 * 7350))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("legs", [1, 2])
def test_a_rate_is_the_derivative_of_the_path_by_time(legs):
    world, cases = WORLDS["round"], random_cases()

    def paths_at(time_s):
        return predict_arrays(
            world,
            PATH,
            cases["positions_m"] + time_s * cases["velocities_mps"],
            cases["sites_m"] + time_s * cases["site_velocities_mps"],
            cases["transmitters_m"] + time_s * cases["transmitter_velocities_mps"],
            legs=legs,
        ).value

    expected = finite_differences(paths_at, np.zeros(1), 1e-3)[:, 0]
    rates = predict_arrays(world, RATE, **cases, legs=legs).value
    np.testing.assert_allclose(rates, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", WORLDS)
def test_the_air_for_arrays_agrees_with_predict(name):
    world, cases = WORLDS[name], random_cases()
    targets = cases["positions_m"]
    incoming = leg_lengths_m(world, cases["sites_m"], targets)
    outgoing = leg_lengths_m(world, cases["transmitters_m"], targets)
    paths = predict_arrays(world, PATH, **cases, legs=[[1], [2]]).value
    np.testing.assert_allclose(paths, [incoming, incoming + outgoing], rtol=0, atol=1e-3)
    heights, ups = heights_and_ups(world, targets)
    predicted = predict_arrays(world, HEIGHT, **cases)
    np.testing.assert_allclose(predicted.value, heights, rtol=0, atol=1e-6)
    np.testing.assert_allclose(predicted.by_position, ups, rtol=0, atol=1e-12)


@pytest.mark.parametrize("legs", [1, 2])
def test_the_hessian_of_a_path_agrees_with_finite_differences(legs):
    scene, cases = local_scene(WORLDS["round"])[0], random_cases(10)
    links = links_of(cases["sites_m"], cases["transmitters_m"], legs)
    for link, site, position in zip(links, cases["sites_m"], cases["positions_m"], strict=True):
        hessian, last_curvature = path_hessian(scene, link, tuple(position))

        def gradient(point, link=link):
            return predict(scene, link, PATH, tuple(point), (0.0, 0.0, 0.0)).by_position

        np.testing.assert_allclose(hessian, finite_differences(gradient, position, 1.0), atol=1e-12)
        assert last_curvature == pytest.approx(1 / np.linalg.norm(position - site))


@pytest.mark.parametrize("shares_offset", [False, True])
def test_a_link_says_whether_it_takes_the_offset(shares_offset):
    scene, point = local_scene(WORLDS["flat"])[0], (1.0, 2.0, 3.0)
    link = links_of(np.zeros((1, 3)), shares_offset=shares_offset)[0]
    assert predict(scene, link, PATH, point, point).by_offset == shares_offset
    assert predict(scene, link, HEIGHT, point, point).by_offset == 0


@pytest.mark.parametrize(("period", "expected"), [(0.0, 95.0), (100.0, -5.0), (40.0, 15.0)])
def test_a_residual_takes_the_shortest_way(period, expected):
    assert residual(105.0, 10.0, period) == pytest.approx(expected)


def test_arrays_broadcast_and_bad_ones_are_refused():
    world, targets, sites = WORLDS["flat"], np.ones((4, 1, 3)), np.zeros((5, 3))
    predicted = predict_arrays(world, PATH, targets, sites)
    np.testing.assert_allclose(predicted.value, np.full((4, 5), np.sqrt(3)), strict=True)
    assert predicted.by_site.shape == (4, 5, 3)
    assert predict_arrays(world, PATH, np.empty((0, 3)), sites[0]).value.shape == (0,)
    with pytest.raises(ValueError, match="shape"):
        predict_arrays(world, PATH, np.ones((4, 1)), sites[0])
    with pytest.raises(ValueError, match="no quantity"):
        predict_arrays(world, QUANTITIES, targets, sites)
