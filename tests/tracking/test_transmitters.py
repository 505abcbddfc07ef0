"""Networks of several transmitters: radars with receivers, monostatic radars, and anchors."""

import csv
import math
import re

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import EXAMPLES
from fusion_node.config.tomlfile import as_toml
from sim.scenario import Detection, SensorTruth, load_scenario
from sim.study.flights import flown, score_tracks, through_node
from sim.study.following import pooled
from tests.support.commands import refusal, run
from tests.support.offline import OfflineNode

RADARS, ANCHORS = load_scenario("radars"), load_scenario("anchors")


@pytest.mark.sweep
def test_two_radars_give_one_track_for_each_aircraft_closer_than_either_alone():
    scenario, network = RADARS
    scores = {name: [] for name in ("both", "west", "east")}
    for seed in range(2):
        dwells = list(flown(RADARS, 60, seed=seed))
        for name, own in scores.items():
            heard = [dwell for dwell in dwells if name in ("both", dwell.reports[0].sensor)]
            own.append(score_tracks((scenario, network), heard, from_s=20))
    both, *alone = map(pooled, scores.values())
    assert (both["tracks"], both["held"], both["false"]) == (6, 1, 0)
    assert both["rmse_m"] < min(one["rmse_m"] for one in alone)
    assert 2 < both["nees"] < 4.5


def test_each_radars_dwells_are_solved_by_edmar_and_raise_no_problem():
    node, estimates = OfflineNode(RADARS[1]), []
    for k, dwell in enumerate(flown(RADARS, 12), 1):
        node.take(*dwell.reports)
        estimates += node.solve(after_s=1 / 90)
        assert k % 90 or not node.health.update(node.now)["problems"]
    assert {(e.transmitter, e.estimator) for e in estimates} == {
        ("west", "edmar1"),
        ("east", "edmar1"),
    }
    assert all(e.measurements[0].sensor == e.transmitter for e in estimates)
    assert {sensor["dwells_missed"] for sensor in node.health.status["sensors"].values()} == {0}


@pytest.mark.sweep
def test_two_rotating_radars_with_no_receivers_follow_the_aircraft():
    scenario, network = RADARS
    scene = replace(scenario, detection=Detection()), Network(replace(network.config, receivers=()))
    score = score_tracks(scene, flown(scene, 80), from_s=40, cutoff_m=5000)
    assert score.held_share > 0.95
    assert score.false_share < 0.03
    assert score.errors.nees < 6


def test_a_radar_and_a_monostatic_one_share_their_tracks():
    scenario, network = RADARS
    receivers = tuple(r for r in network.config.receivers if r.transmitter == "west")
    scene = scenario, Network(replace(network.config, receivers=receivers))
    score = score_tracks(scene, flown(scene, 60), from_s=25)
    assert score.held_share > 0.97
    assert score.false_share < 0.03


def test_anchors_follow_three_people_at_the_known_height():
    score = score_tracks(ANCHORS, flown(ANCHORS, 15), from_s=1, cutoff_m=0.5)
    assert (score.tracks, score.held_share, score.false) == (3, 1, 0)
    for _, estimates, tracks in through_node(ANCHORS[1], flown(ANCHORS, 3)):
        assert all(one.position_m[2] == pytest.approx(1.0, abs=1e-12) for one in estimates + tracks)


@pytest.mark.parametrize(
    ("name", "height_m"), [("drone", 500.0), ("sound", 2.0), ("passive", 6000.0)]
)
def test_equal_limits_are_a_known_height_in_every_kind(name, height_m):
    scenario, network = load_scenario(name)
    config = replace(
        network.config, node=replace(network.config.node, origin=None, refractivity=0.0)
    )
    limits = replace(config.targets, height_min_m=height_m, height_max_m=height_m)
    targets = (replace(t, position_m=(*t.position_m[:2], height_m)) for t in scenario.targets)
    scene = (
        replace(scenario, targets=tuple(targets)),
        Network(replace(config, targets=limits, zones=())),
    )
    score = score_tracks(scene, flown(scene, 20), from_s=5)
    assert score.held_share > 0.97
    assert score.errors.nees < 4
    fixes = [one for _, own, _ in through_node(scene[1], flown(scene, 5)) for one in own]
    assert [fix.position_m[2] for fix in fixes] == pytest.approx([height_m] * len(fixes)) != []


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "receiver north-west has no transmitter"),
        ('transmitter = "wets"', "unknown transmitter 'wets'"),
    ],
)
def test_a_receiver_must_name_a_known_transmitter(line, words, tmp_path):
    text = RADARS[1].path.read_text().replace('transmitter = "west"', line, 1)
    (tmp_path / "node.toml").write_text(text)
    assert words in refusal("fusion-node", "check", "--config", tmp_path / "node.toml")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            "time_s,sensor,range_m\n0,west,40000\n0,north-west,41000\n",
            "line 3, column range_m: '41000'",
        ),
        (
            "time_s,west_range_m,north-west_range_m,east_us\n0,4e4,4e4,200\n",
            "column north-west_range_m",
        ),
    ],
)
def test_a_range_needs_a_sensor_that_hears_its_own_echo(table, words):
    done = run("fusion-node", "solve", "-", "--config", RADARS[1].path, input=table, code=2)
    line = done.stderr.splitlines()[-1]
    assert words in line
    assert "north-west does not hear its own echo" in line


def test_a_wide_row_of_ranges_gives_one_row_and_names_the_wrong_ones():
    network, rng = ANCHORS[1], np.random.default_rng(0)
    targets = rng.uniform((-10, -7, 1), (10, 7, 1), (20, 3))
    ranges = np.linalg.norm(targets[:, None] - network.positions_m, axis=2)
    ranges[:, [1, 4]] += 4.0
    lines = [["time_s", *(f"{name}_range_m" for name in network.ids)]]
    lines += [[k, *row] for k, row in enumerate(ranges.tolist())] + [[20, 5.0, *[""] * 5]]
    table = "\n".join(",".join(map(str, line)) for line in lines)
    done = run("fusion-node", "solve", "-", "--config", network.path, input=table)
    *rows, last = csv.DictReader(done.stdout.splitlines())
    assert "too few" in last["reason"]
    for row, target in zip(rows, targets, strict=True):
        assert math.dist([float(row[f"{axis}_m"]) for axis in "xyz"], target) < 0.05
        assert row["outliers"] == "a2 a5"


@pytest.mark.parametrize(("name", "dwells", "tracks"), [("radars", 1500, 6), ("anchors", 60, 3)])
def test_a_simulated_table_is_solved_and_calibrated(name, dwells, tracks, tmp_path):
    scenario, network = load_scenario(name)
    biased = SensorTruth(network.ids[1], bias_s=3 * network.sigmas_s[1])
    scenario = replace(scenario, config=str(network.path), sensors=(biased,))
    (tmp_path / "scenario.toml").write_text(as_toml(scenario))
    flags = "--scenario", "scenario.toml", "--snr", 20, "--dwells", dwells, "--table", "t.csv"
    run("radar-sim", *flags, cwd=tmp_path)
    table = "t.csv", "--config", network.path
    (tmp_path / "fitted.toml").write_text(
        run("fusion-node", "calibrate", *table, cwd=tmp_path).stdout
    )
    offsets_s = [
        s.delay_offset_s for s in load_network(tmp_path / "fitted.toml").config.transmitters
    ]
    assert offsets_s[:2] == pytest.approx([0, biased.bias_s], abs=0.2 * biased.bias_s)
    flags = "--config", "fitted.toml", "--tracks", "tracks.csv"
    assert f"; {tracks} tracks" in run("fusion-node", "solve", "t.csv", *flags, cwd=tmp_path).stderr


@pytest.mark.parametrize("name", ["radars", "anchors"])
def test_check_says_what_they_resolve(name):
    output = run("fusion-node", "check", "--config", EXAMPLES / name / "node.toml").stdout
    assert re.search(r"\d transmitters", output)
    assert "Each row takes a number of links" in output
    assert output.count("Expected RMS errors") == len(load_scenario(name)[1].radars)
