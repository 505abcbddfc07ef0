"""The paper's network, exact delays, and the real flights."""

import functools
from pathlib import Path

import numpy as np
import pytest

from fusion_node.config.network import load_network

ROOT = Path(__file__).parents[2]
C = 299_792_458.0
PAPER = load_network()
TARGET_M = (19_000.0, 1_200.0, 800.0)

# Measured by K. Batstone, M. Oskarsson and K. Åström with Bitcraze; see docs/tables.md.
FLIGHTS = ROOT.parent / "shared" / "data" / "uwb-quadcopter"
needs_flights = pytest.mark.skipif(
    not FLIGHTS.is_dir(), reason="the quadcopter flights are not beside the checkout"
)


def exact_delays(sensors_m, targets_m):
    """(m,) for one target, or (N, m)."""
    distances = np.linalg.norm(np.asarray(targets_m)[..., None, :] - sensors_m, axis=-1)
    return (distances + distances[..., :1]) / C


@functools.lru_cache
def _paper_delays(targets_m):
    return exact_delays(PAPER.positions_m, np.reshape(targets_m, (-1, 3))).T.tolist()


def paper_reports(time_us, targets_m=(TARGET_M,)):
    """One noise-free dwell of the paper's network, as plain maps."""
    delays = _paper_delays(tuple(map(tuple, targets_m)))
    return [
        {"v": 1, "sensor": name, "time_us": time_us, "delays_s": list(own)}
        for name, own in zip(PAPER.ids, delays, strict=True)
    ]
