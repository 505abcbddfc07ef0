"""Score track messages against a scenario's flights."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations, pairwise

import numpy as np

from fusion_node.config.network import Network
from fusion_node.wire.messages import Track
from sim.flights import Flights
from sim.scenario import Scenario
from sim.scoring import Errors, ratio
from sim.traffic import SimulatedDwell

# A message is of a target that lies within this share of the network's span of it, or this many of
# its own deviations; and is false otherwise.
_NEAR_SPANS, _NEAR_SIGMAS = 0.01, 4.0
# A target is in coverage between hearings no farther apart than this, and held for as long after a message.
_GAP_S, _GAP_LOOKS = 2.0, 2.5
_CROSSING_M = 1000.0


class TrackScore:
    """Add each simulated dwell, and each message; then read the figures."""

    def __init__(
        self, scenario: Scenario, network: Network, start_us: int = 0, from_s: float = 0.0
    ) -> None:
        """What comes before `from_s` is not scored."""
        self.errors, self.messages, self.false = Errors(), 0, 0
        self._flights, self._count = Flights(scenario.targets, network), len(scenario.targets)
        self._start_us, self._from_s, self._near_m = start_us, from_s, _NEAR_SPANS * network.span_m
        self._heard_s: defaultdict[int, list[float]] = defaultdict(list)
        self._held: defaultdict[int, list[tuple[float, int]]] = defaultdict(
            list
        )  # times and tracks
        self._targets: dict[int, int] = {}  # by track
        self._changes: list[tuple[float, int, int]] = []  # a track went from one target to another

    def add_dwell(self, dwell: SimulatedDwell) -> None:
        for target in {source for report in dwell.sources for source in report}:
            if 0 <= target < self._count:
                self._heard_s[target].append((dwell.time_us - self._start_us) / 1e6)

    def add_tracks(self, messages: Iterable[Track]) -> None:
        for message in messages:
            if not message.ended:
                self._add(message, (message.time_us - self._start_us) / 1e6)

    def _add(self, message: Track, time_s: float) -> None:
        errors = message.position_m - self._flights.positions_m(time_s)
        distances, before = np.linalg.norm(errors, axis=1), self._targets.get(message.track)
        sigmas2 = (errors * np.linalg.solve(message.covariance_m2, errors.T).T).sum(axis=1)
        near = (distances < self._near_m) | (sigmas2 < 3 * _NEAR_SIGMAS**2)
        is_scored = time_s >= self._from_s
        self.messages += is_scored
        if not near.any():
            self.false += is_scored
            return
        target = int(np.where(near, sigmas2, np.inf).argmin())
        if (
            before is not None
            and near[before]
            and sigmas2[before] < sigmas2[target] + _NEAR_SIGMAS**2
        ):
            target = before
        if before not in (None, target):
            self._changes.append((time_s, self._targets[message.track], target))
        self._targets[message.track] = target
        self._held[target].append((time_s, message.track))
        if is_scored:
            self.errors.add(errors[target], message.covariance_m2)

    @property
    def false_share(self) -> float:
        return ratio(self.false, self.messages)

    @property
    def tracks(self) -> int:
        """Those that followed a target."""
        return len(self._targets)

    @property
    def held_share(self) -> float:
        """Of the time that the targets were in coverage."""
        covered = held = 0.0
        for target, times in self._heard_s.items():
            steps, updates = (
                np.diff(times),
                np.sort([-math.inf, *(t for t, _ in self._held[target])]),
            )
            gap_s = max(_GAP_S, _GAP_LOOKS * float(np.median(steps))) if len(steps) else 0.0
            weights = steps * (steps <= gap_s) * (np.array(times[:-1]) >= self._from_s)
            ends = np.array(times[1:]) - 1e-6
            since = ends - updates[np.searchsorted(updates, ends) - 1]
            covered, held = covered + weights.sum(), held + weights[since <= gap_s].sum()
        return ratio(held, covered)

    def crossings(self) -> tuple[int, int]:
        """How often two targets passed within a kilometre on the map, and how often tracks swapped."""
        end_s = max((times[-1] for times in self._heard_s.values()), default=0.0)
        places = np.array([self._flights.positions_m(t)[:, :2] for t in np.arange(0, end_s, 0.5)])
        crossings = 0
        for a, b in combinations(sorted(self._heard_s), 2):
            close = np.linalg.norm(places[:, a] - places[:, b], axis=1) < _CROSSING_M
            crossings += sum(now and not then for then, now in pairwise(close.tolist()))
        swaps = {(frozenset(pair), round(time_s / 30)) for time_s, *pair in self._changes}
        return crossings, len(swaps)
