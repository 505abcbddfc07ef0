"""`check`, `calibrate` and `solve` on networks that measure angles."""

import math
import tomllib

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Targets
from fusion_node.offline.angle_bounds import angle_bounds_at
from tests.support.angle_reports import NETWORKS, SEA, finder, misstated, reports_of, write_table
from tests.support.tables import HALL, command, command_with_code, solve, walk, write_rows


def changed(name, **changes):
    return Network(replace(NETWORKS[name].config, **changes))


def test_a_plots_bound_is_its_range_and_cross_range_errors_within_the_cover():
    bounds = angle_bounds_at(NETWORKS["cliff"], np.array([(3010, 4020, 0.0), (9e3, 0, 0.0)]))
    assert bounds.level_m[0] == pytest.approx(math.hypot(20, 5000 * math.radians(0.15)), rel=1e-3)
    assert math.isnan(bounds.level_m[1])
    assert bounds.sensors.tolist() == [1, 0]


def test_two_bearings_give_a_bound_except_along_their_baseline():
    pair = changed(
        "finders", direction_finders=(finder("a", (-1e3, 0, 0)), finder("b", (1e3, 0, 0)))
    )
    square, in_line = angle_bounds_at(pair, np.array([(0, 1e3, 0.0), (3e3, 0, 0.0)])).level_m
    assert square == pytest.approx(2000 * math.radians(1.0), rel=1e-3)
    assert math.isnan(in_line)


def test_the_bound_of_arrivals_and_a_bearing_is_that_of_finite_differences():
    network, target = changed("tdoa", targets=Targets()), np.array([3e4, 1e4, 5e3, 0.0])
    sites = np.array(network.positions_m)

    def whitened(state):
        arrivals = (np.linalg.norm(state[:3] - sites[:5], axis=1) + state[3]) / network.sigmas_m[0]
        return np.append(arrivals, math.atan2(*(state[:3] - sites[5])[:2]) / math.radians(0.5))

    slopes = np.array([whitened(target + step) - whitened(target - step) for step in np.eye(4)]) / 2
    x, y, z, _ = np.linalg.inv(slopes @ slopes.T).diagonal()
    bounds = angle_bounds_at(network, target[None, :3])
    assert (bounds.level_m[0], bounds.height_m[0]) == pytest.approx(np.sqrt([x + y, z]), rel=1e-4)


@pytest.mark.sweep_except("lone", "finders")
@pytest.mark.parametrize("name", NETWORKS)
def test_check_places_the_near_targets_of_a_sound_network_and_warns_of_nothing(name, tmp_path):
    out, _, code = command_with_code("check", tmp_path / "none", NETWORKS[name])
    nearest = next(line.split() for line in out.splitlines() if "%" in line)
    assert (code, nearest[1:3]) == (0, ["100%", "100%"])
    assert "warning" not in out


def test_check_warns_of_what_bearings_and_flat_plots_lack(tmp_path):
    line = tuple(finder(f"df{k}", (1e3 * k, 0, 0)) for k in range(2))
    for network, words in (
        (changed("finders", direction_finders=line), "do not cross near their line"),
        (changed("finders", direction_finders=line[:1]), "from one place give no position"),
        (changed("lone", targets=Targets()), "No sensor measures elevation"),
    ):
        assert words in command("check", tmp_path / "none", network)[0]


def test_calibrate_fits_a_ships_radar_and_keeps_its_range_sigma(tmp_path):
    rng, rows = np.random.default_rng(0), []
    for k in range(400):
        ship, boat = np.array([5.0 * k, 0, 0]), np.array([900 + 4.0 * k, 1500 - 3.0 * k, 0])
        east, north, _ = boat - ship
        azimuth_deg = rng.normal(math.degrees(math.atan2(east, north)) - 2.0, 0.4) % 360
        rows.append([k, rng.normal(math.hypot(east, north) + 30, 8), azimuth_deg, *ship, *boat])
    places = [f"{whose}_{axis}_m" for whose in ("sensor", "true") for axis in "xyz"]
    table = write_rows(tmp_path / "t.csv", [["time_s", "range_m", "azimuth_deg", *places], *rows])
    (own,) = tomllib.loads(command("calibrate", table, NETWORKS["cliff"])[0])["transmitters"]
    # Each tolerance is four standard errors of 300 rows.
    assert own["azimuth_offset_deg"] == pytest.approx(-2.0, abs=0.1)
    assert own["delay_offset_s"] * 299_792_458 / 2 == pytest.approx(30, abs=2)
    assert (own["azimuth_sigma_deg"], own["range_sigma_m"]) == pytest.approx((0.4, 8), rel=0.27)
    assert "sigma_s" not in own


@pytest.mark.sweep_except("3d")
@pytest.mark.parametrize("name", ["3d", "finders", "receivers", "tdoa"])
def test_calibrate_finds_an_offset_of_half_a_turn_and_one_in_elevation(name, tmp_path):
    network = NETWORKS[name]
    i = next(i for i, own in enumerate(network.azimuths) if own)
    heard = reports_of(network, 60, clutter=0.0)
    heard = misstated(heard, [network.ids[i]], lambda a: (a + 179.9) % 360)
    if network.elevations[i]:
        heard = misstated(heard, [network.ids[i]], lambda e: e - 0.7, key="elevations_deg")
    out = command("calibrate", write_table(tmp_path / "t.csv", heard, True), network)[0]
    config = tomllib.loads(out)
    own = (
        config.get("transmitter") or (config.get("transmitters") or config["direction_finders"])[0]
    )
    sigma_deg = network.config.sensors[i].azimuth_sigma_deg
    assert own["azimuth_offset_deg"] % 360 == pytest.approx(179.9, abs=0.6 * sigma_deg)
    assert own.get("elevation_offset_deg", 0) == pytest.approx(
        -0.7 * bool(network.elevations[i]), abs=0.12
    )


def test_calibrate_moves_a_direction_finder_by_its_bearings(tmp_path):
    true = changed("finders", direction_finders=(finder("df", (300, -200, 0), 0.2),))
    stated = changed("finders", direction_finders=(finder("df", (260, -170, 0), 0.2),))
    table = write_table(tmp_path / "t.csv", reports_of(true, 20, count=12, clutter=0.0), True)
    out = command("calibrate", table, stated, "--positions")[0]
    (own,) = tomllib.loads(out)["direction_finders"]
    assert own["position_m"] == pytest.approx([300, -200, 0], abs=3)
    assert "up not fixed" in out


def test_calibrate_refuses_angles_in_another_convention(tmp_path):
    heard = misstated(reports_of(NETWORKS["cliff"], 20), ["cliff"], math.radians)
    table = write_table(tmp_path / "t.csv", heard, has_truth=True)
    out, said, code = command_with_code("calibrate", table, NETWORKS["cliff"])
    assert (out, code) == ("", 2)
    assert "seem to be in radians" in said


def test_solve_adds_a_name_and_outlying_angles_only_where_there_can_be_any(tmp_path):
    ranges = [[0, f"a{i}", range_m, "T1"] for i, range_m in enumerate(walk(1)[1][0])]
    table = write_rows(tmp_path / "t.csv", [["time_s", "sensor", "range_m", "tag"], *ranges])
    assert list(solve(table, HALL)[0][0])[-1] == "transmitter"
    assert list(solve(table, HALL, "--column", "emitter=tag")[0][0].items())[-1] == (
        "emitter",
        "T1",
    )
    ring = [finder(f"df{k}", (2e3 * math.sin(k), 2e3 * math.cos(k), 0), 0.2) for k in range(6)]
    bearings = [(180 + math.degrees(k) + 8 * (k == 2)) % 360 for k in range(6)]
    write_rows(table, [[f"{own.id}_azimuth_deg" for own in ring], bearings])
    (row,), _ = solve(table, changed("finders", targets=SEA, direction_finders=tuple(ring)))
    assert row["outlier_angles"] == "df2:azimuth"
    assert math.hypot(float(row["x_m"]), float(row["y_m"])) < 1
