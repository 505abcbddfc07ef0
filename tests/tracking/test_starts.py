"""Tracks that are hard to start or to keep: among ghosts, in a swarm, in clutter, in a notch and low down."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Config, DirectionFinder, Targets, Tracking, Transmitter
from fusion_node.solver.model.beam import SPEED_OF_LIGHT_MPS
from fusion_node.wire.messages import VERSION, Report
from sim.scenario import Clutter, load_scenario
from sim.study.flights import flown, through_node
from sim.study.following import pooled
from sim.study.passive import passive_scene
from sim.study.starts import TRIALS, figures_of
from tests.support.angle_networks import through_stages

ORIGIN = (0.0, 0.0, 0.0)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "held", "false"),
    [
        ("three pairs", 0.85, 0.06),
        ("sonar", 0.8, 0.03),
        ("hover", 0.9, 0.03),
        ("four finders", 0.95, 0.03),
    ],
)
def test_twenty_networks_of_each_hard_scene(name, held, false):
    figures = pooled([figures_of(TRIALS[name], seed) for seed in range(20)])
    assert figures["held"] >= held
    assert figures["false"] <= false


@pytest.mark.sweep
def test_a_swarm_is_not_learnt_as_clutter():
    figures = pooled([figures_of(TRIALS["swarm"], seed) for seed in range(3)])
    assert figures["tracks"] >= 19
    assert figures["held"] >= 0.8


def test_drones_that_hover_in_a_notch_keep_their_numbers():
    figures = figures_of(TRIALS["hover"], 0)
    assert (figures.tracks, figures.breaks, figures.swaps) == (4, 0, 0)


def test_low_drones_have_honest_heights():
    assert pooled([figures_of(TRIALS["low drones"], seed) for seed in range(3)])["nees"] < 5


@pytest.mark.sweep
def test_the_track_of_an_aircraft_that_has_gone_does_not_go_on_with_birds():
    scenario, network = load_scenario("weather")
    before = list(flown((scenario, network), 40))
    after = list(flown((replace(scenario, targets=()), network), 100))[len(before) :]
    tracks = [track for _, _, own in through_node(network, before + after) for track in own]
    numbers = {track.track for track in tracks if track.time_us < 40e6}
    assert len(numbers) >= 8
    assert numbers <= {track.track for track in tracks if track.ended and track.time_us < 48e6}


def test_the_tentative_tracks_that_find_no_room_are_counted():
    scenario, network = passive_scene(0, aircraft=2)
    scene = replace(scenario, clutter=Clutter(0.0, 100e3, 10.0)), network
    network = Network(replace(network.config, tracking=Tracking(max_tracks=4)))
    reports = [report for dwell in flown(scene, 10) for report in dwell.reports]
    _, tracks, counters = through_stages(network, sorted(reports, key=lambda r: r.time_us))
    assert counters["tracks_cut"] > 0
    assert {track.track for track in tracks} == {1, 2}


@pytest.mark.parametrize("name", ["fox", None])
@pytest.mark.parametrize("seed", range(3))
def test_one_finder_in_a_car_locates_a_still_emitter(name, seed):
    rng, emitter_m, reports = np.random.default_rng(seed), (900.0, 1500.0), []
    for time_s in range(120):
        site_m = (15.0 * time_s, 0.0, 0.0)
        azimuth = math.degrees(math.atan2(emitter_m[0] - site_m[0], emitter_m[1]))
        reports.append(
            Report(
                VERSION,
                "car",
                10**6 * time_s,
                [],
                position_m=site_m,
                azimuths_deg=[rng.normal(azimuth, 3.0) % 360],
                emitters=[name],
            )
        )
    config = Config(
        targets=Targets(0.0, 0.0, 10e3, speed_max_mps=0.01),
        tracking=Tracking(),
        direction_finders=(DirectionFinder("car", None, ORIGIN, azimuth_sigma_deg=3.0),),
    )
    tracks = through_stages(Network(config), reports)[1]
    assert {(track.track, track.emitter) for track in tracks} == {(1, name)}
    error = np.subtract(tracks[-1].position_m[:2], emitter_m)
    covariance = np.array(tracks[-1].covariance_m2)[:2, :2]
    assert error @ np.linalg.solve(covariance, error) < 13.8  # once in a thousand times
    assert np.trace(covariance) < 60**2
    assert (
        math.dist(tracks[0].position_m[:2], emitter_m)
        < 4 * np.trace(tracks[0].covariance_m2) ** 0.5
    )


def test_plots_that_scatter_less_than_they_say_give_a_quicker_velocity_and_the_whole_error():
    def last_track(scatter):
        rng, reports = np.random.default_rng(0), []
        for time_s in range(0, 240, 2):
            east, north = 200.0 + 2.0 * time_s, 400.0
            range_m = rng.normal(math.hypot(east, north), 8.0 * scatter)
            azimuth = rng.normal(math.degrees(math.atan2(east, north)), 2.0 * scatter)
            reports.append(
                Report(
                    VERSION,
                    "radar",
                    10**6 * time_s,
                    [2 * range_m / SPEED_OF_LIGHT_MPS],
                    azimuths_deg=[azimuth],
                )
            )
        config = Config(
            targets=Targets(0.0, 0.0, speed_max_mps=8.0, acceleration_max_mps2=0.5),
            tracking=Tracking(),
            transmitters=(
                Transmitter("radar", None, ORIGIN, range_sigma_m=8.0, azimuth_sigma_deg=2.0),
            ),
        )
        return np.diag(through_stages(Network(config), reports)[1][-1].state_covariance)

    fine, as_stated = last_track(0.2), last_track(1.0)
    assert fine[3:5].sum() < 0.6 * as_stated[3:5].sum()
    assert fine[:2].sum() > 8.0**2
