"""The node's own stages with no sockets, and all that they have to say at the end."""

from collections import Counter
from collections.abc import Callable

from fusion_node.config.network import Network
from fusion_node.diagnosis.arrivals import arrival_problems
from fusion_node.diagnosis.coasts import too_short
from fusion_node.diagnosis.faults import limits_reached
from fusion_node.diagnosis.findings import Findings
from fusion_node.diagnosis.problems import Problem
from fusion_node.diagnosis.wrong_clocks import WrongClocks
from fusion_node.fusion.counters import Counters, new_counters
from fusion_node.fusion.intake import Intake
from fusion_node.fusion.pipeline import Pipeline
from fusion_node.model.dwell import Dwell, Solved
from fusion_node.smoothing.smoother import Smoother
from fusion_node.wire.messages import Track

BATCH = 32  # dwells to solve at a time
# The diagnosis takes this many dwells for one second of a live node, or more in a long input.
_FEWEST_A_LOOK, _LOOKS_OF_EACH_SIZE, _MOST_A_LOOK = 32, 16, 2048
# A problem that has cleared is still told if it stood for this share of the looks.
_LASTING_SHARE = 0.25


class Run:
    def __init__(
        self,
        network: Network,
        counters: Counters | None = None,
        take_tracks: Callable[[list[Track]], object] = len,
        *,
        smooths: bool = False,
        take_dwells: Callable[[list[Dwell]], object] = len,
    ) -> None:
        """With `smooths`, `take_tracks` gets each track's smoothed messages once it has ended.
        `take_dwells` sees the dwells before solving changes them."""
        self.network, self.counters = network, counters or new_counters()
        self.fates = Counter[str]()  # of the input's rows or echoes
        self.intake: Intake | None = None  # for a reader that joins to set
        self._pipeline, self._take_tracks = Pipeline(network, self.counters), take_tracks
        self.calibration = self._pipeline.calibration
        tracker, self._take_dwells = self._pipeline.tracker, take_dwells
        self.smoother = Smoother(network, tracker) if smooths and tracker else None
        self._findings = Findings(network, self._pipeline)
        self._looks = self._unseen = 0
        # Each problem, with how often it was seen and when last.
        self._seen: dict[tuple[str, str | None], tuple[Problem, int, int]] = {}

    def solve(self, dwells: list[Dwell]) -> Solved:
        self._take_dwells(dwells)
        solved = self._pipeline.solve(dwells)
        self._findings.note(dwells, solved)
        self._pass_on(self._pipeline.take_tracks())
        self._unseen += len(dwells)
        if self._unseen >= min(_FEWEST_A_LOOK << self._looks // _LOOKS_OF_EACH_SIZE, _MOST_A_LOOK):
            self._look()
        return solved

    def coast_warning(self) -> str | None:
        """If the looks have been too far apart for its tracks."""
        tracker, tracking = self._pipeline.tracker, self.network.config.tracking
        has_failed = self.counters["tracks_started"] and not self.counters["tracks_confirmed"]
        if not (tracker and tracking and has_failed):
            return None
        return too_short(tracking.coast_s, tracker.usual_step_s, "the sensors look every")

    def finish(self) -> None:
        self._look()
        self._pass_on(self._pipeline.take_tracks(is_last=True), is_last=True)

    def _pass_on(self, tracks: list[Track], is_last: bool = False) -> None:
        self._findings.trails.note(tracks, self._looks)
        for messages in self.smoother.take(is_last) if self.smoother else (tracks,):
            self._take_tracks(messages)

    def _look(self) -> None:
        self._looks, self._unseen = self._looks + 1, 0
        clocks = self.intake.join.synchroniser if self.intake else None
        for problem in self._findings.problems(self._looks, clocks):
            key = problem.code, problem.sensor
            self._seen[key] = problem, self._seen.get(key, (problem, 0))[1] + 1, self._looks

    def problems(self) -> list[Problem]:
        found = [
            problem
            for problem, looks, last in self._seen.values()
            if last == self._looks
            or looks > _LASTING_SHARE * self._looks
            or problem.code == "shared_name"
        ]
        if self.intake:
            found += WrongClocks(self.network, self.intake.sensors).problems(0.0)
            found += arrival_problems(self.network, self.intake.sensors)
        return [*found, *limits_reached(self.counters)]
