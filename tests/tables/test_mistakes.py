"""Mistakes in a table or its config are named, by `solve` and by a live node, with mends that work."""

import re
import shutil

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Illuminator, Node, Receiver, Site, Targets
from fusion_node.diagnosis.rate_signs import RateSigns
from fusion_node.diagnosis.reach import sites_in_degrees
from fusion_node.model.dwell import Dwell
from fusion_node.model.links import Links
from fusion_node.offline.resolution import targets_at, typical_ranges_m
from fusion_node.wire.messages import VERSION, Arrivals, Report
from tests.support.checks import assert_counters_add_up
from tests.support.offline import OfflineNode
from tests.support.scenes import PAPER, ROOT, C
from tests.support.tables import (
    HALL,
    IDS,
    MICROPHONES_M,
    calls,
    command,
    command_with_code,
    positions,
    solve,
    walk,
    wood,
    write_rows,
)

HYDROPHONES_M = np.array(
    [(0, 90, -19), (-80, -60, -18), (95, -40, -20), (70, 70, -17), (5, 0, -19.0)]
)
FISH_M = np.array([(-20 + 2 * k, 10 - k, -6.0) for k in range(16)])


def lake(count=5, limits=(-20.0, 0.0)):
    receivers = tuple(
        Receiver(f"h{i}", 2e-4, tuple(at)) for i, at in enumerate(HYDROPHONES_M[:count].tolist())
    )
    targets = Targets(*limits, 300.0, stated_height_sigma_m=0.3, speed_max_mps=3.0)
    return Network(
        Config(node=Node("lake", 1480.0, kind="tdoa"), targets=targets, receivers=receivers)
    )


def pings(network):
    flights_s = np.linalg.norm(FISH_M[:, None] - network.positions_m, axis=2) / 1480
    return 100 + 3.0137 * np.arange(len(FISH_M))[:, None] + flights_s


def long_table(path, network, times, **columns):
    rows = [
        [t, name, *columns.values()]
        for row in times
        for name, t in zip(network.ids, row, strict=True)
    ]
    return write_rows(path, [["time_s", "sensor", *columns], *rows])


def arrivals_of(network, times, **lists):
    """For each signal, its reports."""
    return [
        [
            Arrivals(VERSION, name, 0, [t], **{key: [value] for key, value in lists.items()})
            for name, t in zip(network.ids, row, strict=True)
        ]
        for row in times.tolist()
    ]


def live(network, bursts):
    """A node that gets a burst of reports each second: its estimates, and its problems' codes."""
    node, estimates = OfflineNode(network), []
    for reports in bursts:
        node.take(*reports)
        estimates += [*node.solve(), *node.solve(after_s=1.0)]
        status = node.health.update(node.now)
    assert_counters_add_up(node.counters, node.waiting)
    return estimates, {problem["code"] for problem in status["problems"]}


@pytest.mark.parametrize(
    ("limits", "columns"),
    [
        ((-6.0, -6.0), {"emitter": "pike"}),
        ((-6.0, -6.0), {}),
        ((-20.0, 0.0), {"emitter": "pike", "stated_height_m": -6}),
    ],
)
def test_three_receivers_and_a_height_give_fixes(limits, columns, tmp_path):
    network = lake(3, limits)
    rows, said = solve(long_table(tmp_path / "t.csv", network, pings(network), **columns), network)
    np.testing.assert_allclose(positions(rows), FISH_M, atol=0.2)
    assert "16 unchecked" in said and "problem" not in said


def test_three_receivers_tell_tags_apart_and_take_no_echo_for_a_ping():
    network = lake(3, (-6.0, -6.0))
    times = pings(network)
    other = times[::-1] - times[::-1, :1] + times[:, :1] + 0.01
    bursts = zip(
        arrivals_of(network, times, emitters="pike"),
        arrivals_of(network, times + 0.02, emitters="pike"),
        arrivals_of(network, other, emitters="carp"),
        strict=True,
    )
    estimates, _ = live(network, ([*a, *b, *c] for a, b, c in bursts))
    for name, places in (("pike", FISH_M), ("carp", FISH_M[::-1])):
        own = [estimate.position_m for estimate in estimates if estimate.emitter == name]
        np.testing.assert_allclose(own, places, atol=0.2)


def test_three_receivers_with_no_height_are_told_so(tmp_path):
    network = lake(3)
    path = long_table(tmp_path / "t.csv", network, pings(network), emitter="pike")
    _, said, code = command_with_code("solve", path, network)
    assert code == 2 and "problem (no_height)" in said
    assert "no_height" in live(network, arrivals_of(network, pings(network)))[1]


def test_a_live_node_drops_arrivals_that_come_twice():
    bursts = arrivals_of(lake(), pings(lake()))
    estimates, problems = live(lake(), (2 * reports for reports in bursts))
    np.testing.assert_allclose([e.position_m[:2] for e in estimates], FISH_M[:, :2], atol=0.2)
    assert not problems


def test_depths_that_are_stated_as_heights_are_named(tmp_path):
    network, times = lake(), pings(lake())
    path = long_table(tmp_path / "t.csv", network, times, stated_height_m=6)
    assert "problem (height_sign)" in solve(path, network)[1]
    rows, said = solve(path, network, "--column", "stated_depth_m=stated_height_m")
    np.testing.assert_allclose(positions(rows), FISH_M, atol=0.2)
    assert "problem" not in said
    assert live(network, arrivals_of(network, times, stated_heights_m=6.0))[1] == {"height_sign"}
    assert not live(network, arrivals_of(network, times, stated_heights_m=-6.0))[1]


@pytest.mark.parametrize(
    ("digits", "words"), [(0, "whole seconds"), (1, "whole tenths of a second")]
)
def test_coarse_times_are_named(digits, words, tmp_path):
    network = lake(limits=(-6.0, -6.0))
    times = pings(network).round(digits)
    wide = write_rows(tmp_path / "wide.csv", [network.ids, *times])
    for path in (wide, long_table(tmp_path / "t.csv", network, times, emitter="pike")):
        assert solve(path, network)[1].count(f"{words}, which is too coarse") == 1
    assert "coarse_times" in live(network, arrivals_of(network, times))[1]
    assert not live(network, arrivals_of(network, pings(network).round(4)))[1]


def test_sites_in_degrees_are_named(tmp_path):
    network, times = wood(), calls(12)[1]
    sites = [network.frame.geodetic(at) for at in MICROPHONES_M.tolist()]

    def placed(place):
        pairs = zip(IDS, sites, strict=True)
        receivers = tuple(Receiver(name, 1e-3, **place(site)) for name, site in pairs)
        node = replace(network.config.node, origin=None)
        return Network(replace(network.config, node=node, receivers=receivers))

    wrong = placed(lambda at: {"position_m": (at.longitude_deg, at.latitude_deg, at.height_m)})
    wide = write_rows(tmp_path / "wide.csv", [IDS, *times])
    for path in (wide, long_table(tmp_path / "t.csv", wrong, times)):
        assert re.search(r"(?s)seem to be degrees.* site = ", solve(path, wrong)[1])
    assert "sites_in_degrees" in live(wrong, arrivals_of(wrong, times[:2]))[1]
    mended = placed(lambda at: {"site": Site(at.latitude_deg, at.longitude_deg, at.height_m)})
    assert "solved 12 of 12" in solve(wide, mended)[1]
    assert not any(map(sites_in_degrees, (mended, network, lake(), HALL, PAPER)))


def far_tower():
    places = (0.0, 3e3, 10.0), (3e3, -2e3, 20.0), (-3e3, -1e3, 30.0), (0.0, 0.0, 40.0)
    config = Config(
        node=Node(kind="passive"),
        targets=Targets(100.0, 3000.0, 10e3),
        illuminators=(Illuminator("fm", (-50e3, 60e3, 300.0)),),
        receivers=tuple(Receiver(f"p{i}", 1e-7, at) for i, at in enumerate(places)),
    )
    return Network(config)


def flight(network, path_factor, rate_factor):
    """For each second, the reports of an aircraft, with the paths and the rates scaled."""
    for k in range(30):
        at, later = (np.array([3e3 + 120 * t, -3e3 - 100 * t, 2e3]) for t in (k, k + 1e-3))
        reports = []
        for name, *ends in zip(network.ids, network.sources_m, network.positions_m, strict=True):
            path_m, later_m = (network.path_m(ends[0], point, ends[1]) for point in (at, later))
            rate_mps = rate_factor * (later_m - path_m) / 1e-3
            delay_s = path_factor * path_m / C
            reports.append(Report(VERSION, name, k * 10**6, [delay_s], rates_mps=[rate_mps]))
        yield reports


@pytest.mark.parametrize(
    ("path_factor", "rate_factor", "words"),
    [(0.5, 1, "half of"), (1, 0.5, "twice"), (1, 3.6, "km/h"), (1, -1, "wrong sign"), (1, 1, None)],
)
def test_paths_that_belie_their_rates_are_named(path_factor, rate_factor, words):
    network = far_tower()
    links, signs = Links(network), RateSigns(network)
    for reports in flight(network, path_factor, rate_factor):
        detections = {i: links.detections(i, report) for i, report in enumerate(reports)}
        signs.note([Dwell(0, dict(enumerate(reports)), detections=detections)], [])
        messages = [problem.message for problem in signs.problems(0.0)]
    assert [words in message for message in messages] == ([True] if words else [])


def test_halved_paths_are_named_by_solve_and_live(tmp_path):
    network = far_tower()
    table = [["time_s", "sensor", "delay_s", "rate_mps"]] + [
        [r.time_us / 1e6, r.sensor, *r.delays_s, *r.rates_mps]
        for reports in flight(network, 0.5, 1)
        for r in reports
    ]
    assert (
        "by half of what their rates say"
        in solve(write_rows(tmp_path / "t.csv", table), network)[1]
    )
    assert "rate_scale" in live(network, flight(network, 0.5, 1))[1]


def test_a_live_node_names_zeros_for_misses():
    ranges = walk(12)[1]
    ranges[:, 2] = 0
    bursts = (
        [
            Report(VERSION, name, k * 10**6, [2 * r / C])
            for name, r in zip(HALL.ids, row, strict=True)
        ]
        for k, row in enumerate(ranges.tolist())
    )
    assert live(HALL, bursts)[1] == {"zero_delays"}


def test_a_known_height_is_no_clamp(tmp_path):
    ranges = np.random.default_rng(0).normal(walk(20)[1], 0.05)
    table = [[f"{name}_range_m" for name in HALL.ids], *ranges]
    rows, _ = solve(write_rows(tmp_path / "t.csv", table), HALL)
    assert [float(row["z_m"]) for row in rows] == [1.0] * 20
    assert not any("height_clamped" in row["flags"] for row in rows)


def test_the_account_counts_the_flags(tmp_path):
    times = np.random.default_rng(0).normal(calls(12)[1], 0.01)
    rows, said = solve(write_rows(tmp_path / "t.csv", [IDS, *times]), wood())
    poor = sum("poor_fit" in row["flags"] for row in rows)
    assert poor and re.search(rf"Flags of the \d+ estimates:.* {poor} poor_fit", said)


def test_the_rings_of_a_passive_radar_are_round_its_receivers(tmp_path):
    network = far_tower()
    ranges_m = typical_ranges_m(network)
    assert len(ranges_m) == 5
    targets = targets_at(network, None, ranges_m[2], 50, np.random.default_rng(0))
    np.testing.assert_allclose(np.linalg.norm(targets - (0, 0, 25), axis=1), [ranges_m[2]] * 50)
    assert (
        "middle of the receivers" in command("check", tmp_path / "t", network, "--range-m", 3000)[0]
    )


@pytest.mark.parametrize(
    ("rows", "why"), [([], "it holds no delays"), ([[1, 1.1, "", "", "", ""]], "too few receivers")]
)
def test_a_table_of_which_nothing_is_used_fails(rows, why, tmp_path):
    _, said, code = command_with_code("solve", write_rows(tmp_path / "t.csv", [IDS, *rows]), wood())
    assert code == 2 and re.search(f"none of the input was used: .*{why}", said)


def test_a_recording_with_the_wrong_config_fails(tmp_path):
    recording = ROOT / "tests/fixtures/e5edf84/recording-v1.msgpack"
    path = shutil.copyfile(recording, tmp_path / recording.name)
    _, said, code = command_with_code("solve", path, wood())
    assert code == 2 and re.search("refused as unknown_sensor.*give --config", said)
