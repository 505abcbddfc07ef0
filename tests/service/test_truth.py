"""The node names each fault, and none where there is none. These run on a simulated clock."""

from itertools import islice

import numpy as np
import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import SHIPPED_CONFIGS, Input
from fusion_node.diagnosis import reach
from fusion_node.diagnosis.problems import Problem
from fusion_node.diagnosis.steady import Steady
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.model.dwell import Dwell
from sim.scenario import Clutter, RandomTargets, SensorTruth, load_scenario
from sim.scoring import Scorecard
from sim.traffic import CLUTTER, Traffic
from tests.support.checks import assert_counters_add_up
from tests.support.offline import HEALTHY_S, OfflineNode, watch
from tests.support.scenes import PAPER, paper_reports

ROTATING = str(SHIPPED_CONFIGS / "examples" / "rotating" / "scenario.toml")
DRONES = str(SHIPPED_CONFIGS / "examples" / "drone" / "scenario.toml")


def assert_named(seen, code, sensor):
    """In the end it is the only problem of a sensor, and once there it never left."""
    present = [any((p["code"], p["sensor"]) == (code, sensor) for p in now) for now in seen]
    assert present[-1], seen[-1]
    assert present == sorted(present)
    assert [p["code"] for p in seen[-1] if p["sensor"]] == [code]


@pytest.mark.parametrize(
    ("name", "snr_db"),
    [(ROTATING, 20), (DRONES, 20), ("scan", 0), ("paper", 10), ("crowded", 20), ("traffic", 20)],
    ids=["rotating", "drones", "scan", "paper", "crowded", "traffic"],
)
@pytest.mark.sweep_except("scan")
def test_healthy_minutes_raise_nothing(name, snr_db):
    assert [now for now in watch(name, HEALTHY_S, snr_db=snr_db) if now] == []


@pytest.mark.parametrize("receiver_echoes", [0.0, 2.0])
@pytest.mark.sweep_except("0.0")
def test_false_alarms_in_an_empty_sky_raise_nothing(receiver_echoes):
    clutter = Clutter(30e3, 50e3, receiver_echoes, 0.5)
    assert not any(watch("scan", 200, snr_db=30, targets=(), clutter=clutter))


def only_clutter_at(sensor):
    def spoil(dwell, _):
        report, keep = dwell.reports[sensor], np.equal(dwell.sources[sensor], CLUTTER)
        report.delays_s = np.array(report.delays_s)[keep].tolist()
        report.sigma_s = np.array(report.sigma_s or [])[keep].tolist() or None

    return spoil


SCENES = pytest.mark.parametrize(
    ("name", "seconds"),
    [("scan", 30), ("crowded", 30), (ROTATING, 120)],
    ids=["scan", "crowded", "rotating"],
)


@SCENES
@pytest.mark.parametrize("sensor", [0, 2])
@pytest.mark.sweep_except("*-scan")
def test_a_sensor_that_never_hears_what_the_others_do(name, seconds, sensor):
    ids = load_scenario(name)[1].ids
    assert_named(watch(name, seconds, only_clutter_at(sensor)), "deaf_sensor", ids[sensor])


@SCENES
@pytest.mark.parametrize("sensor", [2, 4])
@pytest.mark.sweep_except("*-scan")
def test_a_receiver_ten_times_as_noisy_as_it_states(name, seconds, sensor):
    def spoil(dwell, rng):
        report = dwell.reports[sensor]
        report.delays_s = rng.normal(report.delays_s, 10 * np.array(report.sigma_s or [])).tolist()

    (problem,) = watch(name, seconds, spoil)[-1]
    assert problem["code"] == "noisy_sensor"
    assert load_scenario(name)[1].ids[sensor] in problem["message"]


@SCENES
@pytest.mark.sweep_except("scan")
def test_a_beam_that_points_half_a_width_from_where_it_says(name, seconds):
    def spoil(dwell, _):
        beam = dwell.reports[0].beam
        dwell.reports[0].beam = replace(beam, azimuth_deg=beam.azimuth_deg + beam.half_azimuth_deg)

    seen = watch(name, seconds, spoil)
    assert_named(seen, "beam_pointing", "tx")
    assert "to the left" in seen[-1][0]["message"]


@pytest.mark.parametrize("name", ["scan", "traffic"])
def test_echoes_that_fit_no_target_are_still_a_problem(name):
    def spoil(dwell, _):
        for k, report in enumerate(dwell.reports):
            report.delays_s = [delay + k * 2e-5 for delay in report.delays_s]

    assert "no_support" in [problem["code"] for problem in watch(name, 20, spoil)[-1]]


def test_a_doubt_of_the_config_alone_hides_no_fault(monkeypatch):
    """As for a sound network on a mountain, whose targets all lie far below it."""
    doubt = Problem("wrong_limits", "Every target must lie far below the sensors.")
    monkeypatch.setattr(reach, "config_problems", lambda _: [doubt])
    seen = watch("scan", 30, only_clutter_at(2))
    assert {problem["code"] for problem in seen[-1]} == {"wrong_limits", "deaf_sensor"}


def jitter(sensors):
    def spoil(dwell, rng):
        for sensor in sensors:
            dwell.reports[sensor].time_us += int(rng.integers(-1, 2))

    return spoil


@pytest.mark.parametrize("sensor", [0, 2])
def test_a_time_that_jitters(sensor):
    seen = watch("scan", 20, jitter([sensor]))
    assert_named(seen, "time_mismatch", PAPER.ids[sensor])
    assert "time_tolerance_us" in seen[-1][0]["mend"]


def test_a_tolerance_joins_jittering_reports_in_any_order():
    node = OfflineNode(Network(replace(PAPER.config, input=Input(time_tolerance_us=1))))
    rng = np.random.default_rng(0)
    for time_us in range(0, 7 * 300, 7):
        reports = paper_reports(time_us)
        for report in reports[1:]:
            report["time_us"] += int(rng.integers(-1, 2))
        (estimate,) = node.estimates_of(rng.permutation(reports))
        assert (estimate.time_us, estimate.flags) == (time_us, ())
        assert node.estimates_of(reports) == []
    assert node.counters["reports_rejected_duplicate"] == 5 * 300
    assert_counters_add_up(node.counters)


def test_a_fault_that_comes_and_goes_stays_a_problem():
    steady, late = Steady(), Problem("late_reports", "", "rx1")
    shown = [bool(steady.problems([late] * (now % 20 < 2), now)) for now in range(200)]
    assert shown[20:] == [True] * 180
    assert steady.problems([], 400) == []


def biased_dwells(sensor, bias_s, count):
    faults, targets = (SensorTruth(sensor, bias_s),), RandomTargets(1, 19e3, 21e3)
    scenario = replace(
        load_scenario("paper")[0], targets=(), random_targets=targets, sensors=faults
    )
    return list(islice(Traffic(scenario, PAPER, 30), count))


def solved_in_batches(truths, size):
    pipeline = Pipeline(PAPER, new_counters())
    dwells = [Dwell(truth.time_us, dict(enumerate(truth.reports))) for truth in truths]
    batches = (dwells[k : k + size] for k in range(0, len(dwells), size))
    return [each.estimate for batch in batches for each in pipeline.solve(batch)]


@pytest.mark.parametrize("bias_s", [7e-8, -3e-7, 3e-6])
@pytest.mark.parametrize("sensor", PAPER.ids)
@pytest.mark.sweep_except("tx-7e-08", "rx2-3e-06")
def test_a_known_bias_leaves_the_covariance_honest(sensor, bias_s):
    truths, score = (
        {d.time_us: d for d in biased_dwells(sensor, bias_s, 1500)},
        Scorecard(),
    )
    for estimate in solved_in_batches(truths.values(), 50)[500:]:
        score.add_estimate(truths[estimate.time_us], estimate)
    assert score.fix.count > 900
    assert 1.8 < score.fix.nees < 4.5


def test_the_correction_does_not_depend_on_how_dwells_are_batched():
    truths = biased_dwells("rx2", 2e-7, 400)
    first = solved_in_batches(truths, 1)
    assert first == solved_in_batches(truths, 7) == solved_in_batches(truths, 400)
    measured_m = truths[-1].reports[2].delays_s[0] * PAPER.speed_mps
    assert measured_m - first[-1].measurements[2].path_m == pytest.approx(60, abs=5)
