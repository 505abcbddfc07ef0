"""The Beast bridge and the SBS server, up to a run through Debian's dump1090."""

import asyncio
import contextlib
import socket
import subprocess
from collections import Counter
from itertools import islice

import numpy as np
import pytest
import rs1090

from fusion_node.bridges.beast.aircraft import MOST_AIRCRAFT, Sky
from fusion_node.bridges.beast.cpr import decode_pair
from fusion_node.bridges.beast.receiver import MOST_FRAMES_HZ, Receiver
from fusion_node.bridges.beast.stream import TICKS_HZ, Parser
from fusion_node.bridges.sbs import sbs_line
from fusion_node.cli.sbs import Clients
from fusion_node.wire.messages import Geodetic, Track
from sim.beast import TARGETS, beast_steps
from sim.flights import Flights
from sim.mode_s import airborne_position, all_call_reply, altitude_reply, beast_frame
from sim.scenario import load_scenario
from tests.support.commands import refusal, started, system_program
from tests.support.scenes import ROOT

CAPTURE = ROOT.parent / "shared" / "data" / "beast-capture" / "capture.beast"
SCENARIO, NETWORK = load_scenario("dongles")
NOW_US = 1_800_000_000_000_000


def pieces(data, rng, longest):
    start = 0
    while start < len(data):
        yield data[start : (start := start + int(rng.integers(1, longest + 1)))]


def parsed(chunks):
    parser = Parser(counts := Counter())
    return [frame for chunk in chunks for frame in parser.feed(chunk)], +counts


def heard(*frames, is_free=True):
    receiver = Receiver("north", is_free, Sky(NETWORK))
    return list(receiver.reports(b"".join(frames), 0.0, NOW_US)), receiver.counts


@pytest.mark.skipif(not CAPTURE.exists(), reason="the data is not beside the checkout")
@pytest.mark.parametrize("longest", [1, 7, 100, 10**6])
@pytest.mark.sweep_except("100")
def test_a_real_capture_is_read_whole(longest):
    data = CAPTURE.read_bytes()
    frames, counts = parsed(pieces(data, np.random.default_rng(longest), longest))
    assert counts == {"mode_ac": 5026, "short": 4942, "long": 3986}
    assert frames == parsed([data])[0]
    assert heard(data)[1]["repeated"] == len(frames) - len({stamp for _, stamp, _ in frames}) > 4000


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.sweep_except("[0-2]")
def test_damage_costs_only_the_frames_that_it_touches(seed):
    rng = np.random.default_rng(seed)
    good = [
        piece[2] for step in islice(beast_steps(SCENARIO, NETWORK, 20, seed), 6) for piece in step
    ]
    alphabet = np.frombuffer(b"\x1a\x1a\x1a12345\xe3\x00\xff\x8d", np.uint8)
    rubbish = [
        rng.choice([rng.choice(alphabet, 40), rng.integers(0, 256, 40, np.uint8)])[
            : rng.integers(40)
        ].tobytes()
        for _ in good
    ]
    # Two frames in a row after rubbish: it can swallow the first, but never both.
    data = b"".join(noise + frame + frame for noise, frame in zip(rubbish, good, strict=True))
    frames, counts = parsed(pieces(data, rng, 50))
    assert (frames, counts) == parsed([data])
    assert set(parsed(good)[0]) <= set(frames)
    assert counts["rubbish_bytes"] > 0
    _, counts = heard(data, *(beast_frame(k, rng.bytes(rng.choice([7, 14]))) for k in range(2000)))
    reasons = ("sent", "repeated", "no_time", "unknown_address", "of_a_beacon")
    assert counts["short"] + counts["long"] == sum(counts[reason] for reason in reasons)


def test_positions_agree_with_an_independent_decoder_anywhere_on_earth():
    for latitude, longitude in np.random.default_rng(0).uniform((-85, -180), (85, 180), (200, 2)):
        frames = [
            airborne_position(1, Geodetic(latitude, longitude, 3048.0), odd).hex()
            for odd in (False, True)
        ]
        said = [rs1090.decode(frame, reference=(latitude, longitude)) for frame in frames]
        at = decode_pair(*((own["lat_cpr"], own["lon_cpr"]) for own in said), True)
        assert said[1]["altitude"] == 10_000
        assert at == pytest.approx(
            (said[1]["latitude"], (said[1]["longitude"] + 180) % 360 - 180), abs=1e-7
        )
        assert at == pytest.approx((latitude, longitude), abs=5e-4)


def test_what_gives_no_arrival():
    hello, reply = all_call_reply(0xABCDEF), altitude_reply(0xABCDEF, 3048)
    frames = [
        (100, reply),
        (200, hello),
        (300, hello),
        (400, reply),
        (400, reply),
        (500, reply[:-1] + b"\0"),
    ]
    frames += [(stamp, reply) for stamp in (0, 2**48 - 1, 0xFF004D4C4154, 2**45, 600)]
    (report,), counts = heard(*(beast_frame(*frame) for frame in frames))
    assert report.emitters == ["abcdef"] * 3
    assert report.stated_heights_m == [None, *[pytest.approx(3048 + 48)] * 2]
    assert np.diff(report.delays_s) * TICKS_HZ == pytest.approx([100, 200])
    assert (counts["unknown_address"], counts["repeated"], counts["no_time"]) == (3, 1, 4)


def test_gps_times_are_those_of_the_frames_start_and_a_counter_is_no_shared_clock():
    hellos = [beast_frame(7 << 30 | 500_064_000 + k, all_call_reply(5)) for k in (0, 1000)]
    status = b"\x1a4" + bytes(7) + b"\x10\0\x9f" + bytes(11)
    (report,), _ = heard(status, *hellos, is_free=False)
    assert report.time_us % 86_400_000_000 == 7_500_001
    assert heard(*hellos, is_free=False)[1]["no_gps_time"] == 2


def test_a_counter_that_restarts_or_drifts_stays_near_this_machines_time():
    receiver, hello = Receiver("north", True, Sky(NETWORK)), all_call_reply(5)
    for second in range(0, 40_000, 4):
        frame = beast_frame(1 + round(second % 30_000 * TICKS_HZ * 1.0001), hello)
        for report in receiver.reports(frame, second, NOW_US + 10**6 * second):
            assert abs(report.time_us - NOW_US - 10**6 * second) < 450_000
    assert receiver.counts["sent"] == 9998


def test_the_limits_on_frames_and_on_aircraft():
    receiver = Receiver("north", True, sky := Sky(NETWORK))
    list(
        receiver.reports(
            b"".join(beast_frame(k, all_call_reply(k)) for k in range(1, 25_001)), 0.0, NOW_US
        )
    )
    assert receiver.counts["over_the_rate"] == 25_000 - 4 * MOST_FRAMES_HZ
    assert len(sky) == MOST_AIRCRAFT


def test_a_line_of_sbs_in_each_style():
    at, spread = Geodetic(48.5, -9.25, 3096.0), (100 * np.eye(3)).tolist()
    track = Track(
        1,
        "n",
        0,
        0,
        NOW_US + 250_000,
        7,
        False,
        [0, 0, 0],
        [100.0, 0, 5.08],
        spread,
        [],
        at,
        "3c00ab",
    )
    readsb, vrs = (
        sbs_line(track, at, 48.0, style).decode().rstrip().split(",") for style in ("readsb", "vrs")
    )
    assert readsb[:8] == ["MSG", "3", "1", "1", "3C00AB", "1", "2027/01/15", "08:00:00.250"]
    assert readsb[10:] == [
        "",
        "10000",
        "194",
        "90",
        "48.500000",
        "-9.250000",
        "1000",
        "",
        "",
        "14",
        "",
        "",
    ]
    assert (vrs[0], vrs[18:]) == ("MLAT", [""] * 4)
    track.emitter = "a,b\nMSG"
    assert sbs_line(track, at, 0.0, "readsb").split(b",")[4] == b"FF0007"


def test_a_slow_client_is_dropped_and_the_others_lose_nothing(capsys):
    async def scene():
        clients = Clients()
        async with await asyncio.start_server(clients.keep, "127.0.0.1", 0) as server:
            address = server.sockets[0].getsockname()
            with socket.create_connection(address):
                reader, writer = await asyncio.open_connection(*address)
                while len(clients._writers) < 2:
                    await asyncio.sleep(0.001)
                for _ in range(2000):
                    clients.send(b"x" * 10_000)
                    await reader.readexactly(10_000)
                writer.close()

    asyncio.run(scene())
    assert capsys.readouterr().err.count("did not keep up") == 1


def test_bad_arguments_get_one_line():
    flags = "--config", NETWORK.path
    assert "no receiver nord" in refusal("fusion-node", "beast", "nord=127.0.0.1:1", *flags)
    assert "must look like" in refusal("fusion-node", "beast", "north=127.0.0.1", *flags)
    assert "init dongles" in refusal("fusion-node", "beast", "north=127.0.0.1:1")


def free_ports(count):
    with contextlib.ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for _ in range(count)
        ]


def test_from_the_simulator_through_dump1090_to_sbs(start_node, cleanup):
    """The bridge starts before its receivers, and one of the five never answers."""
    program, node, ports = (
        system_program("dump1090-mutability"),
        start_node(config=NETWORK.config),
        free_ports(9),
    )
    words = [f"{name}=127.0.0.1:{port}" for name, port in zip(NETWORK.ids, ports[4:], strict=True)]
    bridge = cleanup.enter_context(
        started("fusion-node", "beast", *words, "--config", NETWORK.path, "--connect", node.input)
    )
    sbs = cleanup.enter_context(
        started("fusion-node", "sbs", node.output, "--listen", "127.0.0.1:0")
    )
    client = cleanup.enter_context(
        socket.create_connection(("127.0.0.1", int(sbs.stderr.readline().split(":")[-1])), 100)
    )
    for into, out in zip(ports[:4], ports[4:], strict=False):
        flags = f"--net-only --net-bind-address 127.0.0.1 --net-bi-port {into} --net-bo-port {out} --quiet"
        closed = "--net-ri-port 0 --net-ro-port 0 --net-sbs-port 0 --net-ro-interval 0.05"
        cleanup.callback(
            cleanup.enter_context(subprocess.Popen([program, *flags.split(), *closed.split()])).kill
        )
    connected = set()
    while len(connected) < 4:
        name, _, news = bridge.stderr.readline().partition(": ")
        connected |= {name} if news == "connected\n" else set()
    simulator = cleanup.enter_context(started("radar-sim", "beast", "--scenario", "dongles"))
    served = [int(word.rpartition(":")[2]) for word in simulator.stdout.readline().split()]
    pipes = [
        [cleanup.enter_context(socket.create_connection(("127.0.0.1", p))) for p in pair]
        for pair in zip(served, ports[:4], strict=False)
    ]
    text = bytearray()

    def carry():
        for source, sink in pipes:
            with contextlib.suppress(BlockingIOError):
                sink.sendall(source.recv(1 << 16, socket.MSG_DONTWAIT))
        with contextlib.suppress(BlockingIOError):
            text.extend(client.recv(1 << 16))

    client.setblocking(False)
    node.wait_until(
        lambda: all(text.count(b"%06X" % (TARGETS + k)) > 3 for k in (1, 2, 3, 4)), carry
    )
    flights = Flights(SCENARIO.targets, NETWORK)
    ways = np.array([flights.positions_m(t) for t in np.arange(0, 150, 0.1)])
    for line in text.decode().split("\r\n")[:-1]:
        if fields := line and line.split(","):
            assert len(fields) == 22
            at = NETWORK.frame.local(
                Geodetic(float(fields[14]), float(fields[15]), 0.3048 * int(fields[11]))
            )
            assert (
                np.linalg.norm(
                    (ways[:, int(fields[4], 16) - TARGETS - 1] - at)[:, :2], axis=1
                ).min()
                < 300
            )
    for process in (bridge, sbs):
        process.terminate()
        assert process.wait(20) == 0
    assert "sent" in bridge.stderr.read()
