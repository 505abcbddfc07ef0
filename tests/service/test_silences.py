"""A silence is named soon, clears at once, and is named as such if it keeps coming back."""

import math

import pytest
from msgspec.structs import replace

from fusion_node.diagnosis.silences import Silences
from tests.support.example_scenes import Scene
from tests.support.simulated_service import SimulatedService


def codes(seen):
    return [{(problem["code"], problem["sensor"]) for problem in now} for now in seen]


def without(steps, sensors=()):
    """As from sensors that have stopped, and so have lost nothing on the way."""
    return [[replace(r, seq=None) for r in step if r.sensor not in sensors] for step in steps]


@pytest.mark.parametrize("is_one", [False, True], ids=["all", "one"])
def test_a_silence_clears_at_once_and_the_third_is_named_as_such(is_one, tmp_path):
    scene = Scene("drone")
    sensors = scene.network.ids[-1:] if is_one else scene.network.ids
    sensor = sensors[0] if is_one else None
    with SimulatedService(tmp_path, scene.config) as node:
        node.play(without(scene.steps(5), sensors), scene.rate_hz)  # a late start is no outage
        node.play(without(scene.steps(20)), scene.rate_hz)
        for expected in (set(), set(), {("intermittent", sensor)}):
            silent = codes(node.play(without(scene.steps(9), sensors), scene.rate_hz))
            assert ("silent_sensor" if is_one else "no_reports", sensor) in silent[-1]
            assert codes(node.play(without(scene.steps(10)), scene.rate_hz)) == [expected] * 10
        assert node.play(without(scene.steps(15)), scene.rate_hz)[-1] == []


@pytest.mark.parametrize("is_one", [False, True], ids=["all", "one"])
def test_a_listener_that_was_heard_often_is_missed_within_ten_seconds(is_one, tmp_path):
    scene = Scene("dongles")
    sensors = scene.network.ids[-1:] if is_one else scene.network.ids
    with SimulatedService(tmp_path, scene.config) as node:
        assert node.play(scene.steps(15), scene.rate_hz)[-1] == []
        seen = codes(node.play(without(scene.steps(10), sensors), scene.rate_hz))
        assert (("silent_sensor", sensors[0]) if is_one else ("no_reports", None)) in seen[-1]
        own = node.health.status["sensors"][sensors[-1]]
        assert own["state"] == "silent" and own["clock"]["state"] != "holding"


def test_listeners_that_are_seldom_heard_are_not_called_silent(tmp_path):
    scene = Scene("sound")
    steps = [reports if k % 20 == 0 else [] for k, reports in enumerate(without(scene.steps(200)))]
    with SimulatedService(tmp_path, scene.config) as node:
        assert not any(node.play(steps, scene.rate_hz))


def silent_seconds(heard):
    """Of a listener that is heard where `heard` has an x, while the others are heard every other second."""
    silences, heard_at, count, found = Silences(0.0, may_idle=True), -math.inf, 0, []
    for second in range(1, 2 * len(heard) + 1):
        are_others_heard = second % 2 == 0
        if are_others_heard and heard[second // 2 - 1] == "x":
            heard_at, count = second, count + 1
        silences.update(second, heard_at, count, 0.0, are_others_heard)
        if silences.is_silent:
            found.append(second)
    return found


def test_a_listener_that_heard_all_that_the_others_did_is_missed_after_a_few_signals():
    assert silent_seconds("x" * 30 + "." * 8)[0] == 2 * (30 + 4)


def test_a_listener_that_is_often_out_of_range_is_not_called_silent():
    assert silent_seconds("xxx..." + ("x" * 30 + "." * 6) * 10) == []
