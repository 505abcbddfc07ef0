"""Solve one input from end to end. `solve`, `evaluate` and `fusion_node.solve` are thin layers on this."""

from collections.abc import Callable, Iterator

from fusion_node.diagnosis.problems import Problem
from fusion_node.errors import InputError
from fusion_node.model.dwell import Dwell
from fusion_node.offline import summary
from fusion_node.offline.account import UNREADABLE
from fusion_node.offline.inputs import Input
from fusion_node.offline.replay import solve_messages
from fusion_node.offline.run import Run
from fusion_node.offline.tables.solving import Outcome, Score, solve_table
from fusion_node.warmup import warm_up
from fusion_node.wire.messages import Track

_ERRORS_SHOWN = 5


class Job:
    """Take all its `outcomes`, and then ask it the rest. With no `take_tracks` it gives no tracks."""

    def __init__(
        self,
        opened: Input,
        warn: Callable[[str], object],
        take_tracks: Callable[[list[Track]], object] | None = None,
        smooths: bool = False,
        take_dwells: Callable[[list[Dwell]], object] = len,
    ) -> None:
        warm_up(warn, opened.network, smooths)
        self._input, self._warn, self._has_tracks = opened, warn, take_tracks is not None
        self._run = Run(
            opened.network, take_tracks=take_tracks or len, smooths=smooths, take_dwells=take_dwells
        )
        self.score, self._first_error = Score(), ""

    def outcomes(self) -> Iterator[Outcome]:
        """One for each dwell that gives an estimate, and for each row of a wide table."""
        table, run, errors = self._input.table, self._run, 0
        solved = (
            solve_table(run, table) if table else solve_messages(run, self._input.messages or ())
        )
        for outcome in solved:
            self.score.add(outcome)
            for error in outcome.errors:
                self._first_error = self._first_error or error
                if (errors := errors + 1) <= _ERRORS_SHOWN:
                    self._warn(f"{self._input.paths[0]}: {error}")
            if outcome.estimates or (table and table.keeps_rows):
                yield outcome

    def account(self) -> list[str]:
        """What became of every part of the input, in lines."""
        table = self._input.table
        lines = summary.account_of(self._run, self.score, table, self._has_tracks)
        if (cut := table.cut if table else self._input.cut) and cut.left_out:
            unit = "of its times" if table else "messages"
            lines.append(f"--from and --to left out {cut.left_out:,} {unit}.")
        if self._has_tracks and (warning := self._run.coast_warning()):
            lines.append(f"warning: {warning}")
        return lines

    def problems(self) -> list[Problem]:
        return summary.problems_of(self._run, self._input.table)

    @property
    def has_unreadable_rows(self) -> bool:
        return self._run.fates[UNREADABLE] > 0

    def refusal(self) -> InputError | None:
        """If it gave nothing at all. A lone radar gives tracks, though it gives no estimate."""
        if self.score.estimates or (self._has_tracks and self._run.counters["tracks_confirmed"]):
            return None
        name = self._input.paths[0].parent if self._input.paths[1:] else self._input.paths[0]
        why = summary.why_unused(self._run) + f"; {self._first_error}" * bool(self._first_error)
        return InputError(f"{name}: none of the input was used: {why}")
