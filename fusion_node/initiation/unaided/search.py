"""Targets among echoes that no transmitter's own echo leads to: a frame's, or a missed one's."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.config.network import Network
from fusion_node.initiation.known_clutter import KnownClutter
from fusion_node.initiation.unaided.sweep import Sweep, sweep_echoes
from fusion_node.model.links import Detection
from fusion_node.model.records import MISS, MOST_LINKS, blank_scan
from fusion_node.model.scan import Scan, pack
from fusion_node.wire.messages import Report

_MOST_UNCHECKED = 64


class Found(NamedTuple):
    picks: dict[int, int]  # by sensor: the echo's index in its report
    point_m: Sequence[float]


class UnaidedSearch:
    def __init__(
        self, network: Network, most_work: int, fewest: int, clutter: KnownClutter | None = None
    ) -> None:
        """A unit of work is about one prediction of a path and its rate."""
        self.was_cut = False  # whether the last search left anything out
        self._network, self._fewest, self._turn = network, fewest, 0
        self._most_work = network.effort * most_work
        self._most_unchecked = network.effort * _MOST_UNCHECKED
        sweeps = Sweep.zeros(1)
        self._sweep = sweep = sweeps[0]
        sweep.speed_max, sweep.climb_max, sweep.fewest = *network.motion[:2], fewest
        sweep.log_hit, sweep.log_rates, sweep.log_miss = network.echo_odds
        self._tables, self._clutter = (
            (sweeps, blank_scan(network)),
            clutter or KnownClutter(network),
        )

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
        # After a search that was cut another link leads, so that none is always left out.
        lead = self._turn % len(sensors)
        sensors = (sensors[lead:] + sensors[:lead])[:MOST_LINKS]
        for i in sensors:
            scan.add(i, free[i], reports[i], reports.get(self._network.transmitter_of[i]))
        sweep = self._sweep
        sweep.work, sweep.count, sweep.crowded_out = self._most_work, 0, 0
        values, fixes = pack([scan], scan.time_us)
        sweep_echoes(values, fixes, *self._tables, *self._clutter.read())
        found = sweep.found[: sweep.count]
        sets = found["indices"][:, : len(sensors)]
        is_unchecked = (sets != MISS).sum(axis=1) == self._fewest
        targets, taken, unchecked = [], set[tuple[int, int]](), 0
        for n in np.lexsort((-found["score"], is_unchecked)).tolist():
            own = sorted(
                (i, k) for i, k in zip(sensors, sets[n].tolist(), strict=True) if k != MISS
            )
            if taken.isdisjoint(own):
                unchecked += len(own) == self._fewest
                if len(own) > self._fewest:
                    taken.update(own)
                if unchecked <= self._most_unchecked:
                    targets.append(Found(dict(own), found["point"][n].tolist()))
        self.was_cut = bool(sweep.work < 0 or sweep.crowded_out or unchecked > self._most_unchecked)
        self._turn += self.was_cut
        return targets
