"""Smoothed tracks against the truth, against a plain smoother, and on real ranges."""

import csv
from itertools import pairwise

import msgspec
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from msgspec.structs import replace

import fusion_node
from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import Tracking
from fusion_node.filtering.gaussian import Gaussian
from fusion_node.smoothing.combination import Mixture, combine_mixtures
from sim.scenario import load_scenario
from sim.study.faults import flown
from sim.study.smoothing import SECONDS, tracks_of, trial
from tests.support.commands import refusal
from tests.support.scenes import ROOT
from tests.support.tables import ANCHORS_M, HALL, command, write_rows

_BEHIND = pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="it has 1.18 times the error"
)
UWB = ROOT.parent / "shared" / "data" / "outdoor-uwb"


@pytest.mark.parametrize("name", SECONDS)
@pytest.mark.sweep_except("aircraft", "plots")
def test_smoothed_tracks_are_nearer_and_still_honest(name):
    filtered, smoothed = trial(name, 0)
    assert smoothed.rmse_m < filtered.rmse_m
    assert smoothed.nees < 5
    assert smoothed.false <= filtered.false


def test_a_track_begins_at_its_first_detection_and_is_surer_than_the_filter():
    scenario, network = load_scenario("aircraft")
    messages = flown(scenario, network, 20, 0)
    filtered, smoothed = (tracks_of(network, messages, smooths) for smooths in (False, True))
    assert {each.track for each in smoothed} == {each.track for each in filtered}
    for number in {each.track for each in filtered}:
        before, after = (
            [each for each in own if each.track == number] for own in (filtered, smoothed)
        )
        assert after[0].time_us < before[0].time_us
        assert all(a.time_us < b.time_us for a, b in pairwise(after))
        spreads = {each.time_us: np.trace(each.covariance_m2) for each in after}
        assert spreads[before[0].time_us] < 0.5 * np.trace(before[0].covariance_m2)
        assert after[-1].position_m == pytest.approx(
            before[-1].position_m, abs=spreads[after[-1].time_us] ** 0.5
        )
        assert all(np.linalg.eigvalsh(each.state_covariance).min() > 0 for each in after)


def test_one_mode_of_each_side_combines_as_a_kalman_update_does():
    rng, sides, whole = np.random.default_rng(0), [Mixture.new(), Mixture.new()], Gaussian.new()
    for side in sides:
        root, side.probabilities[0] = rng.normal(size=(8, 8)), 1.0
        side.states[0].mean, side.states[0].covariance = rng.normal(size=8), root @ root.T
    assert combine_mixtures(*sides, 0.1, whole)
    reference, (first, second) = KalmanFilter(8, 8), (side.states[0] for side in sides)
    reference.x, reference.P = first.mean.copy(), first.covariance.copy()
    reference.update(second.mean, second.covariance, np.eye(8))
    assert whole.mean[:8] == pytest.approx(reference.x)
    assert whole.covariance[:8, :8] == pytest.approx(reference.P)


def _walkers(tmp_path, paths, seed=0):
    """Each path gives a place for a time, or None where its tag is unheard."""
    rng, rows = np.random.default_rng(seed), [["time_s", *(f"a{i}_range_m" for i in range(5))]]
    for k in range(200):
        for n, path in enumerate(paths):
            if (place := path(time_s := k / 10 + n / 100)) is not None:
                ranges_m = np.linalg.norm(ANCHORS_M - (*place, 1.0), axis=1)
                rows.append([f"{time_s:.2f}", *rng.normal(ranges_m, 0.06)])
    network = Network(replace(HALL.config, tracking=Tracking(1.0)))
    flags = "--tracks", tmp_path / "k.csv", "--smooth"
    said = command("solve", write_rows(tmp_path / "t.csv", rows), network, *flags)[1]
    return list(csv.DictReader((tmp_path / "k.csv").read_text().splitlines())), said


def test_the_pieces_of_one_target_are_joined_across_a_gap(tmp_path):
    rows, said = _walkers(tmp_path, [lambda t: None if 8 < t < 9.5 else (2 + 0.5 * t, 5.0)])
    assert "1 tracks, joined from 2" in said
    assert {row["track"] for row in rows} == {"1"}
    assert [row["ended"] for row in rows].count("true") == 1
    assert max(abs(float(row["x_m"]) - 2 - 0.5 * float(row["time_s"])) for row in rows) < 0.1


def test_a_target_that_turns_up_elsewhere_is_not_joined(tmp_path):
    rows, _ = _walkers(
        tmp_path, [lambda t: None if 8 < t < 9.5 else (2 + 0.5 * t, 2.0 + 7 * (t > 9))]
    )
    assert {row["track"] for row in rows} == {"1", "2"}


def test_smoothing_needs_tracks(tmp_path):
    assert "--tracks" in refusal("fusion-node", "solve", tmp_path / "t.csv", "--smooth")


@pytest.mark.skipif(not UWB.is_dir(), reason="the data is not beside the checkout")
@pytest.mark.parametrize(
    ("name", "reference_m"),
    [
        ("los-1", 0.68),
        ("los-3", 0.24),
        pytest.param("nlos-1", 0.68, marks=_BEHIND),
        ("nlos-3", 0.27),
    ],
)
@pytest.mark.sweep_except("los-3*")
def test_real_ranges_are_smoothed_as_well_as_by_their_reference(name, reference_m, tmp_path):
    """The ADIP laboratory's data; see docs/trials.md. The reference was told the height too."""
    config = load_network(UWB / name / "node.toml").config
    truth = np.loadtxt(UWB / name / "truth.csv", delimiter=",", skiprows=1)
    height_m = float(np.median(truth[:, 3]))
    told = replace(
        config, targets=replace(config.targets, height_min_m=height_m, height_max_m=height_m)
    )
    tracks = fusion_node.solve(
        UWB / name / "ranges.csv", msgspec.to_builtins(told), smooth=True
    ).tracks
    errors_m = [
        tracks[f"{axis}_m"] - np.interp(tracks.time_s, truth[:, 0], truth[:, k])
        for k, axis in ((1, "x"), (2, "y"))
    ]
    rmse_m = np.sqrt(np.square(errors_m).sum(axis=0).mean())
    print(
        f"{name}: {rmse_m:.3f} m in {tracks.track.nunique()} tracks over "
        f"{np.ptp(tracks.time_s) / np.ptp(truth[:, 0]):.0%} of the run"
    )
    assert np.ptp(tracks.time_s) > 0.95 * np.ptp(truth[:, 0])
    assert rmse_m < 1.1 * reference_m
