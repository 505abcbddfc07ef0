import numpy as np
import pytest

from fusion_node import Beam
from fusion_node.solver.edmar.bounds import place_sites
from fusion_node.solver.geometries import Geometries
from fusion_node.solver.model.beam import beam_axes, beam_tangents
from sim.study.dense import box_bounds
from tests.support.exhaustive import directions, grid, random_scene


def cached_extremes(sensors, beam):
    geometries = Geometries(1, len(sensors))
    geometries.fill(0, sensors, beam)
    return geometries.sites[0]["dot_min"], geometries.sites[0]["dot_max"]


def assert_tight(sensors, beam):
    sampled = directions(beam, *grid(301)) @ (sensors - sensors[0]).T
    least, greatest = cached_extremes(sensors, beam)
    for slack in (sampled.min(axis=0) - least, greatest - sampled.max(axis=0)):
        assert slack.min() > -1e-9  # no direction is excluded
        assert slack.max() < 0.1  # and the bound is reached, to the grid's spacing


@pytest.mark.parametrize("seed", range(40))
def test_extremes_agree_with_dense_sampling(seed):
    sensors, beam, _ = random_scene(np.random.default_rng(seed), widest_deg=75)
    assert_tight(sensors, beam)


@pytest.mark.parametrize(
    "beam", [Beam(90, 0, 7, 5), Beam(90, 0, 45, 45), Beam(0, 90, 30, 30), None]
)
def test_sensors_on_the_axes_lose_no_tie(beam):
    steps = np.array(np.meshgrid(*[[0, 1, -1]] * 3)).reshape(3, -1).T
    assert_tight(500.0 * steps, beam)


@pytest.mark.parametrize("seed", range(20))
def test_the_dense_oracle_has_the_same_boxes(seed):
    sensors, beam, _ = random_scene(np.random.default_rng(seed))
    offsets, b = (sensors - sensors[0]) @ np.array(beam_axes(beam)).T, 12_000.0
    least, greatest = cached_extremes(sensors, beam)
    base = (offsets**2).sum(axis=1) + b * b
    expected = box_bounds(offsets, b, beam_tangents(beam))
    np.testing.assert_allclose(
        [base - 2 * b * greatest, base - 2 * b * least], expected, rtol=1e-12
    )


def test_any_array_of_positions_uses_the_one_cached_kernel():
    sensors, beam, _ = random_scene(np.random.default_rng(0))
    sensors = sensors.round()
    read_only = np.broadcast_to(sensors, sensors.shape)
    arrays = [sensors, np.asfortranarray(sensors), read_only, sensors.astype(int)]
    geometries = Geometries(len(arrays), len(sensors))
    for slot, positions in enumerate(arrays):
        geometries.fill(slot, positions, beam)
    assert (geometries.sites == geometries.sites[0]).all()
    assert len(place_sites.signatures) == 1
