import numpy as np
import pytest

from tests.support.checks import assert_counters_add_up
from tests.support.offline import OfflineNode
from tests.support.scenes import TARGET_M, paper_reports


def precise(reports):
    return [report | {"sigma_s": [1e-8] * len(report["delays_s"])} for report in reports]


def test_unlabelled_echoes_find_their_targets():
    targets = np.array([TARGET_M, (19_080, -1500, -300), (24_000, 0, 1500)])
    reports = paper_reports(1, targets)
    for shift, report in enumerate(reports):
        report["delays_s"] = np.roll(report["delays_s"], shift).tolist()
    estimates = OfflineNode().estimates_of(precise(reports))
    np.testing.assert_allclose([estimate.position_m for estimate in estimates], targets, atol=1e-3)
    for estimate in estimates:
        assert estimate.dwell_estimates == 3
        assert [echo.index for echo in estimate.measurements] == [
            (estimate.detection + shift) % 3 for shift in range(5)
        ]


def test_no_echo_serves_two_detections():
    node, reports = OfflineNode(), paper_reports(1)
    reports[0]["delays_s"].insert(0, reports[0]["delays_s"][0] + 3e-8)
    (estimate,) = node.estimates_of(precise(reports))
    assert estimate.detection == 1
    assert node.counters["detections_dropped_no_support"] == 1


@pytest.mark.parametrize("count", [1, 2])
def test_a_target_outside_the_beam_gives_no_ghost(count):
    node, outside = OfflineNode(), [(5000, 18_000, 500), (-20_000, 0, 900)][:count]
    assert node.estimates_of(precise(paper_reports(1, outside))) == []
    assert node.counters["detections_dropped_no_support"] == count


def test_two_echoes_that_fit_alike_widen_the_covariance():
    reports = paper_reports(1)[:3]
    sure, unsure = OfflineNode(), OfflineNode()
    sure.take(*precise(reports))
    reports[1]["delays_s"].append(reports[1]["delays_s"][0] + 1e-7)
    unsure.take(*precise(reports))
    (narrow,), (wide,) = sure.solve(after_s=1), unsure.solve(after_s=1)
    assert "ambiguous" in wide.flags
    assert "ambiguous" not in narrow.flags
    assert np.trace(wide.covariance_m2) > 4 * np.trace(narrow.covariance_m2)


def test_a_dwell_past_the_work_limit_is_cut_down_and_counted():
    node, rng = OfflineNode(), np.random.default_rng(0)
    reports = paper_reports(1)
    for report in reports:
        report["delays_s"] = rng.normal(report["delays_s"][0], 1e-7, 1024).tolist()
    assert 0 < len(node.estimates_of(reports)) <= 256
    assert node.counters["dwells_cut_down"] == 1
    assert node.counters["detections_dropped_too_costly"] >= 1024 - 256
    assert_counters_add_up(node.counters)
