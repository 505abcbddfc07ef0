"""The usual ways to misstate an angle, and the evidence that a sensor uses one.

A witness says in which directions from a sensor there are targets. In a trial, one of the sensor's
angles is read by each convention, and hits such a direction or misses. A convention is named if it
hits far more often than chance would, and than the stated angles do.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fusion_node.diagnosis.problems import Problem
from fusion_node.numerics.arrays import Floats

_RADIAN_DEG = math.degrees(1)


class Convention(NamedTuple):
    factor: float
    shift_deg: float
    words: str
    formula: str  # that gives the right angle from the stated one, a

    def degrees(self, stated: Floats) -> Floats:
        return self.factor * stated + self.shift_deg

    def admits(self, stated: float) -> bool:
        """Radians stay within a turn, but for their rounding."""
        return abs(self.factor * stated) < 361


# The first is the node's own, and the second is the only other that an elevation may have.
CONVENTIONS = (
    Convention(1, 0, "", "a"),
    Convention(_RADIAN_DEG, 0, "in radians", "a × 180/π"),
    Convention(-1, 0, "anticlockwise", "360 − a"),
    Convention(1, 90, "counted from the east", "90 + a"),
    Convention(-1, 90, "anticlockwise from the east", "90 − a"),
    Convention(-_RADIAN_DEG, 0, "in radians, and anticlockwise", "360 − a × 180/π"),
    Convention(_RADIAN_DEG, 90, "in radians, and counted from the east", "90 + a × 180/π"),
    Convention(-_RADIAN_DEG, 90, "in radians, and anticlockwise from the east", "90 − a × 180/π"),
)
_FACTORS, _SHIFTS_DEG = np.array([own[:2] for own in CONVENTIONS]).T

# A gate is this many deviations wide each way, and allows for a sensor that is slightly misaligned.
SIGMAS, _MISALIGNMENT_DEG, _BIN_DEG = 3.0, 0.5, 0.5
_BINS = round(360 / _BIN_DEG)
# A convention that moves an azimuth by less than this may only be making up for an offset.
_LEAST_CHANGE_DEG = 5.0
# Traffic keeps to some directions, so chance is also judged so many gates to each side of an angle.
_CONTROLS = np.array([-3.5, -2.5, -1.5, 1.5, 2.5, 3.5])
# The chances that a wrong convention hits so often: if the trials were independent; if those of one
# direction were all one; and that wrong angles, as stated, pass for right ones in the latest trials.
_FALSE_ALARM, _COINCIDENCE, _FALSE_CLEARANCE = 1e-6, 1e-2, 1e-3
_KEPT, _LATEST, _LEAST_SHARE = 512, 32, 0.25
# The parts of one convention's outcome in a trial. They are all zero where the witnesses are mute.
_MADE, _HIT, _CHANCE, _NEAR_CHANCE, _ANGLE, _HALF_WIDTH, _PAIRED, _PARTS = range(8)
# A convention may be that of the sensor that is tried, of its witnesses too, or of those alone.
OWN, SHARED, THEIRS = range(3)


class Channel(NamedTuple):
    """One angle that one sensor measures."""

    sensor: int
    angle: str  # "azimuth" or "elevation"
    sigma_deg: float
    offset_deg: float


class Gates(NamedTuple):
    """The angles at which the witnesses have targets, as the sensor should see them."""

    centres_deg: Floats
    half_widths_deg: Floats  # for the witnesses' own errors
    is_paired: bool = False  # whether they are known to be of the very target that the sensor heard


def trial(channel: Channel, stated: float, gates: Gates) -> Floats:
    """A row for each convention."""
    outcomes = np.zeros((len(CONVENTIONS), _PARTS))
    if not len(gates.centres_deg):
        return outcomes
    halves = np.hypot(gates.half_widths_deg, SIGMAS * channel.sigma_deg) + _MISALIGNMENT_DEG
    starts = ((gates.centres_deg - halves) // _BIN_DEG).astype(int) % _BINS
    ends = starts + np.minimum(2 * halves // _BIN_DEG + 2, _BINS).astype(int)
    steps = np.bincount(starts, minlength=2 * _BINS) - np.bincount(ends, minlength=2 * _BINS)
    is_covered = steps.cumsum().reshape(2, _BINS).sum(axis=0) > 0
    angles = (_FACTORS * stated + _SHIFTS_DEG - channel.offset_deg) % 360
    probes = angles[:, None] + np.append(0.0, 2 * halves.mean() * _CONTROLS)
    hits = is_covered[(probes // _BIN_DEG).astype(int) % _BINS]
    is_possible = np.array([own.admits(stated) for own in CONVENTIONS])
    if channel.angle == "azimuth":
        is_possible[1:] &= abs((angles[1:] - angles[0] + 180) % 360 - 180) > _LEAST_CHANGE_DEG
    else:
        is_possible[2:] = False
    outcomes[:, _MADE], outcomes[:, _HIT] = 1.0, hits[:, 0] & is_possible
    outcomes[:, _CHANCE], outcomes[:, _NEAR_CHANCE] = is_covered.mean(), hits[:, 1:].mean(axis=1)
    outcomes[:, _ANGLE], outcomes[:, _HALF_WIDTH] = angles, halves.mean()
    outcomes[:, _PAIRED] = gates.is_paired
    return outcomes


def hits_as_stated(outcomes: Floats) -> bool:
    return bool(outcomes[0, _HIT])


def _shares(outcomes: Floats) -> tuple[float, float]:
    """Of one convention's trials: the share that hit, and the share that chance would."""
    totals = outcomes.sum(axis=0).tolist()
    made = max(totals[_MADE], 1.0)
    return totals[_HIT] / made, max(totals[_CHANCE], totals[_NEAR_CHANCE]) / made


def _divergence(share: float, chance: float) -> float:
    """By Hoeffding's bound, n trials hit so often by chance at most once in exp(n times this)."""
    if share <= chance:
        return 0.0
    misses = (1 - share) * math.log((1 - share) / (1 - chance)) if share < 1 else 0.0
    return share * math.log(share / chance) + misses


def _surprise(outcomes: Floats) -> float:
    """Minus the log of the chance of so many hits, if the trials were independent."""
    return float(outcomes[:, _MADE].sum()) * _divergence(*_shares(outcomes))


def _is_widespread(outcomes: Floats) -> bool:
    """Two targets may mirror each other for a long while, but not in many directions."""
    directions = (outcomes[:, _ANGLE] // np.median(outcomes[:, _HALF_WIDTH])).astype(int)
    best = np.convolve(np.bincount(directions, outcomes[:, _HIT]), np.ones(3)).argmax() - 1
    if _surprise(outcomes[abs(directions - best) > 1]) < -math.log(_FALSE_ALARM):
        return False
    counts = np.bincount(directions)
    effective_count = float(counts.sum() ** 2 / (counts**2).sum())  # Kish's
    share, chance = outcomes[:, [_HIT, _CHANCE]].mean(axis=0).tolist()
    return effective_count * _divergence(share, chance) > -math.log(_COINCIDENCE)


class Verdict(NamedTuple):
    surprise: float
    convention: Convention
    whose: int  # OWN, SHARED or THEIRS


class Tally:
    """One channel's trials, since its angles last proved right."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self._trials = deque[tuple[float, Floats]](maxlen=_KEPT)

    def __len__(self) -> int:
        return len(self._trials)

    def add(self, now: float, *outcomes: Floats) -> None:
        """`outcomes` are those of OWN, and perhaps of SHARED and THEIRS."""
        whole = np.zeros((THEIRS + 1, len(CONVENTIONS), _PARTS))
        whole[: len(outcomes)] = outcomes
        if whole.any():
            self._trials.append((now, whole.reshape(-1, _PARTS)))

    def forget(self, before: float = math.inf) -> None:
        while self._trials and self._trials[0][0] < before:
            self._trials.popleft()

    def proves_right(self) -> bool:
        """Whether the latest angles fit as they are stated, and at least as well as in any other way."""
        if not self._trials:
            return False
        latest = np.array([outcomes for _, outcomes in list(self._trials)[-_LATEST:]])
        hits = latest[..., _HIT].sum(axis=0)
        # In a crowded sky every reading hits, and then there is nothing to find either.
        never_miss = hits[0] == latest[:, 0, _MADE].sum() >= _LATEST / 4
        is_beyond_chance = _surprise(latest[:, 0]) > -math.log(_FALSE_CLEARANCE)
        return bool(hits[0] == hits.max() and (never_miss or is_beyond_chance))

    def verdict(self) -> Verdict | None:
        if not self._trials:
            return None
        trials = np.array([outcomes for _, outcomes in self._trials])
        surprises = [_surprise(trials[:, k]) for k in range(trials.shape[1])]
        best = int(np.argmax(surprises))
        outcomes = trials[trials[:, best, _MADE] > 0, best]
        (share, chance), (stated_share, stated_chance) = _shares(outcomes), _shares(trials[:, 0])
        if (
            surprises[best] < -math.log(_FALSE_ALARM / len(surprises))
            or share - chance < max(_LEAST_SHARE, 2 * (stated_share - stated_chance))
            or trials[-_LATEST:, 0, _HIT].sum() > trials[-_LATEST:, best, _HIT].sum()
            or not (outcomes[:, _PAIRED].mean() > 0.5 or _is_widespread(outcomes))
        ):
            return None
        whose, k = divmod(best, len(CONVENTIONS))
        return Verdict(surprises[best], CONVENTIONS[k], whose) if k else None


def wrong_convention(name: str, angle: str, convention: Convention, witness: str) -> Problem:
    message = (
        f"The {angle}s of {name} seem to be {convention.words}: they fit {witness} once each "
        f"angle a is replaced by {convention.formula}."
    )
    return Problem("angle_convention", message, name)
