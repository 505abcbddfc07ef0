"""Stream a table of either layout. `solve`, `play` and `calibrate` all read through this."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from fusion_node.config.network import Network
from fusion_node.diagnosis.angles.truth import AnglesAgainstTruth
from fusion_node.diagnosis.problems import Problem
from fusion_node.errors import InputError, printable
from fusion_node.fusion.counters import Counters, new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.offline.account import REPEATED
from fusion_node.offline.span import WHOLE, Cut
from fusion_node.offline.tables import emissions
from fusion_node.offline.tables.forms import FORMS
from fusion_node.offline.tables.options import Options
from fusion_node.offline.tables.sheet import Instant, Sheet
from fusion_node.offline.tables.source import LineSource
from fusion_node.offline.tables.wide import WideReader

_AS_IT_IS = Options()


class Table:
    """Opening it settles its form and checks its units; it can then be read any number of times.

    `warn` hears, once, of what is passed over or looks wrong. `source` gives its lines, where they
    are in no file.
    """

    def __init__(
        self,
        path: Path,
        network: Network,
        options: Options = _AS_IT_IS,
        warn: Callable[[str], object] = len,
        source: LineSource | None = None,
    ) -> None:
        self.path, self._network, self._span = path, network, options.span
        self.cut, self._outside = Cut(options.span), Counter[str]()  # of the last reading
        self._sheet = sheet = Sheet(path, network, options, warn, source)
        header, self.is_long = sheet.header, sheet.header.is_long
        self.keeps_rows = not (self.is_long or network.has_free_clocks)  # each gives one of output
        self.has_rates = not header.values.keys().isdisjoint(("rate", "range_rate", "doppler"))
        self.has_names = "emitter" in header.texts
        self.has_times = header.time is not None or bool(header.arrivals)
        self.kept = [header.names[column] for column in header.kept]
        self.crosses_summer_time = sheet.crosses_summer_time
        self._form = FORMS[network.kind.table](sheet, warn)
        self._reader, self._long = self._form.reader, self._form.long
        self._against_truth = AnglesAgainstTruth(network)
        missing = []
        if not self.is_long:
            present = set(header.sensors)
            missing = [name for i, name in enumerate(network.ids) if i not in present]
        for what, names in (
            ("columns not read", header.ignored),
            ("sensors with no column", missing),
        ):
            if names:
                warn(f"{path}: {what}: {printable(', '.join(names))}")

    @property
    def progress(self) -> float:
        """The share of the file that has been read."""
        return self._sheet.source.progress

    @property
    def passed_over(self) -> Mapping[str, int]:
        """What the last reading put in no case, by fate: a long table's rows, or else delays."""
        return {} if self.keeps_rows else self._reader.passed_over - self._outside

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
        network, spans = self._network, self._long.spans_us if self._long else {}
        if spans and (silent := [name for i, name in enumerate(network.ids) if i not in spans]):
            yield Problem(
                "silent_sensor", f"The table has no row of {printable(', '.join(silent))}."
            )
        yield from self._form.problems()
        yield from self._against_truth.problems()

    def __iter__(self) -> Iterator[Instant]:
        instants = iter(self._long) if self._long else self._form.wide_instants()
        if self._span != WHOLE:
            instants = self._within_span(instants)
        if self._network.has_angles and self._sheet.header.truth:
            return self._noting_truth(instants)
        return instants

    def _within_span(self, instants: Iterator[Instant]) -> Iterator[Instant]:
        self.cut, self._outside, counted = Cut(self._span), Counter(), Counter[str]()
        for instant in instants:
            is_kept = self.cut.keeps(instant.time_us)
            if (passed_over := self._reader.passed_over).total() != counted.total():
                self._outside.update({} if is_kept else passed_over - counted)
                counted = passed_over.copy()
            if is_kept:
                yield instant
        self.cut.refuse_if_empty(self.path)

    def _noting_truth(self, instants: Iterator[Instant]) -> Iterator[Instant]:
        self._against_truth = AnglesAgainstTruth(self._network)
        for instant in instants:
            self._against_truth.note(instant.reports, instant.truths_m)
            yield instant

    def sound_instants(self) -> Iterator[Instant]:
        """The instants, raising at the first that has an error."""
        for instant in self:
            if instant.errors:
                raise InputError(f"{self.path}: {instant.errors[0]}")
            yield instant

    def new_intake(self, counters: Counters) -> Intake:
        """Its join runs on the table's own time."""
        return Intake(self._form.network_to_join(), counters)

    def cases(
        self, instants: Iterable[Instant] | None = None, intake: Intake | None = None
    ) -> Iterator[emissions.Case]:
        """The dwells that a node would make of its instants, or of these."""
        instants = self if instants is None else instants
        if self.keeps_rows or self._network.is_one_radar:
            return self._form.row_cases(instants)
        return self._form.joined_cases(intake or self.new_intake(new_counters()), instants)
