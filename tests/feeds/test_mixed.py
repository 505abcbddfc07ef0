"""One set of tracks from every sort of sensor."""

import contextlib
import csv
import socket
import time
from collections import defaultdict
from itertools import groupby

import numpy as np
import pytest
from asterix import generated
from asterix.base import Bits
from msgspec.structs import replace

from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import Illuminator, Node, Receiver
from fusion_node.errors import InputError
from sim.scenario import load_scenario
from sim.study.flights import flown
from sim.study.following import pooled
from sim.study.mixed import mixed_scene, numbers_changed_by_stop
from sim.study.plot_scenes import scores_of
from tests.support.commands import run, started
from tests.support.offline import OfflineNode
from tests.support.scenes import ROOT

CASE = ROOT.parent / "shared" / "cases" / "mixed-network"
AIRPORT = load_scenario("airport")


def played(scene, seconds, late_s=lambda report: 0.0, spoil=lambda report: None):
    """A node that has had each report so long after its time, and the problems that it raised."""
    reports = [report for dwell in flown(scene, seconds) for report in dwell.reports]
    node, problems = OfflineNode(scene[1]), set()
    start, arrivals = (
        node.now,
        sorted((own.time_us / 1e6 + late_s(own), k) for k, own in enumerate(reports)),
    )
    for _, second in groupby(arrivals, lambda each: each[0] // 1):
        for at_s, k in second:
            spoil(reports[k])
            reports[k].seq = None  # a bridge numbers them as they come
            node.solve(max(start + at_s - node.now, 0.0))
            node.take(reports[k])
            node.solve()
        problems |= {
            (own["code"], own["sensor"]) for own in node.health.update(node.now)["problems"]
        }
    return node, problems


def with_pairs(scene):
    scenario, network = scene
    sites = [(-25e3, 5e3, 40.0), (20e3, 25e3, 90.0), (10e3, -30e3, 60.0), (0.0, 0.0, 30.0)]
    pairs = (
        Receiver(f"pair{k}", 1e-7, site, illuminator="tower", delay_reference="direct_path")
        for k, site in enumerate(sites)
    )
    config = replace(
        network.config,
        illuminators=(Illuminator("tower", (-8e3, 30e3, 400.0)),),
        receivers=(*pairs, *network.config.receivers),
    )
    return scenario, Network(config)


@pytest.mark.sweep
def test_twenty_networks_have_one_track_for_each_aircraft_as_good_as_a_told_filters():
    scores = [scores_of(mixed_scene(seed), seed) for seed in range(20)]
    own, told = pooled([each.node for each in scores]), pooled([each.told for each in scores])
    assert own["tracks"] < 10.5 and own["held"] >= 0.98 and own["false"] <= 0.01
    assert own["rmse_m"] <= 1.3 * told["rmse_m"]


@pytest.mark.sweep
@pytest.mark.parametrize("group", ["radar", "rx", "df"])
def test_aircraft_keep_their_numbers_while_one_group_stops(group):
    assert [numbers_changed_by_stop(seed, group) for seed in range(3)] == [0, 0, 0]


def test_late_sensors_of_every_sort_lose_nothing_and_each_track_names_its_own():
    scene, rng = with_pairs(mixed_scene(0)), np.random.default_rng(0)
    lates_s = {
        "radar": lambda: rng.uniform(0, 0.5),
        "pair": lambda: 1.0,
        "rx": lambda: 1.0,
        "df": lambda: 0.0,
    }
    node, problems = played(scene, 30, lambda report: lates_s[report.sensor.rstrip("0123456789")]())
    assert (node.counters["looks_out_of_time"], node.counters["reports_rejected"], problems) == (
        0,
        0,
        set(),
    )
    latest = {track.track: track for track in node.tracks}.values()
    assert len(latest) == 10 and not any(track.ended for track in latest)
    assert all(track.sensors[0] == "radar1" and "pair" in track.sensors[3] for track in latest)
    assert all(("rx0" in track.sensors) == (track.emitter is not None) for track in latest)
    assert sum(track.emitter is not None for track in latest) == 6


@pytest.mark.sweep
def test_a_healthy_radar_does_not_hide_that_another_has_no_support():
    scenario, network = load_scenario("radars")
    broken, rng = network.radars[1].network.ids, np.random.default_rng(0)

    def spoil(report):
        if report.sensor in broken[1:]:
            report.delays_s = [delay_s + rng.uniform(3e-5, 9e-5) for delay_s in report.delays_s]

    assert ("no_support", broken[0]) in played((scenario, network), 90, spoil=spoil)[1]


def test_a_network_of_one_kind_gives_the_same_tracks_when_it_is_called_mixed():
    scenario, network = load_scenario("aircraft")
    mixed = Network(replace(network.config, node=replace(network.config.node, kind="mixed")))
    tracks = []
    for node in map(OfflineNode, (network, mixed)):
        for dwell in flown((scenario, network), 10):
            node.take(*dwell.reports)
            node.solve(0.5)
        tracks.append({track.emitter: track.position_m for track in node.tracks})
    assert len(tracks[0]) == 6
    for name, position_m in tracks[0].items():
        assert tracks[1][name] == pytest.approx(position_m, abs=1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "two such receivers"),
        ({"illuminator": "tower"}, "needs"),
        ({"transmitter": "nobody"}, "unknown transmitter"),
        ({"transmitter": "radar1", "clock": "free"}, "hears echoes"),
    ],
)
def test_a_receiver_whose_source_is_wrong_is_named(keys, words):
    config = mixed_scene(0)[1].config
    with pytest.raises((ValueError, InputError), match=words):
        replace(
            config,
            node=Node(kind="mixed"),
            receivers=(Receiver("own", 1e-7, (1e3, 0.0, 0.0), **keys),),
        )


@pytest.mark.skipif(not CASE.is_dir(), reason="the cases are not beside the checkout")
def test_one_table_holds_the_rows_of_every_sort(tmp_path):
    flags = "--config", CASE / "node.toml", "--tracks", tmp_path / "tracks.csv"
    assert "; 10 tracks" in run("fusion-node", "solve", CASE / "input.csv", *flags).stderr
    rows = csv.DictReader((tmp_path / "tracks.csv").read_text().splitlines())
    assert len({row["emitter"] for row in rows} - {""}) == 6


@pytest.mark.sweep
def test_the_airports_table_with_its_free_clocks_gives_four_tracks(tmp_path):
    run("fusion-node", "init", "airport", cwd=tmp_path)
    run(
        "radar-sim",
        "--scenario",
        "scenario.toml",
        "--snr",
        20,
        "--dwells",
        120,
        "--table",
        "all.csv",
        cwd=tmp_path,
    )
    said = run(
        "fusion-node",
        "solve",
        "all.csv",
        "--config",
        "node.toml",
        "--tracks",
        "k.csv",
        cwd=tmp_path,
    ).stderr
    assert "; 4 tracks" in said and "problem" not in said
    assert load_network(tmp_path / "node.toml").has_free_clocks


def test_from_asterix_and_beast_streams_to_one_cat062_track_for_each_aircraft(start_node, cleanup):
    network = AIRPORT[1]
    node, display = (
        start_node(config=network.config),
        cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)),
    )
    display.bind(("127.0.0.1", 0))
    display.setblocking(False)

    def start(*arguments):
        return cleanup.enter_context(started(*arguments))

    to_node = "--config", network.path, "--connect", node.input
    start(
        "fusion-node", "asterix", node.output, "--to", f"127.0.0.1:{display.getsockname()[1]}"
    ).stderr.readline()
    bridge = start("fusion-node", "asterix-in", "--listen", "127.0.0.1:0", *to_node)
    address = next(line for line in bridge.stderr if "listening" in line).split()[-1]
    scenario = "--scenario", "airport", "--snr", 20, "--start-us", time.time_ns() // 1000
    start("radar-sim", *scenario, "--asterix", address)
    start(
        "fusion-node",
        "beast",
        *start("radar-sim", "beast", *scenario).stdout.readline().split(),
        *to_node,
    )
    addresses = defaultdict(set)

    def read_display():
        with contextlib.suppress(BlockingIOError):
            while block := display.recv(2048):
                if block[0] == 62:
                    (record,) = generated.Cat_062_1_19.cv_uap.parse(Bits.from_bytes(block[3:]))
                    own = record.get_item("380")
                    addresses[record.get_item("040").as_uint()].add(
                        own and own.variation.get_item("ADR").as_uint()
                    )

    def is_complete():
        fed = {track["track"]: track.get("sensors", []) for track in node.tracks}
        return (
            len(addresses) >= 4
            and sum("radar" in own and len(own) > 4 for own in fed.values()) >= 3
        )

    node.wait_until(is_complete, read_display)
    assert sorted(max(filter(None, own), default=0) for own in addresses.values()) == [
        0,
        0x3C6581,
        0x400A1B,
        0x4CA2D3,
    ]
