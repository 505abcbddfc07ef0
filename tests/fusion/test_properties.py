"""Whatever arrives: no error, no unsound number, no second estimate, and counters that add up."""

import msgpack
import msgspec
from hypothesis import strategies as st

from tests.support.bad_messages import GOOD, TOPIC
from tests.support.checks import assert_counters_add_up, assert_finite, assert_sound
from tests.support.offline import OfflineNode
from tests.support.scenes import PAPER, paper_reports
from tests.support.sweeps import given_examples

plain = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text()
anything = st.recursive(plain, lambda item: st.lists(item) | st.dictionaries(st.text(), item))
keys = st.sampled_from([*GOOD, "seq", "sigma_s", "position_m", "beam", "other"])


@st.composite
def payloads(draw):
    payload = bytearray(msgpack.packb(GOOD | draw(st.dictionaries(keys, anything, max_size=2))))
    for _ in range(draw(st.integers(0, 2))):
        at = draw(st.integers(0, len(payload)))
        payload[at : at + draw(st.integers(0, 3))] = draw(st.binary(max_size=3))
    return bytes(payload)


@given_examples(
    st.lists(st.tuples(st.just(TOPIC) | st.binary(), payloads() | st.binary()), max_size=5),
    quick=30,
    swept=300,
)
def test_the_decoder_accounts_for_any_bytes(messages):
    node = OfflineNode()
    for name, payload in messages:
        node.intake.take_all([(name, payload)], 0.0)
    assert node.counters["reports_received"] == len(messages)
    assert_counters_add_up(node.counters, node.waiting)


@st.composite
def reports(draw, time_us, sensor):
    """A true report, with a few of its values pushed anywhere that the decoder allows."""
    report = paper_reports(time_us)[sensor]
    echo = st.floats(-0.1, 0.1) | st.floats(1.2e-4, 1.3e-4)
    delays = report["delays_s"][: draw(st.sampled_from([1, 1, 1, 0]))]
    report["delays_s"] = delays = delays + draw(st.lists(echo, max_size=draw(st.integers(0, 2))))
    width = st.floats(1e-6, 89.999)
    beam = {"azimuth_deg": st.floats(80, 100), "elevation_deg": st.floats(-90, 90)}
    options = {
        "seq": st.integers(0, 2**64 - 1),
        "sigma_s": st.lists(st.floats(1e-300, 1e10), min_size=len(delays), max_size=len(delays)),
        "position_m": st.tuples(*[st.floats(-1e10, 1e10)] * 3),
        "beam": st.fixed_dictionaries(
            beam | {"half_azimuth_deg": width, "half_elevation_deg": width}
        ),
    }
    for key in draw(st.sets(st.sampled_from(list(options)), max_size=draw(st.integers(0, 1)))):
        report[key] = draw(options[key])
    return report


@st.composite
def traffic(draw):
    """Reports of a few dwells, some lost and some doubled, in any order and with pauses between."""
    times = draw(st.sets(st.integers(-(2**63), 2**63 - 1), min_size=1, max_size=3))
    events = [
        draw(reports(time_us, sensor))
        for time_us in sorted(times)
        for sensor in range(len(PAPER.ids))
        for _ in range(draw(st.sampled_from([1, 1, 1, 0, 2])))
    ]
    return draw(st.permutations(events + draw(st.lists(st.floats(0, 0.2), max_size=4))))


@given_examples(traffic(), quick=30, swept=300)
def test_the_join_and_the_pipeline_account_for_any_traffic(events):
    node, estimates = OfflineNode(), []
    for event in [*events, 0.2]:
        if isinstance(event, dict):
            node.take(event)
        else:
            estimates += node.solve(after_s=event)
        assert_counters_add_up(node.counters, node.waiting)
    assert node.waiting == 0
    assert_finite(msgpack.unpackb(msgspec.msgpack.encode(node.health.update(node.now))))
    assert all(sensor.held == 0 for sensor in node.intake.sensors)
    echoes = [(e.time_us, echo.sensor, echo.index) for e in estimates for echo in e.measurements]
    assert len(set(echoes)) == len(echoes)
    for estimate in estimates:
        assert_sound(msgspec.to_builtins(estimate))
