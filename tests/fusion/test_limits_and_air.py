"""The limits, the atmosphere and a missing transmitter, through the node's own stages."""

from itertools import islice

import numpy as np
import pymap3d
import pytest
from msgspec.structs import astuple

from fusion_node import Beam
from fusion_node.config.air import apparent_offsets_m, leg_lengths_m
from fusion_node.config.schema import Node, Solver, Targets
from sim.scenario import RandomTargets, Scenario
from sim.study.networks import GROUND_SENSORS_M, random_ground
from sim.study.trials import mean_nees
from sim.traffic import Traffic
from tests.support.checks import assert_counters_add_up
from tests.support.networks import (
    ORIGIN,
    heights_m,
    network_of,
    paths_through_air,
    reports_of,
    solve_paths,
)
from tests.support.offline import OfflineNode
from tests.support.scenes import C, exact_delays

AIR = Node(origin=ORIGIN, refractivity=315.0)
SKY = Targets(height_min_m=0.0, height_max_m=15_000.0)
TARGET_M = (20_000.0, 12_000.0, 5000.0)


def aircraft(rng, count, ranges_m=(20e3, 180e3), heights=(3000, 12_000)):
    azimuths, ranges = rng.uniform(0, 2 * np.pi, count), rng.uniform(*ranges_m, count)
    level = np.column_stack([ranges * np.sin(azimuths), ranges * np.cos(azimuths), np.zeros(count)])
    latitudes, longitudes, _ = pymap3d.enu2geodetic(*level.T, *astuple(ORIGIN))
    places = latitudes, longitudes, rng.uniform(*heights, count)
    return np.column_stack(pymap3d.geodetic2enu(*places, *astuple(ORIGIN)))


def nees_of(estimates, targets):
    errors = [estimate.position_m - targets[estimate.time_us] for estimate in estimates]
    return mean_nees(np.array(errors), np.array([e.covariance_m2 for e in estimates]))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.sweep_except("[01]")
def test_the_covariance_is_honest_through_the_atmosphere(seed):
    rng = np.random.default_rng(seed)
    sensors, targets = random_ground(rng), aircraft(rng, 400)
    paths = rng.normal(paths_through_air(sensors, targets), 3.0)
    estimates, _ = solve_paths(network_of(sensors, 3.0, node=AIR, targets=SKY), paths)
    assert len(estimates) == len(targets)
    assert 2.4 < nees_of(estimates, targets) < 3.8
    heights = [estimate.geodetic.height_m for estimate in estimates]
    assert min(heights) >= 0 and max(heights) <= 15_000.001
    in_vacuum = network_of(sensors, 3.0, node=Node(origin=ORIGIN), targets=SKY)
    assert nees_of(solve_paths(in_vacuum, paths[:50])[0], targets) > 3.8


def test_the_simulators_air_and_the_published_paths_agree_with_integration():
    network, targets = (
        network_of(GROUND_SENSORS_M, 1.0, node=AIR, targets=SKY),
        aircraft(np.random.default_rng(0), 20),
    )
    paths = paths_through_air(GROUND_SENSORS_M, targets)
    legs = leg_lengths_m(network.world, GROUND_SENSORS_M, targets[:, None])
    np.testing.assert_allclose(legs + legs[:, :1], paths, atol=0.01)
    published = [[e.path_m for e in one.measurements] for one in solve_paths(network, paths)[0]]
    np.testing.assert_allclose(published, C * exact_delays(GROUND_SENSORS_M, targets), atol=0.02)


def test_the_beams_elevation_is_that_of_the_bent_ray():
    """A ray at one degree is traced by Snell's law, to 150 km."""
    point, ray = np.zeros(3), np.array([np.cos(np.radians(1)), 0, np.sin(np.radians(1))])
    for _ in range(300):
        pair = heights_m(point + np.array([(0, 0, 0), (0, 0, 1), (1, 0, 0)]))
        up = np.array([pair[2] - pair[0], 0, pair[1] - pair[0]])
        pull = -315e-6 / 7350 * np.exp(-pair[0] / 7350) * (up - (up @ ray) * ray)
        point, ray = point + 500 * (ray + 250 * pull), ray + 500 * pull
    assert np.degrees(point[2] / point[0]) < 0.9
    sensors = GROUND_SENSORS_M - GROUND_SENSORS_M[0]
    network = network_of(sensors, 0.1, Beam(90, 1, 1, 0.03), node=AIR)
    seen = apparent_offsets_m(network.world, np.zeros(3), point)
    assert np.degrees(seen[2] / seen[0]) == pytest.approx(1, abs=0.01)
    (estimate,), _ = solve_paths(network, paths_through_air(sensors, point[None]))
    assert (estimate.flags, estimate.position_m) == ((), pytest.approx(point, abs=1))


@pytest.mark.parametrize("crowded", [False, True])
@pytest.mark.parametrize(
    ("target", "beam", "limits"),
    [
        (GROUND_SENSORS_M[0] + 1, Beam(60, 12, 1.5, 10, range_min_m=2000), Targets()),
        (TARGET_M, Beam(60, 12, 1.5, 10, range_max_m=20_000), Targets()),
        (TARGET_M, None, Targets(height_min_m=0, height_max_m=3000)),
        (TARGET_M, None, Targets(height_min_m=7000)),
        ((90e3, 0, 5000), None, Targets(range_max_m=40e3)),
    ],
    ids=["the direct path", "past the beam", "too high", "too low", "too far"],
)
def test_a_detection_far_outside_the_limits_is_dropped_and_counted(target, beam, limits, crowded):
    paths = [
        [path, path + 9e4][: 1 + (crowded and i == 1)]
        for i, path in enumerate(C * exact_delays(GROUND_SENSORS_M, target))
    ]
    estimates, node = solve_paths(network_of(GROUND_SENSORS_M, 15.0, beam, targets=limits), [paths])
    assert estimates == []
    # In a crowd, a set of echoes at a wrong height is one of many that fit no target.
    reasons = ["outside_limits", *(["no_support"] if crowded and not beam else [])]
    assert sum(node.counters[f"detections_dropped_{reason}"] for reason in reasons) == 1
    assert_counters_add_up(node.counters)


def test_a_target_just_outside_is_held_at_the_limit_and_flagged():
    network = network_of(GROUND_SENSORS_M, 15.0, targets=Targets(0.0, 4980.0))
    (estimate,), _ = solve_paths(network, [C * exact_delays(GROUND_SENSORS_M, TARGET_M)])
    assert estimate.flags == ("height_clamped",)
    assert estimate.posterior_mean_m[2] < estimate.position_m[2] == pytest.approx(4980)


def test_crowded_dwells_are_associated_through_the_air():
    network = network_of(GROUND_SENSORS_M, 3.0, Beam(60, 3, 1.5, 2), node=AIR, targets=SKY)
    scenario, node, errors = (
        Scenario(random_targets=RandomTargets(4, 100e3, 180e3)),
        OfflineNode(network),
        [],
    )
    for dwell in islice(Traffic(scenario, network, np.inf), 20):
        for estimate in node.estimates_of(dwell.reports):
            truth = dwell.targets_m[dwell.sources[0][estimate.detection]]
            errors.append(np.linalg.norm(estimate.position_m - truth))
            assert len(estimate.measurements) == 6
    assert len(errors) == 80
    assert max(errors) < 2


@pytest.mark.parametrize("reports", [slice(0, None), slice(1, None)], ids=["empty", "absent"])
@pytest.mark.parametrize("required", [True, False])
def test_what_the_transmitter_missed_is_solved_only_if_the_config_says_so(required, reports):
    network = network_of(
        GROUND_SENSORS_M, 15.0, targets=SKY, solver=Solver(require_transmitter=required)
    )
    node, paths = OfflineNode(network), C * exact_delays(GROUND_SENSORS_M, TARGET_M)
    node.take(*reports_of(network, 1, [np.nan, *paths[1:]])[reports])
    estimates = node.solve(after_s=0.2)
    assert_counters_add_up(node.counters)
    assert len(estimates) == (not required)
    for estimate in estimates:
        assert (estimate.detection, estimate.iterations) == (-1, None)
        assert estimate.position_m == pytest.approx(TARGET_M, abs=0.1)
        assert [echo.path_m for echo in estimate.measurements] == pytest.approx(paths[1:])
        assert [echo.sigma_m for echo in estimate.measurements] == pytest.approx([15] * 5)
