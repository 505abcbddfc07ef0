"""Real aircraft and real gunshots; docs/emitters.md has the credits. They skip where the data is absent."""

import csv
import re

import numpy as np
import pymap3d
import pytest

from fusion_node.config.network import load_network
from tests.support.commands import run
from tests.support.scenes import ROOT

DATA = ROOT.parent / "shared" / "data"
AIRCRAFT, SITES = DATA / "aircraft-tdoa", sorted((DATA / "gunshots").glob("site-*"))
pytestmark = pytest.mark.skipif(
    not (AIRCRAFT.is_dir() and SITES), reason="the data is not beside the checkout"
)


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


def columns(rows, *names):
    return np.array([[float(row[name] or "nan") for name in names] for row in rows])


def solve(table):
    return rows_of(
        run("fusion-node", "solve", table, "--config", table.with_name("node.toml")).stdout
    )


@pytest.mark.sweep
def test_the_aircraft_offline_and_through_a_live_node(start_node):
    table = AIRCRAFT / "messages.csv"
    truth, rows = rows_of(table.read_text()), solve(table)
    places = ("latitude_deg", "longitude_deg", "height_m")
    east, north, _ = pymap3d.geodetic2enu(
        *columns(rows, *places).T, *columns(truth, *(f"true_{x}" for x in places)).T
    )
    errors = np.hypot(east, north)
    assert np.isfinite(errors).mean() >= 0.99
    assert np.nanmedian(errors) <= 60
    assert np.nanpercentile(errors, 90) <= 245
    assert all(row["flags"] for row, error in zip(rows, errors, strict=True) if error > 3000)
    assert [row["emitter"] for row in rows] == [row["emitter"] for row in truth]

    node = start_node(config=load_network(AIRCRAFT / "node.toml").config)
    run(
        "radar-sim",
        "play",
        table,
        "--config",
        AIRCRAFT / "node.toml",
        "--connect",
        node.input,
        "--speed",
        0,
    )
    node.settle(5 * len(truth))
    live = [estimate["position_m"] for estimate in node.estimates]
    np.testing.assert_allclose(live, columns(rows, "x_m", "y_m", "z_m"), atol=0.01)


@pytest.mark.sweep
def test_calibration_on_alternate_recordings_lowers_the_median_on_the_others(tmp_path):
    header, *lines = (AIRCRAFT / "messages.csv").read_text().splitlines()
    for parity in (0, 1):
        own = [line for line in lines if float(line.split(",")[0]) // 20_000 % 2 == parity]
        (tmp_path / f"{parity}.csv").write_text("\n".join([header, *own]))
    for fitted, judged in ("01", "10"):
        flags = "--config", AIRCRAFT / "node.toml", "--test", tmp_path / f"{judged}.csv"
        output = run("fusion-node", "calibrate", tmp_path / f"{fitted}.csv", *flags).stdout
        before, after = map(float, re.findall(r"horizontal median (\S+) m", output))
        assert after < before


def test_the_shots_with_their_chosen_arrivals():
    errors = [
        columns(solve(site / "shots.csv"), "x_m", "y_m")
        - columns(rows_of((site / "shots.csv").read_text()), "true_x_m", "true_y_m")
        for site in SITES
    ]
    assert np.sqrt((np.concatenate(errors) ** 2).sum(axis=1).mean()) <= 4.6


def assert_found(site, estimates):
    fired = columns(rows_of((site / "fired.csv").read_text()), "time_s", "true_x_m", "true_y_m")
    gaps = np.array(estimates)[:, None] - fired
    found = ((np.abs(gaps[..., 0]) < 0.1) & (np.hypot(gaps[..., 1], gaps[..., 2]) < 15)).any(axis=0)
    assert found.mean() >= 0.95
    assert len(estimates) - found.sum() <= len(fired) / 10


@pytest.mark.parametrize("site", SITES, ids=lambda site: site.name)
def test_the_shots_from_their_pulses_alone(site):
    assert_found(site, columns(solve(site / "pulses.csv"), "time_s", "x_m", "y_m"))


@pytest.mark.sweep
def test_the_pulses_through_a_live_node(start_node):
    site = SITES[0]
    node, table = (
        start_node(config=load_network(site / "node.toml").config, timeout_s=3),
        site / "pulses.csv",
    )
    run(
        "radar-sim",
        "play",
        table,
        "--config",
        site / "node.toml",
        "--connect",
        node.input,
        "--speed",
        0,
    )
    # A row that the table holds twice is sent once.
    pulses = len({tuple(row.values()) for row in rows_of(table.read_text())})
    node.wait_until(
        lambda: (
            node.counters["arrivals_joined"] + node.counters["arrivals_dropped"] == pulses
            and not node.status["dwells_waiting"]
        )
    )
    assert_found(site, [(e["time_us"] / 1e6, *e["position_m"][:2]) for e in node.estimates])
