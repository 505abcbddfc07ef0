"""A dwell's echoes in one array, and the search for the sets of them that one target explains."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fusion_node.config.network import Network
from fusion_node.initiation.dwell.hypotheses import MAX_WIDTH, MISS, STEP, TAKEN, search_echoes
from fusion_node.model.links import Detection
from fusion_node.solver.geometries import Geometries
from fusion_node.solver.model.paths import Path
from fusion_node.solver.model.scene import Scene
from fusion_node.wire.messages import MAX_DELAYS, Report

# What a call from Python costs, in the search's own unit of work.
_CALL_WORK = 1000


class Hypothesis(NamedTuple):
    score: float  # the log of its likelihood as a target over that as clutter
    echoes: frozenset[int]  # the receivers' echoes, numbered through the dwell


NO_TARGET = Hypothesis(0.0, frozenset())


class EchoSearch:
    """Load a dwell, then ask for each detection's hypotheses among the echoes not yet taken."""

    def __init__(self, network: Network, geometries: Geometries) -> None:
        m = len(network.ids)
        self.work, self.effort = 0, network.effort
        self.detections: list[Detection] = []
        self.sources: list[tuple[int, int]] = []  # each echo's sensor, and its index in the report
        self._network, self._geometries = network, geometries
        self._hit_score, _, self._miss_score = network.echo_odds
        self._velocities = np.zeros((m, 3))
        self._scene, self._paths = Scene.zeros(1), Path.zeros(m)
        self._steps = np.zeros((m, MAX_WIDTH), STEP)
        self._gated = np.empty(MAX_DELAYS + 1, np.int64)
        self._chosen, self._scores = np.empty((MAX_WIDTH, m), np.int64), np.empty(MAX_WIDTH)

    def load(
        self,
        reports: Mapping[int, tuple[Report, list[Detection]]],
        slot: int,
        range_limits_m: tuple[float, float],
    ) -> None:
        """`reports` are by the index of their sensor."""
        self._range_limits = float(range_limits_m[0]), float(range_limits_m[1])
        starts, miss_scores, has_rates = [0], [], False
        self.work, self.detections, self.sources = 0, [], []
        for i in range(len(self._velocities)):
            if i in reports:
                report, detections = reports[i]
                if self._network.folds_mps[i]:  # such a rate says little until it is unfolded
                    detections = [(*each[:2], math.nan, *each[3:]) for each in detections]
                self.detections += detections
                self.sources += [(i, index) for index in range(len(detections))]
                if report.rates_mps:
                    self._velocities[i], has_rates = report.velocity_mps or 0.0, True
            starts.append(len(self.detections))
            # A sensor that did not report says nothing against a target.
            miss_scores.append(self._miss_score if i in reports else 0.0)
        paths, sigmas, *rates, _ = zip(*self.detections, strict=True)
        self._echoes = np.array([paths, sigmas, [0.0] * len(paths), *(rates if has_rates else ())])
        self._slot, self._starts, self._miss_scores = slot, np.array(starts), np.array(miss_scores)

    def mark(self, hypothesis: Hypothesis, *, taken: bool) -> None:
        for echo in hypothesis.echoes:
            self._echoes[TAKEN, echo] = taken

    def hypotheses(self, detection: int) -> list[Hypothesis]:
        """Those with enough echoes that beat clutter, best first, and then NO_TARGET."""
        count, work = search_echoes(
            self._geometries.scenes,
            self._geometries.sites,
            self._slot,
            self._range_limits,
            self._echoes,
            self._starts,
            self._miss_scores,
            self._hit_score,
            self._network.motion.speed_mps,
            self._velocities,
            detection,
            self._scene,
            self._paths,
            self._steps,
            self._gated,
            self._chosen,
            self._scores,
        )
        self.work += work + _CALL_WORK
        fewest, found = self._network.config.solver.min_receivers, []
        for score, row in zip(
            self._scores[:count].tolist(), self._chosen[:count, 1:].tolist(), strict=True
        ):
            if score > 0 and len(row) - row.count(MISS) >= fewest:
                found.append(Hypothesis(score, frozenset(row) - {MISS}))
        found.sort(key=lambda hypothesis: -hypothesis.score)
        return [*found, NO_TARGET]
