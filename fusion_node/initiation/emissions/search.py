"""Sort arrivals that have no names into emissions, echoes and noise.

The best-supported emission is taken first and its arrivals removed, until what is left could be chance.
"""

import math
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from fusion_node.config.network import Network
from fusion_node.initiation.emissions.consensus import GATE_SIGMAS, NONE, best_emission
from fusion_node.solver.model.paths import Path
from fusion_node.solver.model.scene import Scene, local_scene
from fusion_node.solver.tdoa import UNKNOWNS

_TRIALS_AN_ARRIVAL, _MOST_TRIALS = 15, 2000
# An emission must be heard by this share of the nearer receivers that hear anything.
_LEAST_SHARE = 0.4
# A set that follows an emission, and has less than this share of its support, is its echo.
_ECHO_SHARE = 0.7
_REMEMBERED = 32


class Heard(NamedTuple):
    sensor: int
    site_m: Sequence[float]
    path_m: float  # from the search's own zero of time
    sigma_m: float


class Source(NamedTuple):
    point_m: Sequence[float]
    offset_m: float
    heard: dict[int, Heard]  # by the index of each arrival


class EmissionSearch:
    def __init__(self, network: Network) -> None:
        self.work = 0  # in trials
        self._network, self._blank = network, local_scene(network.world)
        self._earlier: deque[Source] = deque(maxlen=_REMEMBERED)

    def remember(self, source: Source) -> None:
        """Note an emission that is final, whose echoes may still come."""
        self._earlier.append(source)

    def shift(self, path_m: float) -> None:
        """Move the zero of time later by this much."""
        self._earlier = deque(
            (
                Source(
                    point,
                    offset - path_m,
                    {k: h._replace(path_m=h.path_m - path_m) for k, h in heard.items()},
                )
                for point, offset, heard in self._earlier
                if abs(offset - path_m) < 4 * self._network.span_m
            ),
            _REMEMBERED,
        )

    def sources(
        self, arrivals: Sequence[Heard], most_work: int
    ) -> tuple[list[Source], list[Source]]:
        """The emissions and the echoes. It stops once `work` has reached its limit."""
        free = dict(sorted(enumerate(arrivals), key=lambda item: item[1].sensor))
        live = {h.sensor: h.site_m for s in self._earlier for h in s.heard.values()}
        live |= {heard.sensor: heard.site_m for heard in arrivals}
        emissions: list[Source] = []
        echoes: list[Source] = []
        while self.work < most_work and (source := self._best(free)):
            if not self._beats_chance(source, free, live):
                break
            is_echo = any(_is_echo(source, other) for other in (*self._earlier, *emissions))
            if not is_echo:  # an echo that every receiver hears can come out first
                echoes += [other for other in emissions if _is_echo(other, source)]
                emissions = [other for other in emissions if not _is_echo(other, source)]
            (echoes if is_echo else emissions).append(source)
            free = {k: heard for k, heard in free.items() if k not in source.heard}
        return emissions, echoes

    def _best(self, free: dict[int, Heard]) -> Source | None:
        counts = Counter(heard.sensor for heard in free.values())
        if (m := len(counts)) < max(UNKNOWNS, self._network.config.solver.min_receivers):
            return None
        arrivals = np.array([(*h.site_m, h.path_m, h.sigma_m) for h in free.values()], np.float64)
        owners = np.array([heard.sensor for heard in free.values()], np.int64)
        starts, best = np.cumsum([0, *counts.values()], dtype=np.int64), np.empty(m, np.int64)
        scratch = Scene.zeros(1), Path.zeros(m), Path.zeros(m), np.empty(m, np.int64)
        trials = min(_TRIALS_AN_ARRIVAL * len(free), _MOST_TRIALS)
        *point, offset, made = best_emission(
            arrivals, owners, starts, trials, self._blank, *scratch, best
        )
        self.work += made + 50
        keys = list(free)
        heard = {keys[k]: free[keys[k]] for k in best.tolist() if k != NONE}
        return Source(point, offset, heard) if len(heard) >= UNKNOWNS else None

    def _beats_chance(
        self, source: Source, free: dict[int, Heard], live: dict[int, Sequence[float]]
    ) -> bool:
        """Whether arrivals at random times would be expected to give less than one set as good."""
        farthest_m = max(math.dist(source.point_m, h.site_m) for h in source.heard.values())
        nearer = sum(math.dist(source.point_m, site) <= farthest_m for site in live.values())
        spare, window_m = len(source.heard) - UNKNOWNS, self._network.span_m
        if len(source.heard) < _LEAST_SHARE * nearer:
            return False
        counts: Counter[int] = Counter()
        hits = 0.0
        for heard in free.values():
            if (
                abs(heard.path_m - source.offset_m - math.dist(source.point_m, heard.site_m))
                < window_m / 2
            ):
                counts[heard.sensor] += 1
                hits += 2 * GATE_SIGMAS * heard.sigma_m / window_m
        seeds = [1] + [0] * UNKNOWNS  # how many sets of each size there are, of different receivers
        for count in counts.values():
            seeds = [
                1,
                *(own + count * fewer for own, fewer in zip(seeds[1:], seeds, strict=False)),
            ]
        if spare == 0:  # nothing checks it, so it must be the only choice
            return seeds[-1] == 1 and len(free) == UNKNOWNS
        return bool(seeds[-1] * gammainc(spare, hits) < math.comb(len(source.heard), UNKNOWNS))


def _is_echo(source: Source, other: Source) -> bool:
    """An echo comes after the direct signal at every receiver. It seems to leave its wall's mirror
    image at the time of the emission, or a small reflector when the signal gets there."""
    direct = {heard.sensor: heard.path_m for heard in other.heard.values()}
    slack_m = 2 * GATE_SIGMAS * max(heard.sigma_m for heard in source.heard.values())
    lags_m = [
        h.path_m - direct.get(h.sensor, other.offset_m + math.dist(other.point_m, h.site_m))
        for h in source.heard.values()
    ]
    if sum(lag < -slack_m for lag in lags_m) > 0.15 * len(lags_m) or max(lags_m) < 0:
        return False
    apart_m, after_m = math.dist(source.point_m, other.point_m), source.offset_m - other.offset_m
    slack_m += 0.005 * apart_m
    if min(abs(after_m), abs(after_m - apart_m)) < slack_m:
        return True
    # After several bounces, or with a rough fit, only its weakness gives it away.
    reach_m = max(math.dist(other.point_m, heard.site_m) for heard in other.heard.values())
    return len(source.heard) < _ECHO_SHARE * len(other.heard) and min(lags_m) < reach_m / 2
