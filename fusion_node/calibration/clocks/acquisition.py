"""Acquire a clock that is new or has stepped, by finding the line against time on which most of its
offsets lie.

An arrival may belong to several pings if those have no numbers, and any beacon may be faulty. So lines
through pairs of offsets are tried, and the best must have far more inliers than any other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_node.calibration.clocks.ensemble import ClockLine
from fusion_node.calibration.clocks.wander import MOST_RATE

FEWEST_PINGS, _SHORTEST_S = 3, 2.0
_SHORTEST_FOR_ONE_BEACON_S = 5.0
_GATE_SIGMAS, _MAJORITY = 4.0, 0.6
_MOST_CANDIDATES, _MOST_LINES = 512, 128
# The errors of a beacon's place last, so a fit is less sure than its points say.
_COVARIANCE_INFLATION = 4.0
_MOST_CORRELATION = 1 - 1e-9  # squared, of a line's offset and rate; rounding ruins a fit beyond it

UNHEARD = "unheard"
UNLINKED = "unlinked"
TOO_FEW = "too_few"
DISAGREE = "disagree"
AMBIGUOUS = "ambiguous"


class Candidate(NamedTuple):
    """The offset that a clock has, if its arrival number `arrival` is of the ping of `time_s`."""

    arrival: int
    beacon: str | None
    time_s: float
    whole_us: int
    rest_s: float
    variance: float


def acquire(candidates: Sequence[Candidate], common_rate: float = 0.0) -> ClockLine | str:
    """Return the clock's offset and rate, or the reason why they are not found yet. The rate must be
    near `common_rate`."""
    candidates = candidates[-_MOST_CANDIDATES:]
    if not candidates:
        return UNLINKED
    base_us = sorted(c.whole_us for c in candidates)[len(candidates) // 2]
    table = np.array(
        [(c.time_s, 1e-6 * (c.whole_us - base_us) + c.rest_s, c.variance) for c in candidates]
    )
    times, offsets, variances = table.T
    arrivals, gates = np.array([c.arrival for c in candidates]), _GATE_SIGMAS * np.sqrt(variances)
    heard = len(set(arrivals.tolist()))
    if heard < FEWEST_PINGS or np.ptp(times) < _SHORTEST_S:
        return TOO_FEW
    # As in RANSAC, each pair of offsets with a possible rate gives a line, which the others support.
    spans, rises = times - times[:, None], offsets - offsets[:, None]
    is_line = (abs(rises - common_rate * spans) < MOST_RATE * spans + gates) & (
        spans > 0.25 * np.ptp(times)
    )
    first, second = (ends[:: len(ends) // _MOST_LINES + 1] for ends in np.nonzero(is_line))
    if not len(first):
        return DISAGREE
    rates = (rises[first, second] / spans[first, second])[:, None]
    agree = abs(rises[first] - rates * spans[first]) < gates
    support = agree.sum(axis=1)
    best = agree[support.argmax()]
    count = len(set(arrivals[best].tolist()))
    if count < max(FEWEST_PINGS, _MAJORITY * heard):
        return DISAGREE if heard > 2 * FEWEST_PINGS else TOO_FEW
    if (agree & ~best).sum(axis=1).max() > _MAJORITY * support.max():
        return AMBIGUOUS
    beacons = {c.beacon for c, is_own in zip(candidates, best, strict=True) if is_own}
    if (
        np.ptp(times[best])
        < (_SHORTEST_S if len(beacons) > 1 else _SHORTEST_FOR_ONE_BEACON_S) * 0.9
    ):
        return TOO_FEW
    # The best line is fitted to its inliers by weighted least squares.
    time_s, middle_s = float(times[best].max()), float(np.median(offsets[best]))
    design = np.column_stack([np.ones(best.sum()), times[best] - time_s])
    weighted = design.T / variances[best]
    information = weighted @ design + np.diag([0.0, MOST_RATE**-2])
    if not information[0, 1] ** 2 < _MOST_CORRELATION * information[0, 0] * information[1, 1]:
        return TOO_FEW  # One offset outweighs all the others, or their times are wild.
    covariance = np.linalg.inv(information)
    offset_s, rate = covariance @ weighted @ (offsets[best] - middle_s)
    whole_us = round(1e6 * middle_s)
    rest_s = offset_s + middle_s - 1e-6 * whole_us
    return ClockLine(base_us + whole_us, time_s, rest_s, rate, _COVARIANCE_INFLATION * covariance)
