"""What a node says of networks that measure angles: nothing while all is well."""

import math

import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Beacon
from fusion_node.diagnosis.reach import config_problems
from fusion_node.wire.messages import VERSION, Report
from tests.support.angle_reports import (
    AIR,
    NETWORKS,
    SEA,
    Heard,
    misstated,
    radar,
    reports_of,
    write_table,
)
from tests.support.offline import OfflineNode
from tests.support.tables import solve

MISTAKES = {
    "in radians": math.radians,
    "anticlockwise": lambda a: 360 - a,
    "counted from the east": lambda a: (a - 90) % 360,
    "anticlockwise from the east": lambda a: (90 - a) % 360,
    "in radians, and anticlockwise from the east": lambda a: math.radians((270 - a) % 360 - 180),
}
_WRONG_SENSORS = (
    *(("two", "west"), ("two", "west east"), ("finders", "df0 df1 df2 df3")),
    *(("radar-finder", "df0"), ("radar-finder", "quay"), ("receivers", "tx"), ("tdoa", "tower")),
)
WRONG = [(*sensors, mistake) for sensors in _WRONG_SENSORS for mistake in MISTAKES]
# That moves the plots east or west, along the bearings of the only witness, which cannot see it.
WRONG.remove(("radar-finder", "quay", "anticlockwise"))


def problems_each_second(network, heard, seconds):
    node, seen, waiting = OfflineNode(network), [], list(reversed(heard))
    start = node.now

    def run_until(time_s):
        node.solve()
        while (deadline := node.join.next_deadline()) < start + time_s:
            node.solve(after_s=max(deadline - node.now, 0.0) + 1e-6)
        node.solve(after_s=max(start + time_s - node.now, 0.0))

    for second in range(1, seconds + 1):
        while waiting and (time_s := waiting[-1].report.time_us / 1e6) < second:
            run_until(time_s)
            node.take(waiting.pop().report)
        run_until(second)
        seen.append(node.health.update(node.now)["problems"])
    return seen


def named(seen):
    return {(problem["code"], problem["sensor"]) for problems in seen for problem in problems}


@pytest.mark.sweep_except("two-0", "cliff-0")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", NETWORKS)
def test_a_healthy_network_has_no_problem(name, seed, tmp_path):
    """Every other scene has one target and no clutter, so that a turn may bring no plot."""
    network, seconds = NETWORKS[name], 150 if seed else 40
    heard = reports_of(network, seconds, seed, *((1, 0.0) if seed % 2 else (5, 1.0)))
    assert named(problems_each_second(network, heard, seconds)) == set()
    rows, said = solve(write_table(tmp_path / "t.csv", heard, has_truth=True), network)
    assert rows
    assert "problem" not in said


@pytest.mark.sweep_except("two-west-anticlockwise")
@pytest.mark.parametrize(("name", "sensors", "mistake"), WRONG)
def test_other_sensors_show_a_wrong_convention_until_it_is_mended(name, sensors, mistake):
    network = NETWORKS[name]
    heard = misstated(reports_of(network, 100), sensors.split(), MISTAKES[mistake], until_s=60)
    seen = problems_each_second(network, heard, 100)
    found = [p for problems in seen for p in problems if p["code"] == "angle_convention"]
    assert found
    assert {problem["sensor"] for problem in found} <= set(sensors.split())
    assert all(f"seem to be {mistake}:" in problem["message"] for problem in found)
    assert seen[-1] == []


@pytest.mark.sweep_except("receivers")
@pytest.mark.parametrize("name", ["receivers", "3d"])
def test_elevations_in_radians_are_named(name, tmp_path):
    network = NETWORKS[name]
    heard = reports_of(network, 10 if network.radars else 100)
    heard = misstated(heard, network.ids[:1], math.radians, key="elevations_deg")
    said = solve(write_table(tmp_path / "t.csv", heard), network)[1]
    assert f"The elevations of {network.ids[0]} seem to be in radians" in said
    assert "azimuths of" not in said


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_tables_truth_shows_a_lone_radars_convention(mistake, tmp_path):
    network = NETWORKS["cliff"]
    heard = misstated(reports_of(network, 12, count=1), ["cliff"], MISTAKES[mistake])
    said = solve(write_table(tmp_path / "t.csv", heard, has_truth=True), network)[1]
    assert f"(angle_convention): The azimuths of cliff seem to be {mistake}:" in said


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("name", "sensor"), [("two", 0), ("finders", 1), ("radar-finder", 0), ("tdoa", 5)]
)
def test_a_sensor_that_hears_other_targets_is_not_blamed_for_its_convention(name, sensor, seed):
    network = NETWORKS[name]
    heard = [each for each in reports_of(network, 90, seed, 1 + seed % 4) if each.sensor == sensor]
    heard += [each for each in reports_of(network, 90, seed + 100, 3) if each.sensor != sensor]
    heard.sort(key=lambda each: each.report.time_us)
    codes = {code for code, _ in named(problems_each_second(network, heard, 90))}
    assert "angle_convention" not in codes


def test_a_turning_radar_is_silent_only_after_several_turns_and_the_other_suffices():
    network = NETWORKS["two"]
    heard = [
        e for e in reports_of(network, 90, count=3) if e.sensor == 0 or e.report.time_us < 24e6
    ]
    seen = problems_each_second(network, heard, 90)
    assert named(seen[:50]) == set()
    assert named(seen) == {("silent_sensor", "east")}
    assert seen[-1][0]["message"].startswith("Radar east has been silent")


def test_one_direction_finder_that_is_left_is_too_few():
    network = NETWORKS["finders"]
    heard = [
        e for e in reports_of(network, 45, count=1) if e.sensor == 0 or e.report.time_us < 15e6
    ]
    assert ("too_few_receivers", None) in named(problems_each_second(network, heard, 45)[-1:])


def test_a_beacon_shows_the_convention_of_a_direction_finder():
    network = Network(replace(NETWORKS["tdoa"].config, beacons=(Beacon("mast", (9e3, -3e3, 30)),)))
    bearings = [
        Heard(
            5, Report(VERSION, "tower", 500_000 * k, [], azimuths_deg=[0.2], emitters=["mast"]), []
        )
        for k in range(30)
    ]
    problems = problems_each_second(network, bearings, 15)[-1]
    (message,) = (each["message"] for each in problems if each["code"] == "angle_convention")
    assert "tower seem to be" in message
    assert "from the east" in message


def test_sensors_of_angles_need_no_baseline():
    mast = radar("radar", (10, 20, 30)), radar("lidar", (10.5, 20, 28))
    degrees = radar("a", (8.54121, 47.37689, 400)), radar("b", (8.91533, 47.52012, 410))
    for targets, sensors, codes in ((SEA, mast, []), (AIR, degrees, ["sites_in_degrees"])):
        config = replace(NETWORKS["two"].config, targets=targets, transmitters=sensors)
        assert [problem.code for problem in config_problems(Network(config))] == codes
