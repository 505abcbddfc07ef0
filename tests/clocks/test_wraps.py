"""Free counters that wrap, and clocks that are far apart, in tables and live."""

import csv
import io

import numpy as np
import pytest

from fusion_node.config.network import load_network
from fusion_node.errors import InputError
from fusion_node.offline.run import Run
from fusion_node.offline.tables.reader import Table
from fusion_node.offline.tables.solving import solve_table
from fusion_node.service.state.snapshot import restore, snapshot
from fusion_node.wire.messages import VERSION, Arrivals
from tests.support.commands import run
from tests.support.offline import OfflineNode

PERIOD_S, SECONDS = 2**31 / 1e8, 50
SITES_M = np.array(
    [(-5e3, 3e3, 50), (-4e3, -4e3, 30), (1e3, -5e3, 40), (6e3, 0, 60), (2e3, 5e3, 45)], float
)
BEACON_M, STARTS_S = (300.0, -200.0, 70.0), np.array([3.1, 19.7, 8.4, 14.9, 0.6])
NAMES = [f"m{i}" for i in range(len(SITES_M))]


def config_in(folder, period_s=None):
    key = f"counter_period_s = {period_s!r}\n" if period_s else ""
    receivers = "".join(
        f'[[receivers]]\nid = "{name}"\nposition_m = {site.tolist()}\nsigma_s = 2e-8\nclock = "free"\n{key}'
        for name, site in zip(NAMES, SITES_M, strict=True)
    )
    (folder / "node.toml").write_text(
        '[node]\nkind = "tdoa"\n[targets]\nheight_min_m = 2.0\nheight_max_m = 2.0\n'
        "range_max_m = 2e4\n[clocks]\noffset_max_s = 22.0\n"
        f'[[beacons]]\nemitter = "ref"\nposition_m = {list(BEACON_M)}\n{receivers}'
    )
    return folder / "node.toml"


def tag_m(time_s):
    return np.array([-900 + 15 * time_s, 700 - 8 * time_s, 2.0])


def emissions(period_s=PERIOD_S):
    """Each one's true time, emitter and number, and what each counter shows at its arrival."""
    rng = np.random.default_rng(0)
    rates = rng.uniform(-2e-5, 2e-5, len(NAMES))
    for number in range(3 * SECONDS):
        time_s, is_tag = (number + rng.uniform(0, 0.2)) / 3, number % 3 == 2
        flights_s = (
            np.linalg.norm(SITES_M - (tag_m(time_s) if is_tag else BEACON_M), axis=1) / 299_792_458
        )
        shown_s = STARTS_S + (time_s + flights_s) * (1 + rates) + rng.normal(0, 2e-8, len(NAMES))
        yield time_s, "tag" if is_tag else "ref", number, (shown_s % period_s).tolist()


def table_in(folder, form="merged", period_s=PERIOD_S):
    rows = [
        (name, emitter, number, f"{shown_s:.9f}")
        for _, emitter, number, counts in emissions(period_s)
        for name, shown_s in zip(NAMES, counts, strict=True)
    ]
    header = ["sensor", "emitter", "signal", "toa_s"]
    if form == "by receiver":
        rows.sort(key=lambda row: row[0])
    elif form == "wide":
        header = ["emitter", *(f"{name}_s" for name in NAMES)]
        rows = [(emitter, *counts) for _, emitter, _, counts in emissions(period_s)]
    text = io.StringIO()
    csv.writer(text).writerows([header, *rows])
    (folder / "input.csv").write_text(text.getvalue())
    return folder / "input.csv"


def assert_follows_the_tag(fixes):
    """The first seconds go to finding the clocks. Times are the first receiver's, unwrapped."""
    assert len(fixes) >= SECONDS - 6
    for fix in fixes:
        assert np.linalg.norm(fix.position_m - tag_m(fix.time_us / 1e6 - STARTS_S[0])) < 40


def solved(table, config):
    network = load_network(config)
    outcomes = solve_table(Run(network), Table(table, network))
    return [found.estimate for outcome in outcomes for found in outcome.estimates]


@pytest.mark.parametrize("form", ["merged", "by receiver", "wide"])
def test_a_table_is_unwrapped(tmp_path, form):
    assert_follows_the_tag(solved(table_in(tmp_path, form), config_in(tmp_path, PERIOD_S)))


def test_a_table_of_clocks_far_apart_loses_no_fix_to_its_order(tmp_path):
    assert_follows_the_tag(solved(table_in(tmp_path, period_s=np.inf), config_in(tmp_path)))


def test_solve_names_the_wrap_and_blames_no_beacon(tmp_path):
    arguments = table_in(tmp_path), "--config", config_in(tmp_path)
    said = run("fusion-node", "solve", *arguments, code=2).stderr
    assert "m0 wraps about every 21." in said and "counter_period_s" in said
    assert "unsynchronised)" not in said and "lying_beacon" not in said


@pytest.mark.parametrize(
    ("real_s", "stated_s", "words"),
    [(PERIOD_S, 1e-5, "too short"), (0.5, 0.5, "too short"), (PERIOD_S, 2.0, "about every 21")],
)
def test_a_period_that_cannot_unwrap_is_refused(tmp_path, real_s, stated_s, words):
    with pytest.raises(InputError, match="counter_period_s") as refusal:
        solved(table_in(tmp_path, period_s=real_s), config_in(tmp_path, stated_s))
    assert words in str(refusal.value)


@pytest.mark.parametrize("share", [0.75, 0.9, 1.1, 1.25])
def test_a_period_that_is_somewhat_wrong_is_refused(tmp_path, share):
    with pytest.raises(InputError, match="about every 21"):
        solved(table_in(tmp_path), config_in(tmp_path, share * PERIOD_S))


def live(config, is_heard=lambda time_s, name: True, reload_at=None):
    node, fixes = OfflineNode(load_network(config)), []
    for time_s, emitter, number, counts in emissions():
        if number == reload_at:
            saved, node = snapshot(node.intake, node._pipeline), OfflineNode(node.network)
            restore(saved, node.intake, node._pipeline, is_restart=False)
        names = {"signals": [str(number)], "emitters": [emitter]}
        for name, shown_s in zip(NAMES, counts, strict=True):
            if is_heard(time_s, name):
                node.take(Arrivals(VERSION, name, 0, [shown_s], **names))
        fixes += node.solve() + node.solve(1 / 3)
    return node, fixes


def test_live_counters_are_unwrapped_through_a_long_silence_and_a_reload(tmp_path):
    node, fixes = live(
        config_in(tmp_path, PERIOD_S),
        lambda time_s, name: name != "m3" or not 10 < time_s < 38,
        reload_at=3 * 42,
    )
    assert_follows_the_tag(fixes)
    clocks = [sensor["clock"] for sensor in node.health.update(node.now)["sensors"].values()]
    assert {(clock["state"], clock["steps"]) for clock in clocks} == {("holding", 0)}


def test_a_live_node_names_the_wrap(tmp_path):
    node, _ = live(config_in(tmp_path))
    problems = node.health.update(node.now)["problems"]
    assert {(p["code"], p["sensor"]) for p in problems} == {("wrapping_counter", n) for n in NAMES}
