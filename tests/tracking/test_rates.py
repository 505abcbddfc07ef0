"""Velocities against a bound that is worked out here, and what rates do for the association."""

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Solver, Targets
from sim.scenario import Detection, Doppler, Scenario, SensorTruth, Target, load_scenario
from sim.scoring import Scorecard
from sim.study.flights import flown, score_tracks, through_node
from sim.study.networks import random_ground, span_m, targets_in_box
from tests.support.networks import network_of, reports_of
from tests.support.offline import OfflineNode
from tests.support.scenes import PAPER


def _paths_and_rates(sites, state):
    lines = state[:3] - sites
    legs = np.linalg.norm(lines, axis=1)
    rates = lines @ state[3:] / legs
    return np.concatenate([legs + legs[0], rates + rates[0]])


def velocity_figures(seeds, count=100):
    """The RMSE over the Cramér-Rao bound of paths and rates together, and the mean NEES."""
    ratios, normalised = [], []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        sites = random_ground(rng)
        size, m = span_m(sites), len(sites)
        sigmas = np.concatenate([size / 4000 * rng.uniform(0.5, 2, m), rng.uniform(0.2, 1, m)])
        node = OfflineNode(network_of(sites, sigmas[:m], targets=Targets(0.0)))
        for k, target in enumerate(targets_in_box(size / 2, (0.1 * size, 0.3 * size), count, rng)):
            state = np.concatenate([target, rng.normal(0, (120, 120, 10))])
            measured = rng.normal(_paths_and_rates(sites, state), sigmas)
            reports = reports_of(node.network, k, measured[:m])
            for report, rate, sigma in zip(reports, measured[m:], sigmas[m:], strict=True):
                report.rates_mps, report.rate_sigma_mps = [float(rate)], [float(sigma)]
            steps = [
                _paths_and_rates(sites, state + d) - _paths_and_rates(sites, state - d)
                for d in 1e-2 * np.eye(6)
            ]
            slopes = np.array(steps) / 2e-2 / sigmas
            for estimate in node.estimates_of(reports):
                error = estimate.velocity_mps - state[3:]
                ratios.append(error @ error / np.linalg.inv(slopes @ slopes.T)[3:, 3:].trace())
                normalised.append(
                    error @ np.linalg.solve(estimate.velocity_covariance_m2ps2, error)
                )
    assert len(ratios) > 0.99 * count * len(seeds)
    return np.sqrt(np.mean(ratios)), np.mean(normalised)


def test_the_velocity_is_at_its_bound_on_random_networks():
    ratio, nees = velocity_figures(range(20))
    assert 0.9 < ratio <= 1.1
    assert 2.6 <= nees <= 3.4


def scored(scene, dwells):
    score = Scorecard()
    for dwell, estimates, _ in through_node(scene[1], dwells):
        score.add_dwell(dwell)
        for estimate in estimates:
            score.add_estimate(dwell, estimate)
    return score


@pytest.mark.sweep
def test_rates_sharpen_the_crowded_scene():
    scenario, network = load_scenario("crowded")
    scene = replace(scenario, doppler=Doppler()), network
    score = scored(scene, flown(scene, 75))
    assert min(score.precision, score.recall) > 0.995
    assert score.fix.nees < 3.6
    assert 2.6 <= score.velocity.nees <= 3.4


def test_a_velocity_that_one_rate_hardly_shows_stays_honest():
    scenario, network = load_scenario("crowded")
    scene = replace(scenario, doppler=Doppler(), clutter=None), network
    dwells = list(flown(scene, 15))
    for report in (report for dwell in dwells for report in dwell.reports[1:]):
        report.rates_mps = None
    score = scored(scene, dwells)
    assert score.velocity.rmse_m > 100
    assert score.velocity.count == score.fix.count
    assert score.velocity.nees < 3.4


def test_moving_sensors_give_the_targets_own_velocity():
    moving = (
        SensorTruth("tx", velocity_mps=(20.0, 30.0, 0.0)),
        SensorTruth("rx2", velocity_mps=(-60.0, 40.0, 5.0)),
    )
    target = Target((20e3, -500.0, 300.0), (-120.0, 90.0, 0.0))
    scene = Scenario(targets=(target,), doppler=Doppler(), sensors=moving), PAPER
    assert scored(scene, flown(scene, 20, 30)).velocity.nees == pytest.approx(3, abs=0.6)
    tracks = score_tracks(scene, flown(scene, 20, 30), from_s=2)
    assert (tracks.tracks, tracks.held_share) == (1, 1)
    assert tracks.errors.nees < 6


@pytest.mark.parametrize("doppler", [None, Doppler()])
def test_a_target_that_the_transmitter_missed_is_found_in_a_crowded_dwell(doppler):
    scenario, network = load_scenario("crowded")
    network = Network(replace(network.config, solver=Solver(require_transmitter=False)))
    scene = replace(scenario, doppler=doppler, detection=Detection(1.0, 0.6)), network
    missed = found = 0
    for dwell, estimates, _ in through_node(network, flown(scene, 10, 30)):
        sources = [
            [
                dwell.sources[network.ids.index(echo.sensor)][echo.index]
                for echo in estimate.measurements
            ]
            for estimate in estimates
            if estimate.detection == -1
        ]
        for target in {0, 1, 2} - set(dwell.sources[0]):
            missed, found = missed + 1, found + ([target] * 4 in sources)
    assert found > 0.85 * missed > 100
