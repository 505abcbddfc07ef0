"""Gather an input's samples: from its truth where it has any, and else from the node's own fixes.

A long input is thinned evenly, so that the fit takes bounded time and memory.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.samples import NO_SAMPLES, Sample, Samples, as_arrays
from fusion_node.calibration.sampling import Sampler
from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.model.links import Detection, Links
from fusion_node.offline.replay import solve_messages
from fusion_node.offline.run import Run
from fusion_node.offline.tables.emissions import Case
from fusion_node.offline.tables.solving import solve_cases
from fusion_node.wire.recording import Message

MOST_MEASUREMENTS = 120_000
_DIAGNOSED_ROWS = 500  # of those with truth, which need not be solved for their samples


class Gathered(NamedTuple):
    cases: list[Case]  # that have truth
    fixes: Samples  # of the rest
    count: int  # type: ignore[assignment]  # of both, before they were thinned
    problems: Sequence[Problem] = ()

    def split(self, share: float) -> tuple["Gathered", "Gathered"]:
        """Into two blocks, and not every fourth row, since neighbouring rows share their errors."""
        cases, fixes = int(share * len(self.cases)), int(share * len(self.fixes.sizes))
        parts = (slice(cases), slice(fixes)), (slice(cases, None), slice(fixes, None))
        first, second = (
            self._replace(cases=self.cases[a], fixes=self.fixes.chosen(b)) for a, b in parts
        )
        return first, second

    @property
    def size(self) -> int:
        return len(self.cases) + len(self.fixes.sizes)

    def samples(self, network: Network) -> Samples:
        links = Links(network)
        sampler = Sampler(links)
        known = [each for case in self.cases for each in _known_samples(links, sampler, case)]
        return as_arrays(known).followed_by(self.fixes)


def _known_samples(links: Links, sampler: Sampler, case: Case) -> Iterator[Sample]:
    """One for each true place in the dwell. A case may also hold the truth of other dwells."""
    network, dwell = links.network, case.dwell
    targets = defaultdict[tuple[float, ...], dict[int, Detection]](dict)
    for i, k in dwell.echoes():
        if truth_m := case.truths_m.get((i, k)):
            report, source = dwell.reports[i], dwell.reports.get(network.transmitter_of[i])
            # An arrival's delay counts from a time of its receiver's own choosing.
            since_s = 1e-6 * (report.time_us - dwell.time_us) * network.shares_offset[i]
            (own,) = links.detections(i, report, source, (k,), since_s)
            if network.world.refractivity:
                source_m, site_m = links.ends_m(i, report, source)
                points_m = (source_m, truth_m, site_m)[2 - network.legs_of[i] :]
                air_m = network.path_m(*points_m) - sum(map(math.dist, points_m, points_m[1:]))
                own = own._replace(path_m=own.path_m - air_m)
            targets[*truth_m].setdefault(i, own)
    for place_m, picked in targets.items():
        yield sampler.of_detections(dwell, picked, place_m)._replace(is_known=True)


class _Thinner:
    """It keeps every n-th case and sample, and doubles n whenever it holds too much."""

    def __init__(self) -> None:
        self.cases: list[Case] = []
        self._lots = [NO_SAMPLES]
        self._stride, self._cases, self._fixes, self._held = 1, 0, 0, 0

    def add_case(self, case: Case) -> None:
        if self._cases % self._stride == 0:
            self.cases.append(case)
            self._note(len(case.truths_m))
        self._cases += 1

    def add_fixes(self, lot: Samples) -> None:
        self._lots.append(lot.chosen(slice(-self._fixes % self._stride, None, self._stride)))
        self._fixes += len(lot.sizes)
        if len(self._lots) > 256:
            self._lots = [self._joined()]
        self._note(len(lot.rows) / self._stride)

    def _joined(self) -> Samples:
        return reduce(Samples.followed_by, self._lots[1:], self._lots[0])

    def _note(self, measurements: float) -> None:
        self._held += round(measurements)
        if self._held > MOST_MEASUREMENTS:
            self.cases, self._lots = self.cases[::2], [self._joined().chosen(np.s_[::2])]
            self._stride, self._held = 2 * self._stride, self._held // 2

    def gathered(self, run: Run) -> Gathered:
        run.calibration.review(None, ())
        return Gathered(self.cases, self._joined(), self._cases + self._fixes, run.problems())


def _collecting_run(network: Network, thinner: _Thinner) -> Run:
    run = Run(network)
    run.calibration.take_samples = thinner.add_fixes
    return run


def of_cases(network: Network, cases: Iterable[Case]) -> Gathered:
    thinner = _Thinner()

    def without_truth() -> Iterator[Case]:
        for case in cases:
            if case.truths_m:
                thinner.add_case(case)
            else:
                yield case

    deque(solve_cases(run := _collecting_run(network, thinner), without_truth()), 0)
    gathered = thinner.gathered(run)
    if gathered.cases:
        deque(solve_cases(run := Run(network), gathered.cases[:_DIAGNOSED_ROWS]), 0)
        return gathered._replace(problems=run.problems())
    return gathered


def of_messages(network: Network, messages: Iterable[Message]) -> Gathered:
    deque(solve_messages(run := _collecting_run(network, thinner := _Thinner()), messages), 0)
    return thinner.gathered(run)
