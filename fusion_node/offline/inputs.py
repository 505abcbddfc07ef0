"""An input that has been opened and checked: a table, or the messages in some files.

Importing this does not load numba, so a bad input is refused at once.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from fusion_node.config.network import Network
from fusion_node.errors import InputError
from fusion_node.offline.span import WHOLE, Cut
from fusion_node.offline.stored import stored_messages
from fusion_node.offline.tables.options import Options
from fusion_node.offline.tables.reader import Table
from fusion_node.outputs.rows import EstimateRows
from fusion_node.wire.recording import Message


def network_to_solve(network: Network, has_tracks: bool) -> Network:
    network = network.unhurried()
    return network.with_tracking() if has_tracks else network.for_estimates()


class Input(NamedTuple):
    network: Network
    paths: Sequence[Path]
    table: Table | None
    messages: Iterator[Message] | None = None
    cut: Cut | None = None  # of the messages

    def check_has_times(self) -> None:
        if self.table and not self.table.has_times:
            raise InputError(
                f"{self.table.path}: has no time column, so it gives no tracks; add time_s"
            )

    def estimate_rows(self) -> tuple[EstimateRows, list[str]]:
        """The form of its estimates' rows, and the names of the user's own columns that follow."""
        network, table = self.network, self.table
        if table:
            rows = EstimateRows(network, table.has_rates, table.has_names)
        else:
            has_rates = network.kind.always_has_rates or self._has_key(b"rates_mps")
            has_names = bool(network.kind.name_columns) or self._has_key(b"emitters")
            rows = EstimateRows(network, has_rates, has_names)
        taken = *rows.header, "kind", "time"
        return rows, [
            f"input_{name}" if name in taken else name for name in (table.kept if table else ())
        ]

    def _has_key(self, key: bytes) -> bool:
        """Whether any of its reports has it."""
        messages = stored_messages(self.paths, self.network, lambda _: None) or ()
        return any(key in frame for _, frames in messages for frame in frames)


def open_input(
    paths: Sequence[Path],
    network: Network,
    options: Options,
    warn: Callable[[str], None],
    midnight_s: float = 0.0,
) -> Input:
    cut = Cut(options.span) if options.span != WHOLE else None
    if (messages := stored_messages(paths, network, warn, midnight_s, cut)) is None:
        return Input(network, paths, Table(paths[0], network, options, warn))
    if options.keep:
        raise InputError("--keep copies a table's columns, and this input is no table")
    return Input(network, paths, None, messages, cut)
