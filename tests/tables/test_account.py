"""Every row is accounted for, and what is wrong is said."""

import re
import tomllib
from itertools import islice

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.calibration.samples import NO_SAMPLES
from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Node, Receiver, Site, Targets
from fusion_node.offline.tables.reader import Table
from sim.kinds import traffic_for
from sim.scenario import Doppler, load_scenario
from sim.table import write_table
from tests.support.networks import network_of
from tests.support.offline import watch
from tests.support.scenes import C
from tests.support.tables import IDS, MICROPHONES_M, calls, command, solve, wood, write_rows

KINDS = [
    (name, True)
    for name in (
        "crowded",
        "radars",
        "anchors",
        "passive",
        "aircraft",
        "sound",
        "dongles",
        "hydrophones",
    )
]


def spoilt(lines, rng):
    """Rows are lost, repeated, garbled, emptied, moved in time and put out of order."""
    for line in rng.permutation(lines).tolist() if rng.random() < 0.5 else lines:
        cells = line.split(",")
        match rng.integers(40):
            case 0:
                continue
            case 1:
                yield line
            case 2:
                cells[rng.integers(4)] = "?"
            case 3:
                cells[2] = ""
            case 4:
                cells[0] = str(int(cells[0]) + int(rng.choice([1, -3 * 10**6, 10**10])))
        yield ",".join(cells)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("name", "is_long"), [*KINDS, ("paper", False), ("wood", False)])
@pytest.mark.sweep_except("*-0")
def test_the_account_adds_up(name, is_long, seed, tmp_path):
    path, rng = tmp_path / "t.csv", np.random.default_rng(seed)
    if name == "wood":
        network = wood()
        write_rows(
            path,
            [["time_us", *IDS], *([k, *row] for k, row in enumerate(calls(60, seed)[1].tolist()))],
        )
    else:
        scenario, network = load_scenario(name)
        scenario = replace(scenario, doppler=Doppler() if network.is_passive else scenario.doppler)
        steps = islice(
            traffic_for(scenario, network, 20, seed), 6 if name in ("passive", "sound") else 40
        )
        write_table(path, network, steps, is_long, scenario.doppler is not None)
    header, *lines = path.read_text().splitlines()
    lines = list(spoilt(lines, rng))
    path.write_text("\n".join([header, *lines]))
    rows, said = solve(path, network, *["--tracks", tmp_path / "tracks.csv"] * (seed % 2))
    counts = {
        words: int(n.replace(",", "")) for n, words in re.findall(r"(?m)^ +([\d,]+) (.*)", said)
    }
    assert f"Of {len(lines):,} rows" in said
    assert sum(counts.values()) == len(lines)
    assert counts.get("used in an estimate", 0) >= (name != "radars") * min(
        sum(bool(row["x_m"]) for row in rows), 5
    )


def test_pings_that_too_few_heard_are_counted_as_pings(tmp_path):
    times = calls(10)[1]
    table = [
        [t, m, "tag"]
        for k, row in enumerate(times)
        for m, t in zip(IDS[: 6 if k % 2 else 3], row, strict=False)
    ]
    said = solve(write_rows(tmp_path / "t.csv", [["time_s", "sensor", "emitter"], *table]), wood())[
        1
    ]
    assert "5 estimates from 10 dwells" in said and "15 dropped: too few receivers" in said


def with_truth(path, birds, times, sigma_s=1e-3, seed=0):
    times = np.random.default_rng(seed).normal(times, sigma_s)
    return write_rows(
        path, [[*IDS, "true_x_m", "true_y_m", "true_z_m"], *np.hstack([times, birds]).tolist()]
    )


def test_two_sensors_in_each_others_places_are_named(tmp_path):
    birds, times = calls(60)
    path = with_truth(tmp_path / "t.csv", birds, times[:, [0, 1, 4, 3, 2, 5]])
    for name in ("solve", "calibrate"):
        assert "m2 and m4 seem to be in each other's places" in command(name, path, wood())[1]


def test_a_live_node_names_the_wrong_sign():
    def flip(dwell, _):
        for report in dwell.reports:
            report.rates_mps = [-rate for rate in report.rates_mps]

    assert "rate_sign" in {
        problem["code"] for problem in watch("passive", 20, flip, doppler=Doppler())[-1]
    }


def test_targets_below_the_horizon_are_named(tmp_path):
    sites = [Site(*at, 0.0) for at in ((52, 5), (48, 16), (59, 18), (45, 9), (44, 1), (56, -3))]
    receivers = tuple(
        Receiver(name, 1e-6, site=site) for name, site in zip(IDS, sites, strict=True)
    )
    config = Config(node=Node(kind="tdoa"), targets=Targets(0.0, 100.0), receivers=receivers)
    network = Network(config)
    strikes = np.array([network.frame.local(Site(50 + k / 10, 9.0, 50.0)) for k in range(20)])
    path = write_rows(
        tmp_path / "t.csv",
        [IDS, *(np.linalg.norm(strikes[:, None] - network.positions_m, axis=2) / C).tolist()],
    )
    assert "below the sensors' horizons" in command("check", path, network)[0]
    assert "paths as straight" in solve(path, Network(replace(config, targets=Targets(0.0))))[1]


@pytest.mark.parametrize("kind", ["tdoa", "active"])
@pytest.mark.sweep_except("tdoa")
def test_a_moved_sensor_is_found_within_its_stated_error(kind, tmp_path):
    from fusion_node.calibration.unknowns import MOVE, blocks_of
    from fusion_node.offline.calibration.fit import fit_network
    from fusion_node.offline.calibration.gather import Gathered

    deviations = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        network = wood(None) if kind == "tdoa" else network_of(MICROPHONES_M, 0.34)
        points, move = rng.uniform((-60, -60, -40), (190, 180, 90), (30, 3)), rng.normal(size=3)
        sites = MICROPHONES_M + np.outer(
            np.arange(6) == seed % 6, 20 * 0.34 * move / np.linalg.norm(move)
        )
        legs = np.linalg.norm(points[:, None] - sites, axis=2)
        delays = rng.normal(legs + (kind == "active") * legs[:, :1], 0.34) / network.speed_mps
        path = write_rows(
            tmp_path / "t.csv",
            [
                [*network.ids, "true_x_m", "true_y_m", "true_z_m"],
                *np.hstack([delays, points]).tolist(),
            ],
        )
        rows = Gathered(list(Table(path, network).cases()), NO_SAMPLES, 30)
        fit = fit_network(network, rows.samples(network), moves_sites=True)
        move_m, error_m = (blocks_of(own)[seed % 6, MOVE:] for own in (fit.values, fit.errors))
        assert error_m.max() < 1.5
        deviations += ((MICROPHONES_M + move_m - sites)[seed % 6] / error_m).tolist()
    assert 0.5 < np.mean(np.square(deviations)) < 1.5
    assert np.abs(deviations).max() < 4


def test_calibrate_writes_the_places_and_says_when_it_cannot(tmp_path):
    points = np.random.default_rng(1).uniform((-60, -60, -40), (190, 180, 90), (40, 3))
    sites = MICROPHONES_M + np.outer(np.arange(6) == 2, (6, 0, 0))
    path = with_truth(
        tmp_path / "t.csv", points, np.linalg.norm(points[:, None] - sites, axis=2) / 340
    )
    config = tomllib.loads(command("calibrate", path, wood(None), "--positions")[0])
    assert config["receivers"][2]["position_m"] == pytest.approx(sites[2], abs=1.5)
    still = np.tile(points[0], (40, 1))
    with_truth(path, still, np.linalg.norm(still[:, None] - sites, axis=2) / 340)
    out, said = command("calibrate", path, wood(None), "--positions")
    assert "cannot fix the place of m0, m1, m2" in said
    assert tomllib.loads(out)["receivers"][2]["position_m"] == MICROPHONES_M[2].tolist()
