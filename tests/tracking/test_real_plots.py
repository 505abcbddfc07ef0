"""The radars of a boat and of a ferry, and bearings to radio collars. `docs/plots.md` has the credits."""

import csv
import json
import math
from collections import defaultdict
from itertools import chain

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import DirectionFinder
from fusion_node.evaluation.scoring import score
from fusion_node.evaluation.tracks import as_line
from fusion_node.wire.messages import Track
from sim.demo import on_free_ports
from tests.support.commands import run
from tests.support.scenes import ROOT
from tests.support.tables import tracks_of

FOLDER = ROOT.parent / "shared" / "data" / "joyride-radar"
FERRY = FOLDER.parent / "ferry-radar"
COLLARS = FOLDER.parent / "collar-bearings"
FAR_M = 1e9


def paths_in(table):
    """For each target, rows of a time and a position."""
    paths = defaultdict(list)
    for row in csv.DictReader(table.read_text().splitlines()):
        paths[row["target"]].append([float(row[key]) for key in ("time_s", "x_m", "y_m", "z_m")])
    return [np.array(rows) for rows in paths.values()]


def figures_of(tracks, paths, cutoff_m):
    """Each second, horizontally and one to one. A track lives until 5 s after its last update.

    Between updates it is interpolated. The data's reference figure of 23.5 m cannot be of
    extrapolation, with which even a Kalman filter that is told the boat's plots has 26 m.
    """
    updates = defaultdict(list)
    for track in tracks:
        if not track.ended:
            updates[track.track].append(track)

    def truth_at(time_s):
        return np.array(
            [
                [np.interp(time_s, own[:, 0], axis, FAR_M, FAR_M) for axis in own.T[1:]]
                for own in paths
            ]
        )

    start_s, end_s = min(own[0, 0] for own in paths), max(own[-1, 0] for own in paths)
    due = {
        time_s: [own[0, 0] <= time_s <= own[-1, 0] for own in paths]
        for time_s in np.arange(start_s, end_s).tolist()
    }
    lines = [list({each.time_us: each for each in own}.values()) for own in updates.values()]
    published = sorted(chain(*map(as_line, lines)), key=lambda each: each[0])
    return score(published, truth_at, due, cutoff_m, axes=2)


@pytest.mark.skipif(not FOLDER.is_dir(), reason="the radar's data are not beside the checkout")
def test_a_live_node_follows_the_boat(start_node):
    config = load_network(FOLDER / "node.toml").config
    node = start_node(config=config, input=on_free_ports(config).input)  # with its own timeouts
    flags = "--config", "node.toml", "--connect", node.input, "--speed", 200
    run("radar-sim", "play", "radar.csv", *flags, cwd=FOLDER)
    rows = csv.DictReader((FOLDER / "radar.csv").read_text().splitlines())
    node.settle(len({row["time_s"] for row in rows}))
    tracks = msgspec.convert(node.tracks, list[Track])
    figures = figures_of(tracks, paths_in(FOLDER / "truth.csv"), 75.0)
    rmse_m = math.sqrt(figures.position_m2 / (figures.live - figures.false))
    print(f"{figures.held_share:.1%} held, {figures.false_share:.1%} false, RMSE {rmse_m:.1f} m")
    assert figures.held_share >= 0.9
    assert figures.false_share <= 0.08
    assert rmse_m <= 25


def ferry_figures(folder, *, is_measured, more=()):
    """The shares held and false, and the RMSE, of all runs together. `more` are tables beside the radar's.

    `is_measured` takes the scatter of plots from scan to scan as their noise, in place of the config's.
    """
    config, totals = load_network(FERRY / "node.toml").config, np.zeros(5)
    if is_measured:
        radar = replace(config.transmitters[0], range_sigma_m=2.0, azimuth_sigma_deg=1.0)
        config = replace(
            config, transmitters=(radar,), targets=replace(config.targets, extent_m=0.0)
        )
    if "lidar" in more:
        keys = {"range_sigma_m": 3.0, "azimuth_sigma_deg": 3.0, "range_max_m": 150.0}
        lidar = replace(config.transmitters[0], id="lidar", **keys)
        config = replace(config, transmitters=(*config.transmitters, lidar))
    if "cameras" in more:
        keys = {"position_m": (0.0, 0.0, 0.0), "azimuth_sigma_deg": 3.0, "range_max_m": 500.0}
        cameras = tuple(DirectionFinder(name, **keys) for name in ("ir", "eo"))
        config = replace(config, direction_finders=cameras)
    for truth in sorted(FERRY.glob("*/truth.csv")):
        tables = [
            truth.with_name(f"{name}.csv").read_text().splitlines() for name in ("radar", *more)
        ]
        rows = sorted(chain(*(own[1:] for own in tables)), key=lambda row: float(row.split(",")[0]))
        (folder / "all.csv").write_text("\n".join([tables[0][0], *rows]))
        own = figures_of(tracks_of(folder / "all.csv", Network(config)), paths_in(truth), 20.0)
        totals += own.covered, own.missed, own.live, own.false, own.position_m2
        print(f"{truth.parent.name}: {own.held_share:.0%} held, {own.false_share:.0%} false")
    covered, missed, live, false, position_m2 = totals
    figures = 1 - missed / covered, false / live, math.sqrt(position_m2 / (live - false))
    print("{:.1%} held, {:.1%} false, RMSE {:.1f} m".format(*figures))
    return figures


_JUST_BEHIND = pytest.mark.xfail(strict=True, raises=AssertionError, reason="it is a point behind")


@pytest.mark.sweep
@pytest.mark.parametrize("is_measured", [pytest.param(False, marks=_JUST_BEHIND), True])
@pytest.mark.skipif(not FERRY.is_dir(), reason="the ferry's data are not beside the checkout")
def test_the_ferrys_tracks_are_ahead_of_a_nearest_neighbour_tracker(is_measured, tmp_path):
    held_share, false_share, rmse_m = ferry_figures(tmp_path, is_measured=is_measured)
    assert held_share > 0.74
    assert false_share < 0.23
    assert rmse_m <= 6.6


@pytest.mark.skipif(not COLLARS.is_dir(), reason="the collars' data are not beside the checkout")
def test_a_walking_observer_finds_the_collars_and_is_honest():
    tracks = tracks_of(COLLARS / "bearings.csv", load_network(COLLARS / "node.toml"))
    last, errors_m, chi2 = {track.emitter: track for track in tracks}, [], []
    for row in csv.DictReader((COLLARS / "truth.csv").read_text().splitlines()):
        track = last[row["emitter"]]
        error = np.subtract(track.position_m[:2], (float(row["x_m"]), float(row["y_m"])))
        errors_m.append(np.linalg.norm(error))
        chi2.append(error @ np.linalg.solve(np.array(track.covariance_m2)[:2, :2], error))
    assert np.median(errors_m) <= 135
    assert np.sum(np.less(chi2, 5.99)) >= 16


@pytest.mark.sweep
@pytest.mark.skipif(not FERRY.is_dir(), reason="the ferry's data are not beside the checkout")
@pytest.mark.parametrize("name", ["fjord-2", "fjord-4", "fjord-6", "canal-13", "canal-22"])
def test_evaluate_gives_the_ferrys_figures(name):
    flags = "--truth", f"{name}/truth.csv", "--truth-complete", "--cutoff-m", 20, "--json"
    done = run(
        "fusion-node", "evaluate", f"{name}/radar.csv", "--config", "node.toml", *flags, cwd=FERRY
    )
    stated = json.loads(done.stdout)["tracks"]
    tracks = tracks_of(FERRY / name / "radar.csv", load_network(FERRY / "node.toml"))
    own = figures_of(tracks, paths_in(FERRY / name / "truth.csv"), 20.0)
    # It leaves out the instants at which the radar was not yet on, or the logs have a gap.
    assert (stated["held"], stated["false"]) == pytest.approx(
        (own.held_share, own.false_share), abs=0.005
    )
    assert stated["held_rmse_m"] == pytest.approx(own.held_rmse_m, rel=1e-3)
