"""Sort arrivals that carry no identifier into emissions, their echoes, and noise.

The source with the best support is taken first and its arrivals are removed, until what is left could
be chance. Times are given as paths: in metres, as the time multiplied by the propagation speed.
"""

import math
from collections import Counter, deque
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from fusion_node.config.network import Network
from fusion_node.initiation.emissions.consensus import GATE_SIGMAS, NONE, Arrival, best_emission
from fusion_node.numerics.records import Records
from fusion_node.solver.model.paths import Path
from fusion_node.solver.model.predictions import predict_arrays
from fusion_node.solver.model.quantities import PATH
from fusion_node.solver.model.scene import local_scene
from fusion_node.solver.model.world import World
from fusion_node.solver.tdoa import UNKNOWNS

_TRIALS_PER_ARRIVAL, _MOST_TRIALS = 15, 2000
# A call from Python costs as much as this many trials.
_CALL_WORK = 50
# Of the working receivers that are no farther away than its farthest, this share must hear a source.
_LEAST_SHARE = 0.4
# A source that follows an emission, and has less than this share of its arrivals, is its echo.
_ECHO_SHARE = 0.7
# Noise or a wrong match may put this share of an echo's arrivals before the direct ones.
_EARLY_SHARE = 0.15
_REMEMBERED_EMISSIONS = 32
# The tests here are far coarser than what the air adds to a path.
_VACUUM = World()


Site = tuple[float, ...]


class Heard(NamedTuple):
    """One arrival at one receiver."""

    sensor: int
    site_m: Sequence[float]
    path_m: float  # from the search's own zero of time
    sigma_m: float


class Source(NamedTuple):
    """Where and when some arrivals seem to have set out. It is an emission, or an echo of one."""

    point_m: Sequence[float]
    offset_m: float  # the time at which they set out
    heard: dict[int, Heard]  # by the index of each arrival


class DirectSignal(NamedTuple):
    """A source, and the predicted time at which its signal reaches each of some sites."""

    source: Source
    paths_m: dict[Site, float]


class EmissionSearch:
    def __init__(self, network: Network) -> None:
        self.work = 0  # in trials
        self._network, self._scenes = network, local_scene(network.world)
        self._earlier: deque[Source] = deque(maxlen=_REMEMBERED_EMISSIONS)

    def remember(self, source: Source) -> None:
        """Note an emission that is final, whose echoes may still come."""
        self._earlier.append(source)

    def shift(self, path_m: float) -> None:
        """Move the zero of time later by this much, and forget the emissions that are long past."""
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
            _REMEMBERED_EMISSIONS,
        )

    def sources(
        self, arrivals: Sequence[Heard], most_work: int
    ) -> tuple[list[Source], list[Source]]:
        """The emissions and the echoes among some arrivals. It stops once `work` reaches its limit."""
        free = dict(sorted(enumerate(arrivals), key=lambda item: item[1].sensor))
        # A receiver is known to work if it has heard anything lately.
        working_sites = {h.sensor: h.site_m for s in self._earlier for h in s.heard.values()}
        working_sites |= {heard.sensor: heard.site_m for heard in arrivals}
        sites = list(dict.fromkeys(tuple(heard.site_m) for heard in arrivals))
        earlier: list[DirectSignal] = []
        emissions: list[DirectSignal] = []
        echoes: list[Source] = []
        while self.work < most_work and (source := self._best_source(free)):
            # A call costs more than its arithmetic, so the earlier emissions join the first one.
            new, *others = direct_signals([source] if earlier else [source, *self._earlier], sites)
            earlier += others
            if not self._beats_chance(new, free.values(), working_sites.values()):
                break
            if any(is_echo(source, other) for other in (*earlier, *emissions)):
                echoes.append(source)
            else:
                # An echo that every receiver hears can have been found before its emission.
                own_echoes = [other.source for other in emissions if is_echo(other.source, new)]
                echoes += own_echoes
                emissions = [*(other for other in emissions if other.source not in own_echoes), new]
            free = {k: heard for k, heard in free.items() if k not in source.heard}
        return [emission.source for emission in emissions], echoes

    def _best_source(self, free: dict[int, Heard]) -> Source | None:
        """The source that most receivers support. `free` is in the order of the receivers."""
        counts = Counter(heard.sensor for heard in free.values())
        if (receivers := len(counts)) < max(UNKNOWNS, self._network.config.solver.min_receivers):
            return None
        rows = [(*h.site_m, h.path_m, h.sigma_m, h.sensor) for h in free.values()]
        inliers = np.empty(receivers, np.int64)
        *point, offset, trials = best_emission(
            np.array(rows, Arrival.dtype).view(Records),
            np.cumsum([0, *counts.values()], dtype=np.int64),
            min(_TRIALS_PER_ARRIVAL * len(free), _MOST_TRIALS),
            self._scenes,
            Path.zeros(receivers),
            Path.zeros(receivers),
            np.empty_like(inliers),
            inliers,
        )
        self.work += trials + _CALL_WORK
        keys = list(free)
        heard = {keys[k]: free[keys[k]] for k in inliers.tolist() if k != NONE}
        return Source(point, offset, heard) if len(heard) >= UNKNOWNS else None

    def _beats_chance(
        self,
        signal: DirectSignal,
        free: Collection[Heard],
        working_sites: Collection[Sequence[float]],
    ) -> bool:
        """Whether arrivals at random times would be expected to give less than one source as good."""
        source, predicted_m = signal
        farthest_m = max(math.dist(source.point_m, h.site_m) for h in source.heard.values())
        nearer = sum(math.dist(source.point_m, site) <= farthest_m for site in working_sites)
        if len(source.heard) < _LEAST_SHARE * nearer:
            return False
        # The arrivals within a window round the predicted ones give the rate of chance inliers.
        counts: Counter[int] = Counter()
        chance_inliers, window_m = 0.0, self._network.span_m
        for heard in free:
            if abs(heard.path_m - predicted_m[tuple(heard.site_m)]) < window_m / 2:
                counts[heard.sensor] += 1
                chance_inliers += 2 * GATE_SIGMAS * heard.sigma_m / window_m
        samples, spare = count_minimal_samples(counts.values()), len(source.heard) - UNKNOWNS
        if spare == 0:  # nothing checks the source, so it must be the only choice
            return samples == 1 and len(free) == UNKNOWNS
        # gammainc(k, λ) is the probability that a Poisson count of mean λ reaches k. Any one source is
        # found from each minimal sample of its own arrivals, and should count only once.
        false_samples = samples * gammainc(spare, chance_inliers)
        return bool(false_samples < math.comb(len(source.heard), UNKNOWNS))


def count_minimal_samples(arrival_counts: Collection[int]) -> int:
    """In how many ways four arrivals of different receivers can be chosen, given each receiver's count."""
    ways = [1] + [0] * UNKNOWNS  # by the size of the sample, among the receivers so far
    for count in arrival_counts:
        for size in range(UNKNOWNS, 0, -1):
            ways[size] += count * ways[size - 1]
    return ways[UNKNOWNS]


def direct_signals(sources: Sequence[Source], sites: Sequence[Site]) -> list[DirectSignal]:
    flights_m = predict_arrays(_VACUUM, PATH, [[each.point_m] for each in sources], sites).value
    paths_m = (flights_m + [[each.offset_m] for each in sources]).tolist()
    return [
        DirectSignal(source, dict(zip(sites, own, strict=True)))
        for source, own in zip(sources, paths_m, strict=True)
    ]


def is_echo(source: Source, signal: DirectSignal) -> bool:
    """Whether a source is a reflection of this emission's signal.

    An echo comes after the direct signal at every receiver. Off a wall, it seems to leave the emitter's
    mirror image at the time of the emission. Off a small reflector, it leaves when the signal gets there.
    """
    emission, predicted_m = signal
    direct_m = {heard.sensor: heard.path_m for heard in emission.heard.values()}
    margin_m = 2 * GATE_SIGMAS * max(heard.sigma_m for heard in source.heard.values())
    lags_m = [
        heard.path_m - direct_m.get(heard.sensor, predicted_m[tuple(heard.site_m)])
        for heard in source.heard.values()
    ]
    if sum(lag < -margin_m for lag in lags_m) > _EARLY_SHARE * len(lags_m) or max(lags_m) < 0:
        return False
    apart_m = math.dist(source.point_m, emission.point_m)
    later_m = source.offset_m - emission.offset_m
    if min(abs(later_m), abs(later_m - apart_m)) < margin_m + 0.005 * apart_m:
        return True
    # After several reflections, or with a rough fit, the only sign is that few receivers hear it.
    reach_m = max(math.dist(emission.point_m, heard.site_m) for heard in emission.heard.values())
    return len(source.heard) < _ECHO_SHARE * len(emission.heard) and min(lags_m) < reach_m / 2
