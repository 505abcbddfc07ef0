"""Which sensor a lasting bias is laid on. In the paper's network, rx1 and rx3 can mimic each other."""

import re

import numpy as np
import pytest

from tests.support.offline import OfflineNode
from tests.support.scenes import paper_reports

RECEIVERS = ("rx1", "rx2", "rx3", "rx4")


def bias_problem(sensor, bias_s):
    node, rng = OfflineNode(), np.random.default_rng(0)
    for time_us in range(70):
        for report in paper_reports(time_us):
            delay = rng.normal(report["delays_s"][0], 2e-8) + bias_s * (report["sensor"] == sensor)
            node.take(report | {"delays_s": [delay], "sigma_s": [2e-8]})
        node.solve(after_s=0.02)
    (problem,) = node.health.update(node.now)["problems"]
    assert problem["code"] == "bias"
    return problem


def amounts_in(problem):
    message = problem["message"]
    rivals = {name: float(size) for size, name in re.findall(r"(\S+) s in (\w+)", message)}
    return rivals | {problem["sensor"]: float(re.search(r"bias of (\S+) s", message)[1])}


@pytest.mark.parametrize("bias_s", [-1e-5, 1e-5])
@pytest.mark.parametrize("sensor", RECEIVERS)
def test_a_bias_past_the_gate_is_laid_on_its_sensor_alone(sensor, bias_s):
    assert amounts_in(bias_problem(sensor, bias_s)) == {sensor: pytest.approx(bias_s, 0.05)}


@pytest.mark.parametrize("bias_s", [-1e-6, -2e-7, 2e-7, 1e-6])
@pytest.mark.parametrize("sensor", RECEIVERS)
def test_a_smaller_bias_is_among_those_named_and_no_wrong_mend_is_urged(sensor, bias_s):
    problem = bias_problem(sensor, bias_s)
    amounts = amounts_in(problem)
    assert amounts[sensor] == pytest.approx(bias_s, 0.25)
    assert ("add that" in problem["message"]) == (len(amounts) == 1)
