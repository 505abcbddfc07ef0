"""The node's own stages in this process, on a clock that the test moves."""

import os
import time
from itertools import islice

import msgspec
import numpy as np
import structlog
from msgspec.structs import replace
from structlog.testing import ReturnLogger

from fusion_node.diagnosis.findings import Findings
from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.model.dwell import messages_of
from fusion_node.service.status import Health
from sim.kinds import traffic_for
from sim.scenario import load_scenario
from tests.support.checks import assert_counters_add_up
from tests.support.scenes import PAPER

# Longer than the longest window of the checks. `make soak` asks for ten minutes.
HEALTHY_S = int(os.environ.get("HEALTHY_S", 150))


class OfflineNode:
    def __init__(self, network=PAPER):
        self.now, self.counters = time.monotonic(), new_counters()
        self.network, self.tracks = network, []
        self.intake = Intake(network, self.counters)
        self.join, self._pipeline = self.intake.join, Pipeline(network, self.counters)
        self.health = Health(
            self.intake, self.counters, 0, structlog.wrap_logger(ReturnLogger()), self.now
        )
        self.health.become_ready(
            self.now, self.intake, Findings(network, self._pipeline), self._pipeline.tracker
        )

    def take(self, *reports):
        names = (one["sensor"] if isinstance(one, dict) else one.sensor for one in reports)
        topics = [f"delay/{name}/".encode() for name in names]
        if reports:
            self.health.last_message_at = self.now
        self.intake.take_all(
            list(zip(topics, map(msgspec.msgpack.encode, reports), strict=True)), self.now
        )

    def solve(self, after_s=0.0):
        """The estimates of the dwells that have closed by then."""
        self.now += after_s
        self.join.expire(self.now)
        dwells = self.join.backlog.take(self.now, 1 << 30)
        if not dwells:
            return []
        solved = self._pipeline.solve(dwells)
        payloads = messages_of(solved)
        self.health.note_published(dwells, solved, payloads, self.now)
        tracks = self._pipeline.take_tracks()
        self.health.trails.note(tracks, self.now)
        self.tracks += tracks
        return [each.estimate for each in solved]

    def estimates_of(self, reports):
        self.take(*reports)
        return self.solve()

    @property
    def waiting(self):
        return self.join.dwells_waiting


def watch(name, seconds, spoil=lambda dwell, rng: None, snr_db=20, **changes):
    """The problems of each second's status."""
    scenario, network = load_scenario(name)
    scenario, rng = replace(scenario, **changes), np.random.default_rng(0)
    node, rate, seen = OfflineNode(network), round(scenario.rate_hz), []
    traffic = traffic_for(scenario, network, snr_db)
    for k, dwell in enumerate(islice(traffic, seconds * rate), 1):
        spoil(dwell, rng)
        node.take(*dwell.reports)
        node.solve()
        node.solve(after_s=1 / rate)
        if k % rate == 0:
            seen.append(node.health.update(node.now)["problems"])
    assert_counters_add_up(node.counters, node.waiting)
    return seen
