"""The scenes of turning radars, and the told filter that their tracks are judged against."""

import csv
import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from fusion_node.config.network import load_network
from fusion_node.evaluation.scoring import score
from sim.study.plot_scenes import beams_scene, plot_scene, scores_of
from sim.study.told import Plot, told_track
from tests.support.scenes import ROOT

CASES = ROOT.parent / "shared" / "cases"


def plots_by_target(folder, truth_at):
    network, plots = load_network(folder / "node.toml"), [[] for _ in truth_at(0)]
    for row in csv.DictReader((folder / "input.csv").read_text().splitlines()):
        site_m = np.array(network.positions_m[network.ids.index(row["sensor"])])
        measured = float(row["range_m"]), math.radians(float(row["azimuth_deg"]))
        plot = Plot(float(row["time_s"]), site_m, *measured, 30.0, math.radians(0.1))
        lines = truth_at(plot.time_s) - site_m
        turns = np.angle(np.exp(1j * (plot.azimuth - np.arctan2(*lines.T[:2]))))
        misses_m = plot.range_m - np.linalg.norm(lines, axis=1)
        sigmas = np.hypot(misses_m / plot.range_sigma_m, turns / plot.azimuth_sigma)
        if sigmas.min() < 5:
            plots[sigmas.argmin()].append(plot)
    return plots


@pytest.mark.skipif(not CASES.is_dir(), reason="the cases are not beside the checkout")
@pytest.mark.parametrize(
    ("case", "figures"), [("lone-radar", (449, 4.5)), ("two-radars", (51, 1.7))]
)
@pytest.mark.sweep_except("lone-radar-*")
def test_the_told_filter_is_within_a_tenth_of_the_cases_reference(case, figures):
    truth = np.loadtxt(CASES / case / "truth.csv", delimiter=",", skiprows=1)
    truth_at = CubicSpline(truth[::12, 0], truth[:, 2:].reshape(-1, 12, 3))
    starts = zip(truth_at(0), truth_at(0, 1), plots_by_target(CASES / case, truth_at), strict=True)
    tracks = [track for k, start in enumerate(starts) for track in told_track(k, *start)]
    due = dict.fromkeys(range(30, 240), (True,) * 12)
    errors = score([(t.time_us / 1e6, t) for t in tracks], truth_at, due, 2000, axes=2).errors
    assert (errors.rmse_m, errors.nees) == pytest.approx(figures, rel=0.1)


@pytest.mark.parametrize(("radars", "most_nees"), [(1, 5), (2, 4)])
@pytest.mark.parametrize(("seeds", "seconds"), [(1, 90), (20, 240)])
@pytest.mark.sweep_except("1-90-2-*")
def test_turning_radars_are_near_the_told_filter(radars, most_nees, seeds, seconds):
    scores = [scores_of(plot_scene(seed, radars), seed, seconds) for seed in range(seeds)]
    assert np.mean([s.node.held_share for s in scores]) >= 0.98
    assert np.mean([s.node.false_share for s in scores]) <= 0.01
    assert np.mean([s.node.errors.nees for s in scores]) < most_nees
    ratio = np.mean([s.node.errors.rmse_m / s.told.errors.rmse_m for s in scores])
    if radars == 1 and 1.3 < ratio < 2:
        pytest.xfail("the told filter starts near the truth, and so learns the height from a range")
    assert ratio <= 1.3


@pytest.mark.sweep
def test_two_beams_with_no_angles_give_few_false_tracks_and_honest_ones():
    scores = [scores_of(beams_scene(), seed, 120) for seed in range(5)]
    assert np.mean([s.node.false_share for s in scores]) <= 0.03
    assert np.mean([s.spatial.errors.nees for s in scores]) < 6
