"""Score tracks against the truth, one to one at fixed instants.

The metric is GOSPA (Rahmathullah, García-Fernández and Svensson, 2017), with p = α = 2. No part of
the matching depends on a track's own covariance.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from fusion_node.config.network import Network
from fusion_node.numerics.arrays import Floats
from fusion_node.wire.messages import Track

# By default a track is of a target if the fastest could fly from one to the other in this long.
_CUTOFF_S = 2.5
# Angles are coarser: a plot's height may be unknown, and a bearing's error grows with the network.
_PLOTS_CUTOFF_S, _CUTOFF_SIGMAS = 6.0, 3.0

Published = tuple[float, Track]  # a message, and when it came


def ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan


@dataclass
class Errors:
    count: int = 0
    squared_m2: float = 0.0
    normalised: float = 0.0

    def add(self, error_m: Floats, covariance_m2: list[list[float]]) -> None:
        self.count += 1
        self.squared_m2 += float(error_m @ error_m)
        self.normalised += float(error_m @ np.linalg.solve(covariance_m2, error_m))

    @property
    def rmse_m(self) -> float:
        return math.sqrt(ratio(self.squared_m2, self.count))

    @property
    def nees(self) -> float:
        """The mean normalised estimation error squared, which is 3 for an honest covariance."""
        return ratio(self.normalised, self.count)


@dataclass
class Figures:
    """Sums over the instants. A second track of one target is false."""

    cutoff_m: float
    instants: int = 0
    position_m2: float = 0.0
    covered: int = 0
    missed: int = 0
    live: int = 0
    false: int = 0
    swaps: int = 0  # a track went over to another target
    breaks: int = 0  # a target got a track that had followed no other
    errors: Errors = field(default_factory=Errors)  # of each matched track's latest message
    numbers: set[int] = field(default_factory=set)  # of the tracks that followed a target
    # By track: the instants at which it was live, and those at which it held a target.
    lived: Counter[int] = field(default_factory=Counter)
    held: Counter[int] = field(default_factory=Counter)

    @property
    def gospa_m(self) -> float:
        """The root mean square over the instants."""
        unmatched_m2 = (self.missed + self.false) * self.cutoff_m**2 / 2
        return math.sqrt(ratio(self.position_m2 + unmatched_m2, self.instants))

    @property
    def held_share(self) -> float:
        return 1 - ratio(self.missed, self.covered)

    @property
    def false_share(self) -> float:
        return ratio(self.false, self.live)

    @property
    def held_rmse_m(self) -> float:
        """At the instants, of the tracks that held a target."""
        return math.sqrt(ratio(self.position_m2, self.live - self.false))

    @property
    def tracks(self) -> int:
        return len(self.numbers)


def _live_at(published: Iterable[Published], instants_s: Iterable[float]) -> Iterator[list[Track]]:
    waiting, live = sorted(published, key=lambda pair: pair[0])[::-1], dict[int, Track]()
    for instant_s in instants_s:
        while waiting and waiting[-1][0] <= instant_s:
            message = waiting.pop()[1]
            live[message.track] = message
            if message.ended:
                del live[message.track]
        yield list(live.values())


def score(
    published: Iterable[Published],
    truth_at: Callable[[float], Floats],
    covered: Mapping[float, Sequence[bool]],
    cutoff_m: float,
    start_us: int = 0,
    axes: int = 3,
    judged_axes: int | None = None,
) -> Figures:
    """`covered` says, for each instant in order, which targets ought to have a track. The others
    may. A track is live until its end is published, and flies straight on from its latest message.
    It is of a target only if that was within the cutoff at the time of that message too.

    With two `axes` all is horizontal. `judged_axes` gives the messages' errors another number."""
    judged = slice(judged_axes or axes)
    figures, track_of, target_of = Figures(cutoff_m), dict[int, int](), dict[int, int]()
    for (instant_s, is_due), live in zip(
        covered.items(), _live_at(published, covered), strict=True
    ):
        times_s = [(track.time_us - start_us) / 1e6 for track in live]
        places = [
            np.add(track.position_m, np.multiply(track.velocity_mps, instant_s - time_s))
            for track, time_s in zip(live, times_s, strict=True)
        ]
        squares = ((np.reshape(places, (-1, 1, 3)) - truth_at(instant_s)) ** 2)[..., :axes].sum(2)
        # A coasting track that another target merely passes is not of that one.
        then = [
            np.subtract(track.position_m, truth_at(time_s))
            for track, time_s in zip(live, times_s, strict=True)
        ]
        errors_m = np.reshape(then, (*squares.shape, 3))
        squares_then = np.square(errors_m[..., :axes]).sum(2)
        squares[squares_then > cutoff_m**2] = math.inf
        # What each match saves, beside a false track and any miss.
        costs = np.minimum(squares - (1 + np.array(is_due)) * cutoff_m**2 / 2, 0.0)
        matches = [(int(k), int(j)) for k, j in np.transpose(linear_sum_assignment(costs))]
        matches = [match for match in matches if costs[match] < 0]
        figures.instants, figures.live = figures.instants + 1, figures.live + len(live)
        figures.lived.update(track.track for track in live)
        figures.held.update(live[k].track for k, _ in matches)
        figures.covered += sum(is_due)
        figures.missed += sum(is_due) - sum(is_due[j] for _, j in matches)
        figures.false += len(live) - len(matches)
        # Two tracks that fly straight on can cross over where their targets turn. Their messages
        # are therefore paired with those targets again, by where each was at its own time.
        rows, targets = [k for k, _ in matches], [j for _, j in matches]
        order = linear_sum_assignment(squares_then[np.ix_(rows, targets)])[1]
        for (k, target), own in zip(matches, order, strict=True):
            track, number = live[k], live[k].track
            figures.position_m2 += squares[k, target]
            error_m = errors_m[k, targets[own]]
            figures.errors.add(
                error_m[judged], [row[judged] for row in track.covariance_m2[judged]]
            )
            figures.swaps += target_of.get(number, target) != target
            figures.breaks += target in track_of and number not in target_of
            track_of[target], target_of[number] = number, target
    figures.numbers = set(target_of)
    return figures


def is_blind_to_height(network: Network) -> bool:
    """Whether it has azimuths, and neither elevations nor receivers. Its score is then horizontal."""
    return network.has_angles and not (any(network.elevations) or network.config.receivers)


def usual_cutoff_m(network: Network) -> float:
    flown_s = _PLOTS_CUTOFF_S if network.plot_radars else _CUTOFF_S
    across_m = (_CUTOFF_SIGMAS * network.sigmas_m[i] for i in network.finders)
    return max([flown_s * network.motion.speed_mps, *across_m])
