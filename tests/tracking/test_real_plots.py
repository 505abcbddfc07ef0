"""A ship's radar and a swerving boat, which Brekke, Hem and Tokle (NTNU) recorded."""

import csv
import math
from collections import defaultdict
from itertools import chain, pairwise

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import load_network
from fusion_node.wire.messages import Track
from sim.demo import on_free_ports
from sim.track_scoring import score
from tests.support.commands import run
from tests.support.scenes import ROOT

FOLDER = ROOT.parent / "shared" / "data" / "joyride-radar"
CUTOFF_M, LASTS_S = 75.0, 5.0


def as_line(updates):
    """One track's messages, such that it goes straight from each update to the next."""
    for one, after in pairwise(updates):
        step_s = (after.time_us - one.time_us) / 1e6
        chord = np.subtract(after.position_m, one.position_m) / step_s
        yield one.time_us / 1e6, replace(one, velocity_mps=chord.tolist())
    last = updates[-1]
    yield last.time_us / 1e6, last
    yield last.time_us / 1e6 + LASTS_S, replace(last, ended=True)


def figures_of(tracks, truth):
    """Each second, horizontally and one to one. A track lives until 5 s after its last update.

    Between updates it is interpolated. The data's reference figure of 23.5 m cannot be of
    extrapolation, with which even a Kalman filter that is told the boat's plots has 26 m.
    """
    updates = defaultdict(list)
    for track in tracks:
        if not track.ended:
            updates[track.track].append(track)

    def truth_at(time_s):
        return np.array([[np.interp(time_s, truth[:, 0], axis) for axis in truth.T[1:]]])

    due = dict.fromkeys(np.arange(truth[0, 0], truth[-1, 0]).tolist(), (True,))
    return score(chain(*map(as_line, updates.values())), truth_at, due, CUTOFF_M, axes=2)


@pytest.mark.skipif(not FOLDER.is_dir(), reason="the radar's data are not beside the checkout")
def test_a_live_node_follows_the_boat(start_node):
    config = load_network(FOLDER / "node.toml").config
    node = start_node(config=config, input=on_free_ports(config).input)  # with its own timeouts
    flags = "--config", "node.toml", "--connect", node.input, "--speed", 200
    run("radar-sim", "play", "radar.csv", *flags, cwd=FOLDER)
    rows = csv.DictReader((FOLDER / "radar.csv").read_text().splitlines())
    node.settle(len({row["time_s"] for row in rows}))
    truth = np.loadtxt(FOLDER / "truth.csv", delimiter=",", skiprows=1, usecols=(0, 2, 3, 4))
    figures = figures_of(msgspec.convert(node.tracks, list[Track]), truth)
    rmse_m = math.sqrt(figures.position_m2 / (figures.live - figures.false))
    print(f"{figures.held_share:.1%} held, {figures.false_share:.1%} false, RMSE {rmse_m:.1f} m")
    assert figures.held_share >= 0.9
    assert figures.false_share <= 0.08
    assert rmse_m <= 25
