"""What every form of output does, and the table of CSV."""

import csv
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import IO

from fusion_node.config.network import Network
from fusion_node.outputs.rows import EstimateRows, as_cell, track_header, track_row
from fusion_node.wire.messages import Estimate, Track


class Writer(ABC):
    """It takes either estimates or tracks, in constant memory. `kept` names the user's own columns."""

    def __init__(self, file: IO[str], network: Network, kept: Sequence[str]) -> None:
        self._file, self._network, self._kept = file, network, kept
        self.is_on_a_terminal = file.isatty()

    @abstractmethod
    def estimate(self, estimate: Estimate, kept: Sequence[str]) -> None: ...

    @abstractmethod
    def tracks(self, tracks: list[Track]) -> None: ...

    def unsolved(self, time_us: int | None, reason: str, kept: Sequence[str]) -> None:  # noqa: B027
        """A wide table's row that has no position. A map has no place for it."""

    def finish(self) -> None:
        self._file.flush()


class CsvWriter(Writer):
    def __init__(
        self, file: IO[str], network: Network, kept: Sequence[str], rows: EstimateRows | None
    ) -> None:
        super().__init__(file, network, kept)
        self._rows, self._table = rows, csv.writer(file, lineterminator="\n")
        self._table.writerow([*rows.header, *map(as_cell, kept)] if rows else track_header(network))

    def estimate(self, estimate: Estimate, kept: Sequence[str]) -> None:
        assert self._rows
        self._table.writerow([*self._rows.of(estimate), *map(as_cell, kept)])

    def unsolved(self, time_us: int | None, reason: str, kept: Sequence[str]) -> None:
        assert self._rows
        self._table.writerow([*self._rows.unsolved(time_us, reason), *map(as_cell, kept)])

    def tracks(self, tracks: list[Track]) -> None:
        has_zones = bool(self._network.config.zones)
        self._table.writerows(track_row(track, has_zones) for track in tracks)
