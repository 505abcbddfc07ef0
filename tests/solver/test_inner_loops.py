"""The loops that have a form of their own, held to `predict`."""

import numpy as np
import pytest

from fusion_node.solver.fit.misfit import GAUSSIAN, NEWTON, Place, gaussian_fit_at, misfit_at
from fusion_node.solver.model.paths import refract
from fusion_node.solver.model.predictions import predict_arrays
from fusion_node.solver.model.quantities import HEIGHT, PATH
from fusion_node.solver.model.scene import local_scene
from fusion_node.solver.posterior.quadrature import NODE_COUNT, Nodes, _add_paths
from tests.support.geometry import WORLDS, finite_differences, ground_sites, links_of

TARGET = np.array([30e3, -12e3, 6e3])


@pytest.mark.parametrize("name", WORLDS)
def test_the_misfit_of_mixed_paths_is_that_of_predict(name):
    world, rng = WORLDS[name], np.random.default_rng(0)
    sites, transmitters = ground_sites(rng, 8), ground_sites(rng, 8)
    legs, shares = np.array([1, 1, 1, 1, 2, 2, 2, 0]), np.array([1, 1, 1, 0, 0, 0, 1, 0])
    predicted = predict_arrays(world, PATH, TARGET, sites, transmitters, legs=legs)
    assert predicted.value[-1] == predict_arrays(world, HEIGHT, TARGET, sites[-1]).value
    sigmas, offset = rng.uniform(5, 20, 8), 700.0
    measured = rng.normal(predicted.value + offset * shares, 3 * sigmas)
    links = links_of(sites, transmitters, legs, measured, sigmas, shares)
    scene = local_scene(world)[0]
    scene.free_offset = True
    refract(scene, links, tuple(TARGET))

    errors = (predicted.value + offset * shares - measured) / sigmas
    by_position, by_offset = predicted.by_position / sigmas[:, None], shares / sigmas
    # This projection takes out what the best offset would explain.
    rest = np.eye(8) - np.outer(by_offset, by_offset) / (by_offset @ by_offset)
    best_offset = offset - by_offset @ errors / (by_offset @ by_offset)

    misfit = misfit_at(scene, links, Place(tuple(TARGET), offset), GAUSSIAN)
    assert misfit.chi2 == pytest.approx(errors @ errors)
    assert offset + misfit.offset_step == pytest.approx(best_offset)
    np.testing.assert_allclose(misfit.gradient, by_position.T @ rest @ errors)
    np.testing.assert_allclose(misfit.information, by_position.T @ rest @ by_position)
    expected = errors @ rest @ errors, best_offset
    assert gaussian_fit_at(scene, links, tuple(TARGET)) == pytest.approx(expected)


@pytest.mark.parametrize("loss", [GAUSSIAN, NEWTON])
def test_the_derivatives_of_a_radars_misfit_agree_with_finite_differences(loss):
    world, rng = WORLDS["flat"], np.random.default_rng(0)
    sites, scene = ground_sites(rng, 6), local_scene(world)[0]
    measured = rng.normal(predict_arrays(world, PATH, TARGET, sites, np.zeros(3)).value, 30.0)
    links = links_of(sites, measured=measured, sigmas=20.0)

    def misfit(point):
        return misfit_at(scene, links, Place(tuple(point), 0.0), loss)

    here = misfit(TARGET)
    gradient = finite_differences(lambda point: misfit(point).cost, TARGET, 0.01)
    hessian = finite_differences(lambda point: misfit(point).gradient, TARGET, 0.01)
    np.testing.assert_allclose(here.gradient, gradient, rtol=1e-5)
    np.testing.assert_allclose(np.add(here.information, here.curvature), hessian, rtol=1e-5)


@pytest.mark.parametrize("name", WORLDS)
def test_the_quadrature_sums_the_errors_of_predict(name):
    world, rng, origin = WORLDS[name], np.random.default_rng(0), np.zeros(3)
    sites, range_m = np.vstack([origin, ground_sites(rng, 4)]), np.linalg.norm(TARGET)
    at_centre, sigmas = predict_arrays(world, PATH, TARGET, sites, origin), rng.uniform(5, 20, 5)
    measured = rng.normal(at_centre.value, sigmas)
    scene, links = local_scene(world)[0], links_of(sites, measured=measured, sigmas=sigmas)
    refract(scene, links, tuple(TARGET))
    points = rng.normal(TARGET, 30.0, (NODE_COUNT, 3))
    points *= range_m / np.linalg.norm(points, axis=1, keepdims=True)
    nodes = Nodes.new(x=points[:, 0], y=points[:, 1], z=points[:, 2])

    slope_squares = _add_paths(scene, nodes, links, range_m, tuple(TARGET))

    errors = (measured - predict_arrays(world, PATH, points[:, None], sites, origin).value) / sigmas
    slopes = at_centre.by_position @ TARGET / range_m / sigmas
    assert slope_squares == pytest.approx(slopes @ slopes)
    # The quadrature's air is linear about the centre, which is good to a millimetre here.
    np.testing.assert_allclose(np.sqrt(nodes.ee), np.linalg.norm(errors, axis=1), atol=1e-3)
    np.testing.assert_allclose(nodes.eg, errors @ slopes, atol=1e-3)
