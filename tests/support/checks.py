"""What must hold of every estimate, and of the counters at every moment."""

import math

import numpy as np


def assert_covariance(matrix):
    matrix = np.asarray(matrix)
    assert np.isfinite(matrix).all()
    assert np.array_equal(matrix, matrix.T)
    np.linalg.cholesky(matrix)


def assert_finite(value):
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            assert_finite(item)
    elif isinstance(value, float):
        assert math.isfinite(value)


def assert_sound(estimate):
    assert_finite(estimate)
    assert_covariance(estimate["covariance_m2"])
    assert_covariance(estimate["posterior_covariance_m2"])


def assert_counters_add_up(counters, waiting=0):
    def total(*names):
        return sum(counters[name] for name in names)

    assert counters["reports_received"] == total("reports_accepted", "reports_rejected")
    closed = total("dwells_solved", "dwells_empty", "dwells_dropped")
    assert counters["dwells_opened"] == closed + waiting
    assert counters["detections"] == total("estimates_published", "detections_dropped")
    for loss in ("reports_rejected", "dwells_dropped", "detections_dropped"):
        assert counters[loss] == total(*(name for name in counters if name.startswith(loss + "_")))
