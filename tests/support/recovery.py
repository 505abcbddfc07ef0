"""A node under a spell of faults, beside a control that has the same traffic with none."""

from itertools import islice
from typing import NamedTuple

import msgspec
import numpy as np
from scipy.optimize import linear_sum_assignment

from sim.flights import Flights
from sim.kinds import dwells_a_step, traffic_for
from tests.support.checks import (
    assert_counters_add_up,
    assert_covariance,
    assert_finite,
    assert_sound,
)
from tests.support.example_scenes import drawn_network
from tests.support.simulated_service import SimulatedService
from tests.support.spells import Spell, draw_spell

KINDS = "rotating", "passive", "aircraft", "dongles", "drone", "anchors", "sound", "radars"
GRACE_S, WINDOW_S = 20, 10


class Seconds(NamedTuple):
    """An entry for each second of a run."""

    fixes: np.ndarray  # that lie by a target
    held: np.ndarray  # targets that have a track
    problems: list  # the set of codes, each with its sensor


class Trial(NamedTuple):
    spell: Spell
    recovered_s: int  # by when all must be well again
    faulty: Seconds
    control: Seconds


def trial(seed, folder):
    rng = np.random.default_rng(seed)
    scenario, network = drawn_network(KINDS[seed % len(KINDS)], rng)
    spell = draw_spell(network, rng.uniform(15, 25), rng)
    recovered_s = int(spell.end_s + network.config.tracking.coast_s + GRACE_S)
    rate_hz = scenario.rate_hz * dwells_a_step(network)
    traffic = traffic_for(scenario, network, 20, seed)
    steps = [step.reports for step in islice(traffic, round((recovered_s + WINDOW_S) * rate_hz))]
    runs = []
    for name, own in (("faulty", spell), ("control", Spell(0, 0))):
        (folder / name).mkdir()
        with SimulatedService(folder / name, network.config) as node:
            runs.append(_run(node, steps, rate_hz, own, Flights(scenario.targets, network)))
            _assert_all_is_sound(node)
    return Trial(spell, recovered_s, *runs)


def _run(node, steps, rate_hz, spell, flights):
    """Faulty clocks spoil the messages' own times, so each is judged by when it came."""
    network, events, seconds, seen = node.intake.network, list(spell.events), [], 0
    speed_mps = np.linalg.norm(flights.velocities_mps(0.0), axis=1).max()
    cutoff_m = 2.5 * network.motion.speed_mps + speed_mps * network.config.input.join_timeout_s
    for k, reports in enumerate(steps, 1):
        now_s = k / rate_hz
        while events and events[0][0] <= now_s:
            events.pop(0)[1](node)
        node.take(spell.spoilt(reports, now_s), now_s)
        if now_s >= len(seconds) + 1:
            problems = {(p["code"], p["sensor"]) for p in node.status()["problems"]}
            truths = flights.positions_m(now_s)
            fixes, seen = [e.position_m for e in node.estimates[seen:]], len(node.estimates)
            tracks = [
                t.latest.position_m + (now_s - t.at) * np.array(t.latest.velocity_mps)
                for t in node.health.trails.live.values()
            ]
            near = (_distances(fixes, truths) < cutoff_m).any(axis=1).sum()
            is_far = _distances(tracks, truths) >= cutoff_m
            seconds.append((near, np.sum(~is_far[linear_sum_assignment(is_far)]), problems))
    fixes, held, problems = zip(*seconds, strict=True)
    return Seconds(np.array(fixes), np.array(held), list(problems))


def _distances(points, truths):
    return np.linalg.norm(np.reshape(points, (-1, 1, 3))[..., :2] - truths[:, :2], axis=2)


def _assert_all_is_sound(node):
    assert_counters_add_up(node.counters, node.intake.join.dwells_waiting)
    for estimate in msgspec.to_builtins(node.estimates):
        assert_sound(estimate)
        if "velocity_mps" in estimate:
            assert_covariance(estimate["velocity_covariance_m2ps2"])
    ended = set()
    for track in msgspec.to_builtins(node.tracks):
        assert_finite(track)
        assert_covariance(track["state_covariance"])
        name = track["numbering"], track["track"]
        assert name not in ended
        if track["ended"]:
            ended.add(name)
