"""Targets among echoes that no transmitter's own echo leads to: a frame's, or a missed one's."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.config.network import Network
from fusion_node.initiation.unaided.sweep import SWEEP, sweep_echoes
from fusion_node.model.links import Detection
from fusion_node.model.records import MISS, MOST_LINKS, blank_scan, sensor_table
from fusion_node.model.scan import Scan, pack
from fusion_node.numerics.arrays import Records
from fusion_node.wire.messages import Report

_MOST_UNCHECKED = 64


class Found(NamedTuple):
    picks: dict[int, int]  # by sensor: the echo's index in its report
    point_m: Sequence[float]


class UnaidedSearch:
    def __init__(self, network: Network, most_work: int, fewest: int) -> None:
        """A unit of work is about one prediction of a path and its rate."""
        self.was_cut = False  # whether the last search left anything out
        self._network, self._fewest, self._turn = network, fewest, 0
        self._most_work = network.effort * most_work
        self._most_unchecked = network.effort * _MOST_UNCHECKED
        sweep: Records = np.zeros(1, SWEEP)
        sweep[["speed_max", "climb_max", "fewest"]] = (*network.motion[:2], fewest)
        sweep[["log_hit", "log_rates", "log_miss"]] = network.echo_odds
        self._counts, self._found = sweep[["work", "count", "crowded_out"]], sweep["found"][0]
        self._space = sweep, blank_scan(network), sensor_table(network)

    def targets(
        self, scan: Scan, free: Mapping[int, Sequence[Detection]], reports: Mapping[int, Report]
    ) -> list[Found]:
        """`scan` is empty, and the `free` echoes hold at its time.

        Sets with an echo to spare check themselves, so they come first and share none. Any that
        have not can fit, so they may share what is left.
        """
        sensors, self.was_cut = sorted(i for i, own in free.items() if own), False
        if len(sensors) < self._fewest:
            return []
        lead = self._turn % len(
            sensors
        )  # after a cut another leads, so that none is always left out
        sensors = (sensors[lead:] + sensors[:lead])[:MOST_LINKS]
        for i in sensors:
            scan.add(i, free[i], reports[i], reports.get(self._network.transmitter_of[i]))
        self._counts[0] = self._most_work, 0, 0
        sweep_echoes(pack([scan], scan.time_us), *self._space)
        work, count, crowded_out = self._counts.item()
        found = self._found[:count]
        sets = found["indices"][:, : len(sensors)]
        is_unchecked = (sets != MISS).sum(axis=1) == self._fewest
        targets, taken, unchecked = [], set[tuple[int, int]](), 0
        for n in np.lexsort((-found["score"], is_unchecked)).tolist():
            own = sorted(
                (i, k) for i, k in zip(sensors, sets[n].tolist(), strict=True) if k != MISS
            )
            if taken.isdisjoint(own):
                unchecked += len(own) == self._fewest
                taken.update(own if len(own) > self._fewest else ())
                if unchecked <= self._most_unchecked:
                    targets.append(Found(dict(own), found["point"][n].tolist()))
        self.was_cut = work < 0 or crowded_out > 0 or unchecked > self._most_unchecked
        self._turn += self.was_cut
        return targets
