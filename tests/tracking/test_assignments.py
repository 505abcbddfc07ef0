"""The detections that the tracker says it took, against the simulator's record of their sources."""

import math
from collections import Counter, defaultdict

import pytest
from msgspec.structs import replace

from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from sim.scenario import Clutter, Scenario, Target, load_scenario
from sim.study.flights import flown
from sim.traffic import CLUTTER
from tests.support.scenes import PAPER


def radar_scene():
    targets = Target((19e3, 1200, 800), (-150, 40, 0)), Target((21e3, -900, 500), (100, 80, 5))
    return Scenario(targets=targets, clutter=Clutter(30e3, 50e3, 1.0, 1.0)), PAPER


def passive_scene():
    scenario, network = load_scenario("passive")
    return replace(scenario, targets=scenario.targets[:2]), network


def followed(scene, seconds, gives_assignments=True):
    """The assignments, the track messages, and the source of each detection."""
    network, counters, sources, tracks = scene[1], new_counters(), {}, []
    intake, pipeline = Intake(network, counters), Pipeline(network, counters)
    if gives_assignments:
        pipeline.tracker.give_assignments()
    for dwell in flown(scene, seconds):
        intake.join.expire(now := dwell.time_us / 1e6)
        for report, own in zip(dwell.reports, dwell.sources, strict=True):
            sensor = network.ids.index(report.sensor)
            intake.join.add(intake.sensors[sensor], report, now)
            sources |= {(report.time_us, sensor, n): source for n, source in enumerate(own)}
        pipeline.solve(intake.join.backlog.take(-math.inf, 1 << 60))
        tracks += pipeline.take_tracks()
    return pipeline.tracker.assignments, tracks, sources


@pytest.mark.parametrize(("scene", "seconds"), [(radar_scene, 3), (passive_scene, 30)])
def test_each_track_takes_its_own_targets_detections(scene, seconds):
    assignments, tracks, sources = followed(scene(), seconds)
    taken = defaultdict(list)
    for each in assignments:
        assert 0.5 < each.probability < 1 + 1e-9 or not each.serial
        if each.number:
            taken[each.number].append((each.time_us, each.sensor, each.detection))
    assert set(taken) == {track.track for track in tracks} == {1, 2}
    targets, given = [], Counter(sources.values())
    for detections in taken.values():
        counts = Counter(sources[detection] for detection in detections)
        (target,) = set(counts) - {CLUTTER}
        assert len(detections) == len(set(detections))
        assert counts[target] > 0.7 * given[target]
        # A false echo that falls beside the target's own passes for a part of it.
        assert counts[CLUTTER] < 0.02 * counts[target]
        targets.append(target)
    assert sorted(targets) == [0, 1]


@pytest.mark.parametrize(("scene", "seconds"), [(radar_scene, 1), (passive_scene, 10)])
def test_there_are_none_unless_asked_for_and_asking_changes_no_track(scene, seconds):
    assignments, tracks, _ = followed(scene(), seconds, gives_assignments=False)
    assert assignments == []
    assert tracks == followed(scene(), seconds)[1] != []
