"""What real receivers and their neighbours do to the bridges."""

import contextlib
import errno
import signal
import socket

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.bridges.beast.aircraft import Sky
from fusion_node.bridges.beast.receiver import Receiver
from fusion_node.bridges.beast.stream import TICKS_HZ
from fusion_node.bridges.cot import cot_event
from fusion_node.bridges.sbs import date_of, sbs_line
from fusion_node.cli.sbs import why_not_listening
from fusion_node.config.network import load_network
from fusion_node.config.schema import Site, Tracking
from fusion_node.config.tomlfile import as_toml
from fusion_node.wire.messages import Geodetic, Track
from sim.mode_s import airborne_position, all_call_reply, beast_frame
from sim.scenario import load_scenario
from tests.support.commands import refusal, started
from tests.support.scenes import PAPER

SCENARIO, NETWORK = load_scenario("dongles")
NOW_US = 1_800_000_000_000_000
HELLO, STRAY = all_call_reply(5), b"\x1a4" + b"\x55" * 21


def status_frame(gps_status=0x9F, settings=0x15):
    return b"\x1a4" + bytes(7) + bytes([settings, 0, gps_status]) + bytes(11)


def counted(second):
    return beast_frame(10**9 + second * TICKS_HZ, HELLO)


def gps_stamped(second):
    return beast_frame((NOW_US // 10**6 + second) % 86_400 << 30 | 64_000, HELLO)


def errors_s(receiver, data_at, seconds=12):
    """By second, how far the time of its one Mode S frame is from the truth, if that was sent on."""
    errors = {}
    for second in range(seconds):
        now_us = NOW_US + 10**6 * second
        for report in receiver.reports(data_at(second), second, now_us):
            errors[second] = 1e-6 * (report.time_us - now_us) + report.delays_s[-1]
    return errors


def north(is_free, **options):
    return Receiver("north", is_free, Sky(NETWORK), **options)


def all_right(seconds):
    return pytest.approx(dict.fromkeys(seconds, 0.0), abs=1e-6)


@pytest.mark.parametrize("at", [0, 4])
def test_a_stray_status_leaves_a_dongle_a_dongle(at):
    errors = errors_s(north(True), lambda second: STRAY * (second == at) + counted(second))
    assert errors == all_right(range(1, 12))


def test_random_bytes_leave_a_dongle_a_dongle():
    for seed in range(30):
        noise = np.random.default_rng(seed).bytes(1 << 15) + bytes(30)
        errors = errors_s(north(True), lambda s, noise=noise: counted(s) + noise * (s == 3))
        assert errors[11] == pytest.approx(0, abs=1e-6)


def test_a_stray_status_leaves_a_radarcape_a_radarcape():
    stray = status_frame(0x00, settings=0x01)
    errors = errors_s(north(False), lambda s: status_frame() + stray * (s == 4) + gps_stamped(s))
    assert errors == all_right(range(1, 12))


def test_a_radarcape_is_believed_from_its_second_status_until_they_stop():
    receiver = north(False)
    errors = errors_s(receiver, lambda s: gps_stamped(s) + status_frame() * (s < 4))
    assert errors == all_right(range(3, 9))
    assert receiver.counts["no_gps_time"] == 5


@pytest.mark.parametrize("is_free", [True, False])
def test_gps_stamps_with_no_status_are_named_and_can_be_stated(is_free):
    errors_s(receiver := north(is_free), gps_stamped)
    assert "look like GPS times" in receiver.lasting_fault
    assert "--gps north" in receiver.lasting_fault
    receiver = north(is_free, is_stated_gps=True)
    assert errors_s(receiver, gps_stamped) == all_right(range(1, 12))
    assert receiver.lasting_fault is None


def test_gps_is_stated_only_of_a_receiver_that_is_read():
    words = "beast", "north=127.0.0.1:1", "--gps", "east", "--config", NETWORK.path
    assert "--gps east" in refusal("fusion-node", *words)


@pytest.mark.parametrize("gps_status", [0xBF, 0xA0, 0x80])
def test_a_radarcape_that_has_lost_gps_is_refused_until_it_has_it_again(gps_status):
    def data_at(second):
        return status_frame(gps_status if 3 <= second < 15 else 0x9F) + gps_stamped(second)

    assert errors_s(receiver := north(False), data_at, 17) == all_right([1, 2, 15, 16])
    assert receiver.counts["gps_unsynchronised"] == 12
    errors_s(receiver := north(False), data_at, 15)
    assert "not synchronised" in receiver.lasting_fault


def positions_heard(at, control=None):
    receiver = north(True)
    frames = [airborne_position(0xABCDEF, at, is_odd, control) for is_odd in (False, True, False)]
    data = b"".join(beast_frame(1000 * k, frame) for k, frame in enumerate(frames, 1))
    return list(receiver.reports(data, 0.0, NOW_US)), receiver.counts


@pytest.mark.parametrize(
    ("feet", "control", "emitter"),
    [
        (50_025, None, "abcdef"),
        (50_175, 0, "abcdef"),
        (3000, 0, "abcdef"),
        (3000, 1, "~abcdef"),
    ],
)
def test_high_aircraft_and_devices_that_are_no_transponders_are_beacons(feet, control, emitter):
    (report,), _ = positions_heard(Geodetic(48.2, 9.1, 0.3048 * feet), control)
    true_m = NETWORK.frame.local(Geodetic(48.2, 9.1, 0.3048 * feet + 48))
    assert report.emitters[-1] == emitter
    assert report.beacon_positions_m[-1] == pytest.approx(true_m, abs=5)


@pytest.mark.parametrize(
    ("control", "reason"), [(2, "rebroadcast"), (6, "rebroadcast"), (7, "other_format")]
)
def test_what_a_ground_station_says_of_an_aircraft_is_counted_as_that(control, reason):
    reports, counts = positions_heard(Geodetic(48.2, 9.1, 900.0), control)
    assert (reports, counts[reason], counts["unknown_address"]) == ([], 3, 0)


def test_a_port_that_is_taken_gets_its_likely_holder_and_another_port():
    taken = OSError(errno.EADDRINUSE, "Address already in use")
    assert "PiAware" in why_not_listening("127.0.0.1", 30105, taken)
    with socket.create_server(("127.0.0.1", 0)) as holder:
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        line = refusal("fusion-node", "sbs", f"tcp://{address}", "--listen", address, code=1)
    assert "another program" in line and "--listen 127.0.0.1:31105" in line


def test_sbs_follows_a_geoid_that_a_reload_changes(start_node, radar_for, cleanup):
    placed = replace(PAPER.config.node, origin=Site(48.0, 9.0, 0.0))
    node = start_node(node=placed, tracking=Tracking())
    radar, text = radar_for(node), bytearray()
    sbs = cleanup.enter_context(
        started("fusion-node", "sbs", node.output, "--listen", "127.0.0.1:0")
    )
    address = "127.0.0.1", int(sbs.stderr.readline().split(":")[-1])
    client = cleanup.enter_context(socket.create_connection(address))

    def geoids_m():
        """What each line has taken off the height of its track."""
        with contextlib.suppress(BlockingIOError):
            text.extend(client.recv(1 << 16, socket.MSG_DONTWAIT))
        heights_m = {
            f"{date_of(track['time_us']):%H:%M:%S.%f}"[:-3]: track["geodetic"]["height_m"]
            for track in node.tracks
        }
        lines = [line.split(",") for line in text.decode().split("\r\n")[:-1] if line]
        return {
            round(heights_m[line[7]] - 0.3048 * int(line[11]))
            for line in lines
            if line[7] in heights_m
        }

    assert node.wait_until(geoids_m, radar.dwell) == {0}
    config = load_network(node.config_file).config
    changed = replace(config, node=replace(placed, geoid_height_m=100.0))
    node.config_file.write_text(as_toml(changed))
    node.process.send_signal(signal.SIGHUP)
    node.wait_until(lambda: geoids_m() == {0, 100}, radar.dwell)


def test_level_flight_far_from_the_origin_has_no_climb_and_its_own_heading():
    here, ahead = (NETWORK.frame.local(Geodetic(48.3 + north, 10.6, 9e3)) for north in (0, 1e-5))
    velocity_mps = 230 * np.subtract(ahead, here) / np.linalg.norm(np.subtract(ahead, here))
    at, spread = Geodetic(48.3, 10.6, 9e3), np.eye(3).tolist()
    track = Track(1, "n", 0, 0, NOW_US, 7, False, here, velocity_mps.tolist(), spread, [], at)
    fields = sbs_line(track, NETWORK.frame.origin, 0.0, "readsb").split(b",")
    assert (fields[13], fields[16]) == (b"0", b"0")
    assert b'speed="230.00"' in cot_event(track, NETWORK.frame.origin, "a-u-A", NOW_US, 5.0)
