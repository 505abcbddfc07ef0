"""From an empty folder to a network of one's own."""

import csv
import re

import numpy as np
import pymap3d
import pytest

from fusion_node.config.network import load_network
from fusion_node.config.schema import EXAMPLES
from sim.flights import Flights
from sim.scenario import load_scenario
from tests.support.commands import refusal, run, started
from tests.support.scenes import PAPER, ROOT, TARGET_M


@pytest.mark.parametrize("example", ["paper", "rotating", "drone", "aircraft", "sound"])
@pytest.mark.sweep_except("drone")
def test_each_example_is_written_checked_and_run(example, tmp_path, start_node):
    assert "fusion-node init" in refusal("fusion-node", "--config", "node.toml", cwd=tmp_path)
    fresh = {"cwd": tmp_path, "is_fresh": example == "paper"}
    run("fusion-node", "init", example, **fresh)
    assert "already here" in refusal("fusion-node", "init", cwd=tmp_path)
    checked = run("fusion-node", "check", "--config", "node.toml", **fresh).stdout
    assert len(re.findall(r"(?m)^ +\d+°", checked)) == 12
    output = run("radar-sim", "demo", "--config", "node.toml", "--rate", 3000, **fresh).stdout
    assert "of 600 detections" in output  # none is shed, though they come faster than it tracks
    assert 2.6 < float(re.search(r"fix: .*NEES (\S+)", output)[1]) < 3.6

    node = start_node(config=load_network(tmp_path / "node.toml").config)
    pace = ("--dwells", 4) if example == "sound" else ("--dwells", 200, "--rate", 500)
    flags = "--snr", 20, "--scenario", "scenario.toml", *pace
    run("radar-sim", *flags, "--connect", node.input, cwd=tmp_path)
    node.wait_until(lambda: len(node.estimates) >= 5)


def test_check_takes_ranges_and_draws_a_map(tmp_path):
    config = EXAMPLES / "drone" / "node.toml"
    flags = "--config", config, "--range-m", 300, 9000, "--map"
    output = run("fusion-node", "check", *flags, cwd=tmp_path).stdout
    assert re.search(r"(?m)^ +90° +[\d.]+ +- *$", output)
    assert (tmp_path / "error-map.png").read_bytes().startswith(b"\x89PNG")


def test_a_demo_with_no_target_in_view_fails_and_says_why():
    flags = "--config", EXAMPLES / "rotating" / "node.toml", "--scenario", "paper", "--dwells", 5
    assert "None was in the beam" in run("radar-sim", "demo", *flags, code=1).stdout


def test_a_target_given_by_its_site_keeps_its_height():
    scenario, network = load_scenario(str(EXAMPLES / "rotating" / "scenario.toml"))
    flights, first = Flights(scenario.targets, network), scenario.targets[0]
    places = [
        pymap3d.enu2geodetic(*flights.positions_m(t)[0], 50.9, 10.4, 620) for t in (0, 1, 300)
    ]
    assert places[0] == pytest.approx((first.site.latitude_deg, first.site.longitude_deg, 10_500))
    assert pymap3d.geodetic2enu(*places[1], *places[0]) == pytest.approx(first.velocity_mps, abs=1)
    assert places[2][2] == pytest.approx(10_500, abs=0.01)


def test_tail_shows_latitude_and_longitude(start_node, radar_for, tmp_path):
    (tmp_path / "n.toml").write_text(PAPER.path.read_text().replace("# origin", "origin"))
    node = start_node(config=load_network(tmp_path / "n.toml").config)
    radar, lines = radar_for(node), []
    with started("fusion-node", "tail", node.output, "--count", 1) as tail:
        node.wait_until(lambda: tail.poll() is not None, radar.dwell)
        lines = tail.stdout.read().splitlines()
    assert "latitude" in lines[0]
    expected = pymap3d.enu2geodetic(*TARGET_M, 52, 4.4, 45)
    assert [float(cell) for cell in lines[1].split()[2:5]] == pytest.approx(expected, abs=0.06)


def receivers(count):
    places = np.random.default_rng(0).uniform(0, 1000, (count, 3)).round(1).tolist()
    rows = (
        f'[[receivers]]\nid = "r{k}"\nsigma_s = 1e-7\nposition_m = {at}\n'
        for k, at in enumerate(places)
    )
    return PAPER.path.read_text() + "".join(rows)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (lambda: receivers(5000), "the limit is 4,096"),
        (lambda: receivers(100_000), "the limit of 2,000,000 characters"),
        (lambda: "a." * 100_000 + "b = 1", "line 1: a key or value is over the limit"),
        (lambda: "[" + "a" * 200_000 + "]", "line 1: a key or value is over the limit"),
    ],
)
def test_an_oversize_config_is_refused(text, words, tmp_path):
    (tmp_path / "n.toml").write_text(text())
    assert words in refusal("fusion-node", "check", "--config", tmp_path / "n.toml")


def test_a_config_just_within_the_limit_is_checked(tmp_path):
    (tmp_path / "n.toml").write_text(receivers(4092))
    assert "4096 receivers" in run("fusion-node", "check", "--config", tmp_path / "n.toml").stdout


def solved(*arguments, **options):
    done = run("fusion-node", "solve", *arguments, **options)
    return list(csv.DictReader(done.stdout.splitlines())), done.stderr


def positions(rows):
    return np.array([[float(row[f"{axis}_m"]) for axis in "xyz"] for row in rows])


def test_a_long_table_is_written_solved_in_any_order_and_played(tmp_path, node):
    table, flags = tmp_path / "t.csv", ("--snr", 20, "--scenario", "crowded", "--dwells", 40)
    assert "each echo has a row" in run("radar-sim", *flags, "--table", table).stderr
    rows, summary = solved(table)
    assert re.search(r"1\d\d estimates from 40 dwells; RMSE \d+", summary)

    header, *lines = table.read_text().splitlines()
    by_sensor = sorted(lines, key=lambda line: line.split(",")[1])
    assert solved("-", input="\n".join([header, *by_sensor]))[0] == rows

    run("radar-sim", "play", table, "--connect", node.input, "--speed", 5)
    node.settle(200)
    assert [estimate["position_m"] for estimate in node.estimates] == positions(rows).tolist()


def test_a_bad_row_of_a_long_table_costs_only_its_echo():
    paths = [38109.0, 37154.2, 37093.6, 37124.2, 37141.6]
    rows = [f"0,{name},{path}" for name, path in zip(PAPER.ids, paths, strict=True)]
    text = "\n".join(["Time (s),Sensor,path_m", *rows, "0,rx9,37100", "x,rx1,37100"])
    (row,), errors = solved("-", input=text, code=2)
    assert row["flags"] == ""
    assert "line 7, column Sensor: 'rx9' is no sensor" in errors
    assert "2 rows could not be read" in errors


def test_solve_takes_a_recording():
    rows, summary = solved(ROOT / "tests/fixtures/e5edf84/recording-v1.msgpack")
    np.testing.assert_allclose(positions(rows), [TARGET_M] * 3, atol=1e-3)
    assert "3 estimates from 3 dwells; 1 of 16 reports were refused" in summary


def test_unmatched_echoes_in_a_wide_table_are_named():
    header, cells = "time_s,tx_us,rx1_us,rx2_us", "127.119,123.933,123.731"
    assert re.search(
        "line 3 repeats.*long form", solved("-", input=f"{header}\n0,{cells}\n0,{cells}")[1]
    )
    crammed = f"{header}\n0.05,133.430 153.430,130.051 150.051,129.880 149.880"
    assert (
        "column tx_us: '133.430 153.430' holds 2 numbers" in solved("-", input=crammed, code=2)[1]
    )


def test_truth_by_latitude_and_longitude(tmp_path):
    (tmp_path / "n.toml").write_text(PAPER.path.read_text().replace("# origin", "origin"))
    truth = ",".join(map(str, pymap3d.enu2geodetic(*TARGET_M, 52, 4.4, 45)))
    text = "time_s,tx_us,rx1_us,rx2_us,rx3_us,rx4_us,true_latitude_deg,true_longitude_deg,true_height_m\n"
    text += f"0,127.119,123.933,123.731,123.833,123.891,{truth}"
    assert (
        float(
            re.search(r"RMSE (\S+)", solved("-", "--config", tmp_path / "n.toml", input=text)[1])[1]
        )
        < 30
    )
    assert "has no origin" in refusal("fusion-node", "solve", "-", input=text)
