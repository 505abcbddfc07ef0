import os
import re

import pytest
from msgspec.structs import replace

from fusion_node import Beam
from fusion_node.config.network import Network
from fusion_node.config.schema import Receiver
from fusion_node.offline.geometry import geometry_warnings
from tests.support.commands import refusal, run
from tests.support.scenes import PAPER

FLAT = [(900, 700, 0), (-400, 800, 0), (300, -900, 0)]


@pytest.mark.sweep
def test_the_papers_network_resolves_what_the_reference_says():
    """Its sigmas are those of 0 dB at 20 km."""
    output = run("fusion-node", "check", env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout
    cells = re.search(r"(?m)^ *20,000 .*", output)[0].replace(",", "").split()
    assert [float(cell) for cell in cells[4:7]] == pytest.approx([2750, 1650, 1730], rel=0.06)
    assert "add almost nothing to the beam" in output


@pytest.mark.parametrize(
    ("sites", "beam", "words"),
    [
        (FLAT, Beam(90, 0, 7, 5), ["Mirror"]),
        (FLAT, None, ["Mirror"]),
        (FLAT, Beam(90, 6, 7, 5), []),
        ([(0, 500, 0), (0, -900, 0)], None, ["collinear"]),
        ([*FLAT, FLAT[0], (0, 0, 900)], None, ["rx0 and rx3 are coincident"]),
    ],
)
def test_geometry_warnings(sites, beam, words):
    receivers = tuple(Receiver(f"rx{i}", 1e-8, site) for i, site in enumerate(sites))
    transmitter = replace(PAPER.config.transmitter, beam=beam)
    network = Network(replace(PAPER.config, transmitter=transmitter, receivers=receivers))
    for word, warning in zip(words, geometry_warnings(network), strict=True):
        assert word in warning


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fusion-node check --config nowhere.toml", "nowhere.toml: cannot be read"),
        ("fusion-node solve nowhere.csv", "nowhere.csv: cannot be read"),
        ("fusion-node tail 5556", "write it like tcp://"),
        ("fusion-node tail --count 0", "--count"),
        ("fusion-node tail --node-key a.key", "go together"),
        ("fusion-node --confg x", "fusion-node --help"),
        ("radar-sim", "--snr is missing"),
        ("radar-sim --snr nan", "--snr"),
        ("radar-sim --snr 0 --scenario nope", "crowded, paper, scan, traffic"),
    ],
)
def test_bad_usage_gets_one_line(arguments, words, tmp_path):
    assert words in refusal(*arguments.split(), cwd=tmp_path)
