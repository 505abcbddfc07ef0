"""Inputs that were once solved wrongly. They lie beside the checkout, or these tests skip."""

import csv
import math
import re
import shutil

import pytest

from tests.support.commands import run
from tests.support.offline import watch
from tests.support.scenes import ROOT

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
