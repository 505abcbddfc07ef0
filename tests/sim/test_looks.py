"""The simulator's plots and bearings, and the angles, names and heights of any sensor."""

import math
from collections import Counter

import numpy as np
import pymap3d
import pytest
from msgspec.structs import astuple, replace

from fusion_node.config.network import Network
from fusion_node.config.schema import DirectionFinder, Node, Site
from fusion_node.config.tomlfile import as_toml
from fusion_node.errors import InputError
from fusion_node.fusion.decode import fault_of_details
from fusion_node.offline.tables.reader import Table
from sim.angles import angles_deg
from sim.detail_table import write_detail_table
from sim.doppler import CLUTTER
from sim.fitted import scenario_for
from sim.flights import Flights
from sim.scenario import Detection, Doppler, FalseAlarms, SensorTruth, Target, load_scenario
from sim.study.flights import flown
from sim.study.plot_scenes import plot_scene

PLOTS, BEARINGS = load_scenario("plots"), load_scenario("bearings")


def reports_of(scene, seconds, snr_db=20):
    dwells = flown(scene, seconds, snr_db)
    return [pair for dwell in dwells for pair in zip(dwell.reports, dwell.sources, strict=True)]


def with_sensors(network, table, **changes):
    sensors = tuple(replace(each, **changes) for each in getattr(network.config, table))
    return Network(replace(network.config, **{table: sensors}))


def errors_of(scene, reports):
    """Of each true detection: its azimuth, elevation and range, less those that pymap3d gives."""
    scenario, network = scene
    flights, origin, rows = Flights(scenario.targets, network), astuple(network.frame.origin), []
    for report, sources in reports:
        site_m = report.position_m or network.positions_m[network.ids.index(report.sensor)]
        for n, k in enumerate(sources):
            if k != CLUTTER:
                ends = flights.positions_m(report.time_us / 1e6)[k], site_m
                target, site = (pymap3d.enu2geodetic(*end, *origin) for end in ends)
                azimuth, elevation, range_m = pymap3d.geodetic2aer(*target, *site)
                rows.append(
                    (
                        math.remainder(report.azimuths_deg[n] - azimuth, 360),
                        report.elevations_deg[n] - elevation if report.elevations_deg else 0,
                        report.delays_s[n] * network.speed_mps / 2 - range_m
                        if report.delays_s
                        else 0,
                    )
                )
    return np.array(rows)


def test_a_sensor_far_from_the_origin_has_its_own_north_and_horizontal():
    network = PLOTS[1]
    site, north, above = Site(52.0, 14.0, 0.0), Site(52.1, 14.0, 0.0), Site(52.0, 14.0, 900.0)
    site_m, *points_m = (np.array(network.frame.local(each)) for each in (site, north, above))
    azimuths, elevations = angles_deg(network, site_m, np.array(points_m))
    assert math.remainder(azimuths[0], 360) == pytest.approx(0, abs=1e-6)
    assert elevations == pytest.approx([-0.05, 90], abs=1e-4)  # a chord dips by half its arc


def test_plots_with_no_noise_are_exact_but_for_the_offsets_even_from_a_moving_radar():
    network = with_sensors(PLOTS[1], "transmitters", elevation_sigma_deg=0.5, azimuth_offset_deg=2)
    sensors = (
        SensorTruth("west", elevation_bias_deg=0.25),
        SensorTruth("east", elevation_bias_deg=0.25, velocity_mps=(10.0, 5.0, 0.0)),
    )
    scene = replace(PLOTS[0], sensors=sensors), network
    errors = errors_of(scene, reports_of(scene, 15, math.inf))
    assert len(errors) > 20
    assert abs(errors - (2, 0.25, 0)).max() < 1e-3


def test_a_turning_radar_sends_each_plot_as_its_beam_passes():
    scene = replace(PLOTS[0], detection=Detection()), PLOTS[1]
    reports = [pair for pair in reports_of(scene, 48, math.inf) if pair[0].sensor == "west"]
    assert [report.seq for report, _ in reports] == list(range(len(reports)))
    assert (np.diff([report.time_us for report, _ in reports]) >= 0).all()
    phases = [r.azimuths_deg[0] - 360 * r.time_us / 4.8e6 for r, _ in reports]
    assert max(abs(math.remainder(phase - phases[0], 360)) for phase in phases) < 0.01
    counts = Counter(source for _, (source,) in reports)
    assert counts.pop(CLUTTER) == pytest.approx(200, abs=3 * math.sqrt(200))
    assert list(counts.values()) == pytest.approx([10] * 6, abs=1)


def test_a_staring_radar_hears_its_cover_with_the_configs_noise():
    cover = {"scan_period_s": None, "range_min_m": 30e3, "range_max_m": 60e3}
    scene = PLOTS[0], with_sensors(PLOTS[1], "transmitters", **cover)
    reports = reports_of(scene, 30)
    assert len(reports) == 2 * 60
    ranges_m = [delay * scene[1].speed_mps / 2 for r, _ in reports for delay in r.delays_s]
    assert (min(ranges_m), max(ranges_m)) == pytest.approx((30e3, 60e3), abs=150)
    assert errors_of(scene, reports).std(axis=0) == pytest.approx((0.1, 0, 30), rel=0.15)


def test_direction_finders_send_named_bearings_and_false_ones_with_no_name():
    reports = reports_of(BEARINGS, 40)
    assert {len(report.delays_s) for report, _ in reports} == {0}
    said = Counter(pair for r, own in reports for pair in zip(own, r.emitters or (), strict=True))
    assert set(said) == {(0, "ferry"), (1, "pilot"), (2, "yacht"), (CLUTTER, None)}
    assert said[CLUTTER, None] == pytest.approx(32, abs=3 * math.sqrt(32))
    assert said[0, "ferry"] / 160 == pytest.approx(0.9, abs=0.07)
    assert errors_of(BEARINGS, reports)[:, 0].std() == pytest.approx(1.5, rel=0.15)


def test_only_the_secondary_radar_gives_addresses_and_altitudes():
    sensors = (SensorTruth("east", named=True, states_height=True),)
    scene = replace(PLOTS[0], sensors=sensors, false_alarms=FalseAlarms()), PLOTS[1]
    reports = [report for report, _ in reports_of(scene, 12, math.inf)]
    assert {r.sensor for r in reports if r.emitters or r.stated_heights_m} == {"east"}
    said = {(r.emitters[0], round(r.stated_heights_m[0])) for r in reports if r.emitters}
    assert said == {(target.name, target.site.height_m) for target in PLOTS[0].targets}


@pytest.mark.parametrize("name", ["radars", "weather", "aircraft", "passive", "anchors"])
def test_angles_and_a_direction_finder_change_no_delay_of_any_kind(name):
    scenario, plain = load_scenario(name)
    table = "receivers" if plain.config.receivers else "transmitters"
    config = with_sensors(plain, table, elevation_sigma_deg=1.0).config
    finder = DirectionFinder("finder", position_m=(1.0, 2.0, 3.0), azimuth_sigma_deg=1.0)
    node = replace(config.node, origin=plain.frame and plain.frame.origin)
    network = Network(replace(config, node=node, direction_finders=(finder,)))
    seconds = 20 / scenario.rate_hz
    before, after = (reports_of((scenario, own), seconds) for own in (plain, network))
    assert [r.sensor for r, _ in after].count("finder") == 20
    timed = {(r.sensor, r.seq): r.delays_s for r, _ in after if r.sensor != "finder"}
    assert timed == {(r.sensor, r.seq): r.delays_s for r, _ in before}
    assert any(report.elevations_deg for report, _ in after)
    assert not any(fault_of_details(network, network.ids.index(r.sensor), r) for r, _ in after)


def test_a_stepping_beams_plots_are_within_it():
    scenario, network = load_scenario("radars")
    flat = Network(replace(network.config, node=Node()))  # so that all sites have one north
    scene = scenario, with_sensors(flat, "transmitters", azimuth_sigma_deg=0.1)
    lit = [report for report, _ in reports_of(scene, 4, math.inf) if report.azimuths_deg]
    assert len(lit) > 100
    for report in lit:
        off_deg = math.remainder(report.azimuths_deg[0] - report.beam.azimuth_deg, 360)
        # A beam is a pyramid, so it spans more azimuth along its upper edge, which is 30° up.
        widest = 1 / (math.cos(math.radians(30)) * math.cos(math.radians(15)))
        assert abs(off_deg) < widest * report.beam.half_azimuth_deg


def test_a_plots_rate_is_that_of_its_path():
    scenario, network = plot_scene(0, radars=1, aircraft=0)
    away = Target(tuple(np.add(network.positions_m[0], (9e3, 0, 0))), (100.0, 0.0, 0.0))
    own = replace(scenario, targets=(away,), doppler=Doppler(1e-3), false_alarms=FalseAlarms())
    rates = [report.rates_mps[0] for report, _ in reports_of((own, network), 20)]
    assert rates == pytest.approx([200] * len(rates), abs=0.01) != []


def test_a_lone_radar_with_no_scenario_gets_targets_in_its_cover():
    network = plot_scene(0, radars=1)[1]
    heard = {own[0] for _, own in reports_of((scenario_for(network), network), 10)}
    assert heard == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("scene", "changes", "words"),
    [
        (PLOTS, {"false_alarms": FalseAlarms(bearings=1)}, "false_alarms.bearings has no meaning"),
        (BEARINGS, {"false_alarms": FalseAlarms(plots=1)}, "false_alarms.plots has no meaning"),
        (PLOTS, {"sensors": (SensorTruth("west", period_s=1),)}, "period_s of west"),
        (PLOTS, {"sensors": (SensorTruth("west", elevation_bias_deg=1),)}, "elevation_sigma_deg"),
    ],
)
def test_a_key_that_no_sensor_would_heed_is_refused(scene, changes, words, tmp_path):
    (path := tmp_path / "scenario.toml").write_text(as_toml(replace(scene[0], **changes)))
    with pytest.raises(InputError, match=words):
        load_scenario(str(path), scene[1].path)


@pytest.mark.parametrize("name", ["plots", "bearings"])
def test_a_table_is_read_back_as_the_reports_that_were_simulated(name, tmp_path):
    scenario, network = load_scenario(name)
    moving = SensorTruth(network.ids[0], velocity_mps=(3.0, 4.0, 0.0), named=True)
    scene = replace(scenario, sensors=(moving,)), network
    write_detail_table(tmp_path / "t.csv", network, lambda: flown(scene, 6))
    instants = Table(tmp_path / "t.csv", network).sound_instants()
    read = [report for instant in instants for report in instant.reports.values()]
    for got, (sent, _) in zip(read, reports_of(scene, 6), strict=True):
        assert (got.sensor, got.time_us, got.position_m) == (
            sent.sensor,
            sent.time_us,
            sent.position_m,
        )
        assert got.delays_s == pytest.approx(sent.delays_s, rel=1e-12)
        assert (got.azimuths_deg or []) == pytest.approx(sent.azimuths_deg or [])
        assert list(filter(None, got.emitters or ())) == list(filter(None, sent.emitters or ()))
