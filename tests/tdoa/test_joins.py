"""Reports of arrivals through the node's own stages, with names and without."""

from itertools import islice

import msgspec
import numpy as np
import pytest
from hypothesis import strategies as st
from msgspec.structs import replace

from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import EXAMPLES, Config, Node, Receiver, Targets
from fusion_node.errors import InputError
from fusion_node.fusion.joins import named
from sim.scenario import SensorTruth, SignalOptions, load_scenario
from sim.scoring import Scorecard
from sim.signals import Signals
from sim.study.networks import GROUND_SENSORS_M, random_ground, span_m
from tests.support.checks import assert_counters_add_up, assert_finite, assert_sound
from tests.support.offline import HEALTHY_S, OfflineNode, watch
from tests.support.scenes import C
from tests.support.sweeps import given_examples

TARGET_M = (9000.0, 4000.0, 6000.0)


def network_of(sensors_m, sigma_m=5.0, speed_mps=C, **limits):
    receivers = tuple(
        Receiver(f"r{i}", sigma_m / speed_mps, tuple(at)) for i, at in enumerate(sensors_m.tolist())
    )
    node = Node(propagation_speed_mps=speed_mps, kind="tdoa")
    return Network(Config(node=node, receivers=receivers, targets=Targets(0.0, **limits)))


GROUND = network_of(GROUND_SENSORS_M)


def reports_of(emissions, network=GROUND):
    """One report for each receiver, stamped in its own way. An emission is a time, a place and a name."""
    reports = []
    for i, site in enumerate(network.positions_m):
        delays = [
            t + np.linalg.norm(np.subtract(at, site)).item() / network.speed_mps + i * 1e-3
            for t, at, _ in emissions
        ]
        report = {"v": 1, "sensor": f"r{i}", "time_us": 10**15 - 1000 * i, "delays_s": delays}
        reports.append(
            report | ({"signals": [name for *_, name in emissions]} if emissions[0][2] else {})
        )
    return reports


def solved(reports, network=GROUND):
    node = OfflineNode(network)
    node.take(*reports)
    estimates = node.solve(after_s=0.2)
    counts = node.counters
    assert_counters_add_up(counts)
    assert counts["arrivals_received"] == counts["arrivals_joined"] + counts["arrivals_dropped"]
    assert all(sensor.held == 0 for sensor in node.intake.sensors)
    return estimates, node


def test_a_name_that_recurs_later_is_another_emission():
    other = (-5000.0, 2000.0, 3000.0)
    estimates, _ = solved(
        reports_of([(0.5, TARGET_M, "a"), (0.501, other, "a"), (0.5, other, "b")])[1:]
    )
    assert [(e.signal, e.time_us - 10**15) for e in estimates] == [
        ("a", 500_000),
        ("a", 501_000),
        ("b", 500_000),
    ]
    np.testing.assert_allclose(
        [e.position_m for e in estimates], [TARGET_M, other, other], atol=0.01
    )
    first = estimates[0].measurements[0]
    assert (first.sensor, first.time_us, estimates[0].detection) == ("r1", 10**15 - 1000, -1)
    assert first.path_m == pytest.approx(np.linalg.norm(GROUND_SENSORS_M[1] - TARGET_M), abs=0.01)


def test_a_reflection_a_copy_and_a_late_arrival_make_no_second_estimate():
    reports = reports_of([(0.0, TARGET_M, "a")])
    reflected = reports[1] | {"delays_s": [reports[1]["delays_s"][0] + 2e-6]}
    (estimate,), node = solved([reflected, *reports[:5], reports[2]])
    assert estimate.position_m == pytest.approx(TARGET_M, abs=0.01)
    node.take(*reports)
    assert node.solve(after_s=0.2) == []
    assert (
        node.counters["arrivals_dropped_duplicate"],
        node.counters["arrivals_dropped_late"],
    ) == (2, 6)


def test_three_receivers_suffice_with_a_stated_height():
    reports = reports_of([(0.0, TARGET_M, "a")])[:3]
    assert solved(reports)[0] == []
    reports[1] |= {"stated_heights_m": [6000.0], "emitters": ["=X"]}
    (estimate,), _ = solved(reports)
    assert (estimate.position_m, estimate.emitter) == (pytest.approx(TARGET_M, abs=0.01), "=X")


@pytest.mark.parametrize(
    ("change", "reason", "words"),
    [
        ({"signals": ["a", "b"]}, "length_mismatch", "2 signals"),
        ({"emitters": []}, "length_mismatch", "0 emitters"),
        ({"stated_heights_m": [None, 1.0]}, "length_mismatch", "2 stated_heights_m"),
        ({"signals": ["x" * 129]}, "invalid", "128"),
        ({"stated_heights_m": [np.nan]}, "invalid", "stated_heights_m"),
        (
            {
                "beam": dict.fromkeys(
                    ["azimuth_deg", "elevation_deg", "half_azimuth_deg", "half_elevation_deg"], 1
                )
            },
            "invalid",
            "beam belongs",
        ),
    ],
)
def test_a_bad_report_is_named(change, reason, words):
    _, node = solved([reports_of([(0.0, TARGET_M, "a")])[0] | change])
    assert words in node.intake.last_refusals[reason].detail


@pytest.mark.parametrize(
    ("example", "text", "words"),
    [
        ("sound", "[solver]\nrefine = true", 'solver.refine belongs to kind = "active"'),
        ("sound", "[transmitter]\nid = 'a'", 'transmitter belongs to kind = "active"'),
        ("paper", "[clocks]\noffset_max_s = 5", 'belongs to kind = "tdoa"'),
    ],
)
def test_a_key_of_another_kind_is_named(example, text, words, tmp_path):
    (tmp_path / "n.toml").write_text((EXAMPLES / example / "node.toml").read_text() + text)
    with pytest.raises(InputError, match=words):
        load_network(tmp_path / "n.toml")


def test_names_that_never_repeat_are_forgotten(monkeypatch):
    monkeypatch.setattr(named, "_REMEMBERED", 50)
    node = OfflineNode(GROUND)
    for k in range(300):
        node.take(*reports_of([(k * 0.01, TARGET_M, f"n{k}")])[:2])
        node.solve(after_s=0.05)
    assert len(node.join._joins[0]._named._by_name) <= 53


@pytest.mark.parametrize("name", ["aircraft", "sound"])
@pytest.mark.sweep_except("aircraft")
def test_healthy_minutes_raise_nothing(name):
    assert [now for now in watch(name, HEALTHY_S) if now] == []


@pytest.mark.parametrize(
    ("bias_s", "code"), [(2e-7, "bias"), (-2e-7, "bias"), (1.0, "wrong_clock"), (3e-5, "bias")]
)
@pytest.mark.sweep_except("2e-07-bias", "1.0-wrong_clock")
def test_a_receiver_whose_clock_is_off_is_named_and_spoils_nothing(bias_s, code):
    scenario, network = load_scenario("aircraft")
    scenario = replace(scenario, sensors=(SensorTruth("east", bias_s),))
    node, score = OfflineNode(network), Scorecard(False)
    for k, step in enumerate(islice(Signals(scenario, network, 20), 160)):
        node.take(*step.reports)
        for estimate in node.solve() + node.solve(after_s=0.5):
            if k >= 40:
                score.add_estimate(step, estimate)
        problems = node.health.update(node.now)["problems"]
    assert [(problem["code"], problem["sensor"]) for problem in problems] == [(code, "east")]
    assert score.fix.count > 680
    assert 2.4 < score.fix.nees < 3.6


def test_an_echo_that_every_receiver_hears_is_no_second_emitter():
    network = network_of(GROUND_SENSORS_M / 100 * (1, 1, 10), 0.3, 340.0, height_max_m=40.0)
    source, image = (50.0, 20.0, 2.0), (750.0, 20.0, 2.0)  # in a wall at x = 400 m
    (estimate,), node = solved(reports_of([(0, source, None), (0, image, None)], network), network)
    assert estimate.position_m == pytest.approx(source, abs=0.01)
    assert node.counters["arrivals_dropped_echo"] == 6


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.sweep_except("[01]")
def test_unnamed_emissions_are_found_on_random_networks(seed):
    """Two a second from new places, among echoes and noise, and interleaved."""
    rng = np.random.default_rng(seed)
    sensors = random_ground(rng, 12)
    network = network_of(sensors * 500 / span_m(sensors) * (1, 1, 5), 0.5, 340.0, height_max_m=30.0)
    scenario = load_scenario("sound")[0]
    drawn = load_scenario("crowded")[0].random_targets
    scenario = replace(
        scenario,
        targets=(),
        random_targets=replace(drawn, count=2, range_min_m=20, range_max_m=250),
    )
    network = Network(
        replace(network.config, input=replace(network.config.input, join_timeout_s=3.0))
    )
    node, steps, estimates = OfflineNode(network), {}, []
    for step in islice(Signals(scenario, network, 20), 40):
        steps |= {report.time_us: step for report in step.reports}
        node.take(*step.reports)
        estimates += node.solve(after_s=1)
    estimates += node.solve(after_s=10)
    errors = [
        np.linalg.norm(
            steps[e.measurements[0].time_us].targets_m[:, :2] - e.position_m[:2], axis=1
        ).min()
        for e in estimates
    ]
    assert np.sum(np.less(errors, 5)) >= 0.9 * 80
    assert np.sum(np.greater(errors, 5)) <= 0.05 * 80


def test_noise_alone_gives_next_to_no_estimates():
    scenario, network = load_scenario("sound")
    scenario = replace(scenario, signals=SignalOptions(named=False, false_arrivals=1.0))
    scenario, node, count = (
        replace(scenario, detection=replace(scenario.detection, receiver_probability=0)),
        OfflineNode(network),
        0,
    )
    for step in islice(Signals(scenario, network, 20), 100):
        node.take(*step.reports)
        count += len(node.solve(after_s=1))
    assert count <= 5


def test_a_flood_of_unnamed_arrivals_is_cut_and_counted():
    rng = np.random.default_rng(0)
    reports = [
        r | {"delays_s": rng.uniform(0, 1e-4, 1000).tolist()}
        for r in reports_of([(0, TARGET_M, None)])
    ]
    _, node = solved(reports)
    assert node.counters["arrivals_dropped_too_costly"] > 5000
    assert "too_costly" in [problem["code"] for problem in node.health.update(node.now)["problems"]]


@st.composite
def odd_reports(draw):
    """True arrivals, with a few values pushed anywhere that the decoder allows."""
    name = draw(st.sampled_from([None, "a"]))
    report = draw(st.sampled_from(reports_of([(0.0, TARGET_M, name)])))
    options = {
        "time_us": st.integers(-(2**63), 2**63 - 1),
        "delays_s": st.tuples(st.floats(-86_400, 86_400) | st.floats(0, 5e-3)),
        "sigma_s": st.tuples(st.floats(1e-300, 1e10)),
        "position_m": st.tuples(*[st.floats(-1e10, 1e10)] * 3),
        "stated_heights_m": st.tuples(st.floats(-1e10, 1e10)),
    }
    keys = draw(st.sets(st.sampled_from(list(options)), max_size=draw(st.integers(0, 1))))
    return report | {key: draw(options[key]) for key in keys}


@given_examples(st.lists(odd_reports(), min_size=8, max_size=24), quick=30, swept=200)
def test_any_arrivals_are_accounted_for_and_give_sound_estimates(reports):
    estimates, node = solved(reports)
    node.take(*reports_of([(5.0, TARGET_M, "later")]))
    assert len(node.solve()) == 1
    assert_finite(node.health.update(node.now))
    for estimate in estimates:
        assert_sound(msgspec.msgpack.decode(msgspec.msgpack.encode(estimate)))
