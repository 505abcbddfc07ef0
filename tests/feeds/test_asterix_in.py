"""Radars' ASTERIX: real files against tshark, damage, times, and the commands that read it."""

import csv
import json
import socket
import subprocess
from collections import Counter
from itertools import islice

import numpy as np
import pytest
from asterix import generated
from asterix.base import Bits

from fusion_node.bridges.asterix_in.feed import Feed, records_of
from fusion_node.bridges.asterix_in.files import blocks_of, file_messages, is_asterix
from fusion_node.bridges.asterix_in.framing import blocks_in
from fusion_node.bridges.asterix_in.records import Plot
from fusion_node.config.network import load_network
from fusion_node.wire.messages import VERSION, Report
from sim.asterix import Encoder
from sim.flights import Flights
from sim.kinds import traffic_for
from sim.scenario import load_scenario
from tests.support.commands import refusal, run, started, system_program
from tests.support.pcaps import pcap_of
from tests.support.scenes import ROOT

DATA = ROOT.parent / "shared" / "data" / "asterix"
SCENARIO, NETWORK = load_scenario("airport")
has_data = pytest.mark.skipif(not DATA.is_dir(), reason="the data is not beside the checkout")


def simulated_blocks(seconds, start_s=0.0):
    dwells = islice(traffic_for(SCENARIO, NETWORK, 20, 0, round(1e6 * start_s)), 2 * seconds)
    reports = (own for dwell in dwells for own in dwell.reports if own.sensor == "radar")
    return list(Encoder(NETWORK).blocks(reports))


def block_of(category, **items):
    record = category.cv_record.create({name[1:]: value for name, value in items.items()})
    return category.create([record]).unparse().to_bytes()


def plot_block(**items):
    usual = {
        "i010": 20 * 256 + 129,
        "i140": 128,
        "i020": (0x10,),
        "i040": (2560, 16384),
    }
    return block_of(generated.Cat_048_1_32, **usual | items)


def read(*blocks, now_s=0.0):
    counts = Counter()
    return list(Feed(counts, now_s).records(blocks_in([b"".join(blocks)], counts))), +counts


@has_data
@pytest.mark.parametrize(
    ("name", "blocks"),
    [
        ("two-aircraft.ast", {34: 951, 48: 1830}),
        ("sixteen-radars.ast", {48: 690, 1: 944, 34: 5, 2: 65, "other": 14}),
        ("multicast.pcap", {48: 86, 34: 34}),
    ],
)
def test_real_files_are_read_whole_with_the_values_of_tshark(name, blocks, tmp_path):
    found = list(blocks_of([DATA / name], counts := Counter()))
    assert (Counter(own.category if own.records else "other" for own in found), counts) == (
        blocks,
        {},
    )
    # tshark reads all of CAT001 in the layout of plots, so libasterix judges those in that of tracks.
    tracks = [
        own for own in found if own.category == 1 and any(r["020"][0] & 0x80 for r in own.records)
    ]
    for block in tracks:
        records = generated.Cat_001_1_4.cv_uap.parse("track", Bits.from_bytes(block.data[3:]))
        for items, record in zip(block.records, records, strict=True):
            assert items == {
                key: own.unparse().to_bytes() for key, own in record.items_regular.items()
            }
    found = [block for block in found if block.category in (1, 48) and block not in tracks]
    (tmp_path / "own.pcap").write_bytes(pcap_of(block.data for block in found))
    command = [
        system_program("tshark"),
        "-n",
        "-r",
        tmp_path / "own.pcap",
        "-T",
        "json",
        "--no-duplicate-keys",
    ]
    packets, compared = (
        json.loads(subprocess.run(command, capture_output=True, check=True).stdout),
        0,
    )
    for block, packet in zip(found, packets, strict=True):
        messages = packet["_source"]["layers"]["asterix"]["asterix.message"]
        for plot, message in zip(
            records_of(block), messages if isinstance(messages, list) else [messages], strict=True
        ):
            if not plot.fault:
                assert_same(plot, dict(leaves_of(message)))
                compared += 1
    assert compared >= 0.9 * len(found)


def leaves_of(tree):
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from leaves_of(value)
        elif isinstance(value, str):
            yield "_".join(name.split("_")[-2:]), value


def assert_same(plot, fields):
    assert plot.range_m / 1852 == pytest.approx(float(fields["040_RHO"]))
    assert plot.azimuth_deg == pytest.approx(float(fields["040_THETA"]))
    time = fields.get("140_VALUE", fields.get("141_VALUE"))
    assert plot.time_s == (time and pytest.approx(float(time)))
    assert int(plot.address or "0", 16) == int(fields.get("220_VALUE", "0"), 16)
    level = fields.get("090_FL", fields.get("090_HGT"))
    if level is not None and not plot.has_garbled_altitude:
        # Some versions of tshark take CAT048's flight level to have no sign.
        assert (plot.height_m / 30.48 - float(level) + 1) % 4096 == pytest.approx(1)
    assert plot.has_garbled_altitude >= ("1" in (fields.get("090_V"), fields.get("090_G")))


@has_data
def test_two_real_aircraft_from_the_listing_to_their_tracks(tmp_path):
    listing = run("fusion-node", "asterix-in", "--list", DATA / "two-aircraft.ast").stdout
    (tmp_path / "node.toml").write_text(listing)
    assert load_network(tmp_path / "node.toml").scan_periods_s == {0: pytest.approx(5, abs=0.02)}
    flags = "--config", "node.toml", "--tracks", "tracks.csv", "--date", "2026-05-02"
    said = run("fusion-node", "solve", DATA / "two-aircraft.ast", *flags, cwd=tmp_path).stderr
    rows = list(csv.DictReader((tmp_path / "tracks.csv").read_text().splitlines()))
    assert "1,830 plots passed on; 951 north" in said and len(rows) > 1800
    numbers = Counter(emitter for emitter, _ in {(row["emitter"], row["track"]) for row in rows})
    assert (
        len(numbers) == 2 and min(numbers.values()) == 1 and max(numbers.values()) <= 3
    )  # two gaps


@has_data
def test_a_capture_names_its_site_its_repeats_and_each_unknown_radar_once(tmp_path):
    done = run("fusion-node", "asterix-in", "--list", DATA / "multicast.pcap")
    assert done.stdout.count("[[transmitters]]") == 7 and "60 repeated blocks" in done.stderr
    (tmp_path / "node.toml").write_text(done.stdout)
    said = run(
        "fusion-node", "solve", DATA / "multicast.pcap", "--config", tmp_path / "node.toml"
    ).stderr
    assert said.count("has no transmitter with sac") == 6


@pytest.mark.parametrize("form", ["pcapng", "nsecpcap"])
def test_the_other_forms_of_a_capture(form, tmp_path):
    blocks = simulated_blocks(8)
    (tmp_path / "plain").write_bytes(pcap_of(blocks))
    subprocess.run(
        [system_program("editcap"), "-F", form, tmp_path / "plain", tmp_path / "own"], check=True
    )
    assert is_asterix(tmp_path / "own")
    assert [block.data for block in blocks_of([tmp_path / "own"], Counter())] == blocks


@pytest.mark.parametrize("trailer", [b"", b"\x00\x01\x02\x03", b"\x30\x00\x10\x0f"])
@pytest.mark.parametrize("chunk", [7, 1 << 20])
def test_a_file_is_cut_alike_in_any_chunks_and_with_trailers(trailer, chunk):
    blocks = [own for block in simulated_blocks(40) for own in (block, b"\x3e\x00\x08abcde")]
    data, counts = b"".join(block + trailer for block in blocks), Counter()
    found = blocks_in((data[k : k + chunk] for k in range(0, len(data), chunk)), counts)
    assert ([block.data for block in found], counts) == (blocks, {})


@pytest.mark.parametrize("seed", range(200))
@pytest.mark.sweep_except("[0-4]")
def test_damage_costs_only_the_blocks_that_it_touches(seed, tmp_path):
    rng, pieces, sound = np.random.default_rng(seed), [], []
    for block in BLOCKS:
        if rng.random() < 0.9:
            sound.append(block)
        elif rng.random() < 0.5:
            block = rng.choice(np.frombuffer(block, np.uint8), rng.integers(1, 60)).tobytes()
        else:
            block = block[: rng.integers(len(block))] + rng.bytes(rng.integers(3))
        pieces.append(block)
    counts = Counter()
    found = {block.data for block in blocks_in([b"".join(pieces)], counts)}
    # A block that is cut short may fill itself from the next.
    assert len(set(sound) - found) <= len(BLOCKS) - len(sound) and counts["damaged"]
    for data in (b"".join(pieces), pcap_of(pieces)):
        spoilt = np.frombuffer(data, np.uint8).copy()
        spoilt[rng.integers(200, len(data), 40)] = rng.integers(256, size=40)
        (tmp_path / "own.ast").write_bytes(spoilt.tobytes())
        assert list(file_messages([tmp_path / "own.ast"], NETWORK, len))


BLOCKS = simulated_blocks(60)


@pytest.mark.parametrize(
    "pattern", [b"\x30", b"\xff", b"\0", b"\x30\x1f\xff\xff", b"\x01\x1f\x01\x81"]
)
def test_endless_patterns_give_no_plot(pattern):
    assert read(pattern * 20_000)[0] == []


def test_what_is_no_measurement_is_counted():
    blocks = (
        plot_block(i020=(0,)),
        plot_block(i020=(0x18,)),
        plot_block(i020=(0x10, 0x40)),
        plot_block(i040=(0, 0)),
        plot_block(i090=0x4000 | 400),
        plot_block(i090=-4 % 2**14, i120={"CAL": -120 % 2**10}),
        plot_block(i110=400),
    )
    records, counts = read(*blocks, blocks[-1])
    assert counts == {
        "CAT048": 8,
        "extrapolated": 1,
        "test_plots": 2,
        "no_position": 1,
        "repeats": 1,
    }
    plain = Plot((20, 129), 1.0, 86_400, 18_520.0, 90.0)
    assert [plot for _, plot in records] == [
        plain._replace(has_garbled_altitude=True),
        plain._replace(height_m=pytest.approx(-30.48), speed_mps=-120.0),
        plain._replace(height_m=pytest.approx(3048)),
    ]


def test_midnight_a_step_back_and_a_wild_time_lose_nothing():
    times_s = [86_398, 86_399, 0.25, 86_399.75, 43_200, 1, 2]
    records = read(*(plot_block(i140=round(128 * own)) for own in times_s), now_s=86_398)[0]
    found = [time_s for time_s, _ in records]
    assert found[:4] + found[5:] == [86_398, 86_399, 86_400.25, 86_399.75, 86_401, 86_402]


def test_an_old_radars_short_times_are_completed():
    mark = block_of(generated.Cat_002_1_2, i010=1, i000=1, i030=128 * 51_199)
    plots = [
        b"\x01\x00\x0d\xe2\x00\x01\x10\x10\x00\x40\x00" + (128 * s).to_bytes(2) for s in (511, 1)
    ]
    assert [time_s for time_s, _ in read(mark, *plots, now_s=50_000)[0]] == [51_199, 51_199, 51_201]


def test_a_file_across_midnight_and_out_of_order_gives_one_track_for_each_aircraft(tmp_path):
    blocks = simulated_blocks(100, 86_350)
    blocks[::2], blocks[1::2] = [*blocks[1::2], *blocks[-1:] * (len(blocks) % 2)], blocks[:-1:2]
    (tmp_path / "night").write_bytes(b"".join(blocks))
    said = run(
        "fusion-node", "solve", "night", "--config", NETWORK.path, "--tracks", "k.csv", cwd=tmp_path
    ).stderr
    assert "; 4 tracks" in said and "out of order" not in said


def test_calibrate_finds_a_radars_north_by_the_adsb_in_its_file(tmp_path):
    flights, blocks, radar = (
        Flights(SCENARIO.targets, NETWORK),
        [],
        np.array(NETWORK.positions_m[0]),
    )
    for time_s in range(200):
        at = NETWORK.frame.geodetic(point := flights.positions_m(time_s)[0])
        place = (round(at.latitude_deg * 2**30 / 180), round(at.longitude_deg * 2**30 / 180))
        items = {"i010": 1, "i080": 0x3C6581, "i071": 128 * time_s, "i131": place}
        blocks.append(block_of(generated.Cat_021_2_6, **items, i140=round(at.height_m / 1.905)))
        east, north, _ = line = point - radar
        report = Report(
            VERSION, "radar", 10**6 * time_s, [2 * np.linalg.norm(line) / NETWORK.speed_mps]
        )
        report.azimuths_deg, report.emitters = (
            [np.degrees(np.arctan2(east, north)) + 0.5],
            ["3c6581"],
        )
        blocks += Encoder(NETWORK).blocks([report])
    (tmp_path / "own.ast").write_bytes(b"".join(blocks))
    arguments = "fusion-node", "calibrate", tmp_path / "own.ast", "--config", NETWORK.path
    assert "--cat021" in refusal(*arguments)
    (tmp_path / "node.toml").write_text(run(*arguments, "--cat021", "2.6").stdout)
    offset_deg = load_network(tmp_path / "node.toml").config.transmitters[0].azimuth_offset_deg
    assert offset_deg == pytest.approx(0.5, abs=0.01)


def test_wrong_files_and_configs_are_named(tmp_path):
    (tmp_path / "text.ast").write_text("no blocks here\n" * 9)
    (tmp_path / "own.ast").write_bytes(b"".join(BLOCKS))
    assert "holds no ASTERIX" in refusal(
        "fusion-node", "solve", tmp_path / "text.ast", "--config", NETWORK.path
    )
    assert "sac and sic" in refusal("fusion-node", "solve", tmp_path / "own.ast")
    assert "--listen" in refusal("fusion-node", "asterix-in")


def test_the_bridge_joins_a_multicast_group_on_loopback(start_node, cleanup):
    node, sender = start_node(config=NETWORK.config), socket.socket(type=socket.SOCK_DGRAM)
    flags = "--listen", "239.255.86.1:0", "--interface", "127.0.0.1", "--connect", node.input
    bridge = cleanup.enter_context(
        started("fusion-node", "asterix-in", *flags, "--config", NETWORK.path)
    )
    port = int(next(line for line in bridge.stderr if "listening" in line).split(":")[-1])
    with sender:
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        for datagram in (b"rubbish", plot_block(), plot_block(), plot_block(i140=130)):
            sender.sendto(datagram, ("239.255.86.1", port))
    node.wait_until(lambda: len(node.estimates) == 2)
    bridge.terminate()
    assert "2 plots passed on; 1 damaged blocks or runs of them; 1 repeated" in bridge.stderr.read()
