"""The node's own stages in this process, on a clock that the test moves."""

import time

import msgpack
import msgspec
from structlog.testing import ReturnLogger

from fusion_node.fusion.counters import new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.service.health.status import Health
from tests.support.scenes import PAPER


class OfflineNode:
    def __init__(self, network=PAPER):
        self.now, self.counters = time.monotonic(), new_counters()
        self.intake = Intake(network, self.counters)
        self.join, self._pipeline = self.intake.join, Pipeline(network, self.counters)
        self.health = Health(network, self.intake, self.counters, 0, ReturnLogger())
        self.health.become_ready(self.now)

    def take(self, *reports):
        for report in msgspec.to_builtins(reports):
            self.intake.take(f"delay/{report['sensor']}/".encode(), msgpack.packb(report), self.now)

    def solve(self, after_s=0.0):
        """The estimates of the dwells that have closed by then."""
        self.now += after_s
        self.join.expire(self.now)
        dwells = self.join.backlog.take(self.now, 1 << 30)
        solved = self._pipeline.solve(dwells)
        payloads = [msgspec.msgpack.encode(estimate) for _, estimate in solved]
        self.health.note_published(dwells, solved, payloads, self.now)
        return [estimate for _, estimate in solved]

    def estimates_of(self, reports):
        self.take(*reports)
        return self.solve()

    @property
    def waiting(self):
        return len(self.join.open) + len(self.join.backlog.dwells)
