"""Plots, fixes of bearings and their tracks, as other systems get them."""

import json
from functools import cache

import pytest
from msgspec.structs import astuple, replace

from fusion_node.bridges.asterix import Encoder
from fusion_node.bridges.cot import cot_event
from fusion_node.bridges.sbs import sbs_line
from fusion_node.cli.tail import _line
from fusion_node.config.network import Network
from fusion_node.outputs.geojson import GeoJsonWriter
from fusion_node.stonesoup import detection_of
from fusion_node.wire.messages import Geodetic
from sim.scenario import Detection, FalseAlarms, load_scenario
from sim.study.flights import flown, through_node
from tests.tracking.test_asterix import decoded


@cache
def published(name, is_secondary=False):
    """The network, its origin, its last estimate, and its first target's latest track."""
    scenario, network = load_scenario(name)
    # The ranges of two radars would tell a height between them.
    network = Network(replace(network.config, transmitters=network.config.transmitters[:1]))
    detection = Detection(named=is_secondary, states_height=is_secondary)
    own = replace(scenario, targets=scenario.targets[:1], false_alarms=FalseAlarms())
    steps = list(through_node(network, flown((replace(own, detection=detection), network), 25)))
    estimate, track = ([one for step in steps for one in step[k]][-1] for k in (1, 2))
    return network, Geodetic(*astuple(network.frame.origin)), estimate, track


def test_asterix_tells_plots_from_bearings_and_guessed_heights_from_stated_ones(tmp_path):
    encoder, blocks = Encoder(0, 1), []
    for case in ("plots", False), ("plots", True), ("bearings", False):
        _, encoder.origin, estimate, track = published(*case)
        blocks += encoder.radar_plot(estimate), encoder.track(track)
    plot, primary, _, secondary, bearings, _ = decoded(blocks, tmp_path)
    assert (plot["015_020_MOMU"], bearings["015_020_MOMU"]) == (0, 2)
    assert primary["062_080_SRC"] == 4 != secondary["062_080_SRC"]
    assert "062_380_ADR_VALUE" not in primary
    assert secondary["062_380_ADR_VALUE"] == 0x3C6581


def test_sbs_and_cot_have_a_plots_address_and_sbs_no_guessed_altitude():
    (_, origin, _, primary), (*_, secondary) = published("plots", False), published("plots", True)
    guessed, stated = (sbs_line(t, origin, 0.0, "readsb").split(b",") for t in (primary, secondary))
    assert (guessed[4][:2], guessed[11], guessed[16]) == (b"FF", b"", b"")
    assert stated[4] == b"3C6581"
    assert 0.3048 * int(stated[11]) == pytest.approx(10_500, abs=200)
    assert b'callsign="3C6581"' in cot_event(secondary, origin, "a-u-A", 0, 10)


def test_a_fix_of_bearings_reaches_a_map_the_tail_and_stone_soup(tmp_path):
    network, _, estimate, _ = published("bearings", False)
    assert (len(estimate.measurements), len(estimate.angles)) == (0, 4)
    with (tmp_path / "map.geojson").open("w") as file:
        writer = GeoJsonWriter(file, network, [])
        writer.estimate(estimate, [])
        writer.finish()
    features = json.loads((tmp_path / "map.geojson").read_text())["features"]
    kinds = [feature["properties"]["kind"] for feature in features]
    assert kinds == ["estimate", "ellipse", *["direction_finder"] * 4]
    assert _line(estimate, None).split()[6] == "4"
    assert detection_of(estimate, None).state_vector[:, 0].tolist() == estimate.position_m
