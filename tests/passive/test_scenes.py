"""Seeded passive radars against their truth. docs/passive.md has the figures over more layouts."""

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import Illuminator, Targets
from sim.scenario import Clutter, Detection, SensorTruth, Tone
from sim.scoring import Scorecard
from sim.study.flights import flown, score_tracks, through_node
from sim.study.following import passive_radars, pooled
from sim.study.passive import passive_scene
from sim.track_scoring import TrackScore
from tests.support.checks import assert_counters_add_up, assert_covariance
from tests.support.offline import OfflineNode


@pytest.mark.sweep
def test_five_pairs_hold_eight_aircraft_nearly_as_well_as_a_told_filter():
    figures = passive_radars(5, 0, range(8), seconds=60)
    assert figures["held"] >= 0.95
    assert figures["false"] < 0.02
    assert figures["rmse_m"] <= 1.5 * figures["told_rmse_m"]
    assert 2 < figures["nees"] < 5


@pytest.mark.sweep
def test_biases_of_80_m_are_found_and_the_tracks_stay_honest():
    scenario, network = scene = passive_scene(1, bias_m=80)
    score = score_tracks(scene, flown(scene, 90), from_s=15)
    assert score.held_share > 0.95
    assert score.errors.nees < 6
    node = _run(network, flown(scene, 90))
    named = {
        p["sensor"]: p["message"] for p in node.health.status["problems"] if p["code"] == "bias"
    }
    for truth in scenario.sensors:
        assert f"bias of {'+' if truth.bias_s > 0 else '-'}" in named[truth.id]


@pytest.mark.sweep
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_biases_that_most_pairs_share_stay_in_the_covariance(seed):
    """One or two biases explain these misfits, and leave an offset that moves every track."""
    scene = passive_scene(seed, bias_m=80)
    assert score_tracks(scene, flown(scene, 60, seed=seed)).errors.nees < 8


def _one_site(config):
    towers = [Illuminator(f"t{k}", r.position_m) for k, r in enumerate(config.receivers)]
    receivers = (
        replace(r, position_m=(0.0, 0.0, 30.0), illuminator=t.id)
        for r, t in zip(config.receivers, towers, strict=True)
    )
    return replace(config, illuminators=tuple(towers), receivers=tuple(receivers))


@pytest.mark.parametrize(
    ("towers", "change"),
    [
        pytest.param(1, lambda config: config, id="one tower"),
        pytest.param(5, lambda config: config, id="separate pairs"),
        pytest.param(1, _one_site, id="one site"),
        pytest.param(2, lambda config: replace(config, targets=Targets()), id="no limits"),
    ],
)
@pytest.mark.sweep_except("separate pairs")
def test_any_pairing(towers, change):
    scores = []
    for seed in range(3):
        scenario, network = passive_scene(seed, towers=towers)
        scene = scenario, Network(change(network.config))
        scores.append(score_tracks(scene, flown(scene, 35, seed=seed), from_s=15))
    figures = pooled(scores)
    assert figures["held"] >= 0.95
    assert figures["false"] < 0.02
    assert figures["nees"] < 5


@pytest.mark.parametrize("is_tracking", [True, False])
@pytest.mark.sweep_except("True")
def test_estimates_are_honest_and_those_of_three_echoes_are_flagged(is_tracking):
    scene = passive_scene(2)
    node, scores = OfflineNode(scene[1].with_tracking(is_tracking)), []
    for dwell in flown(scene, 40):
        for estimate in node.estimates_of(dwell.reports):
            kept = sum(not echo.outlier for echo in estimate.measurements)
            assert ("unchecked" in estimate.flags) == (kept == 3)
            assert_covariance(estimate.velocity_covariance_m2ps2)
            if kept > 3:
                scores.append(Scorecard(False))
                scores[-1].add_estimate(dwell, estimate)
    pure = [score for score in scores if score.precision == 1]
    assert len(pure) > 0.99 * len(scores) > 400
    assert np.mean([score.fix.nees for score in pure]) == pytest.approx(3, abs=0.4)
    assert 1.5 < np.mean([score.velocity.nees for score in pure]) < 3.4


def test_with_three_pairs_a_track_needs_more_time():
    def first_track_s(pairs):
        scene = passive_scene(1, pairs)
        return next(
            own[0].time_us / 1e6 for _, _, own in through_node(scene[1], flown(scene, 30)) if own
        )

    assert first_track_s(5) < 3 < first_track_s(3)


def test_two_pairs_keep_a_confirmed_track_going():
    scene = passive_scene(3, aircraft=3)
    dwells = list(flown(scene, 30))
    for dwell in dwells[40:]:
        for report, sources in zip(dwell.reports[2:], dwell.sources[2:], strict=True):
            report.delays_s, report.rates_mps, sources[:] = [], [], []
    score = score_tracks(scene, dwells, from_s=20)
    assert (score.tracks, score.held_share, score.false) == (3, 1, 0)


def test_tones_are_counted_and_start_no_track():
    scenario, network = passive_scene(4, aircraft=2)
    tones = Tone(40.0, 20e3, 20.1e3), Tone(-12.0), Tone(0.0, 9e3, 9.05e3)
    scenario = replace(
        scenario, sensors=tuple(SensorTruth(name, tones=tones) for name in network.ids)
    )
    node = _run(network, flown((scenario, network), 40))
    assert {track.track for track in node.tracks} == {1, 2}
    # A tone takes seconds to show. The still one is no tone: its path does follow its rate.
    assert node.counters["echoes_of_tones"] in range(60 * 10, 80 * 10)


def test_a_flood_of_echoes_is_cut_and_counted():
    scenario, network = passive_scene(0)
    scenario = replace(scenario, clutter=Clutter(0.0, 100e3, 700.0), detection=Detection())
    node = _run(network, flown((scenario, network), 2))
    assert node.counters["dwells_cut_down"] == 4
    assert "too_costly" in [problem["code"] for problem in node.health.status["problems"]]


def _run(network, dwells, spoil=lambda report: report):
    node = OfflineNode(network)
    for k, dwell in enumerate(dwells, 1):
        for report in sorted(dwell.reports, key=lambda report: report.time_us):
            node.take(*filter(None, [spoil(report)]))
            node.solve(after_s=0.5 / len(dwell.reports))
        if k % 2 == 0:
            node.health.update(node.now)
    assert_counters_add_up(node.counters, node.waiting)
    return node


def _of_pair3(**changes):
    def spoil(report):
        if report.sensor != "pair3":
            return report
        return changes and replace(
            report, **{key: how(getattr(report, key)) for key, how in changes.items()}
        )

    return spoil


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        (lambda report: report, None),
        (_of_pair3(), "silent_sensor"),
        (_of_pair3(time_us=lambda time_us: time_us + 3600 * 10**6), "wrong_clock"),
        (_of_pair3(time_us=lambda time_us: time_us - 37 * 10**6), "wrong_clock"),
        (_of_pair3(delays_s=lambda delays: [1e6 * delay for delay in delays]), "wrong_unit"),
        (_of_pair3(rates_mps=lambda rates: [-rate for rate in rates]), "deaf_sensor"),
    ],
)
@pytest.mark.sweep_except("*-silent_sensor", "*-wrong_clock0", "*-wrong_unit")
def test_one_pairs_fault_is_named_and_the_others_go_on(spoil, code):
    scene = passive_scene(5)
    node = _run(scene[1], flown(scene, 30), spoil)
    problems = {(p["code"], p["sensor"]) for p in node.health.status["problems"]}
    assert (code, "pair3") in problems if code else not problems
    assert {sensor for _, sensor in problems} <= {"pair3"}
    assert len({track.track for track in node.tracks if 28e6 < track.time_us < 31e6}) == 8


def test_the_results_do_not_depend_on_how_the_streams_interleave():
    scene, rng = passive_scene(6), np.random.default_rng(0)
    dwells = list(flown(scene, 10))
    orderly, jumbled = OfflineNode(scene[1]), OfflineNode(scene[1])
    expected = [estimate for dwell in dwells for estimate in orderly.estimates_of(dwell.reports)]
    streams = [iter(own) for own in zip(*(dwell.reports for dwell in dwells), strict=True)]
    assert (
        jumbled.estimates_of([next(streams[i]) for i in rng.permutation(list(range(5)) * 20)])
        == expected
    )
    assert jumbled.tracks == orderly.tracks != []


def test_pairs_with_schedules_of_their_own():
    scenario, network = scene = passive_scene(7)
    rates_hz = 2.0, 4 / 3, 2.0, 1.0, 4 / 3
    reports = [
        dwell.reports[i]
        for i, rate_hz in enumerate(rates_hz)
        for dwell in flown((replace(scenario, rate_hz=rate_hz), network), 40, seed=i)
    ]
    node, then_us = OfflineNode(network), 0
    for report in sorted(reports, key=lambda report: report.time_us):
        node.take(report)
        node.solve(after_s=(report.time_us - then_us) / 1e6)
        then_us = report.time_us
    own = TrackScore(*scene, from_s=15)
    for dwell in flown(scene, 39):
        own.add_dwell(dwell)
    own.add_tracks(node.tracks)
    assert (own.figures.held_share, own.figures.false) == (1, 0)
    assert own.figures.errors.nees < 5
