"""Inputs that were once solved wrongly. They lie beside the checkout, or these tests skip."""

import csv
import math
import re
import shutil

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from fusion_node.config.network import load_network
from fusion_node.evaluation.scoring import score
from fusion_node.offline.run import Run
from fusion_node.offline.tables.options import Options
from fusion_node.offline.tables.reader import Table
from fusion_node.offline.tables.solving import solve_table
from tests.support.commands import run
from tests.support.offline import watch
from tests.support.scenes import ROOT
from tests.support.tables import command_with_code, tracks_of

CASES = ROOT.parent / "shared" / "cases"
pytestmark = pytest.mark.skipif(not CASES.is_dir(), reason="the cases are not beside the checkout")


def test_a_long_outgoing_leg():
    """One row of the HYMN data set (TU Dresden ITVS, doi:10.5281/zenodo.17979434, CC BY 4.0)."""
    folder = CASES / "long-outgoing-leg"
    done = run("fusion-node", "solve", "ranges.csv", "--config", "node.toml", cwd=folder)
    (row,) = csv.DictReader(done.stdout.splitlines())
    assert math.dist((float(row["x_m"]), float(row["y_m"])), (-4.939, -2.922)) < 1
    assert (row["outliers"], row["flags"]) == ("UWB_01", "long_leg")


def test_a_drone_site_with_a_floor(tmp_path):
    folder = CASES / "drone-site"
    shutil.copyfile(folder / "scenario.toml", tmp_path / "scenario.toml")
    config = (folder / "node.toml").read_text()
    (tmp_path / "node.toml").write_text(config + "[targets]\nheight_min_m = 45\n")
    flags = "--scenario", "scenario.toml", "--snr", 15, "--rate", 100
    output = run("radar-sim", "demo", *flags, cwd=tmp_path).stdout
    assert float(re.search(r"fix: +RMSE (\S+) m", output)[1]) < 50
    assert "height_min_m" in run("fusion-node", "check", "--config", folder / "node.toml").stdout


@pytest.mark.sweep
def test_the_rotating_radar_has_targets_to_show_and_no_problem():
    folder = CASES / "rotating-radar"
    assert not any(watch(str(folder / "scenario.toml"), 120))
    output = run("radar-sim", "demo", "--config", folder / "node.toml", "--rate", 300).stdout
    assert 2.6 < float(re.search(r"fix: .*NEES (\S+)", output)[1]) < 3.6


def test_two_targets_in_a_wide_table():
    folder, config = CASES / "two-targets", ("--config", "node.toml")
    assert "line 3" in run("fusion-node", "solve", "same-time.csv", *config, cwd=folder).stderr
    crammed = run("fusion-node", "solve", "two-in-a-cell.csv", *config, cwd=folder, code=2)
    assert "line 2, column tx_us" in crammed.stderr
    rows = csv.DictReader((folder / "same-time.csv").read_text().splitlines())
    echoes = [f"0,{name[:-3]},{row[name]}" for row in rows for name in row if name != "time_s"]
    text = "\n".join(["time_s,sensor,delay_us", *echoes])
    assert "2 estimates" in run("fusion-node", "solve", "-", *config, cwd=folder, input=text).stderr


def _table(text, *columns):
    return np.array(
        [[float(row[c] or "nan") for c in columns] for row in csv.DictReader(text.splitlines())]
    )


def _followed(name, tmp_path):
    """The fixes' times and places; the tracks', with their numbers and NEES; and what was said."""
    folder, tracks = CASES / name, tmp_path / "tracks.csv"
    done = run(
        "fusion-node", "solve", "input.csv", "--config", "node.toml", "--tracks", tracks, cwd=folder
    )
    places = "time_s", "x_m", "y_m", "z_m"
    spreads = (f"covariance_{min(a, b)}{max(a, b)}_m2" for a in "xyz" for b in "xyz")
    fixes, own = (
        _table(done.stdout, *places),
        _table(tracks.read_text(), *places, "track", *spreads),
    )
    flights = [np.array([[0, *np.median(fixes[:, 1:], axis=0)]])]
    if (folder / "truth.csv").exists():
        rows = list(csv.reader((folder / "truth.csv").read_text().splitlines()))[1:]
        truth = np.array([[row[0], *row[2:]] for row in rows], float)
        whose = truth[:, 3] > 5000 if name == "shared-name" else np.array([row[1] for row in rows])
        flights = [truth[whose == one] for one in np.unique(whose)]

    def errors(table):
        true = [[np.interp(table[:, 0], f[:, 0], axis) for axis in f.T[1:]] for f in flights]
        gaps = table[:, 1:4] - np.swapaxes(true, 1, 2)
        return gaps[np.linalg.norm(gaps, axis=2).argmin(axis=0), range(len(table))]

    gaps = errors(own)
    nees = np.mean(
        [e @ np.linalg.solve(p.reshape(3, 3), e) for e, p in zip(gaps, own[:, 5:], strict=True)]
    )
    return errors(fixes), gaps, own, nees, done.stderr


@pytest.mark.parametrize(
    ("name", "tracks"),
    [
        ("still-bird", 1),
        ("slow-tags", 2),
        ("split-echo", 1),
        ("steady-height-error", 1),
        ("shared-name", 2),
    ],
)
def test_tracks_are_few_honest_and_no_worse_than_the_fixes(name, tracks, tmp_path):
    of_fixes, of_tracks, own, nees, said = _followed(name, tmp_path)
    assert len(set(own[:, 4])) == tracks
    assert len(of_tracks) > 0.85 * len(of_fixes)
    assert np.square(of_tracks).mean() <= np.square(of_fixes).mean()
    assert nees < 4.5
    assert ("two emitters share it" in said) == (name == "shared-name")
    assert name != "slow-tags" or ((own[:, 3] >= -10) & (own[:, 3] <= 0)).all()


@pytest.mark.sweep
def test_real_ranges_with_heavy_outliers():
    """The HYMN data set (TU Dresden ITVS, doi:10.5281/zenodo.17979434, CC BY 4.0)."""
    folder = CASES.parent / "data" / "hymn"
    output = run("fusion-node", "solve", "ranges.csv", "--config", "node.toml", cwd=folder).stdout
    errors = _table(output, "x_m", "y_m") - _table(
        (folder / "ranges.csv").read_text(), "true_x_m", "true_y_m"
    )
    spreads = _table(output, *(f"covariance_{axes}_m2" for axes in ("xx", "xy", "xy", "yy")))
    is_solved = np.isfinite(errors[:, 0])
    errors, spreads = errors[is_solved], spreads[is_solved].reshape(-1, 2, 2)
    metres = np.linalg.norm(errors, axis=1)
    squares = (errors * np.linalg.solve(spreads, errors[..., None])[..., 0]).sum(axis=1)
    assert len(metres) >= 1676
    assert np.median(metres) <= 0.46
    assert np.quantile(metres, 0.99) <= 2
    assert np.mean((metres > 3) & (squares > 25)) < 0.005


@pytest.mark.sweep
def test_real_radar_echoes_through_a_live_node_give_one_track(start_node):
    """Yanqi Hong's recording for the TU Delft course ET4173; see docs/tracks.md."""
    folder = CASES.parent / "data" / "uwb-radar-walk"
    node = start_node(config=load_network(folder / "node.toml").config)
    flags = "--config", "node.toml", "--connect", node.input, "--speed", 8
    run("radar-sim", "play", "echoes.csv", *flags, cwd=folder)
    rows = csv.DictReader((folder / "echoes.csv").read_text().splitlines())
    node.settle(len({(row["time_s"], row["sensor"]) for row in rows}))
    truth = _table((folder / "truth.csv").read_text(), "time_s", "x_m", "y_m", "moving")
    times_s, *places = np.array([[t["time_us"] / 1e6, *t["position_m"][:2]] for t in node.tracks]).T
    true = [np.interp(times_s, truth[:, 0], axis) for axis in truth.T[1:3]]
    is_near = np.hypot(*np.subtract(places, true)) < 0.5
    assert {track["track"] for track in node.tracks} == {1}
    assert is_near.mean() > 0.99
    since_s = truth[truth[:, 3] == 1, :1] - times_s[is_near]
    assert ((since_s >= 0) & (since_s < 0.3)).any(axis=1).mean() >= 0.97


@pytest.mark.parametrize(
    ("name", "tracks", "most_nees"),
    [
        ("three-pairs", 3, 5),
        ("swarm", 10, None),
        ("sonar-clutter", 2, 5),
        ("hover", 1, 5),
        ("low-drone", 1, 5),
        ("ping-time", 1, 4),
        ("another-sky", 8, 5),
    ],
)
@pytest.mark.sweep_except("hover-*", "low-*", "ping-*")
def test_the_cases_of_starts(name, tracks, most_nees):
    messages = tracks_of(CASES / name / "input.csv", load_network(CASES / name / "node.toml"))
    assert len({message.track for message in messages}) == tracks
    paths = {}
    for row in csv.DictReader((CASES / name / "truth.csv").read_text().splitlines()):
        if row.get("role", "target") == "target":
            own = paths.setdefault(row.get("object") or row["target"], [])
            own.append([float(row[key]) for key in ("time_s", "x_m", "y_m", "z_m")])
    flights, nees = (
        [CubicSpline(own[:, 0], own[:, 1:]) for own in map(np.array, paths.values())],
        [],
    )
    for message in messages:
        errors = (message.position_m - flight(message.time_us / 1e6) for flight in flights)
        error = min(errors, key=np.linalg.norm)
        nees.append(error @ np.linalg.solve(message.covariance_m2, error))
    assert most_nees is None or np.mean(nees) < most_nees


@pytest.mark.sweep
def test_an_ordinary_sky(tmp_path):
    folder, config = CASES / "ordinary-sky", tmp_path / "node.toml"
    text = (
        (folder / "node.toml").read_text().replace("[targets]", "[targets]\nspeed_min_mps = 50.0")
    )
    config.write_text(
        text.replace("[transmitter.beam]", '[transmitter.beam]\npattern = "gaussian"')
    )
    tracks = tracks_of(folder / "input.csv", load_network(config))
    truth = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)
    truth_at = CubicSpline(truth[::8, 0], truth[:, 2:].reshape(-1, 8, 3))
    times_s = np.maximum.accumulate([track.time_us / 1e6 for track in tracks])
    covered = {time_s + 0.5: [True] * 8 for time_s in range(16, 98)}
    figures = score(zip(times_s, tracks, strict=True), truth_at, covered, 1000)
    assert figures.held_share >= 0.97
    assert figures.false_share <= 0.03
    assert figures.errors.nees < 5


@pytest.mark.parametrize(
    ("name", "flags", "code", "words", "fewest_fixes", "most_rmse_m"),
    [
        ("open-quote", (), 0, "solved 40 of 40 rows", 40, None),
        ("double-download", (), 0, "313 dropped: repeats", 100, None),
        ("three-hydrophones", (), 0, "; 2 tracks", 115, 1.2),
        ("zero-for-miss", (), 0, "473 cells held 0", 370, 0.15),
        ("halved-path", (), 0, "by half of what their rates say", 0, None),
        ("degrees-as-metres", (), 2, "seem to be degrees", 0, None),
        ("depth-as-height", (), 0, "height_sign", 0, None),
        ("clocks-go-back", (), 0, "end of summer time", 0, None),
        ("clocks-go-back", ("--time-zone", "Europe/Berlin"), 0, "; 2 tracks", 209, None),
        ("whole-seconds", (), 2, "whole seconds, which is too coarse", 0, None),
        ("rough-survey", (), 0, "234 poor_fit", 300, None),
    ],
)
def test_tables_as_loggers_write_them(
    name, flags, code, words, fewest_fixes, most_rmse_m, tmp_path
):
    folder, config = CASES / name, CASES / name / "node.toml"
    table = shutil.copyfile(folder / "input.csv", tmp_path / "input.csv")
    network = load_network(config if config.exists() else None)
    out, said, found_code = command_with_code(
        "solve", table, network, "--tracks", tmp_path / "tracks.csv", *flags
    )
    assert (found_code, words in said) == (code, True), said
    fixes = [row for row in _table(out, "time_s", "x_m", "y_m") if np.isfinite(row).all()]
    assert len(fixes) >= fewest_fixes
    if most_rmse_m:
        truth = _table((folder / "truth.csv").read_text(), "time_s", "x_m", "y_m")
        errors = [fix[1:] - truth[abs(truth[:, 0] - fix[0]).argmin(), 1:] for fix in fixes]
        assert math.sqrt(2 * np.square(errors).mean()) < most_rmse_m


@pytest.mark.parametrize(
    ("name", "tracks", "rmse_m"),
    [
        ("narrow-beam", 1, None),
        ("deaf-receivers", 1, None),
        ("tags-in-turn", 3, 0.15),
        ("lone-radar", 12, 1.3 * 449),
        ("two-radars", 12, 1.3 * 51),
        ("four-finders", 3, 1.4 * 46),
    ],
)
@pytest.mark.sweep_except("narrow-*", "deaf-*", "tags-*")
def test_the_cases_of_angles(name, tracks, rmse_m):
    folder, messages = CASES / name, []
    network = load_network(folder / "node.toml").unhurried()
    options = Options(columns={"emitter": "tag"} if name == "tags-in-turn" else {})
    solving = Run(network, take_tracks=messages.extend)
    for _ in solve_table(solving, Table(folder / "input.csv", network, options)):
        pass
    assert len({message.track for message in messages}) == tracks
    if rmse_m is None:
        return
    rows = list(csv.DictReader((folder / "truth.csv").read_text().splitlines()))
    paths = [
        np.array([[row[f] for f in ("time_s", "x_m", "y_m", "z_m")] for row in own], float)
        for own in (
            [row for row in rows if row["target"] == k] for k in {r["target"] for r in rows}
        )
    ]
    flights, end_s = (
        [CubicSpline(own[:, 0], own[:, 1:]) for own in paths],
        min(p[-1, 0] for p in paths),
    )
    due = dict.fromkeys(range(30, int(end_s)), (True,) * tracks)
    published = [(message.time_us / 1e6, message) for message in messages if not message.ended]
    figures = score(published, lambda t: np.array([own(t) for own in flights]), due, 2000, axes=2)
    assert figures.held_share >= 0.98
    assert figures.errors.rmse_m <= rmse_m
