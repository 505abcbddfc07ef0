"""Stream a table of either layout. `solve`, `play` and `calibrate` all read through this."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.model.dwell import Dwell
from fusion_node.offline.tables.emissions import Case, joined_emissions, row_emissions
from fusion_node.offline.tables.frames import joined_frames
from fusion_node.offline.tables.long import LongReader
from fusion_node.offline.tables.sheet import Look, Sheet
from fusion_node.offline.tables.wide import check_wide_units, wide_looks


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
        self.has_rates = "rate" in sheet.header.values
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

    def __iter__(self) -> Iterator[Look]:
        return iter(self._long) if self._long else self._wide_looks()

    def sound_looks(self) -> Iterator[Look]:
        """The looks, raising at the first that has an error."""
        for look in self:
            if look.errors:
                raise InputError(f"{self.path}: {look.errors[0]}")
            yield look

    def cases(self, looks: Iterable[Look] | None = None) -> Iterator[Case]:
        """The dwells that a node would make of its looks, or of these."""
        looks = self if looks is None else looks
        if self._network.is_radar:
            return (
                Case(Dwell(k.time_us or 0, k.reports), k.time_us, k.truths_m, k.errors)
                for k in looks
            )
        if self._network.is_passive:
            return joined_frames(self._network, looks)
        if self._long:
            return joined_emissions(self._network, looks, self._long.longest_delay_s)
        return row_emissions(looks)

    def _wide_looks(self) -> Iterator[Look]:
        previous_us = None
        for look in wide_looks(self._sheet):
            if look.time_us == previous_us and self._warns_of_repeats and not look.errors:
                self._warns_of_repeats = False
                self._warn(
                    f"{self.path}: line {look.line} repeats the time before it. Each row is taken as "
                    "one target's echoes, and a node drops the repeat. If they are not matched, use the "
                    "long form: one row for each echo, with the columns time_s, sensor and delay_us"
                )
            previous_us = look.time_us
            yield look
