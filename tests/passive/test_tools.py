"""The config, the tables and the commands, for a passive radar."""

import csv
import math
import re
import tomllib

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import EXAMPLES, Recording, Targets
from fusion_node.errors import InputError
from fusion_node.offline.coverage import bounds_at, seen_by
from sim.scenario import Scenario, Target
from sim.study.flights import flown
from tests.support.commands import refusal, run
from tests.support.offline import OfflineNode

CONFIG = EXAMPLES / "passive" / "node.toml"
NETWORK = load_network(CONFIG)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('illuminator = "west-tower"', 'illuminator = "west"', "unknown illuminator 'west'"),
        ('illuminator = "west-tower"', "", "receiver centre has no illuminator"),
        ('id = "east-tower"', 'id = "west-tower"', "two illuminators"),
        ('kind = "passive"', 'kind = "tdoa"', "belongs to kind"),
        ("frequency_hz = 546e6", "frequency_hz = 546", "frequency_hz"),
    ],
)
def test_a_bad_config_is_named(tmp_path, old, new, words):
    (path := tmp_path / "node.toml").write_text(CONFIG.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=words):
        load_network(path)


def test_a_table_solves_as_it_plays_and_as_it_was_recorded_and_calibrates(start_node, tmp_path):
    run("fusion-node", "init", "passive", cwd=tmp_path)
    with (tmp_path / "scenario.toml").open("a") as file:
        file.write('\n[[sensors]]\nid = "south"\nbias_s = 2e-7\n')
    run(
        "radar-sim",
        "--scenario",
        "scenario.toml",
        "--snr",
        20,
        "--dwells",
        50,
        "--table",
        "t.csv",
        cwd=tmp_path,
    )
    table, config = tmp_path / "t.csv", ("--config", CONFIG)
    done = run("fusion-node", "solve", table, *config)
    offline = [
        [float(row[key]) for key in ("x_m", "velocity_y_mps")]
        for row in csv.DictReader(done.stdout.splitlines())
    ]
    assert int(re.search(r"over the (\d+) with truth", done.stderr)[1]) > 300

    node = start_node(
        config=NETWORK.config, timeout_s=30.0, recording=Recording(str(tmp_path / "recorded"))
    )
    run("radar-sim", "play", table, *config, "--connect", node.input, "--speed", 0)
    node.settle(250)
    np.testing.assert_allclose(
        [(e["position_m"][0], e["velocity_mps"][1]) for e in node.estimates], offline, atol=0.01
    )
    assert 'sensor="south"' in node.get("/metrics")[1]
    node.stop()
    replayed = run("fusion-node", "solve", tmp_path / "recorded", "--config", node.config_file)
    assert replayed.stdout == done.stdout

    fitted = tomllib.loads(run("fusion-node", "calibrate", table, *config).stdout)
    offsets = [receiver.get("delay_offset_s", 0) for receiver in fitted["receivers"]]
    assert offsets == pytest.approx([0, 0, 2e-7, 0, 0], abs=2.5e-8)
    assert len(fitted["illuminators"]) == 2

    table.write_text("time_s,centre_us,north_us,south_us\n0,1,2,3\n")
    assert "a row for each echo" in refusal("fusion-node", "solve", table, *config)


@pytest.mark.sweep
def test_check_says_where_three_pairs_see_and_four(tmp_path):
    (path := tmp_path / "node.toml").write_text(
        CONFIG.read_text().replace("[targets]", "[targets]\nrange_max_m = 30e3\n#")
    )
    text = run(
        "fusion-node", "check", "--config", path, "--range-m", 21e3, "--map", tmp_path / "map.png"
    ).stdout
    three, four, five = map(int, re.findall(r" [345] +(\d+)%", text))
    assert three > four > five
    assert re.search(r"\(\d+(\.\d)?\)", text)
    assert "warning" not in text
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_the_bound_is_what_the_node_reaches():
    target = np.array([[6000.0, -3000.0, 7000.0]])
    scene = Scenario(rate_hz=100.0, targets=(Target(tuple(target[0].tolist())),)), NETWORK
    node = OfflineNode(NETWORK.with_tracking(False))
    estimates = [e for dwell in flown(scene, 3) for e in node.estimates_of(dwell.reports)]
    squares = np.mean(
        [(e.position_m - target[0]) ** 2 for e in estimates if len(e.measurements) == 5], axis=0
    )
    level_m, height_m, _ = np.ravel(bounds_at(NETWORK, target))
    assert (math.sqrt(squares[:2].sum()), math.sqrt(squares[2])) == pytest.approx(
        (level_m, height_m), rel=0.12
    )


def test_a_pair_is_blind_on_its_baseline_and_beyond_its_horizon():
    network = Network(replace(NETWORK.config, targets=Targets(150.0)))
    between = np.add(network.positions_m[0], network.sources_m[0]) / 2 + (0, 0, 500)
    seen = seen_by(network, np.array([between, (0, 300e3, -6000), (0, 300e3, 5000)]))
    assert seen.tolist() == [[False, True, True, True, True], [False] * 5, [True] * 5]


@pytest.mark.sweep
def test_the_demo_makes_traffic_for_a_config_and_scores_the_tracks():
    output = run("radar-sim", "demo", "--config", CONFIG, "--rate", 10, "--dwells", 60).stdout
    assert re.search(r"tracks: .* 4 held \d+% .* 0.0% false", output), output[-600:]
