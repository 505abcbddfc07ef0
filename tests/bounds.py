"""Each shipped example, with kernels that check every index.

They are compiled apart from the usual ones, so only `make bounds` runs this file.
"""

import numpy as np
import pytest

from fusion_node.config.kinds import KINDS
from fusion_node.config.schema import EXAMPLES
from fusion_node.model.records import MOST_LINKS, LoadedScan
from fusion_node.model.scan import pack
from fusion_node.numerics.jit import entry, inlined
from fusion_node.numerics.records import Records
from fusion_node.offline.replay import solve_messages
from fusion_node.offline.run import Run
from fusion_node.tracking.follow import MOST_ASSIGNMENTS, follow_scans
from fusion_node.tracking.records import AssignmentRecord, Claim, Message
from sim.scenario import load_scenario
from sim.study.faults import flown
from tests.support.filters import new_tables, paths_of, scan_of
from tests.support.short_runs import run_example

NAMES = sorted(path.parent.name for path in EXAMPLES.glob("*/scenario.toml"))


def test_the_examples_are_of_every_kind():
    assert {load_scenario(name)[1].kind.name for name in NAMES} == set(KINDS)


@pytest.mark.parametrize("name", NAMES)
def test_no_index_is_out_of_bounds(name):
    outcome = run_example(name, 40)
    assert outcome["fixes_m"]
    assert outcome["tracks_m"]


def test_the_tracker_does_check_its_indices():
    """The short table is a part of the whole, so that without the checks nothing foreign is read."""
    *tables, sensors = new_tables()
    outputs = Claim.zeros(1), Message.zeros(8), AssignmentRecord.zeros(MOST_ASSIGNMENTS)
    scans = pack([scan_of(paths_of(np.full(3, 5e3))[:, None])], 0)
    follow_scans(*scans, (0, 0, 0), *tables, sensors, *outputs)
    with pytest.raises(IndexError):
        follow_scans(*scans, (0, 0, 0), *tables, sensors[:2], *outputs)


@inlined
def _sensor_of(scan: LoadedScan, k: int) -> int:
    return scan.links[k].sensor


@entry
def _read_link(scans: Records[LoadedScan], k: int) -> int:
    return _sensor_of(scans[0], k)


def test_an_array_within_a_record_is_checked_too():
    scans = LoadedScan.untouched_zeros()
    assert _read_link(scans, MOST_LINKS - 1) == 0
    with pytest.raises(IndexError):
        _read_link(scans, MOST_LINKS)


@pytest.mark.parametrize("name", [*NAMES, "watch"])
def test_smoothing_and_zones_keep_within_bounds(name):
    scenario, network = load_scenario(name)
    tracks = []
    run = Run(network.unhurried(), take_tracks=tracks.extend, smooths=True)
    for _ in solve_messages(run, flown(scenario, network, 40, 0)):
        pass
    assert tracks
