"""Rank the sets of a dwell's echoes that one target could explain. This is the kernel's Python side."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.config.network import Network
from fusion_node.initiation.dwell.clutter import set_excesses
from fusion_node.initiation.dwell.hypotheses import MAX_BRANCHES, Branch, search_echoes
from fusion_node.initiation.dwell.likelihood import MISS, Echo
from fusion_node.initiation.known_clutter import KnownClutter
from fusion_node.model.links import Detection
from fusion_node.numerics.records import Records
from fusion_node.numerics.table import table_of
from fusion_node.solver.geometries import Geometries
from fusion_node.solver.model.measurement import Link
from fusion_node.wire.messages import MAX_DELAYS, Report

# A call from Python costs as much as this many comparisons of an echo with a prediction.
_CALL_WORK = 1000


class Hypothesis(NamedTuple):
    """That one detection and these echoes come from one target."""

    score: float  # the log of their likelihood as a target's over their likelihood as clutter
    echoes: frozenset[int]  # the receivers' echoes, numbered through the dwell


NO_TARGET, _NO_ECHO = Hypothesis(0.0, frozenset()), frozenset((MISS,))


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
        self._links, self._tree = Link.zeros(m), table_of(Branch, m, MAX_BRANCHES)
        self._choices = np.empty(MAX_DELAYS + 1, np.int64)
        self._chosen, self._scores = np.empty((MAX_BRANCHES, m), np.int64), np.empty(MAX_BRANCHES)

    def load(
        self,
        reports: Mapping[int, tuple[Report, list[Detection]]],
        slot: int,
        range_limits_m: tuple[float, float],
    ) -> None:
        """Begin a dwell. `reports` are by the index of their sensor, and `slot` is its geometry's."""
        self._range_limits = float(range_limits_m[0]), float(range_limits_m[1])
        starts, miss_scores = [0], []
        self.work, self.detections, self.sources = 0, [], []
        for i in range(len(self._velocities)):
            if i in reports:
                report, detections = reports[i]
                if self._network.folds_mps[i]:  # such a rate says little until it is unfolded
                    detections = [each._replace(rate_mps=math.nan) for each in detections]
                self.detections += detections
                self.sources += [(i, index) for index in range(len(detections))]
                if report.rates_mps:
                    self._velocities[i] = report.velocity_mps or 0.0
            starts.append(len(self.detections))
            # A sensor that did not report says nothing against a target.
            miss_scores.append(self._miss_score if i in reports else 0.0)
        self._echoes = np.array([(*each[:4], 0.0) for each in self.detections], Echo.dtype).view(
            Records
        )
        self._rankings, self._taken = dict[int, tuple[list[Hypothesis], bool]](), set[int]()
        self._is_taken = np.zeros(len(self.detections), np.bool_)
        self._slot, self._starts, self._miss_scores = slot, np.array(starts), np.array(miss_scores)

    def allow_for(
        self, clutter: KnownClutter, sensors: Sequence[int], view: Sequence[float]
    ) -> None:
        """After `load`. `sensors` are the radar's indices in the network, and `view` its `ScanBeam`."""
        set_excesses(self._echoes, self._starts, np.array(sensors), np.array(view), *clutter.read())

    def mark(self, hypothesis: Hypothesis, *, taken: bool) -> None:
        """Withhold a hypothesis's echoes from the searches that follow, or give them back."""
        (self._taken.update if taken else self._taken.difference_update)(hypothesis.echoes)

    def hypotheses(self, detection: int) -> list[Hypothesis]:
        """Those that have enough free echoes and are likelier than clutter, best first; then NO_TARGET.

        A detection is searched again only if none of its first hypotheses is free, and more were left out.
        """
        if not self._taken and detection not in self._rankings:
            self._rankings[detection] = self._search(detection)
        first, has_more = self._rankings.get(detection, ([], True))
        found = [each for each in first if self._taken.isdisjoint(each.echoes)]
        self.work += len(first)
        return [*(found or (self._search(detection)[0] if has_more else ())), NO_TARGET]

    def _search(self, detection: int) -> tuple[list[Hypothesis], bool]:
        """The hypotheses; and whether they were most of the leaves, and may have crowded others out."""
        self._is_taken[:] = False
        self._is_taken[list(self._taken)] = True
        count, work = search_echoes(
            self._geometries.scenes,
            self._geometries.sites,
            self._slot,
            self._range_limits,
            self._echoes,
            self._is_taken,
            self._starts,
            self._miss_scores,
            self._hit_score,
            self._network.motion.speed_mps,
            self._velocities,
            detection,
            self._links,
            self._tree,
            self._choices,
            self._chosen,
            self._scores,
        )
        self.work += work + _CALL_WORK
        scores, found = self._scores[:count], dict[frozenset[int], Hypothesis]()
        likely = np.flatnonzero(scores > 0)
        if not len(likely):
            return [], False
        likely = likely[np.argsort(-scores[likely], kind="stable")]
        fewest = self._network.config.solver.min_receivers
        for score, row in zip(
            scores[likely].tolist(), self._chosen[likely, 1:].tolist(), strict=True
        ):
            if len(echoes := frozenset(row) - _NO_ECHO) >= fewest and echoes not in found:
                found[echoes] = Hypothesis(score, echoes)
        return list(found.values()), 2 * len(likely) > count
