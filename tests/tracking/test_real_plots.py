"""The radars of a boat and of a ferry, which NTNU recorded. `docs/plots.md` has the credits."""

import csv
import math
from collections import defaultdict
from itertools import chain, pairwise

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import load_network
from fusion_node.offline.run import Run
from fusion_node.offline.tables.reader import Table
from fusion_node.offline.tables.solving import solve_cases
from fusion_node.wire.messages import Track
from sim.demo import on_free_ports
from sim.track_scoring import score
from tests.support.commands import run
from tests.support.scenes import ROOT

FOLDER = ROOT.parent / "shared" / "data" / "joyride-radar"
FERRY = FOLDER.parent / "ferry-radar"
LASTS_S, FAR_M = 5.0, 1e9


def as_line(updates):
    """One track's messages, such that it goes straight from each update to the next."""
    for one, after in pairwise(updates):
        step_s = (after.time_us - one.time_us) / 1e6
        chord = np.subtract(after.position_m, one.position_m) / step_s
        yield one.time_us / 1e6, replace(one, velocity_mps=chord.tolist())
    last = updates[-1]
    yield last.time_us / 1e6, last
    yield last.time_us / 1e6 + LASTS_S, replace(last, ended=True)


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
    published = sorted(chain(*map(as_line, updates.values())), key=lambda each: each[0])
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


@pytest.mark.sweep
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="the node is behind the reference")
@pytest.mark.skipif(not FERRY.is_dir(), reason="the ferry's data are not beside the checkout")
def test_the_ferrys_tracks_are_ahead_of_a_nearest_neighbour_tracker():
    network, totals = load_network(FERRY / "node.toml"), np.zeros(5)
    for table in sorted(FERRY.glob("*/radar.csv")):
        tracks = []
        list(solve_cases(Run(network, take_tracks=tracks.extend), Table(table, network).cases()))
        own = figures_of(tracks, paths_in(table.with_name("truth.csv")), 20.0)
        totals += own.covered, own.missed, own.live, own.false, own.position_m2
        print(f"{table.parent.name}: {own.held_share:.0%} held, {own.false_share:.0%} false")
    covered, missed, live, false, position_m2 = totals
    held_share, false_share = 1 - missed / covered, false / live
    rmse_m = math.sqrt(position_m2 / (live - false))
    print(f"{held_share:.1%} held, {false_share:.1%} false, RMSE {rmse_m:.1f} m")
    assert held_share > 0.74
    assert false_share < 0.23
    assert rmse_m <= 6.6
