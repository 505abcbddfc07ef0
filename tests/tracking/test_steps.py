"""The steps of the tracker's cycle, called one at a time on a loaded scan."""

import numpy as np
import pytest

from fusion_node.association.hypotheses import candidates_of, hypotheses_of
from fusion_node.filtering.gaussian import Gaussian
from fusion_node.filtering.imm import mix
from fusion_node.model.records import MISS, echoes_of, links_of
from fusion_node.tracking.follow import associate, prepare_scan, start_tracks, update_tracks
from fusion_node.tracking.records import AssignmentRecord, live_tracks
from fusion_node.tracking.tentative import follow_tentative_tracks
from tests.support.filters import SIGMA_M, load, new_store, paths_by_state, paths_of, scan_of

STARTS_M = np.array([[4e3, 3e3, 7e3], [-6e3, 9e3, 5e3]])
VELOCITIES_MPS = np.array([[150.0, -90, 0], [-60, 120, 0]])
STEP_S = 0.1
NEXT_M = STARTS_M + STEP_S * VELOCITIES_MPS


def paths_for(targets_m):
    return np.transpose([paths_of(target) for target in targets_m])


def by_link(store, field):
    return np.array([echoes_of(store.scan, link)[field] for link in links_of(store.scan)])


def mixture_of(modes):
    mix(modes.states, modes.probabilities, mixture := Gaussian.new())
    return mixture.mean[:3], mixture.covariance[:3, :3]


def cycle(store, scan):
    assignments = AssignmentRecord.zeros(32)
    store.memory.gives_assignments, store.memory.assignments = True, 0
    load(store, scan)
    prepare_scan(store)
    associate(store)
    update_tracks(store)
    follow_tentative_tracks(store)
    start_tracks(store, assignments)
    return assignments[: store.memory.assignments]


def establish(store):
    live_tracks(store)["is_established"], live_tracks(store)["existence"] = True, 0.9


@pytest.fixture
def store():
    """With a track that has just begun at each target."""
    store = new_store()
    cycle(store, scan_of(paths_for(STARTS_M), 0.0, STARTS_M))
    return store


def test_a_prepared_scan_has_its_clutter_its_groups_and_its_fixes_evidence():
    store, paths_m = new_store(), paths_for(STARTS_M)
    paths_m[3, 1] += 8 * SIGMA_M
    rows = [*paths_m[:4], [*paths_m[4], paths_m[4, 0] + 0.5 * SIGMA_M]]
    load(store, scan_of(rows, 0.0, STARTS_M))
    prepare_scan(store)
    scan, last = store.scan, store.scan.links[4]
    assert [link.end - link.first_group for link in links_of(scan)] == [0, 0, 0, 0, 1]
    assert echoes_of(scan, last)["group"].tolist() == [last.first_group, MISS, last.first_group]
    assert scan.echoes[last.first_group].values[0] == pytest.approx(paths_m[4, 0] + 0.25 * SIGMA_M)
    for link in links_of(scan):
        assert (echoes_of(scan, link)["log_clutter"] < -np.log(SIGMA_M)).all()
    assert scan.fixes[0].log_evidence > scan.fixes[1].log_evidence + 10


def test_each_fix_that_no_track_has_starts_one():
    store = new_store()
    assignments = cycle(store, scan_of(paths_for(STARTS_M), 0.0, STARTS_M))
    tracks = live_tracks(store)
    assert tracks[["serial", "number"]].tolist() == [(1, 0), (2, 0)]
    for track, position_m in zip(tracks, STARTS_M, strict=True):
        slopes, (mean, covariance) = paths_by_state(position_m) / SIGMA_M, mixture_of(track.modes)
        np.testing.assert_allclose(mean, position_m, atol=0.01)
        np.testing.assert_allclose(covariance, np.linalg.inv(slopes.T @ slopes), atol=0.01)
    expected = [(n + 1, sensor, n, True) for n in range(2) for sensor in range(5)]
    assert assignments[["serial", "sensor", "detection", "starts_track"]].tolist() == expected


def test_each_track_is_associated_with_its_own_echoes_and_no_false_one(store):
    establish(store)
    paths_m = paths_for(NEXT_M)
    load(store, scan_of(np.c_[paths_m[:, 1], paths_m[:, 0] + 2e3, paths_m[:, 0]], STEP_S))
    prepare_scan(store)
    associate(store)
    association = store.memory.association
    assert candidates_of(association)["track"].tolist() == [0, 1]
    for candidate, index in zip(candidates_of(association), (2, 0), strict=True):
        best = association.hypotheses[candidate.best]
        assert store.scan.echoes["index"][best.picks[:5]].tolist() == [index] * 5
        assert best.probability > 0.95
        assert hypotheses_of(association, candidate)["probability"].sum() == pytest.approx(1)
    update_tracks(store)
    assert by_link(store, "owner").tolist() == [[1, MISS, 0]] * 5
    np.testing.assert_allclose(by_link(store, "claimed"), [[1, 0, 1]] * 5, atol=0.02)


def test_a_track_that_is_heard_gains_and_one_that_is_not_loses(store):
    before = live_tracks(store)["existence"].copy()
    cycle(store, scan_of(paths_for(NEXT_M[:1]), STEP_S))
    heard, silent = live_tracks(store)
    assert heard.existence > 0.99 > before[0]
    assert silent.existence < 0.2 * before[1]
    assert (heard.time, silent.time) == (pytest.approx(STEP_S), 0.0)
    (predicted, spread), slopes = mixture_of(heard.predicted), paths_by_state(NEXT_M[0]) / SIGMA_M
    covariance = np.linalg.inv(np.linalg.inv(spread) + slopes.T @ slopes)
    mean = predicted + covariance @ slopes.T @ slopes @ (NEXT_M[0] - predicted)
    np.testing.assert_allclose(heard.position, mean, atol=0.2)
    assert heard.position_sigma == pytest.approx(np.sqrt(np.trace(covariance)), rel=0.02)


def test_a_fix_of_a_tracks_own_echoes_starts_no_other(store):
    establish(store)
    targets_m = np.array([*NEXT_M, (9e3, -2e3, 3e3)])
    assignments = cycle(store, scan_of(paths_for(targets_m), STEP_S, targets_m))
    assert live_tracks(store)["serial"].tolist() == [1, 2, 3]
    assert set(assignments[["serial", "detection"]].tolist()) == {(3, 2)}
