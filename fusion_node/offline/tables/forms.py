"""What differs between a table of echoes, one of arrivals and one of both, once its header is read."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator

from fusion_node.config.network import Network
from fusion_node.diagnosis.problems import Problem
from fusion_node.diagnosis.silences import idlers
from fusion_node.diagnosis.wrong_clocks import clocks_apart
from fusion_node.errors import printable
from fusion_node.fusion.intake import Intake
from fusion_node.offline.tables import emissions
from fusion_node.offline.tables.emissions import Case
from fusion_node.offline.tables.frames import joined_dwells, row_dwells
from fusion_node.offline.tables.long import (
    LongArrivalReader,
    LongEchoReader,
    LongMixedReader,
    LongReader,
)
from fusion_node.offline.tables.sheet import Instant, Sheet
from fusion_node.offline.tables.timeline import unwrapped_rows
from fusion_node.offline.tables.units import coarse_times_of, counts_time_twice
from fusion_node.offline.tables.wide import WideArrivalReader, WideEchoReader, WideReader

Warn = Callable[[str], object]


class Form(ABC):
    """Making one opens the table's reader, which checks the units."""

    _long_reader: Callable[[Sheet], LongReader]
    _wide_reader: Callable[[Sheet], WideReader]

    def __init__(self, sheet: Sheet, warn: Warn) -> None:
        self._sheet, self._network, self._warn = sheet, sheet.network, warn
        self.long = self._long_reader(sheet) if sheet.header.is_long else None
        self.reader = self.long or self._wide_reader(sheet)

    @abstractmethod
    def problems(self) -> Iterator[Problem]:
        """What the table shows of the sensors' times."""

    @abstractmethod
    def wide_instants(self) -> Iterator[Instant]:
        """The rows of a wide table."""

    @abstractmethod
    def row_cases(self, instants: Iterable[Instant]) -> Iterator[Case]:
        """One case for each instant, with no join."""

    @abstractmethod
    def joined_cases(self, intake: Intake, instants: Iterable[Instant]) -> Iterator[Case]:
        """The cases that the node's own join makes."""

    def network_to_join(self) -> Network:
        return self._network.unhurried()


class EchoForm(Form):
    _long_reader, _wide_reader = LongEchoReader, WideEchoReader
    _has_warned_of_repeats = False

    def problems(self) -> Iterator[Problem]:
        """A sensor whose rows share no time with most others' has a wrong clock."""
        spans = self.long.spans_us if self.long else {}
        may_idle = idlers(
            self._network
        )  # Such a sensor has rows only while a target is in its cover.
        spans = {i: own for i, own in spans.items() if not may_idle[i]}
        if len(spans) < 3:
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
        yield from clocks_apart(self._network, leads_s)

    def wide_instants(self) -> Iterator[Instant]:
        previous_us = None
        for instant in self.reader:
            if instant.time_us == previous_us and not (
                self._has_warned_of_repeats or instant.errors
            ):
                self._has_warned_of_repeats = True
                self._warn(
                    f"{self._sheet.path}: line {instant.line} repeats the time before it. Each row is "
                    "taken as one target's echoes, and a node drops the repeat. If they are not "
                    "matched, use the long form: one row for each echo, with the columns time_s, "
                    "sensor and delay_us"
                )
            previous_us = instant.time_us
            yield instant

    def row_cases(self, instants: Iterable[Instant]) -> Iterator[Case]:
        return row_dwells(self._network, instants)

    def joined_cases(self, intake: Intake, instants: Iterable[Instant]) -> Iterator[Case]:
        return joined_dwells(intake, instants)


class ArrivalForm(Form):
    _long_reader: Callable[[Sheet], LongReader] = LongArrivalReader
    _wide_reader = WideArrivalReader

    def __init__(self, sheet: Sheet, warn: Warn) -> None:
        super().__init__(sheet, warn)
        self._coarse_times = coarse_times_of(self._network, self.reader)
        if counts_time_twice(sheet):
            warn(
                f"{sheet.path}: warning: the arrivals seem to hold their row's time already, and it is "
                "added to them, so the times come out twice too large; remove the time column"
            )

    def problems(self) -> Iterator[Problem]:
        """A wrong clock is left to the join, which can tell more closely."""
        if self._coarse_times:
            yield self._coarse_times
        if self.long and self.long.timeline:
            yield from self.long.timeline.problems

    def wide_instants(self) -> Iterator[Instant]:
        if any(self._network.counter_periods_s):
            return unwrapped_rows(self._network, self.reader)
        return iter(self.reader)

    def row_cases(self, instants: Iterable[Instant]) -> Iterator[Case]:
        return emissions.row_emissions(instants)

    def joined_cases(self, intake: Intake, instants: Iterable[Instant]) -> Iterator[Case]:
        named = instants if self.long else map(emissions.named_by_line, instants)
        return emissions.joined_emissions(intake, named)

    def network_to_join(self) -> Network:
        longest_delay_s = self.long.longest_delay_s if self.long else 0.0
        return emissions.patient(super().network_to_join(), longest_delay_s)


class MixedForm(ArrivalForm):
    _long_reader = LongMixedReader

    def __init__(self, sheet: Sheet, warn: Warn) -> None:
        super().__init__(sheet, warn)
        network, header = self._network, sheet.header
        for column, is_there, sensors in (
            (
                "azimuth_deg",
                "azimuth_deg" in header.pointing,
                [*network.plot_radars, *network.finders],
            ),
            ("delay_s or delay_us", "delay" in header.values, [*network.pairs, *network.listeners]),
        ):
            if sensors and not is_there:
                names = printable(", ".join(network.ids[i] for i in sensors))
                warn(
                    f"{sheet.path}: warning: it has no column {column}, which any rows of {names} need"
                )

    def joined_cases(self, intake: Intake, instants: Iterable[Instant]) -> Iterator[Case]:
        return joined_dwells(intake, instants)


FORMS: dict[str, type[Form]] = {"echoes": EchoForm, "arrivals": ArrivalForm, "both": MixedForm}
