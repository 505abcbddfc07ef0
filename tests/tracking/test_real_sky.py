"""Clutter that stays, beams with no edge, and rates that fold."""

import math
import re

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Association
from sim.flights import Flights
from sim.scenario import SensorTruth, Target, load_scenario
from sim.sky_tables import Scatterers, Shadow, Sky
from sim.study.flights import flown, score_tracks, through_node
from sim.study.following import pooled
from sim.study.passive import passive_scene
from sim.study.skies import EFFECTS, sky_scene
from tests.support.checks import assert_covariance
from tests.support.commands import refusal
from tests.support.offline import OfflineNode

WEATHER = load_scenario("weather")
_TURBINE_TRACK = pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="turbines give a false track in the last second"
)


def _changed(network, **tables):
    config = network.config
    changes = {name: replace(getattr(config, name), **keys) for name, keys in tables.items()}
    return Network(replace(config, **changes))


def _live(network, dwells):
    """A node that has had these dwells, and every problem that it raised."""
    node, problems = OfflineNode(network), {}
    for k, dwell in enumerate(dwells, 1):
        node.take(*dwell.reports)
        node.solve(after_s=1 / 45)
        if k % 45 == 0:
            problems |= {p["code"]: p["message"] for p in node.health.update(node.now)["problems"]}
    return node, problems


@pytest.mark.parametrize(
    ("seed", "effect"),
    [
        pytest.param(k, name, marks=[_TURBINE_TRACK] * (name == "wind farm"))
        for k, name in enumerate(EFFECTS)
    ],
)
@pytest.mark.sweep_except("*-masts", "*-sidelobes", "*-folded Doppler")
def test_each_effect_alone_gives_one_track_for_each_aircraft(seed, effect):
    """The benchmark scores within 1 km. One low, far aircraft can be that uncertain in height."""
    scene = sky_scene(seed, [effect])
    score = score_tracks(scene, flown(scene, 36, seed=seed), from_s=20, cutoff_m=3000)
    assert (score.tracks, score.false, score.breaks) == (8, 0, 0)
    assert score.held_share >= 0.97
    assert score.errors.nees < 10  # the bound for any one seed


@pytest.mark.sweep
def test_the_weather_example_has_eight_tracks_no_problem_and_its_map():
    node, problems = _live(WEATHER[1], flown(WEATHER, 50))
    assert (len(node.health.trails.live), problems) == (8, {})
    cells = node._pipeline.tracker.survey()["clutter"]
    for azimuth, range_m in (232, 22.8e3), (43, 30e3):  # the wind farm, and the rain
        assert any(
            a <= azimuth - 360 * (azimuth > 180) <= b and c <= range_m <= d
            for _, a, b, c, d, _ in cells
        )
    assert sum((b - a) * (d - c) for _, a, b, c, d, _ in cells) < 0.05 * 360 * 100e3


@pytest.mark.sweep
def test_a_receivers_shadow_is_learnt():
    scenario, network = sky_scene(0, [], aircraft=40)
    scenario = replace(scenario, sensors=(SensorTruth("north", shadows=(Shadow(120.0, 240.0),)),))
    blind = _live(network, flown((scenario, network), 80))[0]._pipeline.tracker.survey()["blind"]
    assert blind and all(name == "north" and 120 <= a < b <= 240 for name, a, b in blind)


@pytest.mark.sweep
def test_an_aircraft_that_hovers_for_a_minute_is_kept_and_a_slow_drone_is_found():
    scenario, network = sky_scene(1, ["masts"])
    hovers = Target((20e3, 15e3, 2e3), (-80.0, 10.0, 0.0), stop_s=20.0, braking_s=15.0)
    scene = replace(scenario, targets=(hovers,)), network
    score = score_tracks(scene, flown(scene, 95), from_s=16)
    assert (score.tracks, score.held_share, score.false) == (1, 1, 0)
    scenario = replace(scenario, targets=(Target((9e3, 5e3, 800.0), (3.0, 0.0, 0.0)),), sky=Sky())
    scene = scenario, _changed(network, targets={"speed_min_mps": 0.0})
    assert score_tracks(scene, flown(scene, 30), from_s=16).held_share == 1


@pytest.mark.parametrize(("chance", "factor"), [(0.6, 30.0), (0.6, 1 / 30)])
@pytest.mark.sweep
def test_wrong_starting_values_are_outgrown(chance, factor):
    scenario, network = sky_scene(2, ["soft beam", "masts"])
    dwells = list(flown((scenario, network), 80))
    wrong = Network(replace(network.config, association=Association(chance, 5e-6 * factor)))
    right, other = (score_tracks((scenario, each), dwells, 60) for each in (network, wrong))
    assert other.gospa_m < 1.1 * right.gospa_m


def test_with_learning_off_nothing_is_learnt():
    network = _changed(WEATHER[1], association={"learn": False})
    tracker = _live(network, flown(WEATHER, 9))[0]._pipeline.tracker
    assert tracker.survey() == {"clutter": [], "blind": []}


def test_folded_rates_give_an_estimate_its_velocity():
    scene = sky_scene(3, ["folded Doppler"])
    flights, errors = Flights(scene[0].targets, scene[1]), []
    for dwell, estimates, _ in through_node(scene[1], flown(scene, 30)):
        for fix in (each for each in estimates if len(each.measurements) == 5):
            target = np.linalg.norm(dwell.targets_m - fix.position_m, axis=1).argmin()
            error = fix.velocity_mps - flights.velocities_mps(dwell.time_us / 1e6)[target]
            errors.append(
                (
                    math.hypot(*error[:2]),
                    error @ np.linalg.solve(fix.velocity_covariance_m2ps2, error),
                )
            )
    level, normalised = np.transpose(errors)
    assert np.median(level) < 10
    assert normalised.mean() < 6


def test_a_gaussian_beam_gives_honest_estimates_beyond_its_half_width():
    scene, normalised = sky_scene(4, ["soft beam"]), []
    for dwell, estimates, _ in through_node(scene[1], flown(scene, 40)):
        for fix in (each for each in estimates if len(each.measurements) > 3):
            assert_covariance(fix.covariance_m2)
            error = min(dwell.targets_m - fix.posterior_mean_m, key=np.linalg.norm)
            normalised.append(error @ np.linalg.solve(fix.posterior_covariance_m2, error))
    assert len(normalised) > 8 * 10  # more than one for each aircraft and turn
    assert 2 < np.mean(normalised) < 4


@pytest.mark.sweep
def test_a_passive_radar_among_masts_and_birds_with_folded_rates():
    scores = []
    for seed in range(3):
        scenario, network = passive_scene(seed, aircraft=4)
        things = (
            Scatterers(5, (0, 0, 50), 20e3, 100.0),
            Scatterers(5, (0, 0, 300), 20e3, 500.0, 15.0),
        )
        receivers = tuple(replace(r, rate_ambiguity_mps=400.0) for r in network.config.receivers)
        network = _changed(
            Network(replace(network.config, receivers=receivers)), targets={"speed_min_mps": 50.0}
        )
        scene = replace(scenario, sky=Sky(scatterers=things)), network
        scores.append(score_tracks(scene, flown(scene, 40, seed=seed), from_s=15))
    assert pooled(scores)["held"] >= 0.97
    assert pooled(scores)["false"] <= 0.01


@pytest.mark.sweep
def test_each_missing_key_is_named():
    scenario, network = sky_scene(5, ["masts"])
    problems = _live(
        _changed(network, targets={"speed_min_mps": 0.0}), flown((scenario, network), 45)
    )[1]
    assert "targets.speed_min_mps" in problems["still_tracks"]

    plain = sky_scene(5, [])[1]
    problems = _live(plain, flown(sky_scene(5, ["folded Doppler"]), 90))[1]
    assert float(
        re.search(r"about (\S+) m/s.*rate_ambiguity_mps", problems["folded_rates"])[1]
    ) == pytest.approx(300, rel=0.05)

    dwells = list(flown(sky_scene(5, ["soft beam"]), 60))
    for dwell in dwells:
        dwell.reports[0].beam = replace(dwell.reports[0].beam, pattern="hard")
    assert "pattern" in _live(plain, dwells)[1]["soft_beam"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"gaussian"', '"sinc"', 'pattern must be "hard" or "gaussian"'),
        ("speed_min_mps = 50.0", "speed_min_mps = 500.0", "targets.speed_min_mps 500 is above"),
        (
            "# rate_ambiguity_mps = 300.0",
            "rate_ambiguity_mps = 3.0",
            "rate_ambiguity_mps 3 is within",
        ),
    ],
)
def test_a_bad_key_is_named(old, new, words, tmp_path):
    (tmp_path / "node.toml").write_text(WEATHER[1].path.read_text().replace(old, new))
    assert words in refusal("fusion-node", "check", "--config", tmp_path / "node.toml")
