"""Targets that break a plain filter's assumptions, on scenes made here."""

import csv

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.air import heights_and_ups
from sim.flights import Flights
from sim.scenario import RandomTargets, Scenario, load_scenario
from sim.study.flights import flown, score_tracks, shallow_crossings, through_node
from sim.study.following import pooled
from sim.study.passive import passive_scene
from sim.table import write_table
from tests.support.commands import run
from tests.support.offline import OfflineNode
from tests.support.scenes import PAPER


@pytest.mark.sweep
def test_pairs_that_cross_at_five_degrees_are_held():
    scenes = [shallow_crossings(seed, seconds=120) for seed in range(3)]
    figures = pooled([score_tracks(s, flown(s, 120, seed=k), 12) for k, s in enumerate(scenes)])
    assert figures["held"] >= 0.97
    assert figures["nees"] < 4.5


def _with_second_peaks(dwells, rng):
    for dwell in dwells:
        for report, sources in zip(dwell.reports, dwell.sources, strict=True):
            for k, source in enumerate(sources.copy()):
                if source >= 0 and rng.random() < 0.75:
                    report.delays_s.append(report.delays_s[k] + rng.normal(1.3e-7, 1e-7))
                    report.delays_s[k] -= 1.3e-7
                    report.rates_mps.append(rng.normal(report.rates_mps[k], 0.5))
                    sources.append(source)
        yield dwell


@pytest.fixture(scope="module")
def two_peaks():
    scores = []
    for seed in range(6):
        scene = passive_scene(seed, aircraft=2)
        dwells = _with_second_peaks(flown(scene, 40, seed=seed), np.random.default_rng(seed))
        scores.append(score_tracks(scene, dwells, from_s=5))
    return pooled(scores)


@pytest.mark.sweep
def test_a_target_that_returns_two_peaks_keeps_an_honest_track(two_peaks):
    assert two_peaks["held"] > 0.97
    assert two_peaks["nees"] < 4.5


@pytest.mark.sweep
def test_second_peaks_make_no_ghosts(two_peaks):
    assert two_peaks["false"] < 0.01


@pytest.mark.parametrize("error_m", [-120.0, 120.0])
def test_a_stated_height_that_is_steadily_wrong_leaves_the_covariance_honest(error_m):
    scene = scenario, network = load_scenario("aircraft")
    flights, dwells = Flights(scenario.targets, network), list(flown(scene, 40))
    heights = heights_and_ups(network.world, flights.positions_m(0.0))[0] + error_m
    for dwell in dwells:
        for report, sources in zip(dwell.reports, dwell.sources, strict=True):
            report.stated_heights_m = [float(heights[k]) if k >= 0 else None for k in sources]
    score = score_tracks(scene, dwells, from_s=2)
    assert (score.tracks, score.held_share) == (6, 1)
    assert score.errors.nees < 4.5


def _under_one_name(seconds):
    scenario, network = load_scenario("aircraft")
    scene = replace(scenario, targets=scenario.targets[:3]), network
    dwells = list(flown(scene, seconds))
    for report in (report for dwell in dwells for report in dwell.reports):
        report.emitters = ["T1" if name == "T2" else name for name in report.emitters]
    return network, dwells


def test_one_name_on_two_emitters_gives_two_tracks_and_a_problem():
    network, dwells = _under_one_name(20)
    node = OfflineNode(network)
    for dwell in dwells:
        node.take(*dwell.reports)
        node.solve(after_s=0.1)
    assert sorted({t.track: t.emitter for t in node.tracks}.values()) == ["T1", "T1", "T3"]
    (problem,) = node.health.update(node.now)["problems"]
    assert problem["code"] == "shared_name"
    assert "'T1'" in problem["message"] and "T3" not in problem["message"]


def test_solve_says_that_a_name_is_shared_and_writes_each_tracks_probability(tmp_path):
    network, dwells = _under_one_name(10)
    table, tracks = tmp_path / "arrivals.csv", tmp_path / "tracks.csv"
    write_table(table, network, dwells, is_long=True)
    done = run("fusion-node", "solve", table, "--config", network.path, "--tracks", tracks)
    assert "two emitters share it: 'T1'." in done.stderr
    rows = list(csv.DictReader(tracks.read_text().splitlines()))
    assert all(0.5 < float(row["probability"]) <= 1 for row in rows)
    assert len({row["track"] for row in rows}) == 3


def test_targets_that_last_one_dwell_seldom_start_a_track():
    scene = Scenario(random_targets=RandomTargets(3, 15e3, 25e3)), PAPER
    _, estimates, tracks = zip(*through_node(PAPER, flown(scene, 30)), strict=True)
    assert sum(map(len, estimates)) > 1700
    assert len({track.track for own in tracks for track in own}) <= 5
