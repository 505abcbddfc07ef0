"""Targets among echoes that no transmitter's own echo leads to: a passive radar's, or a missed one."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.config.network import Network
from fusion_node.filtering.engine import at_one_time, scene_of
from fusion_node.filtering.linear_model import CHANNEL, MISS
from fusion_node.initiation.unaided.sweep import (
    FEWEST,
    FOUND_COLUMNS,
    POINT,
    SCORE,
    SETTINGS,
    sweep_echoes,
)
from fusion_node.model import rows
from fusion_node.model.scans import Echoes, tables_of

_MOST_SETS, _MOST_UNCHECKED = 1024, 64


class Found(NamedTuple):
    picks: dict[int, int]  # by sensor: the echo's index in its report
    point_m: Sequence[float]


class UnaidedSearch:
    def __init__(self, network: Network, most_work: int) -> None:
        """A unit of work is about one prediction of a path and its rate."""
        self.was_cut = False  # whether the last search left anything out
        self._motion, self._most_work, self._turn = network.motion, most_work, 0
        self._settings = np.array([(*network.motion[:2], *network.echo_odds, 0, 0, 0)], SETTINGS)
        self._sets = np.empty((_MOST_SETS, rows.MOST_CHANNELS), np.int64)
        self._found, scene = np.empty((_MOST_SETS, FOUND_COLUMNS)), scene_of(network)
        space = np.zeros(rows.MOST_CHANNELS, CHANNEL), np.empty(rows.MOST_CHANNELS, np.int64)
        self._arguments = (self._settings, scene, *space, self._sets, self._found)

    def order(self, free: Mapping[int, Sequence[int]]) -> list[int]:
        """The sensors to search. After a cut another leads, so that no target is always left out."""
        sensors = sorted(i for i, own in free.items() if own)
        lead = self._turn % max(len(sensors), 1)
        return (sensors[lead:] + sensors[:lead])[: rows.MOST_CHANNELS]

    def targets(
        self, free: Mapping[int, Sequence[int]], echoes: Echoes, beam: Sequence[float]
    ) -> list[Found]:
        """`echoes` holds the `free` ones of each sensor, in `order`.

        Sets of four echoes or more check themselves, so they come first and share none. Any three
        can fit, so sets of three may share what is left.
        """
        sensors, self.was_cut = self.order(free), False
        if len(sensors) < FEWEST:
            return []
        channels, table = tables_of([echoes])
        at_one_time(channels, table, self._motion)
        self._settings[["work", "count", "crowded_out"]] = self._most_work, 0, 0
        sweep_echoes(
            channels, table, np.array(beam), np.zeros(len(table), np.int64), *self._arguments
        )
        *_, work, count, crowded_out = self._settings.item()
        sets, found = self._sets[:count, : len(sensors)], self._found[:count]
        is_unchecked = (sets != MISS).sum(axis=1) == FEWEST
        sources = [(i, k) for i in sensors for k in free[i]]
        targets, taken, unchecked = [], set[int](), 0
        for n in np.lexsort((-found[:, SCORE], is_unchecked)).tolist():
            own = [echo for echo in sets[n].tolist() if echo != MISS]
            if taken.isdisjoint(own):
                unchecked += len(own) == FEWEST
                taken.update(own if len(own) > FEWEST else ())
                if unchecked <= _MOST_UNCHECKED:
                    picks = dict(sorted(sources[echo] for echo in own))
                    targets.append(Found(picks, found[n, POINT:].tolist()))
        self.was_cut = work < 0 or crowded_out > 0 or unchecked > _MOST_UNCHECKED
        self._turn += self.was_cut
        return targets
