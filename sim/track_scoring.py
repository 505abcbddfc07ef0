"""Score a simulation's tracks. It knows when each target was heard, and so ought to have a track."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from fusion_node.config.network import Network
from fusion_node.config.view import Mask
from fusion_node.evaluation.scoring import (
    Figures,
    Published,
    is_blind_to_height,
    score,
    usual_cutoff_m,
)
from fusion_node.wire.messages import Track
from sim.flights import Flights
from sim.noise import Floats
from sim.scenario import Scenario
from sim.traffic import SimulatedDwell

# A target is in coverage between hearings no farther apart than this, or than so many usual steps.
_GAP_S, _GAP_STEPS = 2.0, 2.5


class TrackScore:
    """Add each simulated dwell and then the messages that came of it; then read the `figures`."""

    def __init__(
        self,
        scenario: Scenario,
        network: Network,
        start_us: int = 0,
        from_s: float = 0.0,
        cutoff_m: float | None = None,
    ) -> None:
        """The instants are a second apart, and those before `from_s` are not scored."""
        self._flights, self._count = Flights(scenario.targets, network), len(scenario.targets)
        self._start_us, self._from_s, self._now_s = start_us, from_s, 0.0
        self._cutoff_m = cutoff_m or usual_cutoff_m(network)
        self._heard_s: defaultdict[int, list[float]] = defaultdict(list)
        self._published: list[Published] = []
        self.axes = 2 if is_blind_to_height(network) else 3

    def add_dwell(self, dwell: SimulatedDwell) -> None:
        self._now_s = (dwell.time_us - self._start_us) / 1e6
        for target in {source for report in dwell.sources for source in report}:
            self._heard_s[target].append(self._now_s)

    def add_tracks(self, messages: Iterable[Track]) -> None:
        for message in messages:
            time_s = (message.time_us - self._start_us) / 1e6
            self._published.append((max(time_s, self._now_s) if message.ended else time_s, message))

    @cached_property
    def figures(self) -> Figures:
        instants_s = np.arange(self._from_s + 0.5, self._now_s)
        columns = [self._is_covered(target, instants_s) for target in range(self._count)]
        covered = dict(zip(instants_s.tolist(), np.transpose(columns).tolist(), strict=False))
        truth_at = self._flights.positions_m
        return score(self._published, truth_at, covered, self._cutoff_m, self._start_us, self.axes)

    def _is_covered(self, target: int, instants_s: Floats) -> Mask:
        times_s = self._heard_s[target]
        steps_s = np.diff([-math.inf, *times_s, math.inf])
        # A beam that dwells on a target in two steps in a row has heard it once.
        usual_s = np.quantile(steps_s[1:-1], 0.9) if len(times_s) > 1 else 0.0
        is_short: Mask = steps_s <= max(_GAP_S, _GAP_STEPS * usual_s)
        return is_short[np.searchsorted(times_s, instants_s)]
