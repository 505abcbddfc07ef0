"""Faults in the config: on inputs from other generators, on random networks, and in a real room."""

import csv
import re
import tomllib

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.spatial.transform import Rotation

from fusion_node.config.network import Network, load_network
from fusion_node.offline.run import Run
from fusion_node.offline.tables.reader import Table
from fusion_node.offline.tables.solving import solve_table
from fusion_node.service.state import codec
from sim.study.faults import SECONDS, sound_trial, trial
from tests.support.scenes import ROOT
from tests.support.tables import IDS, MICROPHONES_M, command, wood, write_rows

CASES, ROOM = ROOT.parent / "shared" / "cases", ROOT.parent / "shared" / "data" / "room-chirps"
needs_cases = pytest.mark.skipif(not CASES.is_dir(), reason="the cases are not beside the checkout")


def solved(path, network):
    tracks = []
    run = Run(network.unhurried(), take_tracks=tracks.extend)
    outcomes = solve_table(run, Table(path, network))
    return [found.estimate for outcome in outcomes for found in outcome.estimates], tracks, run


def solved_case(name):
    return solved(CASES / name / "input.csv", load_network(CASES / name / "node.toml"))


def late_rmse_m(name, messages, from_s=None):
    """On the level, from the nearest target. A call is where its own row of the truth has it."""
    paths = {}
    for row in csv.DictReader((CASES / name / "truth.csv").read_text().splitlines()):
        own = paths.setdefault(row.get("target") or row["object"], [])
        own.append([float(row[key]) for key in ("time_s", "x_m", "y_m")])
    times_s = np.array([each.time_us / 1e6 for each in messages])
    places_m = np.array([each.position_m[:2] for each in messages]).T
    gaps_m = [
        np.hypot(*(places_m - [np.interp(times_s, t, own) for own in xy]))
        for t, *xy in map(np.transpose, paths.values())
    ]
    is_late = times_s > (from_s or (times_s.min() + times_s.max()) / 2)
    return np.sqrt(np.mean(np.min(gaps_m, axis=0)[is_late] ** 2))


@needs_cases
@pytest.mark.parametrize(
    ("name", "code", "pattern", "amounts", "tolerance", "most_m"),
    [
        ("tag-delay", "shared_offset", r"(\S+) m of range", [0.75], 0.05, 0.15),
        ("cold-morning", "propagation_speed", r"speed of (\S+)", [332.5], 1.0, 0.6),
        ("warming-day", "propagation_speed", r"speed of (\S+)", [346.7], 1.0, 0.7),
        ("steady-wind", "wind", r"\((\S+), (\S+)\)", [5.0, 3.0], 1.0, 0.6),
        ("wrong-bias", "bias", r"rx2 have .*\((\S+) m", [100.0], 5.0, 20.0),
        ("survey-in-feet", "survey", r"scale (\S+) times", [1 / 0.3048], 0.033, None),
        ("rough-survey", "survey", r"errors of about()", [], 0.0, None),
    ],
)
def test_a_case_has_its_one_cause(name, code, pattern, amounts, tolerance, most_m):
    fixes, _, run = solved_case(name)
    (problem,) = run.problems()
    assert problem.code == code
    found = [float(text) for text in re.search(pattern, problem.message).groups() if text]
    assert found == pytest.approx(amounts, abs=tolerance)
    assert most_m is None or late_rmse_m(name, fixes) < most_m


@needs_cases
@pytest.mark.parametrize(
    ("name", "fewest", "most_m"), [("blocked-anchors", 400, 0.14), ("uwb-free-clocks", 60, 0.15)]
)
def test_a_sound_config_gets_no_advice(name, fewest, most_m):
    fixes, _, run = solved_case(name)
    assert run.problems() == []
    assert len(fixes) >= fewest and late_rmse_m(name, fixes) < most_m


@needs_cases
def test_radars_are_aligned_on_their_common_targets():
    _, tracks, run = solved_case("misaligned-radar")
    (problem,) = run.problems()
    found = re.search(r"\((\S+) m of path.*azimuths of east .* of (\S+)°", problem.message)
    assert tuple(map(float, found.groups())) == pytest.approx((300, 0.4), rel=0.15)
    assert len({t.track for t in tracks if t.time_us > 90e6}) == 12
    assert late_rmse_m("misaligned-radar", tracks, 90) < 1.6 * 51


@pytest.mark.parametrize("name", SECONDS)
@pytest.mark.sweep_except("aircraft")
def test_one_sensors_bias_is_named_on_a_random_network(name):
    faulty, sound = trial(name, 0)
    assert faulty.is_named and not sound.problems
    assert faulty.late_rmse_m < 1.5 * sound.late_rmse_m


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(1, 4))
@pytest.mark.parametrize("name", SECONDS)
def test_a_sound_network_is_left_alone(name, seed):
    assert sound_trial(name, seed, SECONDS[name]) == (set(), 1.0)


def calls_table(path, sites_m=MICROPHONES_M, speed_mps=340.0, count=160):
    rng = np.random.default_rng(0)
    birds_m = rng.uniform((-20, -20, 2), (150, 140, 28), (count, 3))
    delays_s = rng.normal(np.linalg.norm(birds_m[:, None] - sites_m, axis=2) / speed_mps, 1e-3)
    return write_rows(
        path, [["time_s", *IDS], *np.c_[np.arange(count), delays_s].tolist()]
    ), birds_m


def test_a_site_with_a_sigma_is_moved_and_is_in_the_covariance_from_the_first_fix(tmp_path):
    path, birds_m = calls_table(
        tmp_path / "t.csv", MICROPHONES_M + np.outer(np.arange(6) == 2, (3, -2, 0))
    )
    config = wood(None).config
    receivers = list(config.receivers)
    receivers[2] = replace(receivers[2], position_sigma_m=(3.0, 3.0, 0.0))
    fixes, _, run = solved(path, Network(replace(config, receivers=tuple(receivers))))
    assert run.calibration.corrections.sites_m[2] == pytest.approx(
        MICROPHONES_M[2] + (3, -2, 0), abs=0.5
    )
    errors_m = ([fix.position_m for fix in fixes] - birds_m)[:, :2]
    spreads_m2 = np.array([fix.covariance_m2 for fix in fixes])[:, :2, :2]
    nees = (errors_m * np.linalg.solve(spreads_m2, errors_m[..., None])[..., 0]).sum(axis=1)
    assert np.mean(nees[:10]) < 6 and 1 < np.mean(nees) < 4


def test_the_speed_outlasts_a_restart_but_not_a_change_of_the_sensors(tmp_path):
    _, _, run = solved(calls_table(tmp_path / "t.csv", speed_mps=330.0)[0], wood(None))
    saved = codec.decode(b"".join(codec.encode(run.calibration.saved())))
    for count, stretch in ((6, 340 / 330 - 1), (5, 0.0)):
        again = Run(wood(None)).calibration
        again.restore(saved, {i: i for i in range(count)})
        assert again.corrections.stretch == pytest.approx(stretch, abs=2e-3)


def test_calibrate_writes_a_speed_with_no_truth_and_not_one_that_is_worse(tmp_path):
    cold = calls_table(tmp_path / "cold.csv", speed_mps=330.0)[0]
    config = tomllib.loads(command("calibrate", cold, wood(None))[0])
    assert config["node"]["propagation_speed_mps"] == pytest.approx(330, abs=1)
    out, said = command("calibrate", cold, wood(None), "--test", calls_table(tmp_path / "t.csv")[0])
    assert "worse on rows that it did not use" in said
    assert tomllib.loads(out)["node"]["propagation_speed_mps"] == 340


@pytest.mark.skipif(not ROOM.is_dir(), reason="the data is not beside the checkout")
@pytest.mark.parametrize("run", [1, 2, 6])
@pytest.mark.sweep_except("1")
def test_real_microphones_survey_themselves(run, tmp_path):
    config = load_network(ROOM / "rough.toml").config
    rough = tuple(replace(each, position_sigma_m=0.3) for each in config.receivers)
    (table := tmp_path / "t.csv").write_text((ROOM / f"run-{run}.csv").read_text())
    out = command("calibrate", table, Network(replace(config, receivers=rough)), "--positions")[0]
    fitted_m = np.array([each["position_m"] for each in tomllib.loads(out)["receivers"]])
    true_m = np.loadtxt(ROOM / "microphones.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    distance_m = Rotation.align_vectors(true_m - true_m.mean(0), fitted_m - fitted_m.mean(0))[1]
    assert distance_m / np.sqrt(12) < 0.1
    assert "shift or a turn of all sites" in out


@pytest.mark.parametrize("wander", [0.0, 1e-20, 1e-19])
def test_free_clocks_hold_in_a_hall(wander, tmp_path):
    """`wander` is the variance that each crystal's rate gains in a second."""
    rng, sites_m = np.random.default_rng(0), MICROPHONES_M * (0.15, 0.15, 0.1)
    text = '[node]\nkind = "tdoa"\n[targets]\nheight_min_m = 1.0\nheight_max_m = 1.0\n'
    text += '[[beacons]]\nemitter = "b"\nposition_m = [9.0, 8.0, 2.5]\n'
    for name, site_m in zip(IDS, sites_m.tolist(), strict=True):
        text += f'[[receivers]]\nid = "{name}"\nposition_m = {site_m}\nsigma_s = 2e-10\nclock = "free"\n'
    (tmp_path / "n.toml").write_text(text)
    rates = rng.uniform(-2e-5, 2e-5, 6) + rng.normal(0, (0.1 * wander) ** 0.5, (600, 6)).cumsum(0)
    offsets_s, rows = rng.uniform(0, 0.4, 6) + 0.1 * rates.cumsum(0), []
    for k, own_s in enumerate(offsets_s):
        name, at_m = ("tag", (5.0, 11.0, 1.0)) if k % 5 == 4 else ("b", (9.0, 8.0, 2.5))
        arrivals_s = 0.1 * k + own_s + np.linalg.norm(sites_m - at_m, axis=1) / 299_792_458
        rows += (
            [i, name, k, f"{t:.12f}"]
            for i, t in zip(IDS, rng.normal(arrivals_s, 2e-10), strict=True)
        )
    path = write_rows(tmp_path / "t.csv", [["sensor", "emitter", "signal", "toa_s"], *rows])
    fixes = solved(path, load_network(tmp_path / "n.toml"))[0]
    errors_m = [np.hypot(fix.position_m[0] - 5, fix.position_m[1] - 11) for fix in fixes]
    assert len(fixes) > 80 and np.median(errors_m) < 0.3


@pytest.mark.sweep
def test_a_survey_does_not_take_a_cold_morning_for_larger_distances(tmp_path):
    folder = ROOM.parents[1] / "cases" / "cold-morning"
    (table := tmp_path / "t.csv").write_text((folder / "input.csv").read_text())
    network = load_network(folder / "node.toml")
    fitted = tomllib.loads(command("calibrate", table, network, "--positions")[0])
    assert fitted["node"]["propagation_speed_mps"] == pytest.approx(332.5, abs=0.5)
    assert [tuple(each["position_m"]) for each in fitted["receivers"]] == list(network.positions_m)
