"""What the running command sends, as tshark reads it."""

import json
import socket
import subprocess

import numpy as np
import pymap3d
import pytest
from msgspec.structs import astuple

from fusion_node.bridges.asterix import Encoder, correlations
from fusion_node.wire.messages import Estimate, Geodetic, Track
from sim.scenario import load_scenario
from tests.support.commands import refusal, run, started, system_program
from tests.support.pcaps import pcap_of

FOOT_M = 0.3048


def decoded(datagrams, folder):
    """For each, its fields by name, such as 062_105_LAT."""
    (folder / "sent.pcap").write_bytes(pcap_of(datagrams))
    command = [system_program("tshark"), "-n", "-r", folder / "sent.pcap", "-T", "json"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "malformed" not in text.lower()

    def leaves(tree):
        for name, value in tree.items():
            if isinstance(value, dict):
                yield from leaves(value)
            elif value and name[8:11].isdigit():
                yield (
                    name.removeprefix("asterix."),
                    int(value, 16) if "x" in value else float(value),
                )

    return [dict(leaves(packet["_source"]["layers"]["asterix"])) for packet in json.loads(text)]


def on_own_axes(message, origin):
    """The rotation to east, north and up at the target."""
    earth = np.array(pymap3d.enu2uvw(*np.eye(3), origin.latitude_deg, origin.longitude_deg))
    at = message["geodetic"]
    return np.array(pymap3d.ecef2enuv(*earth, at["latitude_deg"], at["longitude_deg"]))


def expected_fields(message, category, origin):
    """By field: the node's value, and one step."""
    turn, (latitude, longitude, height) = on_own_axes(message, origin), message["geodetic"].values()
    spread, time_s = (
        turn @ message["covariance_m2"] @ turn.T,
        message["time_us"] % 86_400_000_000 / 1e6,
    )
    x, y, z = np.sqrt(spread.diagonal())
    if category == "062":
        east, north, up = turn @ message["velocity_mps"]
        return {
            "070_VALUE": (time_s, 1 / 128),
            "105_LAT": (latitude, 180 / 2**25),
            "105_LON": (longitude, 180 / 2**25),
            "130_VALUE": (height / FOOT_M, 6.25),
            "185_VX": (east, 0.25),
            "185_VY": (north, 0.25),
            "220_VALUE": (60 * up / FOOT_M, 6.25),
            "040_VALUE": (message["track"], 0),
            "500_APC_X": (x, 0.5),
            "500_APC_Y": (y, 0.5),
            "500_COV_VALUE": (np.sign(spread[0, 1]) * abs(spread[0, 1]) ** 0.5, 0.5),
            "500_AGA_VALUE": (min(z / FOOT_M, 255 * 6.25), 6.25),
        }
    if category == "015":
        return {
            "145_VALUE": (time_s, 1 / 128),
            "600_P84_LATITUDE": (latitude, 180 / 2**31),
            "600_P84_LONGITUDE": (longitude, 180 / 2**31),
            "601_GH_VALUE": (height, 0.01),
            "600_HPP_SDHPX": (x, 0.25),
            "600_HPP_SDHPY": (y, 0.25),
            "601_SDGH_VALUE": (z, 0.01),
            "600_HPP_COSDHPXY": (spread[0, 1] / x / y, 1 / 128),
            "601_COGHHP_X": (spread[0, 2] / x / z, 1 / 128),
            "601_COGHHP_Y": (spread[1, 2] / y / z, 1 / 128),
        }
    return {
        "140_VALUE": (time_s, 1 / 128),
        "041_LAT": (latitude, 180 / 2**25),
        "041_LON": (longitude, 180 / 2**25),
        "105_VALUE": (height / FOOT_M, 6.25),
        "500_SDP_X": (x, 0.25),
        "500_SDP_Y": (y, 0.25),
        "500_SDH_VALUE": (z, 0.5),
    }


@pytest.mark.parametrize(("example", "plots"), [("passive", "015"), ("aircraft", "020")])
@pytest.mark.sweep_except("aircraft-020")
def test_tshark_finds_the_nodes_values_within_one_step(
    start_node, tmp_path, cleanup, example, plots
):
    system_program("tshark")
    network, datagrams = load_scenario(example)[1], []
    node, listener = (
        start_node(config=network.config),
        cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)),
    )
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    listener.bind(("127.0.0.1", 0))
    listener.setblocking(False)

    def has_enough():
        try:
            while True:
                datagrams.append(listener.recv(2048))
        except BlockingIOError:
            return (
                min(sum(data[0] == int(kind) for data in datagrams) for kind in ("062", plots))
                >= 40
            )

    to = f"127.0.0.1:{listener.getsockname()[1]}"
    with started(
        "fusion-node", "asterix", node.output, "--to", to, "--sac", 7, "--sic", 9
    ) as bridge:
        assert f"CAT{plots} and CAT062" in bridge.stderr.readline()
        with started("radar-sim", "--scenario", example, "--snr", 20, "--connect", node.input):
            node.wait_until(has_enough)
    node.stop()

    origin = network.frame.origin
    wanted = {
        kind: [expected_fields(message, kind, origin) for message in messages]
        for kind, messages in (("062", node.tracks), (plots, node.estimates))
    }
    for data, fields in zip(datagrams, decoded(datagrams, tmp_path), strict=True):
        kind = f"{data[0]:03}"
        assert (fields[f"{kind}_010_SAC"], fields[f"{kind}_010_SIC"]) == (7, 9)
        errors = (
            {
                name: abs(fields[f"{kind}_{name}"] - value) / (1.001 * step + 1e-12)
                for name, (value, step) in own.items()
            }
            for own in wanted[kind]
        )
        nearest = min(errors, key=lambda own: sum(min(error, 5) for error in own.values()))
        assert max(nearest.values()) <= 1, nearest


def test_a_value_that_does_not_fit_is_left_out_or_stops_at_the_greatest(tmp_path):
    at, spread = Geodetic(-33.9, -179.9999999, 90e3), 1e12 * np.eye(6)
    track = Track(
        1,
        "n",
        1,
        0,
        0,
        2**40,
        False,
        [0, 0, 0],
        [9000, 0, 5000],
        spread[:3, :3].tolist(),
        spread.tolist(),
        at,
    )
    encoder = Encoder(0, 1)
    encoder.origin = at
    (fields,) = decoded([encoder.track(track)], tmp_path)
    assert not {"062_130_VALUE", "062_185_VX", "062_220_VALUE"} & set(fields)
    assert (fields["062_500_APC_X"], fields["062_500_AGA_VALUE"]) == (65535 / 2, 255 * 6.25)
    assert (fields["062_105_LAT"], fields["062_105_LON"]) == pytest.approx(
        astuple(at)[:2], abs=1e-5
    )


def test_rounding_leaves_a_thin_ellipsoid_positive_definite():
    rng, spoilt = np.random.default_rng(0), 0
    for _ in range(300):
        root = np.linalg.qr(rng.normal(size=(3, 3)))[0] * 10 ** rng.uniform(0, 4, 3)
        covariance = root @ root.T
        sigmas, (a, b, c) = np.sqrt(covariance.diagonal()), correlations(covariance)
        assert np.linalg.eigvalsh([[128, a, b], [a, 128, c], [b, c, 128]])[0] > 0
        spoilt += np.linalg.eigvalsh(np.round(128 * covariance / sigmas / sigmas[:, None]))[0] <= 0
    assert spoilt > 30


def test_it_needs_an_origin_and_says_so(node):
    assert "node.origin" in run("fusion-node", "asterix", node.output, code=2).stderr
    assert "127.0.0.1:8600" in refusal("fusion-node", "asterix", node.output, "--to", "nowhere")


def test_a_multilaterated_aircraft_has_its_address_technology_and_signed_correlation(tmp_path):
    encoder, at = Encoder(0, 1), Geodetic(48.0, 9.0, -600.0)
    encoder.origin, encoder.is_multilateration = at, True
    spread = [[100.0, -60, 0], [-60, 100, 0], [0, 0, 100]]
    fix = Estimate(
        1, "n", 0, 0, -1, 1, "tdoa", [], spread, [], [], [], (), 0, None, 0, at, None, "3c00ab"
    )
    track = Track(
        1, "n", 1, 0, 0, 1, False, [], [0, 0, 0], spread, np.eye(6).tolist(), at, "3c00ab"
    )
    blocks = [encoder.emitter_plot(fix), encoder.track(track)]
    plot, fields = decoded(blocks, tmp_path)
    assert b"\x00\x01\x40" in blocks[0]  # the source, and then Mode S alone
    assert plot["020_220_VALUE"] == fields["062_380_ADR_VALUE"] == 0x3C00AB
    assert plot["020_500_SDP_XY"] in (-0.5, 2**14 - 0.5)  # tshark reads it without a sign
    assert fields["062_080_SRC"] == 7 and "062_130_VALUE" not in fields
