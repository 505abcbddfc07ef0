"""Solve a radar's sets again with their angles and stated heights, from where EDMAR₁ has put them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fusion_node.fusion.searches.search import EchoSet
from fusion_node.fusion.searches.sets import Picked, SetEngine, has_position
from fusion_node.model.links import Links
from fusion_node.numerics.arrays import Floats
from fusion_node.solver import rows
from fusion_node.solver.options import PARTIAL, SOLVED

_NO_LIMIT = 1 << 30


class _Refit(NamedTuple):
    row: int  # among the results of the paths alone
    echoes: EchoSet
    picked: Picked


class Refits:
    def __init__(self, links: Links, places: Mapping[int, int]) -> None:
        """`places` gives each of the radar's sensors its columns in a result row."""
        self._engine, self._places = SetEngine(links, 2, drops_outside=True), places
        self._waiting: list[_Refit] = []

    def add(self, row: int, echoes: EchoSet, picked: Picked) -> None:
        self._waiting.append(_Refit(row, echoes, picked))

    def revise(self, results: Floats) -> None:
        """Replace their rows. One that the paths alone could not solve needs an azimuth."""
        due = [
            each
            for each in self._waiting
            if results[each.row, rows.OUTCOME] == SOLVED
            or has_position(list(each.picked.values()), _NO_LIMIT)
        ]
        self._waiting = []
        for row, echoes, picked in due:
            transmitter = echoes.dwell.transmitter
            beam = self._engine.beam_rows(echoes.dwell, transmitter, picked.get(transmitter))
            self._engine.add(echoes, picked, results[row, rows.POSITION :][:3].tolist(), beam)
        if not due:
            return
        fixes, details, ends = self._engine.solve_queued()
        columns = np.split(details.reshape(-1, rows.SENSOR_COLUMNS), ends[:-1])
        for (row, _, picked), fix, own in zip(due, fixes, columns, strict=True):
            places = [self._places[i] for i in picked if i in self._places]
            of_edmar = results[row, [rows.ITERATIONS, rows.EIGENRATIO]]
            results[row, : rows.PER_SENSOR], results[row, rows.PER_SENSOR :] = fix, np.nan
            results[row, [rows.ITERATIONS, rows.EIGENRATIO]] = of_edmar
            results[row, rows.PER_SENSOR :].reshape(-1, rows.SENSOR_COLUMNS)[places] = own
            if fix[rows.OUTCOME] == SOLVED and len(places) < len(self._places):
                results[row, rows.FLAGS] = int(fix[rows.FLAGS]) | PARTIAL
