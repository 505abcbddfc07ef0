"""Tracks from plots, coarse beams, bearings and named ranges, on reports that are written out here."""

import math
from functools import partial

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import (
    Association,
    Config,
    DirectionFinder,
    Node,
    Receiver,
    Targets,
    Tracking,
    Transmitter,
)
from fusion_node.diagnosis.scan_periods import ScanPeriods
from fusion_node.model.dwell import Look
from fusion_node.model.sweeps import Sweep
from fusion_node.solver.model.beam import SPEED_OF_LIGHT_MPS as C
from fusion_node.solver.model.beam import Beam
from fusion_node.wire.messages import VERSION, Arrivals, Report
from tests.support.angle_networks import through_stages

SKY = Targets(200.0, 13_000.0)
ORIGIN = (0.0, 0.0, 0.0)
RADAR = Transmitter("psr", None, ORIGIN, range_sigma_m=30.0, azimuth_sigma_deg=0.1)
PERIOD_S = 4.0


def network_of(*transmitters, targets=SKY, **tables):
    return Network(
        Config(targets=targets, tracking=Tracking(), transmitters=transmitters, **tables)
    )


def aircraft_at(time_s, start_m=(-30e3, 40e3, 5e3)):
    return np.add(start_m, np.multiply((200.0, -40.0, 0.0), time_s))


def azimuth_deg(line):
    return math.degrees(math.atan2(line[0], line[1])) % 360


def plot(rng, time_s, points_m, site_m=ORIGIN, name="psr", **lists):
    lines = np.subtract(points_m, site_m).reshape(-1, 3)
    delays_s = 2 * rng.normal(np.linalg.norm(lines, axis=1), 30.0) / C
    azimuths = [rng.normal(azimuth_deg(line), 0.1) % 360 for line in lines]
    return Report(
        VERSION, name, round(1e6 * time_s), delays_s.tolist(), azimuths_deg=azimuths, **lists
    )


def level_errors_m(tracks, truth_at=aircraft_at):
    return [math.dist(t.position_m[:2], truth_at(t.time_us / 1e6)[:2]) for t in tracks]


def assert_one_track(tracks, until_s, within_m, truth_at=aircraft_at):
    assert {track.track for track in tracks} == {1}
    assert tracks[-1].time_us >= 1e6 * until_s
    assert max(level_errors_m(tracks, truth_at)) < within_m


@pytest.mark.parametrize("half_deg", [0.1, 0.25, 1.0, 5.0])
def test_a_beam_alone_gives_one_track_however_narrow(half_deg):
    reports = []
    for time_s in PERIOD_S * np.arange(30):
        at = aircraft_at(time_s)
        pointing = 2 * half_deg * round(azimuth_deg(at) / (2 * half_deg))
        beam, delay_s = Beam(pointing, 15.0, half_deg, 15.0), 2 * np.linalg.norm(at) / C
        reports.append(Report(VERSION, "psr", round(1e6 * time_s), [float(delay_s)], beam=beam))
    radar = Transmitter("psr", 2e-7, ORIGIN, beam=Beam(0.0, 15.0, half_deg, 15.0))
    # The default would be ten false echoes at each pointing, which so narrow a beam cannot outweigh.
    network = network_of(radar, association=Association(clutter_density_per_m=1e-6))
    tracks = through_stages(network, reports)[1]
    assert_one_track(tracks, 116, 1000 + 50e3 * math.radians(half_deg))


@pytest.mark.parametrize("receivers", [1, 2, 5])
@pytest.mark.parametrize("has_azimuths", [False, True])
def test_receivers_that_hear_nothing_lose_no_target(receivers, has_azimuths):
    rng, reports = np.random.default_rng(0), []
    deaf = tuple(
        Receiver(f"rx{k}", 1e-7, (9e3 * k, 7e3 * (-1) ** k, 10.0)) for k in range(receivers)
    )
    for time_s in PERIOD_S * np.arange(30):
        report = plot(rng, time_s, aircraft_at(time_s))
        if not has_azimuths:
            report.beam, report.azimuths_deg = Beam(round(report.azimuths_deg[0]), 15, 1, 15), None
        reports += [report, *(Report(VERSION, each.id, report.time_us, []) for each in deaf)]
    radar = RADAR if has_azimuths else Transmitter("psr", 2e-7, ORIGIN, beam=Beam(0, 15, 1, 15))
    estimates, tracks, _ = through_stages(network_of(radar, receivers=deaf), reports)
    assert_one_track(tracks, 116, 1500)
    assert len(estimates) == (30 if has_azimuths else 0)


def test_a_quick_direction_finder_that_hears_nothing_loses_no_target():
    rng, finder = (
        np.random.default_rng(0),
        DirectionFinder("df", None, (2e4, 0, 0), azimuth_sigma_deg=1),
    )
    reports = [plot(rng, t, aircraft_at(t)) for t in PERIOD_S * np.arange(20)]
    reports += [Report(VERSION, "df", 50_001 + 200_000 * k, []) for k in range(400)]
    network = network_of(RADAR, direction_finders=(finder,))
    assert_one_track(through_stages(network, sorted(reports, key=lambda r: r.time_us))[1], 76, 1000)


def test_a_name_and_a_stated_height_stay_with_their_aircraft_where_two_meet():
    rng, starts_m = np.random.default_rng(0), {"a": (-30e3, 40e3, 3e3), "b": (-30e3, 39.3e3, 8e3)}
    reports = []
    for time_s in PERIOD_S * np.arange(20):
        points_m = [aircraft_at(time_s, start_m) for start_m in starts_m.values()]
        heights_m = [float(rng.normal(point[2], 30)) for point in points_m]
        reports.append(
            plot(rng, time_s, points_m, emitters=[*starts_m], stated_heights_m=heights_m)
        )
    estimates, tracks, _ = through_stages(network_of(RADAR), reports)
    assert len({(track.track, track.emitter) for track in tracks}) == 2
    for each in (*estimates, *tracks):
        truth_m = aircraft_at(each.time_us / 1e6, starts_m[each.emitter])
        assert math.dist(each.position_m, truth_m) < 400


def test_a_radar_that_moves_follows_a_target_that_does_too():
    rng, reports = np.random.default_rng(0), []
    for time_s in PERIOD_S * np.arange(20):
        site_m = (100.0 * time_s, 60.0 * time_s, 500.0)
        reports.append(plot(rng, time_s, aircraft_at(time_s), site_m, position_m=site_m))
    assert_one_track(through_stages(network_of(RADAR), reports)[1], 76, 1000)


def turning_plots(rng, truth_at, turns):
    """Each at the time at which the beam, which starts from north, meets the target."""
    for turn in range(turns):
        time_s = PERIOD_S * (turn + azimuth_deg(truth_at(PERIOD_S * turn)) / 360)
        yield plot(rng, time_s, truth_at(time_s))


def test_a_turning_radar_ends_a_track_only_as_its_beam_passes():
    """Many plots elsewhere come between two looks at a target, and must not count as misses."""
    rng, starts_m = (
        np.random.default_rng(0),
        [(6e4 * math.sin(k), 6e4 * math.cos(k), 5e3) for k in range(1, 6)],
    )
    flights = [lambda time_s, start_m=start_m: aircraft_at(time_s, start_m) for start_m in starts_m]
    reports = [r for k, own in enumerate(flights) for r in turning_plots(rng, own, 40 if k else 15)]
    radar = replace(RADAR, scan_period_s=PERIOD_S)
    tracks = through_stages(network_of(radar), sorted(reports, key=lambda r: r.time_us))[1]
    ends = [track for track in tracks if track.ended]
    assert len(ends) == 5
    assert ends[0].time_us < 60e6
    assert ends[0].probability < 0.05  # its misses have ended it, before its coast ran out
    assert min(track.time_us for track in ends[1:]) > 155e6


def test_a_sweep_finds_its_phase_from_its_plots_and_doubts_a_wrong_period():
    plots = [(1_000_000, math.radians(90), 0.001), (1_200_000, math.radians(108), 0.001)]
    sweep = Sweep(PERIOD_S)
    sweep.sector_until(900_000, [])
    np.testing.assert_allclose(sweep.sector_until(1_300_000, plots), (0.1, math.radians(117)))
    np.testing.assert_allclose(sweep.sector_until(2_300_000, []), (0.25, math.radians(207)))
    assert math.isnan(Sweep(5 * PERIOD_S).sector_until(1_300_000, plots)[1])


@pytest.mark.parametrize("heard", [1.0, 0.85])
def test_tags_that_range_their_anchors_in_turn_keep_their_names(heard):
    rng, sites_m = np.random.default_rng(0), [(-9, -8, 3), (10, -7, 3), (8, 9, 2.5), (-10, 6, 3.2)]
    anchors = [Transmitter(f"a{k}", 7e-10, site_m) for k, site_m in enumerate(sites_m)]
    network = network_of(*anchors, targets=Targets(1.0, 1.0, speed_max_mps=3.0))

    def tag_at(name, time_s):
        angle = 0.2 * time_s + 2 * int(name)
        return 5 * math.cos(angle), 5 * math.sin(angle), 1.0

    reports, rounds = [], 0
    for start_s, name in ((0.3 * k + 0.02 * n, str(n)) for k in range(60) for n in range(3)):
        own = np.flatnonzero(rng.random(4) < heard)
        rounds += len(own) >= 3
        for k in own:
            time_s = start_s + 0.013 * k
            delay_s = rng.normal(2 * math.dist(sites_m[k], tag_at(name, time_s)) / C, 7e-10)
            reports.append(
                Report(VERSION, f"a{k}", round(1e6 * time_s), [delay_s], emitters=[name])
            )
    estimates, tracks, counters = through_stages(network, sorted(reports, key=lambda r: r.time_us))
    errors_m = [math.dist(e.position_m, tag_at(e.emitter, e.time_us / 1e6)) for e in estimates]
    assert len(estimates) >= 0.95 * rounds
    assert np.sqrt(np.mean(np.square(errors_m))) < 0.15
    assert sorted({(track.emitter, track.track) for track in tracks})[2][0] == "2"
    assert counters["tracks_confirmed"] == 3
    assert counters["dwells_opened"] == counters["dwells_solved"] + counters["dwells_dropped"]


def test_bearings_beside_arrivals_keep_a_track_that_the_receivers_have_lost():
    rng, sites_m = (
        np.random.default_rng(0),
        3e4 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0], [0, 0, 0]]),
    )
    receivers = tuple(
        Receiver(f"rx{k}", 5e-8, tuple(site)) for k, site in enumerate(sites_m.tolist())
    )
    finders = tuple(
        DirectionFinder(f"df{k}", None, tuple(sites_m[k].tolist()), azimuth_sigma_deg=0.2)
        for k in (1, 2)
    )
    network = network_of(node=Node(kind="tdoa"), receivers=receivers, direction_finders=finders)
    reports = []
    for second in range(90):
        ranges_m = np.linalg.norm(aircraft_at(second) - sites_m, axis=1)
        for k, delay_s in enumerate(rng.normal(ranges_m / C, 5e-8).tolist() if second < 20 else ()):
            reports.append(
                Arrivals(VERSION, f"rx{k}", 10**6 * second, [delay_s], signals=[str(second)])
            )
        for k in (1, 2):
            bearing = rng.normal(azimuth_deg(aircraft_at(second + 0.3 * k) - sites_m[k]), 0.2) % 360
            reports.append(
                Report(VERSION, f"df{k}", 10**6 * second + 300_000 * k, [], azimuths_deg=[bearing])
            )
    assert_one_track(through_stages(network, reports)[1], 88, 500)


@pytest.mark.parametrize(
    ("sensor", "fields", "reason"),
    [
        ("psr", {"delays_s": [1e-4], "elevations_deg": [3.0]}, "invalid"),
        ("psr", {"delays_s": [1e-4], "azimuths_deg": [361.0]}, "invalid"),
        ("psr", {"delays_s": [1e-4], "azimuths_deg": [1.0, 2.0]}, "length_mismatch"),
        ("psr", {"delays_s": [], "azimuths_deg": [1.0]}, "length_mismatch"),
        ("df", {"delays_s": [1e-4], "azimuths_deg": [1.0]}, "invalid"),
        ("df", {"delays_s": [], "azimuths_deg": [None]}, "invalid"),
        ("df", {"delays_s": [], "azimuths_deg": [1.0] * 1025}, "too_many_delays"),
    ],
)
def test_a_bad_report_of_angles_is_refused_and_counted(sensor, fields, reason):
    finder = DirectionFinder("df", None, (2e4, 0, 0), azimuth_sigma_deg=1)
    network = network_of(RADAR, direction_finders=(finder,))
    counters = through_stages(network, [Report(VERSION, sensor, 0, **fields)])[2]
    assert counters["reports_rejected"] == counters[f"reports_rejected_{reason}"] == 1


@pytest.mark.parametrize(("period_s", "codes"), [(PERIOD_S, []), (1.0, ["scan_period"])])
def test_a_wrong_scan_period_is_named(period_s, codes):
    rng = np.random.default_rng(0)
    flights = [
        partial(aircraft_at, start_m=(6e4 * math.sin(k), 6e4 * math.cos(k), 5e3)) for k in (1, 3, 5)
    ]
    reports = sorted(
        (r for own in flights for r in turning_plots(rng, own, 30)), key=lambda r: r.time_us
    )
    check = ScanPeriods(network_of(replace(RADAR, scan_period_s=period_s)))
    check.note([Look(report.time_us, {0: report}) for report in reports], [])
    assert [problem.code for problem in check.problems(0.0)] == codes


def test_a_slow_boat_is_confirmed_once_it_plainly_moves_and_a_buoy_is_not():
    rng, sea = np.random.default_rng(0), Targets(0.0, 0.0, speed_max_mps=8.0, speed_min_mps=1.0)
    network = network_of(RADAR, targets=replace(sea, acceleration_max_mps2=0.5))

    def boat_at(time_s):
        return np.array([-3e3 + 2.0 * time_s, 4e3, 0.0])

    reports = [plot(rng, t, [boat_at(t), (2e3, 500.0, 0.0)]) for t in 2.0 * np.arange(60)]
    assert_one_track(through_stages(network, reports)[1], 118, 100, boat_at)


def test_a_sonar_track_is_where_its_target_is_at_the_stated_time():
    """The ping takes five seconds to arrive, in which the boat goes ten times the track's error."""
    rng, sea = (
        np.random.default_rng(0),
        Targets(-200.0, -20.0, speed_max_mps=8.0, acceleration_max_mps2=0.02),
    )
    sites_m = np.array([[0, 0, -60], [1e3, -8e3, -60], [-5e3, 3e3, -70], [6e3, 2.5e3, -90]])
    receivers = tuple(Receiver(f"rx{k}", 2e-3, tuple(sites_m[k].tolist())) for k in (1, 2, 3))
    sonar = Transmitter("rx0", 2e-3, tuple(sites_m[0].tolist()))
    network = network_of(
        sonar, targets=sea, receivers=receivers, node=Node(propagation_speed_mps=1500)
    )

    def boat_at(time_s):
        return np.array([-3e3 + 6.0 * time_s, -7e3, -100.0])

    reports = []
    for time_s in range(0, 600, 10):
        met_s = time_s + np.linalg.norm(boat_at(time_s + 5) - sites_m[0]) / 1500
        legs_m = np.linalg.norm(boat_at(met_s) - sites_m, axis=1)
        delays_s = rng.normal((legs_m + legs_m[0]) / 1500, 2e-3).tolist()
        reports += [
            Report(VERSION, f"rx{k}", 10**6 * time_s, [own]) for k, own in enumerate(delays_s)
        ]
    assert_one_track(through_stages(network, reports)[1][10:], 590, 10, boat_at)
