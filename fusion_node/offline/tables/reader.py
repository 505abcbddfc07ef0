"""Stream a table of either layout. `solve`, `play` and `calibrate` all read through this."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.offline.tables.emissions import (
    Case,
    joined_emissions,
    named_by_line,
    row_emissions,
)
from fusion_node.offline.tables.frames import joined_dwells, row_dwells
from fusion_node.offline.tables.long import LongReader
from fusion_node.offline.tables.sheet import Instant, Sheet
from fusion_node.offline.tables.wide import check_wide_units, wide_instants


class Table:
    """Opening it settles its form and checks its units; it can then be read any number of times.

    `warn` hears, once, of what is passed over or looks wrong.
    """

    def __init__(
        self,
        path: Path,
        network: Network,
        decimal: str | None = None,
        date_order: str | None = None,
        warn: Callable[[str], object] = len,
    ) -> None:
        self.path, self._warn, self._network = path, warn, network
        self._warns_of_repeats = network.is_radar  # two emissions may well share a time
        self._sheet = sheet = Sheet(path, network, decimal, date_order)
        self.is_long = sheet.header.is_long
        self.has_rates = not sheet.header.values.keys().isdisjoint(("rate", "range_rate"))
        self._long = LongReader(sheet) if self.is_long else None
        missing = []
        if not self.is_long:
            check_wide_units(sheet)
            missing = [name for i, name in enumerate(network.ids) if i not in sheet.header.delays]
        for what, names in (
            ("columns not read", sheet.header.ignored),
            ("sensors with no column", missing),
        ):
            if names:
                warn(f"{path}: {what}: {printable(', '.join(names))}")

    @property
    def progress(self) -> float:
        """The share of the file that has been read."""
        return self._sheet.progress

    def __iter__(self) -> Iterator[Instant]:
        return iter(self._long) if self._long else self._wide_instants()

    def sound_instants(self) -> Iterator[Instant]:
        """The instants, raising at the first that has an error."""
        for instant in self:
            if instant.errors:
                raise InputError(f"{self.path}: {instant.errors[0]}")
            yield instant

    def cases(self, instants: Iterable[Instant] | None = None) -> Iterator[Case]:
        """The dwells that a node would make of its instants, or of these."""
        instants = self if instants is None else instants
        if not self._network.is_tdoa:
            is_joined = self.is_long and not self._network.is_one_radar
            return (joined_dwells if is_joined else row_dwells)(self._network, instants)
        if self._long:
            return joined_emissions(self._network, instants, self._long.longest_delay_s)
        if self._network.has_free_clocks:
            return joined_emissions(self._network, map(named_by_line, instants), 0.0)
        return row_emissions(instants)

    def _wide_instants(self) -> Iterator[Instant]:
        previous_us = None
        for instant in wide_instants(self._sheet):
            if instant.time_us == previous_us and self._warns_of_repeats and not instant.errors:
                self._warns_of_repeats = False
                self._warn(
                    f"{self.path}: line {instant.line} repeats the time before it. Each row is taken as "
                    "one target's echoes, and a node drops the repeat. If they are not matched, use the "
                    "long form: one row for each echo, with the columns time_s, sensor and delay_us"
                )
            previous_us = instant.time_us
            yield instant
