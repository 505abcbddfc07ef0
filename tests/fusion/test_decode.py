import msgpack
import pytest

from tests.support.bad_messages import BAD_MESSAGES, GOOD, TOPIC
from tests.support.checks import assert_counters_add_up
from tests.support.offline import OfflineNode


@pytest.mark.parametrize(("reason", "name", "payload"), BAD_MESSAGES, ids=range(len(BAD_MESSAGES)))
def test_a_bad_report_is_counted_by_its_reason(reason, name, payload):
    node = OfflineNode()
    node.intake.take_all([(name, payload)], 0.0)
    assert node.counters[f"reports_rejected_{reason}"] == 1
    assert node.intake.last_refusals[reason].detail.isprintable()
    assert_counters_add_up(node.counters)


@pytest.mark.parametrize(
    "change",
    [
        {"doppler_hz": [1, {"a": None}]},
        {"seq": None, "sigma_s": None, "position_m": None, "beam": None},
        {"delays_s": [0], "position_m": [1, 2, 3], "sigma_s": [1]},
        {"delays_s": []},
        {"delays_s": [1e-4] * 1024},
        {"time_us": -5},
    ],
    ids=["unknown key", "nil", "integers for floats", "empty", "at the limit", "before 1970"],
)
def test_what_the_contract_allows_is_taken(change):
    node = OfflineNode()
    node.intake.take_all([(TOPIC, msgpack.packb(GOOD | change))], 0.0)
    assert node.counters["reports_accepted"] == 1
