"""Tracks against the truth of seeded flights, and the policies on time and room."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Targets, Tracking
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.model.dwell import Dwell
from sim.scenario import Noise, Scenario, Target, load_scenario
from sim.study.flights import (
    crossing_aircraft,
    flown,
    level_velocity,
    score_tracks,
    straight_flight,
    through_node,
)
from sim.study.following import against_fixes, pooled
from sim.study.networks import random_ground, span_m
from tests.support.checks import assert_covariance
from tests.support.networks import network_of
from tests.support.offline import OfflineNode
from tests.support.scenes import PAPER

FLIGHT = straight_flight(0)


@pytest.mark.parametrize("snr_db", [0, 20])
@pytest.mark.sweep
def test_tracks_beat_the_best_filter_on_the_fixes(snr_db):
    _, filtered, tracks = against_fixes(snr_db, range(16))
    assert tracks["rmse_m"] <= 0.8 * filtered["rmse_m"]
    assert 1.5 < tracks["nees"] < 5 < filtered["nees"]
    assert tracks["tracks"] == 1


@pytest.mark.parametrize(("name", "seconds"), [("traffic", 60), ("rotating", 240)])
@pytest.mark.sweep_except("traffic-*")
def test_the_shipped_scenes_are_held(name, seconds):
    scene = load_scenario(name)
    score = score_tracks(scene, flown(scene, seconds))
    assert score.held_share >= 0.95
    assert score.false_share < 0.02


@pytest.mark.sweep
def test_thirty_aircraft_that_cross_and_turn_keep_their_tracks():
    scene = crossing_aircraft(0)
    score = score_tracks(scene, flown(scene, 240))
    assert score.held_share >= 0.95
    assert score.false_share < 0.02
    assert score.swaps + score.breaks <= 4
    assert score.errors.nees < 4


def test_tracks_are_honest_on_random_networks():
    scores = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        sites = random_ground(rng)
        size = span_m(sites)
        limits = Targets(0.0, speed_max_mps=min(400.0, size / 20))
        velocity = level_velocity(limits.speed_max_mps / 2, rng.uniform(0, math.tau))
        target = Target(
            tuple((rng.uniform((-0.5, -0.5, 0.1), (0.5, 0.5, 0.3)) * size).tolist()), velocity, 3.0
        )
        scenario = Scenario(rate_hz=5.0, targets=(target,), noise=Noise(2e10 / size, size))
        scene = scenario, network_of(sites, 10.0, targets=limits)
        scores.append(score_tracks(scene, flown(scene, 30, seed=seed), from_s=3))
    figures = pooled(scores)
    assert figures["held"] > 0.98
    assert figures["tracks"] == 1
    assert 1.5 < figures["nees"] < 5


def test_a_turn_of_3_g_keeps_its_track():
    target = Target(
        (20e3, -1000.0, 0.0), (0.0, 200.0, 0.0), math.degrees(29.4 / 200), None, 8.0, 28.0
    )
    scene = Scenario(targets=(target,)), PAPER
    score = score_tracks(scene, flown(scene, 28), from_s=2)
    assert (score.tracks, score.held_share) == (1, 1)
    assert score.errors.nees < 5


def _tracks_of(dwells, network=PAPER, batch=1):
    counters, tracks = new_counters(), []
    pipeline = Pipeline(network, counters)
    for start in range(0, len(dwells), batch):
        own = dwells[start : start + batch]
        pipeline.solve([Dwell(d.reports[0].time_us, dict(enumerate(d.reports))) for d in own])
        tracks += pipeline.take_tracks()
    return tracks + pipeline.take_tracks(is_last=True), counters


def _shifted(dwells, by_us):
    for report in (report for dwell in dwells for report in dwell.reports):
        report.time_us += by_us
    return dwells


def test_the_messages_do_not_depend_on_the_batches_nor_the_estimates_on_the_tracks():
    scene = load_scenario("traffic")
    dwells = list(flown(scene, 15))
    tracks = _tracks_of(dwells, scene[1])[0]
    assert tracks == _tracks_of(dwells, scene[1], batch=97)[0]
    assert [track.seq for track in tracks] == list(range(len(tracks)))
    assert {t.track for t in tracks if t.ended} == {t.track for t in tracks} == {1, 2, 3, 4}
    for track in tracks:
        assert_covariance(track.state_covariance)
        assert track.covariance_m2 == [row[:3] for row in track.state_covariance[:3]]
    plain = OfflineNode(scene[1].with_tracking(False))
    for dwell, estimates, _ in through_node(scene[1], dwells):
        assert plain.estimates_of(dwell.reports) == estimates
    assert plain.tracks == []


def test_a_correction_widens_the_tracks_after_the_scans_that_came_before_it():
    def messages(ends_batch_there):
        pipeline = Pipeline(FLIGHT[1].with_tracking(), new_counters())
        dwells = [Dwell(d.time_us, dict(enumerate(d.reports))) for d in flown(FLIGHT, 4)]
        pipeline.solve(dwells[:20])
        tracks = pipeline.take_tracks() if ends_batch_there else []
        pipeline.tracker.allow_for(10.0)
        pipeline.solve(dwells[20:])
        return tracks + pipeline.take_tracks(is_last=True)

    assert messages(True) == messages(False) != []


def test_a_track_goes_on_with_too_few_echoes_for_a_fix():
    dwells = list(flown(FLIGHT, 10))
    for report in (report for dwell in dwells[100:] for report in dwell.reports[:2]):
        report.delays_s, report.sigma_s = [], None
    tracks, counters = _tracks_of(dwells)
    assert counters["estimates_published"] == 100
    assert {track.track for track in tracks} == {1}
    assert sum(track.time_us >= 5e6 for track in tracks) > 90


@pytest.mark.parametrize(("azimuth_deg", "numbers"), [(270.0, {1}), (90.0, {1, 2})])
def test_silence_ends_a_track_only_if_the_beam_was_on_it(azimuth_deg, numbers):
    dwells = list(flown(FLIGHT, 25))
    for dwell in dwells[100:400]:  # half of coast_s
        dwell.reports[0].beam = replace(PAPER.beam, azimuth_deg=azimuth_deg)
        for report in dwell.reports:
            report.delays_s, report.sigma_s = [], None
    assert {track.track for track in _tracks_of(dwells)[0]} == numbers


@pytest.mark.parametrize("by_us", [-(10**9), 10**9, 2**62])
def test_one_dwell_out_of_time_is_counted_and_harms_nothing(by_us):
    dwells = list(flown(FLIGHT, 6))
    expected = _tracks_of(dwells[:60] + dwells[61:])[0]
    _shifted(dwells[60:61], by_us)
    tracks, counters = _tracks_of(dwells)
    assert counters["looks_out_of_time"] == 1
    assert tracks == expected


def test_a_late_dwell_is_used_and_time_never_goes_back():
    dwells = list(flown(FLIGHT, 6))
    dwells.insert(70, dwells.pop(60))
    tracks, counters = _tracks_of(dwells)
    assert len(tracks) == len(_tracks_of(list(flown(FLIGHT, 6)))[0])
    assert counters["looks_out_of_time"] == 0
    assert np.diff([track.time_us for track in tracks]).min() >= 0


@pytest.mark.parametrize("by_us", [-3600 * 10**6, 3600 * 10**6])
def test_a_jump_in_time_ends_the_tracks_and_new_ones_begin(by_us):
    dwells = list(flown(FLIGHT, 6))
    _shifted(dwells[60:], by_us)
    tracks = _tracks_of(dwells)[0]
    assert [track.track for track in tracks if track.ended] == [1, 2]
    assert max(t.seq for t in tracks if t.track == 1) < min(t.seq for t in tracks if t.track == 2)


def test_the_number_of_tracks_is_bounded_and_the_status_says_so():
    scenario, network = load_scenario("traffic")
    node = OfflineNode(Network(replace(network.config, tracking=Tracking(max_tracks=2))))
    for k, dwell in enumerate(flown((scenario, network), 8), 1):
        node.take(*dwell.reports)
        node.solve(after_s=1 / scenario.rate_hz)
        status = node.health.update(node.now) if k % round(scenario.rate_hz) == 0 else None
    assert len({track.track for track in node.tracks}) == 2
    assert "too_many_tracks" in [problem["code"] for problem in status["problems"]]


@pytest.mark.parametrize("is_named", [True, False])
def test_emitters_are_tracked_and_a_name_ties_its_emissions_to_one_track(is_named):
    scene = load_scenario("aircraft")
    dwells = list(flown(scene, 40))
    for report in (report for dwell in dwells for report in dwell.reports if not is_named):
        report.emitters = None
    tracks = [track for _, _, own in through_node(scene[1], dwells) for track in own]
    assert len({(track.track, track.emitter) for track in tracks}) == 6
    assert len({track.emitter for track in tracks}) == (6 if is_named else 1)
    score = score_tracks(scene, dwells, from_s=5)
    assert score.held_share > 0.95
    assert score.errors.nees < 5
