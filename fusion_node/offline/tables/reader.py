"""Stream a table of either layout. `solve`, `play` and `calibrate` all read through this."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.diagnosis.wrong_clocks import clocks_apart
from fusion_node.errors import InputError, printable
from fusion_node.fusion.counters import Counters, new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.offline.account import REPEATED
from fusion_node.offline.tables import emissions
from fusion_node.offline.tables.frames import joined_dwells, row_dwells
from fusion_node.offline.tables.long import LongReader
from fusion_node.offline.tables.options import Options
from fusion_node.offline.tables.sheet import Instant, Sheet
from fusion_node.offline.tables.timeline import unwrapped_rows
from fusion_node.offline.tables.units import coarse_times_of, counts_time_twice
from fusion_node.offline.tables.wide import WideReader

_AS_IT_IS = Options()


class Table:
    """Opening it settles its form and checks its units; it can then be read any number of times.

    `warn` hears, once, of what is passed over or looks wrong.
    """

    def __init__(
        self,
        path: Path,
        network: Network,
        options: Options = _AS_IT_IS,
        warn: Callable[[str], object] = len,
    ) -> None:
        self.path, self._warn, self._network = path, warn, network
        self._warns_of_repeats = network.is_radar  # two emissions may well share a time
        self._sheet = sheet = Sheet(path, network, options, warn)
        header, self.is_long = sheet.header, sheet.header.is_long
        self.keeps_rows = not (self.is_long or network.has_free_clocks)  # each gives one of output
        self.has_rates = not header.values.keys().isdisjoint(("rate", "range_rate", "doppler"))
        self.has_times = network.is_tdoa or header.time is not None
        self.kept = [header.names[column] for column in header.kept]
        self.crosses_summer_time = sheet.crosses_summer_time
        self._reader = LongReader(sheet) if self.is_long else WideReader(sheet)
        self._long = self._reader if isinstance(self._reader, LongReader) else None
        missing = []
        if not self.is_long:
            missing = [name for i, name in enumerate(network.ids) if i not in header.delays]
        for what, names in (
            ("columns not read", header.ignored),
            ("sensors with no column", missing),
        ):
            if names:
                warn(f"{path}: {what}: {printable(', '.join(names))}")
        self._coarse_times = coarse_times_of(network, self._reader) if network.is_tdoa else None
        if network.is_tdoa and counts_time_twice(sheet):
            warn(
                f"{path}: warning: the arrivals seem to hold their row's time already, and it is added to "
                "them, so the times come out twice too large; remove the time column"
            )

    @property
    def progress(self) -> float:
        """The share of the file that has been read."""
        return self._sheet.source.progress

    @property
    def passed_over(self) -> Mapping[str, int]:
        """What the last reading put in no case, by fate: a long table's rows, or else delays."""
        return {} if self.keeps_rows else self._reader.passed_over

    @property
    def repeated_rows(self) -> int:
        """Those that the last reading dropped."""
        if isinstance(self._reader, WideReader):
            return self._reader.repeated_rows
        return self._reader.passed_over[REPEATED]

    @property
    def zero_cells(self) -> int:
        """The cells of a wide table whose 0 was taken as a miss, in the last reading."""
        return self._reader.zero_cells if isinstance(self._reader, WideReader) else 0

    def problems(self) -> Iterator[Problem]:
        """What the last reading showed of the sensors as a whole."""
        if self._coarse_times:
            yield self._coarse_times
        if self._long and self._long.timeline:
            yield from self._long.timeline.problems
        network, spans = self._network, self._long.spans_us if self._long else {}
        if spans and (silent := [name for i, name in enumerate(network.ids) if i not in spans]):
            yield Problem(
                "silent_sensor", f"The table has no row of {printable(', '.join(silent))}."
            )
        if len(spans) < 3 or network.is_tdoa:  # there the join can tell, and more closely
            return
        start_us, end_us = (
            sorted(ends)[len(spans) // 2] for ends in zip(*spans.values(), strict=True)
        )
        leads_s = {
            i: (first_us + last_us - start_us - end_us) / 2e6
            for i, (first_us, last_us) in spans.items()
            if (first_us > end_us or last_us < start_us)
            and 2 * (last_us - first_us) > end_us - start_us
        }
        yield from clocks_apart(network, leads_s)

    def __iter__(self) -> Iterator[Instant]:
        if self._long:
            return iter(self._long)
        if any(self._network.counter_periods_s):
            return unwrapped_rows(self._network, self._wide_instants())
        return self._wide_instants()

    def sound_instants(self) -> Iterator[Instant]:
        """The instants, raising at the first that has an error."""
        for instant in self:
            if instant.errors:
                raise InputError(f"{self.path}: {instant.errors[0]}")
            yield instant

    def new_intake(self, counters: Counters) -> Intake:
        """Its join runs on the table's own time."""
        network = self._network.unhurried()
        if network.is_tdoa:
            network = emissions.patient(network, self._long.longest_delay_s if self._long else 0.0)
        return Intake(network, counters)

    def cases(
        self, instants: Iterable[Instant] | None = None, intake: Intake | None = None
    ) -> Iterator[emissions.Case]:
        """The dwells that a node would make of its instants, or of these."""
        instants, network = self if instants is None else instants, self._network
        if self.keeps_rows or network.is_one_radar:
            return (
                emissions.row_emissions(instants)
                if network.is_tdoa
                else row_dwells(network, instants)
            )
        intake = intake or self.new_intake(new_counters())
        if not network.is_tdoa:
            return joined_dwells(intake, instants)
        return emissions.joined_emissions(
            intake, instants if self._long else map(emissions.named_by_line, instants)
        )

    def _wide_instants(self) -> Iterator[Instant]:
        previous_us = None
        for instant in self._reader:
            if instant.time_us == previous_us and self._warns_of_repeats and not instant.errors:
                self._warns_of_repeats = False
                self._warn(
                    f"{self.path}: line {instant.line} repeats the time before it. Each row is taken as "
                    "one target's echoes, and a node drops the repeat. If they are not matched, use the "
                    "long form: one row for each echo, with the columns time_s, sensor and delay_us"
                )
            previous_us = instant.time_us
            yield instant
